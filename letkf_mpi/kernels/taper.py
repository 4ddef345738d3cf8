"""Distances and localization weights, on vectors."""

import math
from typing import Any

import numpy as np

from letkf_mpi.kernels.compiler import inner
from letkf_mpi.kernels.simd import lanes, maximum, minimum, rint, sqrt, where

TAPERS = ("gaspari-cohn", "boxcar", "gaussian")
GASPARI_COHN, BOXCAR, GAUSSIAN = range(3)

EDGE = 1 + 1e-12
"""What counts as the radius: rounding must not decide whether a point on it is inside."""
SIGMAS = 2 * math.sqrt(10 / 3)
"""The Gaussian's radius, about 3.65 sigma: it then has the curvature of Gaspari and Cohn's."""

_ARCSINE = np.array([math.comb(2 * n, n) / 4**n / (2 * n + 1) for n in reversed(range(18))])
_EXP = np.array([1 / math.factorial(n) for n in reversed(range(17))])


@inner
def taper(kind: int, r: Any) -> Any:
    """The weight at r radii; 0 at NaN."""
    if kind == BOXCAR:
        return where(r <= EDGE, 1.0, 0.0)
    if kind == GAUSSIAN:
        root = _polynomial(_EXP, 0, r * r * (-(SIGMAS**2) / 16))  # the eighth root of the weight
        root *= root
        root *= root
        return where(r <= EDGE, root * root, 0.0)
    # Gaspari and Cohn (1999), equation 4.10; its outer part factorised, so as to stay positive.
    z = 2.0 * r
    near = 1.0 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z * (1 / 4))))
    left = (2.0 - z) * (2.0 - z)
    far = left * left * (z * (z + 2.0) - 0.5) / (12.0 * z)
    return where(z <= 1.0, near, where(z <= 2.0, far, 0.0))


@inner
def _polynomial(coefficients: np.ndarray, first: int, x: Any) -> Any:
    total = lanes(coefficients[first])
    for i in range(first + 1, len(coefficients)):
        total = total * x + coefficients[i]
    return total


@inner
def distance(points: Any, site: Any, period: np.ndarray, sphere: float) -> Any:
    """From three vectors of coordinates to a site: on a sphere of that radius, or 0 for a plane.

    It is exact within the site's radius, and beyond that only known to be beyond.
    """
    square = lanes(0.0)
    for axis in range(3):
        apart = points[axis] - site.position[axis]
        if period[axis] > 0:
            apart -= period[axis] * rint(apart * (1 / period[axis]))
        square += apart * apart
    if len(period) > 3 and period[3] < 1:  # a channel: the site has an image beyond either end
        x, y, up = site.position[0], site.position[1], points[2] - site.position[2]
        for sine in period[4], -period[4]:
            east = points[0] - (period[3] * x - sine * y)
            north = points[1] - (sine * x + period[3] * y)
            square = minimum(square, east * east + north * north + up * up)
    if sphere == 0:
        return sqrt(square)
    sine2 = minimum(1.0, square * (0.25 / sphere**2))  # of half the angle
    if site.radius < 0.4 * sphere:
        return (2 * sphere) * sqrt(sine2) * _polynomial(_ARCSINE, 7, sine2)
    for _ in range(2):  # halve the angle until the series converges fast
        sine2 /= 2.0 + 2.0 * sqrt(1.0 - sine2)
    return (8 * sphere) * sqrt(sine2) * _polynomial(_ARCSINE, 0, sine2)


@inner
def vertical_radii(z: Any, height: Any, site: Any) -> Any:
    """How many vertical radii z is from the site's layer, at that height; 0 if either is NaN."""
    return maximum((abs(z - height) - site.half_depth) * (1 / site.vertical_radius), 0.0)
