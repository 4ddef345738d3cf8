"""Operators that interpolate in the vertical: to a point, a layer, the top level or weights."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Set
from functools import partial
from typing import NamedTuple

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.kernels.columns import ColumnValues
from letkf_mpi.observations.operator_spec import OperatorSpec
from letkf_mpi.observations.operators.interpolator import Interpolator
from letkf_mpi.observations.operators.members import MemberFields
from letkf_mpi.observations.table import ObservationTable, Status

Faults = list[tuple[np.ndarray, Status]]


class ForwardOperator(ABC):
    """H for one group of rows. Called on members, it gives (member, observation); NaN for none."""

    z: np.ndarray | float = np.nan
    """Where the observations lie, for vertical localization."""
    half_depth: np.ndarray | float = 0.0
    faults: Faults
    """The rows that no member can give a value for, and why."""
    interp: Interpolator
    columns_read: Set[str] = frozenset()
    """The table's other columns that it has read so far. Rows that differ in them do not merge."""

    @abstractmethod
    def __call__(self, members: MemberFields) -> np.ndarray: ...

    @property
    def reason(self) -> Status:
        """Why a member may yet give no value."""
        vertical = self.interp.field.vertical
        return Status.OUTSIDE_LEVELS if vertical and callable(vertical.levels) else Status.MASKED


class Point(ForwardOperator):
    """The value of a field at a point."""

    leader: "Point | None" = None
    """One for another field, at the same places on the same levels, whose search serves both."""
    _guess: np.ndarray | None = None
    """The fractional levels in the first member, where the search starts in the others."""

    def __init__(self, interp: Interpolator, level: np.ndarray) -> None:
        self.interp = interp
        self.faults = [(interp.outside, Status.OUTSIDE_GRID)]
        self._position = np.zeros(interp.count)
        self._moving: Vertical | None = None
        if vertical := interp.field.vertical:
            self._place(vertical, level)

    def _place(self, vertical: Vertical, level: np.ndarray) -> None:
        if not callable(vertical.levels) and len(vertical.levels) == 1:
            level = np.where(np.isnan(level), vertical.levels[0], level)
        self.z = vertical.z(level)
        self.faults.append((~np.isfinite(self.z), Status.INVALID_LEVEL))
        if callable(vertical.levels):
            self._moving = vertical
        else:
            heights = ColumnValues.of(vertical.z(vertical.levels[:, None]))
            self._position = self._locate(vertical, heights, self.z)[0]
            self.faults.append((np.isnan(self._position), Status.OUTSIDE_LEVELS))

    def _locate(
        self, vertical: Vertical, levels: ColumnValues, z: np.ndarray, pascals: float | None = None
    ) -> np.ndarray:
        position = self.interp.locate(levels, z, pascals, self._guess)
        if not _reaches_the_surface(vertical):
            return position
        top, centre = _top_level(self.interp, vertical, levels)
        sign = 1 if vertical.down else -1
        return np.where((sign * z >= 0) & (sign * z < sign * centre), top, position)

    def z_in(self, members: MemberFields) -> np.ndarray:
        """Where the observations lie in each member."""
        return np.asarray(self.z)

    def position(self, members: MemberFields) -> np.ndarray:
        """Their fractional levels in each."""
        if not self._moving:
            return self._position
        point = self.leader or self
        return members.once(point, partial(point._search, self._moving, members))

    def _search(self, vertical: Vertical, members: MemberFields) -> np.ndarray:
        found = self._locate(
            vertical, members.levels(vertical), self.z_in(members), vertical.pascals
        )
        self._guess = found[0] if self._guess is None else self._guess
        return found

    def __call__(self, members: MemberFields) -> np.ndarray:
        return self.interp.at(members.observed(self.interp.field), self.position(members))


class ConvertedPoint(Point):
    """A point whose z differs between members, as the pressure at some height does."""

    def __init__(
        self, interp: Interpolator, level: np.ndarray, z: Callable[[MemberFields], np.ndarray]
    ) -> None:
        """`level` is a first guess, for localization; NaN above the standard atmosphere."""
        assert interp.field.vertical
        self.interp, self._moving, self._z = interp, interp.field.vertical, z
        self.z = self._moving.z(level)
        self.faults = [(interp.outside, Status.OUTSIDE_GRID)]

    @property
    def reason(self) -> Status:
        return Status.OUTSIDE_LEVELS

    def z_in(self, members: MemberFields) -> np.ndarray:
        return self._z(members)


class NumberedLevel(Point):
    """A point on the level that each row counts from 1, or at a fraction between two."""

    def __init__(self, interp: Interpolator, number: np.ndarray) -> None:
        assert interp.field.vertical
        self.interp, self._vertical = interp, interp.field.vertical
        inside = (number >= 1) & (number <= interp.field.levels // interp.field.copies)
        self._position = np.where(inside, number - 1, np.nan)
        self.faults = [(interp.outside, Status.OUTSIDE_GRID), (~inside, Status.OUTSIDE_LEVELS)]
        if not callable(levels := self._vertical.levels):
            self.z = np.interp(self._position, np.arange(len(levels)), self._vertical.z(levels))

    @property
    def reason(self) -> Status:
        return Status.MASKED

    def z_in(self, members: MemberFields) -> np.ndarray:
        if not callable(self._vertical.levels):
            return np.asarray(self.z)
        return self.interp.at(members.heights(self._vertical), self._position)

    def position(self, members: MemberFields) -> np.ndarray:
        return self._position


class TopLevel(Point):
    """A point on the level nearest the sea surface."""

    def __init__(self, interp: Interpolator) -> None:
        assert interp.field.vertical
        self.interp, self._vertical = interp, interp.field.vertical
        self.faults = [(interp.outside, Status.OUTSIDE_GRID)]
        self.z = top_of(self._vertical)

    @property
    def reason(self) -> Status:
        return Status.MASKED

    def z_in(self, members: MemberFields) -> np.ndarray:
        return self._end(members)[1]

    def position(self, members: MemberFields) -> np.ndarray:
        return self._end(members)[0]

    def _end(self, members: MemberFields) -> tuple[np.ndarray, np.ndarray]:
        return _top_level(self.interp, self._vertical, members.heights(self._vertical))


def _top_level(
    interp: Interpolator, vertical: Vertical, heights: ColumnValues
) -> tuple[np.ndarray, np.ndarray]:
    """At each observation, the index of the highest level, and its z."""
    ends = interp.profiles(heights.ends())
    first, last = ends[..., 0], ends[..., -1]
    rising = np.isnan(first) | (last < first if vertical.down else last > first)
    return rising * (heights.levels - 1.0), np.asarray(np.where(rising, last, first))


def _reaches_the_surface(vertical: Vertical) -> bool:
    return vertical.top_cell and not vertical.pascals and not vertical.numbered


def top_of(vertical: Vertical) -> float:
    """The z of the level nearest the sea surface; or of the surface, if the levels move."""
    levels = vertical.levels
    return 0.0 if callable(levels) else float(vertical.z(levels[np.abs(levels).argmin()]))


class Copy(ForwardOperator):
    """Of a field with copies and no levels, the copy that each row's level counts, from 1."""

    def __init__(self, interp: Interpolator, level: np.ndarray) -> None:
        self.interp = interp
        numbers = ColumnValues.of(np.arange(1.0, interp.field.copies + 1)[:, None])
        self._position = interp.locate(numbers, level)[0]
        outside = np.isnan(self._position)
        self.faults = [(interp.outside, Status.OUTSIDE_GRID), (outside, Status.OUTSIDE_LEVELS)]

    def __call__(self, members: MemberFields) -> np.ndarray:
        return self.interp.at(members(self.interp.field.name), self._position)


class Layer(ForwardOperator):
    """The mean over z of the interpolated profile, between two levels."""

    def __init__(self, interp: Interpolator, top: np.ndarray, bottom: np.ndarray) -> None:
        self.interp = interp
        self.edges = Point(interp, top), Point(interp, bottom)
        self._low, self._high = np.sort([edge.z for edge in self.edges], axis=0)
        self.z, self.half_depth = (self._high + self._low) / 2, (self._high - self._low) / 2
        self.faults = [fault for edge in self.edges for fault in edge.faults]

    def __call__(self, members: MemberFields) -> np.ndarray:
        mean = self.mean(members, members.profiles(self.interp))
        top, bottom = (edge(members) for edge in self.edges)
        return np.where(np.isnan(top + bottom), np.nan, np.where(self.half_depth, mean, top))

    def mean(self, members: MemberFields, values: np.ndarray) -> np.ndarray:
        """Of (member, observation, level) values on this field's levels."""
        assert self.interp.field.vertical
        z = members.profiles(self.interp, members.heights(self.interp.field.vertical))
        if _reaches_the_surface(vertical := self.interp.field.vertical):
            # The ends are repeated, and the higher one moved up to the surface.
            z, values = (np.pad(each, ((0, 0), (0, 0), (1, 1)), "edge") for each in (z, values))
            top, centre = _top_level(self.interp, vertical, members.heights(vertical))
            surface = np.minimum(centre, 0) if vertical.down else np.maximum(centre, 0)
            np.copyto(z[..., 0], surface, where=top == 0)
            np.copyto(z[..., -1], surface, where=top > 0)
        # The part of each gap between levels that lies in the layer, and the value midway along it.
        cut = np.clip(z, self._low[:, None], self._high[:, None])
        depth = np.nan_to_num(np.abs(np.diff(cut)))
        with np.errstate(invalid="ignore", divide="ignore"):
            slope = np.diff(values) / np.diff(z)
            midway = values[..., :-1] + slope * ((cut[..., :-1] + cut[..., 1:]) / 2 - z[..., :-1])
            return np.where(depth > 0, depth * midway, 0).sum(axis=-1) / depth.sum(axis=-1)


class RowGroup(NamedTuple):
    """Rows that share an operator, with what it needs to reach them."""

    table: ObservationTable
    rows: np.ndarray
    interps: dict[str, Interpolator]
    """By field that the operator reads."""
    placer: Callable[[], Callable[[Interpolator], Point | Layer]]
    """Gives what brings a field with levels to the rows' own."""


class Weighted(ForwardOperator):
    """A weighted mean of the values at given levels.

    It is localized as the layer in which the weight is at least half its peak, after
    Fertig et al. (2007).
    """

    def __init__(self, spec: OperatorSpec, group: RowGroup) -> None:
        self.interp = interp = group.interps[spec.of[0]]
        if not interp.field.vertical:
            raise InputError(f"a weighted operator needs levels, and {spec.of[0]} has none")
        levels, weights = np.array(spec.levels), np.array(spec.weights)
        self._weights = weights[weights > 0] / weights.sum()
        self._points = [
            Point(interp, np.full(interp.count, level)) for level in levels[weights > 0]
        ]
        seen = interp.field.vertical.z(levels[weights >= weights.max() / 2])
        self.z, self.half_depth = (seen.max() + seen.min()) / 2, np.ptp(seen) / 2
        self.faults = [fault for point in self._points for fault in point.faults]

    def __call__(self, members: MemberFields) -> np.ndarray:
        total = np.zeros((members.size, self.interp.count))
        for weight, point in zip(self._weights, self._points):
            total += weight * point(members)
        return total
