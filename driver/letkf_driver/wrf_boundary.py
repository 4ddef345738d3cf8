"""Bringing WRF's lateral boundary file into line with a state.

A record of `wrfbdy` gives each field near each side as value + tendency * (time - start), weighted
by the mass of dry air. The record that holds the state's time is made to start at that time, from
the state's own values, and to end as it did. WRF counts from 0 if a record starts with its run.
"""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import netCDF4
import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.grid.stagger import restagger

_START, _END = (f"md___{n}bdytimee_x_t_d_o_m_a_i_n_m_e_t_a_data_" for n in ("this", "next"))
_NOT_FROM_THE_STATE = "W", "HT_SHAD", "PC"
_GRID = "DX", "CEN_LAT", "CEN_LON", "USE_THETA_M"
"""Attributes on which the two files must agree."""


def update(state: netCDF4.Dataset, boundary: netCDF4.Dataset, name: Path) -> list[str]:
    """Change `boundary`, which messages call `name`. Returns the fields that were set."""
    if not {_START, _END, "MU_BXS"} <= boundary.variables.keys():
        raise InputError(f"{name}: is not a lateral boundary file of WRF, such as wrfbdy_d01")
    for key in (key for key in _GRID if key in state.ncattrs() and key in boundary.ncattrs()):
        if not np.isclose(own := state.getncattr(key), theirs := boundary.getncattr(key)):
            raise InputError(
                f"{name}: {key} is {theirs}, but {own} in {state.filepath()}; "
                "give a state of the outermost domain of the same set-up"
            )
    if "Times" not in state.variables or len(times := _dates(state, "Times")) != 1:
        raise InputError(f"{state.filepath()}: must be a file of WRF that holds one time")
    now, starts, ends = times[0], _dates(boundary, _START), _dates(boundary, _END)
    record = next((n for n, span in enumerate(zip(starts, ends)) if span[0] <= now < span[1]), None)
    if record is None:
        raise InputError(
            f"{name}: runs from {starts[0]} to {ends[-1]}, so no forecast can start from "
            f"{state.filepath()} at {now}"
        )
    whole, left = ((ends[record] - time).total_seconds() for time in (starts[record], now))
    prefixes = [key.removesuffix("_BXS") for key in boundary.variables if key.endswith("_BXS")]
    fields = [prefix for prefix in prefixes if prefix not in _NOT_FROM_THE_STATE]
    for prefix in fields:
        for side, new in _sides(_mass_weighted(state, prefix), boundary["MU_BXS"].shape[1]):
            value, tendency = boundary[f"{prefix}_B{side}"], boundary[f"{prefix}_BT{side}"]
            if new.shape != value.shape[1:]:
                raise InputError(f"{name}: {value.name} is not of the grid of {state.filepath()}")
            end = value[record].astype(float) + whole * tendency[record].astype(float)
            value[record], tendency[record] = new, (end - new) / left
    boundary["Times"][record] = boundary[_START][record] = state["Times"][0]
    return fields


def _dates(file: netCDF4.Dataset, name: str) -> list[datetime]:
    try:
        return [datetime.fromisoformat(row.tobytes().decode()) for row in file[name][:]]
    except ValueError as error:
        raise InputError(f"{file.filepath()}: {name} does not hold dates ({error})") from None


def _mass_weighted(state: netCDF4.Dataset, prefix: str) -> np.ndarray:
    """A field as the boundary file holds it: ([level], y, x)."""

    def read(*names: str, default: float | None = None) -> np.ndarray:
        """The first that there is. A restart goes on from the second time level."""
        for name in (stem + level for stem in names for level in ("_2", "")):
            if name in state.variables:
                if not np.isfinite(values := np.asarray(state[name][0], float)).all():
                    raise InputError(f"{state.filepath()}: {name} is not finite everywhere")
                return values
        if default is None:
            raise InputError(f"{state.filepath()}: has no {names[0]}, which the boundary needs")
        return np.full(1, default)

    values = read("THM", "T") if prefix == "T" else read(prefix)
    if prefix == "MU":
        return values
    mass = read("MU") + read("MUB")
    for axis in -2, -1:
        mass = restagger(mass, axis, values.shape[axis])
    levels = "F" if prefix == "PH" else "H"  # before the hybrid coordinate, there were no C1 and C2
    c1, c2 = (read(f"C{n}{levels}", default=2 - n)[:, None, None] for n in (1, 2))
    scale = {"U": ("MAPFAC_UY", "MAPFAC_U"), "V": ("MAPFAC_VX", "MAPFAC_V")}.get(prefix)
    return values * (c1 * mass + c2) / (read(*scale) if scale else 1)


def _sides(values: np.ndarray, width: int) -> Iterator[tuple[str, np.ndarray]]:
    """The west, east, south and north, each as (distance from the edge, [level], along it)."""
    for letter, axis in ("X", -1), ("Y", -2):
        inward = np.moveaxis(values, axis, 0)
        yield f"{letter}S", inward[:width]
        yield f"{letter}E", inward[::-1][:width]
