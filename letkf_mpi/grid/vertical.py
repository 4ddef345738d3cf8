"""Vertical coordinates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Reader = Callable[[str], np.ndarray]
"""Gives one member's variable by name, as (level, column)."""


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
