"""What a format's reader hands on: columns as the file has them, and what each one means."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, get_args

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.observations.settings import ObservationSet, Role
from letkf_mpi.observations.table import Column, Labels, Status, as_labels

MOST_OBSERVATIONS = 100_000_000
LONGEST_LINE = 100_000
HUGE = 1e20
"""No measurement is this large, and most fill values are."""

SCALE, OFFSET, ROW = "units_scale", "units_offset", "input_row"
"""Columns that writing back needs: value = scale x the file's + offset; and the row in the file."""

BLANKS = frozenset(
    ["", "-", "--", "—", "–", ".", "?", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none",
     "missing", "\\n"]
)  # fmt: skip

_ALIASES = {
    "variable": ("var", "variable_name", "varname"),
    "lon": ("longitude", "long", "lng"),
    "lat": ("latitude",),
    "level": ("lev",),
    "pressure": ("air_pressure", "pres", "plev"),
    "height": ("altitude",),
    "value": ("observation", "obs_value"),
    "error": ("obs_error", "err"),
    "units": ("unit",),
    "time": ("datetime", "date_time", "timestamp", "date"),
    "type": ("obs_type",),
    "station": ("station_id",),
    "elevation": ("station_elevation", "elev", "station_altitude", "station_height"),
    "direction": ("wind_direction", "wind_from_direction", "wind_dir", "wdir"),
    "mean_topography": ("mdt", "mean_dynamic_topography"),
    "flag": ("qc", "qc_flag", "quality_flag"),
}


class OtherEnsemble(InputError):
    """A file supplies H for another number of members than there are."""


class Supplied(NamedTuple):
    """H of the members, as a file supplies it."""

    values: np.ndarray
    """(member, observation), for the members asked for."""
    given: np.ndarray
    """The rows for which any member has one; the same whichever members are asked for."""


@dataclass(frozen=True)
class Request:
    """What a reader is asked for."""

    settings: ObservationSet
    members: Sequence[int] = ()
    size: int | None = None
    """Of the ensemble; None if no H of the members is wanted."""

    def wants_hx(self, source: object, count: int) -> bool:
        """Whether to read the `count` members that a file supplies."""
        if not count or self.size is None or not self.settings.precomputed:
            return False
        if count != self.size:
            raise OtherEnsemble(
                f"{source}: hx, the members' values at the observations, is given for {count} "
                f"members but the ensemble has {self.size}; supply one for each member, "
                "or set `precomputed = false` to interpolate instead"
            )
        return True

    def pick(self, hx: np.ndarray) -> Supplied:
        """From (member, observation) values of the whole ensemble."""
        known = np.abs(hx) < HUGE
        members = list(self.members)
        return Supplied(np.where(known[members], hx[members], np.nan), known.any(axis=0))


@dataclass(frozen=True)
class Sheet:
    source: str
    columns: dict[str, Column]
    roles: dict[str, str]
    """The column that plays each role."""
    units: dict[str, str] = field(default_factory=dict)
    """By column, where the file says."""
    calendar: str = "standard"
    lines: np.ndarray | None = None
    """In a text file, the line of each row."""
    hx: Supplied | None = None
    quantities: Mapping[str, str] = field(default_factory=dict)
    """The CF standard names of the format's own variable names."""
    good_flags: tuple[int, ...] | None = None
    """The flags that the format gives to good data."""
    written_back: bool = False
    """Whether the format has a place for the results."""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    @property
    def layer_edges(self) -> tuple[str, ...]:
        return ("top", "bottom") if {"top", "bottom"} <= self.roles.keys() else ()

    def labels(self, role: str) -> Labels:
        if role not in self.roles:
            return Labels.full(len(self))
        labels = as_labels(self.columns[self.roles[role]])
        return labels.rename(name.strip() for name in labels.names)

    def numbers(self, role: str) -> np.ndarray:
        """A new float64 array, with NaN for blanks and fill values."""
        if role not in self.roles:
            return np.full(len(self), np.nan)
        column = self.columns[self.roles[role]]
        if isinstance(column, Labels):
            numbers = [to_number(name) for name in column.names]
            if None in numbers:
                code = numbers.index(None)
                raise self.refusal(role, column, code, _why_no_number(column.names[code]))
            column = np.array(numbers, float)[column.codes]
        values = column.astype(float)
        values[~(np.abs(values) < HUGE)] = np.nan
        return values

    def units_of(self, role: str) -> str:
        return self.units.get(self.roles.get(role, ""), "")

    def record_of(self, conversions: list[tuple[np.ndarray, float, float]]) -> dict[str, Column]:
        """From (rows, scale, offset), the columns that take results back to the file's units."""
        if not (conversions and self.written_back):
            return {}
        scales, offsets = np.ones(len(self)), np.zeros(len(self))
        for rows, scale, offset in conversions:
            scales[rows], offsets[rows] = scale, offset
        return {SCALE: scales, OFFSET: offsets}

    def listing(self) -> str:
        names = [name[:40] for name in self.columns]
        return ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")

    def refusal(self, role: str, labels: Labels, code: int, cause: str) -> InputError:
        """Names the first cell that holds this label."""
        row = int(np.argmax(labels.codes == code))
        place = f"observation {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        text = labels.names[code][:60].removesuffix("?")
        return InputError(f"{self.source}, {place}, column {self.roles[role]}: {text!r} {cause}")


def to_number(text: str) -> float | None:
    text = text.strip().lower()
    if text in BLANKS:
        return np.nan
    try:
        return None if "_" in text else float(text.replace("−", "-").replace("d", "e"))
    except ValueError:
        return None


def _why_no_number(text: str) -> str:
    if re.fullmatch(r"[-+−]?\d+[.,]\d{3}\??", text.strip()):
        return "may hold a decimal mark or a thousands separator; write numbers as 1234.5"
    return "is not a number; correct it, or leave the cell empty"


def simplify(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().lower())


def find_roles(names: Iterable[str], chosen: Mapping[Role, str]) -> dict[str, str]:
    """The column for each role: the user's choice, or else one of its usual names."""
    names = list(names)
    simple = {simplify(name): name for name in reversed(names)}
    roles: dict[str, str] = {}
    for role, name in chosen.items():
        if name and (found := name if name in names else simple.get(simplify(name))):
            roles[role] = found
    for role in get_args(Role):
        usual = [role] if role in names else []
        usual += [simple[name] for name in (role, *_ALIASES.get(role, ())) if name in simple]
        usual = [name for name in usual if name not in roles.values()]
        if usual and role not in chosen:
            roles[role] = usual[0]
    return roles


def filled(results: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    """Results for all the `count` rows of a file, of which `select` may have kept only some."""
    if ROW not in results:
        return results
    rows, whole = results[ROW].astype(int), {}
    for name, column in results.items():
        whole[name] = np.full(count, Status.INPUT_FLAG if name == "status" else np.nan)
        whole[name][rows] = column
    return whole


def check_count(source: object, count: int) -> None:
    if count > MOST_OBSERVATIONS:
        raise InputError(
            f"{source}: {count:,} observations are more than the limit of {MOST_OBSERVATIONS:,}; "
            "thin them first"
        )
