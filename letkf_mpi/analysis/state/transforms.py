"""Changes of variable, x -> z, in which a bounded or skewed variable is nearer to Gaussian.

Each maps the whole line back into the variable's bounds, so no analysis can leave them. Members lie
along the first axis of every array.
"""

from dataclasses import dataclass
from functools import cache
from typing import Protocol, Self

import numpy as np

from letkf_mpi.analysis.settings import Rules

OVERSHOOT = 0.5
"""Of the range between two bounds: how far beyond them a background may lie."""


class Transform(Protocol):
    def forward(self, x: np.ndarray) -> np.ndarray: ...

    def backward(self, z: np.ndarray) -> np.ndarray: ...

    def slope(self, x: np.ndarray, error: np.ndarray) -> np.ndarray:
        """dz/dx, for an observation x with that error."""

    def admits(self, x: np.ndarray) -> np.ndarray:
        """Which values can be meant for this transform. NaN can."""


def fitted(rules: Rules, members: np.ndarray) -> Transform:
    """The transform that the rules name, for these members[member, ...]."""
    low, high = rules.bounds
    if rules.kind == "log":
        return Log(max(rules.min or 0.0, 0.0))
    if rules.kind == "logit":
        return Logit(low, high, rules.margin * (high - low))
    return Ranks.of(members, low, high)


@dataclass(frozen=True)
class Log:
    floor: float
    """Smaller values count as this."""

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(x, self.floor))

    def backward(self, z: np.ndarray) -> np.ndarray:
        return np.exp(z)

    def slope(self, x: np.ndarray, error: np.ndarray) -> np.ndarray:
        return 1 / np.maximum(x, self.floor)

    def admits(self, x: np.ndarray) -> np.ndarray:
        return ~(np.maximum(x, self.floor) <= 0)


@dataclass(frozen=True)
class Logit:
    low: float
    high: float
    margin: float
    """Values nearer to a bound than this count as this far from it."""

    def forward(self, x: np.ndarray) -> np.ndarray:
        above, below = self._room(x)
        return np.log(above / below)

    def backward(self, z: np.ndarray) -> np.ndarray:
        half = (self.high - self.low) / 2
        return np.minimum(self.low + half * (1 + np.tanh(z / 2)), self.high)

    def slope(self, x: np.ndarray, error: np.ndarray) -> np.ndarray:
        above, below = self._room(x)
        return 1 / above + 1 / below

    def admits(self, x: np.ndarray) -> np.ndarray:
        return _near(x, self.low, self.high)

    def _room(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.clip(x, self.low + self.margin, self.high - self.margin)
        return x - self.low, self.high - x


@dataclass(frozen=True)
class Ranks:
    """Gaussian anamorphosis: at each point the members go to the normal quantiles of their ranks.

    It is linear between members, and equal members share their mean rank. Beyond the outermost, a
    unit of z is one spread, shrinking as a bound comes near.
    """

    x: np.ndarray
    """(rank, ...): the members in order."""
    z: np.ndarray
    spread: np.ndarray
    low: float
    high: float

    @classmethod
    def of(cls, members: np.ndarray, low: float, high: float) -> Self:
        x, k = np.sort(np.clip(members, low, high), axis=0), len(members)
        first, last = _first_equal(x), k - 1 - _first_equal(x[::-1])[::-1]
        mean = sum(x) / k  # member by member, so that the bits do not depend on the shape
        spread = np.sqrt(sum((one - mean) ** 2 for one in x) / (k - 1))
        return cls(x, _quantiles(k)[first + last], np.where(x[0] < x[-1], spread, 0), low, high)

    def forward(self, x: np.ndarray) -> np.ndarray:
        x, least, most = np.clip(x, self.low, self.high), self.x[0], self.x[-1]
        beyond = _stretch(x - most, self.high - most) - _stretch(least - x, least - self.low)
        return _interpolate(x, self.x, self.z) + beyond / np.where(self.spread > 0, self.spread, 1)

    def backward(self, z: np.ndarray) -> np.ndarray:
        up = _shrink((z - self.z[-1]) * self.spread, self.high - self.x[-1])
        down = _shrink((self.z[0] - z) * self.spread, self.x[0] - self.low)
        return np.clip(_interpolate(z, self.z, self.x) + up - down, self.low, self.high)  # rounding

    def slope(self, x: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Over one error either way: between two neighbouring members it would be mostly chance."""
        step = np.minimum(error, np.minimum(x - self.low, self.high - x) / 2)
        return (self.forward(x + step) - self.forward(x - step)) / (2 * step)

    def admits(self, x: np.ndarray) -> np.ndarray:
        return _near(x, self.low, self.high)


def _near(x: np.ndarray, low: float, high: float) -> np.ndarray:
    """A model may overshoot its bounds a little. Beyond that, they are in other units."""
    slack = OVERSHOOT * (high - low)
    return ~((x < low - slack) | (x > high + slack))


@cache
def _quantiles(k: int) -> np.ndarray:
    """For each whole and half rank."""
    from statistics import NormalDist

    return np.array([NormalDist().inv_cdf((n + 1) / (2 * k)) for n in range(2 * k - 1)])


def _first_equal(x: np.ndarray) -> np.ndarray:
    """For sorted members, the rank of the first that has each one's value."""
    first = np.zeros(x.shape, np.int16)
    for rank in range(1, len(x)):
        first[rank] = np.where(x[rank] == x[rank - 1], first[rank - 1], rank)
    return first


def _interpolate(x: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """`np.interp`, with knots xs[knot, ...] of its own for each point of x[..., ...]."""
    size, shape = xs[0].size, x.shape
    x, xs, ys, point = x.reshape(-1, max(size, 1)), xs.ravel(), ys.ravel(), np.arange(size)
    if not size:
        return np.empty(shape)
    left, last = np.broadcast_to(point, x.shape), xs.size - 2 * size + point
    for bit in reversed(range((xs.size // size).bit_length())):
        tried = np.minimum(left + (size << bit), last)
        left = np.where(xs[tried] <= x, tried, left)
    right = left + size
    gap = xs[right] - xs[left]
    share = np.clip((x - xs[left]) / np.where(gap > 0, gap, 1), 0, 1)
    return ((1 - share) * ys[left] + share * ys[right]).reshape(shape)


def _shrink(distance: np.ndarray, room: np.ndarray) -> np.ndarray:
    """A distance of any size, brought smoothly within the room; 0 if it is negative."""
    distance = np.maximum(distance, 0)
    with np.errstate(all="ignore"):
        within = np.where(room > 0, -room * np.expm1(-distance / room), 0)
    return np.where(np.isinf(room), distance, within)


def _stretch(distance: np.ndarray, room: np.ndarray) -> np.ndarray:
    """The inverse of `_shrink`."""
    distance = np.maximum(distance, 0)
    with np.errstate(all="ignore"):
        beyond = np.where(room > 0, -room * np.log1p(-np.minimum(distance / room, 1 - 1e-16)), 0)
    return np.where(np.isinf(room), distance, beyond)
