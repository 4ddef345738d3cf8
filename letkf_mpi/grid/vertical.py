"""Vertical coordinates."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.units import is_number, metres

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
    top_cell: bool = False
    """Whether the highest level's value holds from there up to the sea surface, where z is 0."""
    datum: str = ""
    """For heights: "ground" or "sea level", if their file says."""

    @property
    def numbered(self) -> bool:
        """Whether the levels are only counted."""
        if callable(self.levels) or not is_number(self.units):
            return False
        return len(self.levels) > 1 and bool((np.abs(np.diff(self.levels)) == 1).all())

    @property
    def metres_up(self) -> float | None:
        """For a height or a depth, the metres upward in one unit; else None."""
        size = metres(self.units)
        return size and size * (-1 if self.down else 1)

    def z(self, level: np.ndarray) -> np.ndarray:
        """The coordinate in which we interpolate and localize: ln(p) on pressure."""
        level = np.asarray(level, float)
        if self.pascals is None:
            return level
        pressure = level if self.pascals == 1 else level * self.pascals
        if not np.min(pressure, initial=1) > 0:
            pressure = np.where(level > 0, pressure, np.nan)
        return np.log(pressure)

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


def check_radius(verticals: Collection[Vertical], radius: float) -> None:
    """Warn if one vertical radius cannot serve all these levels."""
    counted = [vertical for vertical in verticals if vertical.numbered]
    measured = [vertical for vertical in verticals if not vertical.numbered]
    lengths = list({v.metres_up: v for v in measured if v.metres_up}.values())
    if counted and (
        measured or 10 * max(np.asarray(v.levels).size for v in counted) < radius < np.inf
    ):
        notices.warn(
            "radius_meets_level_numbers",
            "the levels of {name} are only level numbers, and meet a vertical radius {radius}; "
            "name their heights, depths or pressures in `ensemble.vertical`, or the dimension in "
            "`ensemble.copies` if it is not levels",
            name=counted[0].name.removesuffix(" number"),
            radius=f"in {measured[0].units or measured[0].name}" if measured else f"of {radius:g}",
        )
    elif len(lengths) > 1:
        first, second = (
            f"{v.name} ({v.units}, positive {'down' if v.down else 'up'})" for v in lengths[:2]
        )
        notices.warn(
            "radius_meets_unlike_levels",
            "one vertical radius meets both {first} and {second}, whose values do not compare",
            first=first,
            second=second,
        )
