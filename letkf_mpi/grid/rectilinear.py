"""Grids that are the product of two axes, and lines."""

from typing import NamedTuple

import numpy as np

from letkf_mpi.grid.base import Grid, Stencil
from letkf_mpi.grid.space import Space

# Axes are often stored as float32, and a point on the edge of one must stay inside.
_ROUNDING = 1.2e-7


class Bracket(NamedTuple):
    """The two indices on either side of each value, and their weights: both 0 outside the axis."""

    sides: tuple[np.ndarray, np.ndarray]
    weights: tuple[np.ndarray, np.ndarray]


class GridAxis:
    """Values that rise or fall steadily; modulo `period`, if that is not 0."""

    def __init__(self, values: np.ndarray, period: float, must_close: bool) -> None:
        values = np.unwrap(values, period=period) if period and not _steady(values) else values
        if not _steady(values):
            raise ValueError("the values of an axis must be finite, and rise or fall steadily")
        self.values, self.period = values, period
        self.index = np.argsort(values)
        self.origin = values.min()
        self.knots = values[self.index] - self.origin
        self.slack = _ROUNDING * np.abs(values).max()
        gap = period - self.knots[-1]
        if must_close and period and gap < -self.slack:
            self._drop_ghosts()
            gap = period - self.knots[-1]
        self.closed = period > 0 and (must_close or gap < 1.5 * np.diff(self.knots).max(initial=0))
        if self.closed and gap > 0:
            self.knots = np.append(self.knots, period)
            self.index = np.append(self.index, self.index[0])

    def originals(self) -> np.ndarray:
        """For each value, the index of the one that it repeats a period later, or else its own."""
        size = len(self.values)
        for first in range(1, size) if self.period else ():
            if abs(self.values[first] - self.values[0]) > self.period - 2 * self.slack:
                apart = np.abs(self.values[first:] - self.values[:-first])
                if np.abs(apart - self.period).max() <= 2 * self.slack:
                    return np.arange(size) % first
                break
        return np.arange(size)

    def _drop_ghosts(self) -> None:
        distinct = self.originals().max() + 1
        if distinct == len(self.knots):
            raise ValueError(f"an axis {self.knots[-1]:g} long cannot repeat every {self.period:g}")
        self.knots, self.index = self.knots[:distinct], self.index[:distinct]

    def bracket(self, values: np.ndarray) -> Bracket:
        offset, end = values - self.origin, self.knots[-1]
        if self.period:
            offset %= self.period
            if not self.closed:
                offset[offset > (end + self.period) / 2] -= self.period
        inside = (offset >= -self.slack) & (offset <= end + self.slack)
        position = np.interp(offset, self.knots, np.arange(len(self.knots)))
        low = position.astype(np.int64)
        fraction = (position - low) * inside
        high = np.minimum(low + 1, len(self.knots) - 1)
        return Bracket((self.index[low], self.index[high]), (inside - fraction, fraction))


def _steady(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all()))


class Rectilinear(Grid):
    """Regular and Gaussian longitude-latitude grids, x/y grids, and, with no y axis, lines."""

    def __init__(self, x_axis: np.ndarray, y_axis: np.ndarray | None, space: Space) -> None:
        self.space = space
        self.x_axis = np.asarray(x_axis, float)
        self.y_axis = np.zeros(1) if y_axis is None else np.asarray(y_axis, float)
        if space.spherical and np.abs(self.y_axis).max() > 90.001:
            raise ValueError("latitudes must lie between -90 and 90")
        nx, ny = len(self.x_axis), len(self.y_axis)
        self.shape = (nx,) if y_axis is None else (ny, nx)
        self.x, self.y = np.tile(self.x_axis, ny), np.repeat(self.y_axis, nx)
        x_period, y_period = (space.channel or 360.0, 0.0) if space.spherical else space.period
        self._x = GridAxis(
            self.x_axis, x_period, must_close=not space.spherical or space.channel > 0
        )
        self._y = GridAxis(self.y_axis, y_period, must_close=True)
        i, j = self._x.originals(), self._y.originals()
        if i.max() + j.max() < nx + ny - 2:
            self.originals = (j[:, None] * nx + i).ravel()

    @property
    def wraps(self) -> tuple[bool, ...]:
        return (bool(self._y.closed), bool(self._x.closed))[-len(self.shape) :]

    def _along(self, x: np.ndarray) -> Bracket:
        """A channel is a part of the globe, and longitudes beyond its ends are outside it."""
        if not self.space.channel:
            return self._x.bracket(x)
        west, length = self._x.origin - self._x.knots[1], self.space.channel + self._x.knots[1]
        east = (x - west) % 360
        sides, (before, after) = self._x.bracket(west + east)
        inside = east <= length + self._x.slack
        return Bracket(sides, (before * inside, after * inside))

    def stencil(self, x: np.ndarray, y: np.ndarray) -> Stencil:
        along = self._along(np.asarray(x, float))
        if len(self.shape) == 1:
            return Stencil.of(np.column_stack(along.sides), np.column_stack(along.weights))
        across = self._y.bracket(np.asarray(y, float))
        nx = len(self.x_axis)
        stencil = Stencil.of(
            np.column_stack([j * nx + i for j in across.sides for i in along.sides]),
            np.column_stack([v * u for v in across.weights for u in along.weights]),
        )
        for row, pole in self._caps():
            beyond = (y - self.y_axis[row]) / (pole - self.y_axis[row])
            points = np.flatnonzero((beyond > 0) & (beyond <= 1) & (np.diff(stencil.start) == 0))
            if len(points):
                stencil = stencil.filled(points, self._cap(row, x[points], beyond[points]))
        return stencil

    def _caps(self) -> list[tuple[int, float]]:
        """The last rows of a global grid that stop within a step of a pole, and those poles."""
        if (
            not (self.space.spherical and self._x.closed and len(self.y_axis) > 1)
            or self.space.channel
        ):
            return []
        lat, order = self.y_axis, self._y.index
        ends = (order[0], order[1], -90.0), (order[-1], order[-2], 90.0)
        return [
            (row, pole)
            for row, inner, pole in ends
            if 0 < abs(pole - lat[row]) < 1.05 * abs(lat[row] - lat[inner])
        ]

    def _cap(self, row: int, x: np.ndarray, beyond: np.ndarray) -> Stencil:
        """Between the last row and the pole, whose value is the mean of that row."""
        nx = len(self.x_axis)
        ring = self._x.index[self._x.knots < 360 - self._x.slack]  # less any repeated meridian
        weight = np.zeros((len(x), nx))
        weight[:, ring] = beyond[:, None] / len(ring)
        for side, share in zip(*self._x.bracket(np.asarray(x, float))):
            weight[np.arange(len(x)), side] += (1 - beyond) * share
        return Stencil.of(np.broadcast_to(row * nx + np.arange(nx), weight.shape), weight)

    def __str__(self) -> str:
        size = " x ".join(map(str, self.shape[::-1]))
        if self.space.channel:
            return f"longitude-latitude channel, {size}, periodic every {self.space.channel:g}°"
        if self.space.spherical:
            extent = "global" if self._x.closed else "regional"
            return f"{extent} longitude-latitude grid, {size}"
        if len(self.shape) == 1:
            return f"{'periodic ' if self._x.closed else ''}line of {size} points"
        periodic = " and ".join(name for name, length in zip("xy", self.space.period) if length)
        return f"x/y grid, {size}" + (f", periodic in {periodic}" if periodic else "")
