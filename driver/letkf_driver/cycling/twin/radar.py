"""A twin's radar: the direction of its beam at each gate, and what it reports of clear air."""

import numpy as np

from letkf_mpi.cf.standard_names import RADIAL_WIND, REFLECTIVITY
from letkf_mpi.cf.units import metres
from letkf_mpi.errors import InputError
from letkf_mpi.grid.space import EARTH_RADIUS_KM, Space
from letkf_mpi.observations.physics.radar import FLOOR_DBZ, floored
from letkf_mpi.observations.table import ObservationTable

QUANTITIES = {"reflectivity": REFLECTIVITY, "radial_velocity": RADIAL_WIND}
_EFFECTIVE = 4 / 3 * 1000 * EARTH_RADIUS_KM
"""Over an earth of this radius, in m, a beam in the standard atmosphere would be straight."""


def beam(
    space: Space, site: tuple[float, float, float], x: np.ndarray, y: np.ndarray, height: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The azimuth and the elevation at each gate, in degrees."""
    if space.spherical:
        turn, here, home = np.radians(x - site[0]), np.radians(y), np.radians(site[1])
        east = np.sin(turn) * np.cos(home)
        north = np.sin(here) * np.cos(home) * np.cos(turn) - np.cos(here) * np.sin(home)
        antenna = space.embed(np.array([site[0]]), np.array([site[1]]))
        distance = 1000 * space.distance(space.embed(x, y), antenna)
    elif unit := metres(space.units):
        east, north = x - site[0], y - site[1]
        distance = unit * np.hypot(east, north)
    else:
        raise InputError("`radar` needs degrees, or an x and y with units of length")
    arc, low, high = distance / _EFFECTIVE, _EFFECTIVE + site[2], _EFFECTIVE + height
    elevation = np.arctan2(high - low * np.cos(arc), low * np.sin(arc))
    return np.degrees(np.arctan2(east, north)) % 360, np.degrees(elevation)


def with_clear_air(true: ObservationTable, noisy: np.ndarray) -> np.ndarray:
    """No echo is reported as none, with no noise; and no echo is weaker than the floor."""
    if REFLECTIVITY not in true.variable.names:
        return noisy
    return np.where(true.value > FLOOR_DBZ, floored(noisy), FLOOR_DBZ)
