"""The observation table: one array a column, one row an observation, in input order."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np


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


@dataclass(frozen=True)
class Labels:
    """A column of text, as indices into its few distinct values."""

    codes: np.ndarray  # int32
    names: tuple[str, ...]


@dataclass(frozen=True)
class Table:
    """Numbers are float64, in the model's units, and NaN where there is none."""

    variable: Labels
    x: np.ndarray
    y: np.ndarray
    level: np.ndarray
    value: np.ndarray
    error: np.ndarray
    time: np.ndarray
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
    extra: dict[str, np.ndarray | Labels] = field(default_factory=dict)
    """The input's other columns."""

    def __len__(self) -> int:
        return len(self.value)
