"""Vertical coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

Reader = Callable[[str], np.ndarray]
"""Gives one member's variable by name, as (level, column)."""

Needs = dict[str, np.ndarray]
"""By field, the columns of its own grid that a `Reader` must give, in that order."""


@runtime_checkable
class Divisible(Protocol):
    """Levels that follow from the state, and know which of its columns each of theirs needs."""

    def __call__(self, read: Reader) -> np.ndarray: ...

    def at(self, columns: np.ndarray) -> tuple["Divisible", Needs]: ...


@dataclass(frozen=True, eq=False)
class Vertical:
    """Where the levels of a variable lie. Variables on the same levels share one object."""

    name: str
    units: str
    """Those of `levels`, and of an observation's `level`."""
    levels: np.ndarray | Callable[[Reader], np.ndarray]
    """Monotonic, either way: (level,) values, or a function giving a member's (level, column)."""
    pascals: float | None = None
    """For a pressure, the pascals in one unit."""
    down: bool = False
    """Whether values grow downward, as pressure and depth do."""

    def z(self, level: np.ndarray) -> np.ndarray:
        """The coordinate in which we interpolate and localize: ln(p) on pressure."""
        level = np.asarray(level, float)
        if self.pascals is None:
            return level
        return np.log(np.where(level > 0, level * self.pascals, np.nan))

    def heights(self, read: Reader) -> np.ndarray:
        """z of one member: (level, column), or (level, 1) if all columns are alike."""
        return self.z(self.levels(read) if callable(self.levels) else self.levels[:, None])

    def at(self, columns: np.ndarray) -> tuple["Vertical", Needs]:
        """The levels of just these columns, bit for bit, and what they must read."""
        levels = self.levels
        if not callable(levels):
            return self, {}
        if isinstance(levels, Divisible):
            part, needs = levels.at(columns)
            return replace(self, levels=part), needs
        # A plain function reads fields of its own grid, or none; a trial shows which.
        names: list[str] = []

        def note(name: str) -> np.ndarray:
            names.append(name)
            return np.ones((1, 1))

        whole = levels(note)
        if names:
            return self, dict.fromkeys(names, columns)
        return replace(self, levels=lambda _: whole[:, columns]), {}
