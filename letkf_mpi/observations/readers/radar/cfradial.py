"""CfRadial 1, from a radar that stands still. It does not tell no echo from no measurement."""

import re
from collections.abc import Iterator
from pathlib import Path

import netCDF4
import numpy as np

from letkf_mpi.cf.standard_names import RADIAL_WIND, REFLECTIVITY
from letkf_mpi.cf.units import conversion
from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers.netcdf_columns import attribute, opened
from letkf_mpi.observations.readers.radar.sweeps import Site, Sweep

_NAMES = {
    REFLECTIVITY: "corrected_reflectivity|DBZH?|REF|reflectivity(_horizontal)?",
    RADIAL_WIND: "corrected_velocity|VRADH?|VEL|velocity|mean_doppler_velocity",
}
_NEEDED = ("time", "range", "azimuth", "elevation", "latitude", "longitude", "altitude")
_EDGES = ("sweep_start_ray_index", "sweep_end_ray_index")


def sweeps(path: Path) -> Iterator[Sweep]:
    with opened(path) as file:
        if lacking := [name for name in (*_NEEDED, *_EDGES) if name not in file.variables]:
            raise InputError(
                f"{path}: is a radar sweep without {', '.join(lacking)}, which CfRadial 1 gives. "
                "Its position is the antenna's, and the gates cannot be placed without those"
            )
        if "n_points" in file.dimensions:
            raise InputError(f"{path}: its rays differ in their number of gates; pad them")

        def numbers(name: str, rays: slice = slice(None)) -> np.ndarray:
            variable = file[name]
            variable.set_auto_maskandscale(True)
            return np.ma.filled(variable[rays if variable.ndim else ...].astype(float), np.nan)

        place = [numbers(name) for name in ("longitude", "latitude", "altitude")]
        if not max(np.ptp(place[0]), np.ptp(place[1])) < 1e-3:
            raise InputError(f"{path}: its radar moves or has no position, and cannot be read")
        name = str(getattr(file, "instrument_name", "") or getattr(file, "site_name", ""))
        site, times = (
            Site(name, *(float(one.flat[0]) for one in place)),
            _times(path, file["time"], numbers("time")),
        )
        ranges = _in(path, file["range"], "m") * numbers("range")
        for first, last in zip(*(numbers(name).astype(int) for name in _EDGES)):
            rays = slice(first, last + 1)
            angles = numbers("azimuth", rays), numbers("elevation", rays)
            nyquist = (
                numbers("nyquist_velocity", rays)
                if "nyquist_velocity" in file.variables
                else np.nan
            )
            for variable in _NAMES:
                if (field := _field(file, variable)) is not None and last >= first:
                    factor = _in(path, field, "m/s") if variable == RADIAL_WIND else 1.0
                    values = factor * numbers(field.name, rays)
                    yield Sweep(site, variable, values, *angles, times[rays], ranges, nyquist)


def _field(file: netCDF4.Dataset, variable: str) -> netCDF4.Variable | None:
    """By its usual name, with a corrected one first; or else by its standard name."""
    fields = [one for one in file.variables.values() if one.dimensions == ("time", "range")]
    usual = (one for one in fields if re.fullmatch(_NAMES[variable], one.name))
    found = sorted(usual, key=lambda one: not one.name.startswith("corrected"))
    found += [one for one in fields if attribute(one, "standard_name") == variable]
    return found[0] if found else None


def _in(path: Path, variable: netCDF4.Variable, wanted: str) -> float:
    units = attribute(variable, "units").replace("_", " ").replace("meters per second", "m/s")
    if (factors := conversion(units, wanted)) is None:
        raise InputError(f"{path}: {variable.name} is in {units!r}, which is not like {wanted}")
    return factors[0]


def _times(path: Path, variable: netCDF4.Variable, counts: np.ndarray) -> np.ndarray:
    try:
        dates = netCDF4.num2date([0, 1], attribute(variable, "units"))
        zero, one = np.asarray(netCDF4.date2num(dates, "seconds since 1970-01-01"), float)
    except ValueError as error:
        raise InputError(f"{path}: the units of time are not understood ({error})") from None
    return zero + (one - zero) * counts
