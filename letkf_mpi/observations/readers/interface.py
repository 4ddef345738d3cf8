"""The `ObservationReader` interface: what a reader is asked for, and what it returns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Protocol, Self

import numpy as np

from letkf_mpi.cf.levels import Level
from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers.columns import HUGE, is_fill, listed, to_number, units_in
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.table import Column, Labels, Status, as_labels
from letkf_mpi.parallel.communicator import Communicator

MOST_OBSERVATIONS = 100_000_000
LONGEST_LINE = 100_000
_LARGEST_TEXT = 4e9

SCALE, OFFSET, ROW = "units_scale", "units_offset", "input_row"
"""Columns that writing back needs: value = scale x the file's + offset; and the row in the file."""
ERROR_UNITS = "error_units"
"""A column with the units of each row's error, where they are not its value's."""


class ObservationReader(Protocol):
    """A file format. A module with these functions will do, and so will an object.

    Two more are optional. With `count_rows(path, request) -> int`, every rank reads its
    `request.share` of a large file; 0 means that this file cannot be divided.
    `write(source, target, results)` copies a file with the results in it, if `read` said
    `written_back`.
    """

    def recognises(self, path: Path, head: bytes) -> bool:
        """Whether the file seems to be of this format. `head` is its first 1024 bytes, unzipped."""

    def read(self, path: Path, request: "ReadRequest") -> "RawColumns":
        """The columns, unconverted. Raise `WrongFormat` to leave the file to the next reader."""


class WrongFormat(InputError):
    """A reader has looked further into a file, and it is not of its format after all."""


class OtherEnsemble(InputError):
    """A file supplies H for another number of members than there are."""


class NoValue(WrongFormat):
    """A file has no variable that is known to be the observed one."""


class SuppliedH(NamedTuple):
    """H of the members, as a file supplies it."""

    values: np.ndarray
    """(member, observation), for the members asked for."""
    given: np.ndarray
    """The rows for which any member has one; the same whichever members are asked for."""


@dataclass(frozen=True)
class ReadRequest:
    """The settings of a file's set, the members whose H is wanted, and the ranks that read it."""

    settings: ObservationSet
    members: Sequence[int] = ()
    size: int | None = None
    """Of the ensemble; None if no H of the members is wanted."""
    comm: Communicator = field(default_factory=Communicator)
    """The ranks that each read a slice of the file."""

    def share(self, source: object, count: int) -> range:
        """This rank's part of a file's `count` rows."""
        check_count(source, count)
        rank, size = self.comm.rank, self.comm.size
        return range(count * rank // size, count * (rank + 1) // size)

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

    def pick(self, hx: np.ndarray) -> SuppliedH:
        """From (member, observation) values of the whole ensemble."""
        known = ~is_fill(hx, self.settings.missing)
        members = list(self.members)
        return SuppliedH(np.where(known[members], hx[members], np.nan), np.logical_or.reduce(known))


@dataclass(frozen=True)
class RawColumns:
    """A file's columns as it has them, and what it says of each: all rows, or a rank's slice."""

    source: str
    columns: dict[str, Column]
    roles: dict[str, str]
    """The column that plays each role."""
    units: dict[str, str] = field(default_factory=dict)
    """By column, where the file says."""
    calendar: str = "standard"
    calendars: Mapping[str, str] = field(default_factory=dict)
    """By column, where one has its own."""
    notes: Mapping[str, str] = field(default_factory=dict)
    """By column: what its attributes say of it, in words."""
    steps: Mapping[str, float] = field(default_factory=dict)
    """By column: the scale factor of those that were packed."""
    meanings: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """By column: the word for each of its codes, as a CF flag variable gives them."""
    moments: tuple[str, ...] = ()
    """The file's single time, or its first and last, as text."""
    zone: str = ""
    """The time zone that the file names for all its times, in an attribute or above its header."""
    timestamps: frozenset[str] = frozenset()
    """The columns that came as dates and clock times, and are counts from 1970 only here."""
    blank_time_is_now: bool = False
    """Whether a row without a time is meant for the analysis time."""
    lines: np.ndarray | None = None
    """In a text file, the line of each row."""
    hx: SuppliedH | None = None
    quantities: Mapping[str, str] = field(default_factory=dict)
    """The CF standard names of the format's own variable names; "" for rows with none."""
    good_flags: tuple[int | str, ...] | None = None
    """The flags that the format gives to good data."""
    flags_binding: bool = False
    """Whether other rows are rejected even if the settings give no `good_flags`."""
    written_back: bool = False
    """Whether the format has a place for the results."""
    cell_methods: str = ""
    """Those of the values."""
    levels: Mapping[str, Level] = field(default_factory=dict)
    """By column, what a vertical one is, where that is not left to its heading."""
    first: int = 0
    """How many of the file's rows come before these."""
    numbered: np.ndarray | None = None
    """Each row's place in the file, once some have been left out."""
    kinds: np.ndarray | None = None
    """Each row's index in `Schema.variables`, once that has been inferred."""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    @property
    def layer_edges(self) -> tuple[str, ...]:
        return ("top", "bottom") if {"top", "bottom"} <= self.roles.keys() else ()

    def take(self, rows: np.ndarray) -> Self:
        """These rows, which may repeat."""
        columns = dict(self.columns)
        numbers = self.first + np.arange(len(self)) if self.numbered is None else self.numbered
        if self.written_back:
            columns.setdefault(ROW, numbers.astype(float))
        return replace(
            self,
            columns={name: column[rows] for name, column in columns.items()},
            lines=None if self.lines is None else self.lines[rows],
            numbered=numbers[rows],
            hx=None if self.hx is None else SuppliedH(self.hx.values[:, rows], self.hx.given[rows]),
        )

    def with_column(self, name: str, column: Column) -> Self:
        return replace(self, columns=self.columns | {name: column})

    def with_role(self, role: str, name: str) -> Self:
        """With the column of this name in this role."""
        return replace(self, roles=self.roles | {role: name})

    def require(self, role: str, alternative: str = "") -> None:
        if role not in self.roles and len(self):
            raise InputError(
                f"{self.source}: there is no `{role}` among the columns {self.listing()}; "
                f'name one with `columns.{role} = "NAME"`{alternative}'
            )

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
            column = column.in_use()
            numbers = [to_number(name) for name in column.names]
            if None in numbers:
                code = numbers.index(None)
                raise self.refusal(role, column, code, _why_no_number(column.names[code]))
            column = np.array(numbers, float)[column.codes]
        values = column.astype(float)
        values[~(np.abs(values) < HUGE)] = np.nan
        return values

    def numbers_in(self, name: str) -> np.ndarray:
        """As `numbers`, for a column by its own name."""
        return self.with_role("", name).numbers("")

    def units_of(self, role: str) -> str:
        """As the file gives them, or else as the column's name ends."""
        name = self.roles.get(role, "")
        return self.units.get(name) or units_in(name)

    def heading(self, role: str) -> str:
        """All that is said of a column."""
        name = self.roles.get(role, "")
        return f"{name} ({self.units.get(name, '')}) {self.notes.get(name, '')}"

    def record_of(self, conversions: list[tuple[np.ndarray, float, float]]) -> dict[str, Column]:
        """From (rows, scale, offset), the columns that take results back to the file's units."""
        if not (conversions and self.written_back):
            return {}
        scales, offsets = np.ones(len(self)), np.zeros(len(self))
        for rows, scale, offset in conversions:
            scales[rows], offsets[rows] = scale, offset
        return {SCALE: scales, OFFSET: offsets}

    def listing(self) -> str:
        return listed(self.columns)

    def refusal(self, role: str, labels: Labels, code: int, cause: str) -> InputError:
        """Names the first cell that holds this label."""
        place = "a row"
        for row in np.flatnonzero(labels.codes == code)[:1]:
            number = self.first + row if self.numbered is None else self.numbered[row]
            place = f"observation {number + 1}" if self.lines is None else f"line {self.lines[row]}"
        text = labels.names[code][:60].removesuffix("?")
        return InputError(f"{self.source}, {place}, column {self.roles[role]}: {text!r} {cause}")


def _why_no_number(text: str) -> str:
    if re.fullmatch(r"[-+−]?\d+[.,]\d{3}\??", text.strip()):
        return "may hold a decimal mark or a thousands separator; write numbers as 1234.5"
    return "is not a number; correct it, or leave the cell empty"


def filled(results: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    """Results for all the `count` rows of a file, of which `select` may have kept only some."""
    if ROW not in results:
        return results
    rows, whole = results[ROW].astype(int), {}
    own = rows >= 0  # the others were made from the file's rows, and are of another quantity
    for name, column in results.items():
        whole[name] = np.full(count, Status.INPUT_FLAG if name == "status" else np.nan)
        whole[name][rows[own]] = column[own]
    return whole


def check_count(source: object, count: int) -> None:
    if count > MOST_OBSERVATIONS:
        raise InputError(
            f"{source}: {count:,} observations are more than the limit of {MOST_OBSERVATIONS:,}; "
            "thin them first"
        )


def check_size(path: Path) -> None:
    """For a format that is parsed whole."""
    if path.stat().st_size > _LARGEST_TEXT:
        raise InputError(
            f"{path}: is not NetCDF, and is over the limit of {_LARGEST_TEXT / 1e9:g} GB for other "
            "files; split it, or convert it to NetCDF"
        )
