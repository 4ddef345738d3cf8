"""The kinds of observation operator. Each is built for a group of rows, then called on members."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.operators.probe import Member, Probe
from letkf_mpi.observations.recipe import OperatorSpec
from letkf_mpi.observations.table import Status

Faults = list[tuple[np.ndarray, Status]]


class Forward(ABC):
    z: np.ndarray | float = np.nan
    """Where the observations lie, for vertical localization."""
    half_depth: np.ndarray | float = 0.0
    faults: Faults
    """The rows that no member can give a value for, and why."""
    probe: Probe

    @abstractmethod
    def __call__(self, member: Member) -> np.ndarray: ...

    @property
    def reason(self) -> Status:
        """Why a member may yet give no value."""
        vertical = self.probe.field.vertical
        return Status.OUTSIDE_LEVELS if vertical and callable(vertical.levels) else Status.MASKED


class Point(Forward):
    """The value of a field at a point."""

    def __init__(self, probe: Probe, level: np.ndarray) -> None:
        self.probe = probe
        self.faults = [(probe.outside, Status.OUTSIDE_GRID)]
        self._position = np.zeros(probe.count)
        self._moving: Vertical | None = None
        if vertical := probe.field.vertical:
            self._place(vertical, level)

    def _place(self, vertical: Vertical, level: np.ndarray) -> None:
        if not callable(vertical.levels) and len(vertical.levels) == 1:
            level = np.where(np.isnan(level), vertical.levels[0], level)
        self.z = vertical.z(level)
        self.faults.append((~np.isfinite(self.z), Status.INVALID_LEVEL))
        if callable(vertical.levels):
            self._moving = vertical
        else:
            self._position = self.probe.locate(vertical.z(vertical.levels[:, None]), self.z)
            self.faults.append((np.isnan(self._position), Status.OUTSIDE_LEVELS))

    def z_in(self, member: Member) -> np.ndarray:
        """Where the observations lie in this member."""
        return np.asarray(self.z)

    def position(self, member: Member) -> np.ndarray:
        """Their fractional levels in it."""
        if self._moving:
            return self.probe.locate(member.heights(self._moving), self.z_in(member))
        return self._position

    def __call__(self, member: Member) -> np.ndarray:
        return self.probe.at(member.observed(self.probe.field), self.position(member))


class Floating(Point):
    """A point whose z differs between members, as the pressure at some height does."""

    def __init__(self, probe: Probe, level: np.ndarray, z: Callable[[Member], np.ndarray]) -> None:
        """`level` is a first guess, for localization."""
        assert probe.field.vertical
        self.probe, self._moving, self._z = probe, probe.field.vertical, z
        self.z = self._moving.z(level)
        self.faults = [(probe.outside, Status.OUTSIDE_GRID), (np.isnan(self.z), self.reason)]

    @property
    def reason(self) -> Status:
        return Status.OUTSIDE_LEVELS

    def z_in(self, member: Member) -> np.ndarray:
        return self._z(member)


class Top(Point):
    """A point on the level nearest the sea surface."""

    def __init__(self, probe: Probe) -> None:
        assert probe.field.vertical
        self.probe, self._vertical = probe, probe.field.vertical
        self.faults = [(probe.outside, Status.OUTSIDE_GRID)]
        self.z = top_of(self._vertical)

    @property
    def reason(self) -> Status:
        return Status.MASKED

    def z_in(self, member: Member) -> np.ndarray:
        return self._end(member)[1]

    def position(self, member: Member) -> np.ndarray:
        return self._end(member)[0]

    def _end(self, member: Member) -> tuple[np.ndarray, np.ndarray]:
        heights = member.heights(self._vertical)
        ends = self.probe.profiles(heights[[0, -1]])
        first, last = ends[:, 0], ends[:, 1]
        rising = np.isnan(first) | (last < first if self._vertical.down else last > first)
        return np.where(rising, len(heights) - 1.0, 0), np.where(rising, last, first)


def top_of(vertical: Vertical) -> float:
    """The z of the level nearest the sea surface; or of the surface, if the levels move."""
    levels = vertical.levels
    return 0.0 if callable(levels) else float(vertical.z(levels[np.abs(levels).argmin()]))


class Copy(Forward):
    """Of a field with copies and no levels, the copy that each row's level counts, from 1."""

    def __init__(self, probe: Probe, level: np.ndarray) -> None:
        self.probe = probe
        self._position = probe.locate(np.arange(1.0, probe.field.copies + 1)[:, None], level)
        outside = np.isnan(self._position)
        self.faults = [(probe.outside, Status.OUTSIDE_GRID), (outside, Status.OUTSIDE_LEVELS)]

    def __call__(self, member: Member) -> np.ndarray:
        return self.probe.at(member(self.probe.field.name), self._position)


class Layer(Forward):
    """The mean over z of the interpolated profile, between two levels."""

    def __init__(self, probe: Probe, top: np.ndarray, bottom: np.ndarray) -> None:
        self.probe = probe
        self.edges = Point(probe, top), Point(probe, bottom)
        self._low, self._high = np.sort([edge.z for edge in self.edges], axis=0)
        self.z, self.half_depth = (self._high + self._low) / 2, (self._high - self._low) / 2
        self.faults = [fault for edge in self.edges for fault in edge.faults]

    def __call__(self, member: Member) -> np.ndarray:
        mean = self.mean(member, self.probe.profiles(member.observed(self.probe.field)))
        top, bottom = (edge(member) for edge in self.edges)
        return np.where(np.isnan(top + bottom), np.nan, np.where(self.half_depth, mean, top))

    def mean(self, member: Member, values: np.ndarray) -> np.ndarray:
        """Of (observation, level) values on this field's levels."""
        assert self.probe.field.vertical
        z = self.probe.profiles(member.heights(self.probe.field.vertical))
        # The part of each gap between levels that lies in the layer, and the value midway along it.
        cut = np.clip(z, self._low[:, None], self._high[:, None])
        depth = np.nan_to_num(np.abs(np.diff(cut)))
        with np.errstate(invalid="ignore", divide="ignore"):
            slope = np.diff(values) / np.diff(z)
            midway = values[:, :-1] + slope * ((cut[:, :-1] + cut[:, 1:]) / 2 - z[:, :-1])
            return np.where(depth > 0, depth * midway, 0).sum(axis=1) / depth.sum(axis=1)


class Weighted(Forward):
    """A weighted mean of the values at given levels.

    It is localized as the layer in which the weight is at least half its peak, after
    Fertig et al. (2007).
    """

    def __init__(self, probe: Probe, recipe: OperatorSpec) -> None:
        assert probe.field.vertical
        self.probe = probe
        levels, weights = np.array(recipe.levels), np.array(recipe.weights)
        self._weights = weights[weights > 0] / weights.sum()
        self._points = [Point(probe, np.full(probe.count, level)) for level in levels[weights > 0]]
        seen = probe.field.vertical.z(levels[weights >= weights.max() / 2])
        self.z, self.half_depth = (seen.max() + seen.min()) / 2, np.ptp(seen) / 2
        self.faults = [fault for point in self._points for fault in point.faults]

    def __call__(self, member: Member) -> np.ndarray:
        total = np.zeros(self.probe.count)
        for weight, point in zip(self._weights, self._points):
            total += weight * point(member)
        return total
