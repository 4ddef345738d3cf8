"""The kinds of observation operator. Each is built for a group of rows, then called on members."""

from abc import ABC, abstractmethod

import numpy as np

from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.operators.probe import Member, Probe
from letkf_mpi.observations.recipe import Recipe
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

    def __call__(self, member: Member) -> np.ndarray:
        position = self._position
        if self._moving:
            position = self.probe.locate(member.heights(self._moving), np.asarray(self.z))
        return self.probe.at(member(self.probe.field.name), position)


class Layer(Forward):
    """The mean over z of the interpolated profile, between two levels."""

    def __init__(self, probe: Probe, top: np.ndarray, bottom: np.ndarray) -> None:
        self.probe = probe
        self._edges = Point(probe, top), Point(probe, bottom)
        self._low, self._high = np.sort([edge.z for edge in self._edges], axis=0)
        self.z, self.half_depth = (self._high + self._low) / 2, (self._high - self._low) / 2
        self.faults = [fault for edge in self._edges for fault in edge.faults]

    def __call__(self, member: Member) -> np.ndarray:
        field = self.probe.field
        assert field.vertical
        values = self.probe.profiles(member(field.name))
        z = self.probe.profiles(member.heights(field.vertical))
        # The part of each gap between levels that lies in the layer, and the value midway along it.
        cut = np.clip(z, self._low[:, None], self._high[:, None])
        depth = np.nan_to_num(np.abs(np.diff(cut)))
        with np.errstate(invalid="ignore", divide="ignore"):
            slope = np.diff(values) / np.diff(z)
            midway = values[:, :-1] + slope * ((cut[:, :-1] + cut[:, 1:]) / 2 - z[:, :-1])
            mean = np.where(depth > 0, depth * midway, 0).sum(axis=1) / depth.sum(axis=1)
        top, bottom = (edge(member) for edge in self._edges)
        return np.where(np.isnan(top + bottom), np.nan, np.where(self.half_depth, mean, top))


class Weighted(Forward):
    """A weighted mean of the values at given levels.

    It is localized as the layer in which the weight is at least half its peak, after
    Fertig et al. (2007).
    """

    def __init__(self, probe: Probe, recipe: Recipe) -> None:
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


class Vector(Forward):
    """The speed of a vector, or its component toward the east or the north."""

    def __init__(self, u: Forward, v: Forward, kind: str) -> None:
        self._u, self._v = u, v
        self.probe, self.z, self.half_depth = u.probe, u.z, u.half_depth
        self.faults = u.faults + v.faults
        self._axis = None
        if kind != "speed":
            compass = u.probe.field.standard_name.startswith("eastward")
            angle = np.zeros(u.probe.count) if compass else u.probe.angle()
            sine, cosine = np.sin(angle), np.cos(angle)
            self._axis = (cosine, -sine) if kind == "eastward" else (sine, cosine)

    def __call__(self, member: Member) -> np.ndarray:
        u, v = self._u(member), self._v(member)
        return np.hypot(u, v) if self._axis is None else self._axis[0] * u + self._axis[1] * v
