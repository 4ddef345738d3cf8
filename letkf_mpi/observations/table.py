"""The observation table: one array a column, one row an observation, in input order."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from functools import cache
from itertools import compress
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from letkf_mpi.observations.operator_spec import AnySpec

LOST_TIME = "time_missing"
"""The extra column that is 1 where a row's time is a fill value: no window can take that row."""
ELEVATION = "elevation_m"
"""The extra column of stations' elevations, whatever the file calls them and counts them in."""
TIME_GAP, DISTANCE_GAP, HEIGHT_GAP = GAPS = "time_gap", "distance_gap", "height_gap"
"""The extra columns of how far each row is from what it is compared with."""

REPEAT_KEYS = ("repeat_key", "second_repeat_key")
"""Extra columns that a reader may give. Rows that agree in either are one report, given again."""


class Status(IntEnum):
    """What became of an observation. The numbers are stored in files: only ever append."""

    ASSIMILATED = 0
    MONITORED = 1
    MISSING_VALUE = 2
    INVALID_ERROR = 3
    INVALID_POSITION = 4
    INVALID_LEVEL = 5
    UNKNOWN_VARIABLE = 6
    OUTSIDE_GRID = 7
    OUTSIDE_LEVELS = 8
    OUTSIDE_WINDOW = 9
    MASKED = 10
    INPUT_FLAG = 11
    OUT_OF_RANGE = 12
    DUPLICATE = 13
    BACKGROUND_CHECK = 14
    THINNED = 15
    SUPEROBBED = 16
    INVALID_TIME = 17
    FAR_FROM_GROUND = 18
    EXCLUDED = 19
    FOLDED = 20


@dataclass(frozen=True)
class Labels:
    """A column of text, as indices into its few distinct values."""

    codes: np.ndarray  # int32
    names: tuple[str, ...]

    @classmethod
    def of(cls, strings: Iterable[str]) -> Self:
        strings = strings.tolist() if isinstance(strings, np.ndarray) else list(strings)
        index = {name: code for code, name in enumerate(dict.fromkeys(strings))}
        codes = np.fromiter(map(index.__getitem__, strings), np.int32, len(strings))
        return cls(codes, tuple(index))

    @classmethod
    def full(cls, count: int, name: str = "") -> Self:
        return cls(np.zeros(count, np.int32), (name,))

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: np.ndarray | slice) -> "Labels":
        return Labels(self.codes[rows], self.names)

    def lookup(self, mapping: Mapping[str, Any], default: Any) -> np.ndarray:
        """For each row, what `mapping` holds for its label."""
        return np.array([mapping.get(name, default) for name in self.names] + [default])[self.codes]

    def rename(self, names: Iterable[str]) -> "Labels":
        """With a new name for each of `self.names`; those that become equal are merged."""
        merged = Labels.of(names)
        return Labels(merged.codes[self.codes], merged.names)

    def where(self, mask: np.ndarray, other: "Labels") -> "Labels":
        """These labels where `mask` holds, and the other's elsewhere."""
        codes = np.where(mask, self.codes, other.codes + len(self.names))
        names = self.names + other.names
        return Labels(codes, names).rename(names)

    def in_use(self) -> "Labels":
        """Without the names that no row has."""
        used = np.bincount(self.codes, minlength=len(self.names)) > 0
        codes = (np.cumsum(used, dtype=np.int32) - 1)[self.codes]
        return Labels(codes, tuple(compress(self.names, used)))

    def ranks(self) -> np.ndarray:
        """Codes in alphabetical order, which do not depend on the order of the rows."""
        return self.lookup({name: rank for rank, name in enumerate(sorted(self.names))}, 0)

    def strings(self) -> np.ndarray:
        return np.array(self.names, object)[self.codes]


Column = np.ndarray | Labels


@dataclass(frozen=True)
class Origin:
    """The file that a run of rows came from."""

    source: str
    count: int
    """In all the slices of the table together."""
    written_back: bool = False
    """Whether its format has a place for the results."""
    untimed: int = 0
    """How many rows have no time, though the settings do not say that they should have none."""

    def __add__(self, other: "Origin") -> "Origin":
        """Of two slices of one file."""
        return replace(self, count=self.count + other.count, untimed=self.untimed + other.untimed)


@dataclass(frozen=True)
class ObservationTable:
    """Numbers are float64, in the model's units, and NaN where there is none."""

    variable: Labels
    x: np.ndarray
    y: np.ndarray
    level: np.ndarray
    value: np.ndarray
    error: np.ndarray
    time: np.ndarray
    """NaN stands for the analysis time."""
    type: Labels
    """The variable's name, where the input has no type."""
    station: Labels
    status: np.ndarray
    """int8. A row is in use while this is ASSIMILATED or MONITORED."""
    set: np.ndarray
    """int32: which of the observation sets it came from."""
    has_hx: np.ndarray
    """bool: whether the input supplies H of the members."""
    hx: np.ndarray | None = None
    """(member, observation), for the members that the reader was asked for."""
    extra: dict[str, Column] = field(default_factory=dict)
    """The input's other columns; among them `top` and `bottom`, the edges of a layer."""
    specs: dict[tuple[int, str], AnySpec] = field(default_factory=dict)
    """By set, and by variable or `derivation`: how H makes what is not simply a field's value."""
    origins: tuple[Origin, ...] = ()
    """In order, while the table still has all the rows that were read."""

    @classmethod
    def of(
        cls,
        variable: str | Iterable[str] | Labels,
        *,
        x: ArrayLike,
        value: ArrayLike,
        error: ArrayLike,
        y: ArrayLike = 0.0,
        level: ArrayLike = np.nan,
        time: ArrayLike = np.nan,
        type: str | Iterable[str] | Labels | None = None,
        station: str | Iterable[str] | Labels = "",
        monitor: ArrayLike = False,
        hx: np.ndarray | None = None,
    ) -> Self:
        """From arrays that are known to be sound. A scalar stands for a whole column."""
        count = np.size(value)
        names = _labels(variable, count)
        return cls(
            variable=names,
            x=np.full(count, x, float),
            y=np.full(count, y, float),
            level=np.full(count, level, float),
            value=np.full(count, value, float),
            error=np.full(count, error, float),
            time=np.full(count, time, float),
            type=names if type is None else _labels(type, count),
            station=_labels(station, count),
            status=np.full(count, monitor, np.int8),
            set=np.zeros(count, np.int32),
            has_hx=np.full(count, hx is not None),
            hx=hx,
        )

    @classmethod
    @cache
    def empty(cls) -> Self:
        return cls.of([], x=[], value=[], error=[])

    def __len__(self) -> int:
        return len(self.value)

    @property
    def in_use(self) -> np.ndarray:
        return self.status <= Status.MONITORED.value

    def take(self, rows: np.ndarray | slice) -> Self:
        return replace(
            self,
            **{name: getattr(self, name)[rows] for name in COLUMNS},
            hx=None if self.hx is None else self.hx[:, rows],
            extra={name: column[rows] for name, column in self.extra.items()},
            origins=(),
        )

    def reject(self, mask: np.ndarray, status: Status | np.ndarray) -> Self:
        """Take rows out of use. One that is out already keeps its first reason."""
        if not np.count_nonzero(mask):
            return self
        rejected = np.where(mask & self.in_use, np.asarray(status, np.int8), self.status)
        return replace(self, status=rejected)


COLUMNS = tuple(f.name for f in fields(ObservationTable) if f.type in (np.ndarray, Labels))


def concatenate(tables: Sequence[ObservationTable]) -> ObservationTable:
    """One table after another. A column that some lack is blank in their rows."""
    if len(tables) < 2:
        return tables[0] if tables else ObservationTable.empty()
    members = next((len(t.hx) for t in tables if t.hx is not None), None)
    hx = None
    if members is not None:
        hx = np.hstack(
            [np.full((members, len(t)), np.nan) if t.hx is None else t.hx for t in tables]
        )
    extra = {
        name: join([t.extra[name] if name in t.extra else np.full(len(t), np.nan) for t in tables])
        for name in dict.fromkeys(name for t in tables for name in t.extra)
    }
    columns: dict[str, Any] = {name: join([getattr(t, name) for t in tables]) for name in COLUMNS}
    specs = {key: spec for t in tables for key, spec in t.specs.items()}
    origins = tuple(origin for t in tables for origin in t.origins)
    return ObservationTable(**columns, hx=hx, extra=extra, specs=specs, origins=origins)


def join(columns: Sequence[Column]) -> Column:
    """One column after another; as text, if any of them is."""
    numbers = [column for column in columns if isinstance(column, np.ndarray)]
    if len(numbers) == len(columns):
        return np.concatenate(numbers)
    names: list[str] = []
    codes = []
    for labels in map(as_labels, columns):
        codes.append(labels.codes + len(names))
        names += labels.names
    return Labels(np.concatenate(codes), tuple(names)).rename(names)


def as_labels(column: Column) -> Labels:
    """A column as text: 7.0 is "7", and NaN is blank."""
    if isinstance(column, Labels):
        return column
    values, codes = np.unique(column, return_inverse=True)
    names = ("" if v != v else str(v).removesuffix(".0") for v in values.tolist())
    return Labels(codes.astype(np.int32), tuple(names))


def _labels(column: str | Iterable[str] | Labels, count: int) -> Labels:
    if isinstance(column, str):
        return Labels.full(count, column)
    return column if isinstance(column, Labels) else Labels.of(column)
