"""Winds and currents. `angle` is from east to the grid's x axis, anticlockwise, in radians."""

import numpy as np
from numpy import ndarray as Array


def eastward(u: Array, v: Array, angle: Array) -> Array:
    return np.cos(angle) * u - np.sin(angle) * v


def northward(u: Array, v: Array, angle: Array) -> Array:
    return np.sin(angle) * u + np.cos(angle) * v


def direction_from(east: Array, north: Array, observed: Array) -> Array:
    """The direction that it comes from: degrees clockwise from north, within 180 of `observed`.

    So a member at 350 is at -10 for an observation of 5, and departures never go the long way.
    """
    return direction_to(-east, -north, observed)


def direction_to(east: Array, north: Array, observed: Array) -> Array:
    """The direction that it goes toward, likewise."""
    return observed + (np.degrees(np.arctan2(east, north)) - observed + 180) % 360 - 180
