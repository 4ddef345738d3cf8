"""A radar's sweeps: where their gates lie, and their means over boxes."""

from typing import NamedTuple

import numpy as np

from letkf_mpi.cf.standard_names import RADIAL_WIND, REFLECTIVITY
from letkf_mpi.grid.space import EARTH_RADIUS_KM
from letkf_mpi.observations.physics.radar import FLOOR_DBZ
from letkf_mpi.observations.quality.radar import is_folded

_EARTH = 1000 * EARTH_RADIUS_KM
_EFFECTIVE = 4 / 3 * _EARTH
"""Over an earth of this radius, a beam in the standard atmosphere would be straight."""
_HIGHEST, _BOX_DEPTH = 20e3, 500.0  # m
_FEWEST_GATES = 3
_SAME_WAY, _SAME_PHASE = 0.98, 0.5
"""The least length of the mean unit vector of a box's azimuths, and of its folded velocities."""


class Site(NamedTuple):
    name: str
    lon: float
    lat: float
    height: float
    """Of the antenna, in m above the sea."""


class Sweep(NamedTuple):
    site: Site
    variable: str
    """REFLECTIVITY, in dBZ; or RADIAL_WIND, in m/s."""
    values: np.ndarray
    """(ray, gate): NaN where nothing was measured, and -inf where there was no echo."""
    azimuth: np.ndarray
    """Of each ray, in degrees; and so is `elevation`."""
    elevation: np.ndarray
    time: np.ndarray
    """Of each ray, in seconds since 1970."""
    range: np.ndarray
    """To the middle of each gate, in m."""
    nyquist: np.ndarray | float = np.nan
    """The speed at which velocities fold, for all rays or for each; NaN or inf if they do not."""


def evident_nyquist(velocities: np.ndarray) -> float:
    """The greatest speed, if several neighbouring gates jump across nearly twice that; else NaN."""
    velocities = np.where(np.isfinite(velocities), velocities, np.nan)
    most = float(np.fmax.reduce(np.abs(velocities), axis=None, initial=0))
    return most if np.count_nonzero(np.abs(np.diff(velocities)) > 1.6 * most) >= 3 else np.nan


def superobservations(sweep: Sweep, side: float) -> dict[str, np.ndarray]:
    """The columns of the means over boxes of this side, in m; or with 0, of the gates."""
    values = np.maximum(sweep.values, FLOOR_DBZ) if sweep.variable == REFLECTIVITY else sweep.values
    placed = np.isfinite(sweep.azimuth + sweep.elevation)[:, None] & (sweep.range > 0)
    ray, gate = np.nonzero(np.isfinite(values) & placed)
    tilt, r = np.radians(sweep.elevation)[ray], sweep.range[gate]
    up, along = _EFFECTIVE + r * np.sin(tilt), r * np.cos(tilt)
    height, distance = np.hypot(up, along) - _EFFECTIVE, _EFFECTIVE * np.arctan2(along, up)
    azimuth = np.radians(sweep.azimuth)
    east, north = np.sin(azimuth)[ray], np.cos(azimuth)[ray]
    box = np.arange(len(ray))
    if side:
        x, y = (np.floor(distance * part / side) for part in (east, north))
        box = np.unique((np.floor(height / _BOX_DEPTH) * 1e6 + y) * 1e6 + x, return_inverse=True)[1]
    count = np.bincount(box)

    def mean(terms: np.ndarray) -> np.ndarray:
        return np.bincount(box, terms) / count

    found = _positions(sweep.site, mean(distance * east), mean(distance * north))
    found["height"] = sweep.site.height + mean(height)
    found["beam_elevation"] = np.degrees(mean(tilt + distance / _EFFECTIVE))
    found["time"] = sweep.time.min() + mean((sweep.time - sweep.time.min())[ray])
    found["nyquist_velocity"], values = np.full(len(count), np.nan), values[ray, gate]
    found["value"], found["gates"] = mean(values), count.astype(float)
    kept = (found["height"] <= _HIGHEST) & (count >= (_FEWEST_GATES if side else 1))
    if sweep.variable == RADIAL_WIND:
        kept &= np.hypot(mean(east), mean(north)) >= _SAME_WAY
        nyquist = np.broadcast_to(sweep.nyquist, sweep.azimuth.shape)[ray]
        if is_folded(values, nyquist):
            sine, cosine = (mean(f(np.pi * values / nyquist)) for f in (np.sin, np.cos))
            found["nyquist_velocity"] = fold = mean(nyquist)
            found["value"] = np.arctan2(sine, cosine) * fold / np.pi
            kept &= np.hypot(sine, cosine) >= _SAME_PHASE
            kept &= mean(np.abs(nyquist - fold[box])) < 0.01  # it may differ between sectors
    return {name: column[kept] for name, column in found.items()}


def _positions(site: Site, x: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
    """Along the great circles to these distances east and north; and the beam's azimuth there."""
    arc, bearing, lat = np.hypot(x, y) / _EARTH, np.arctan2(x, y), np.radians(site.lat)
    sine = np.sin(lat) * np.cos(arc) + np.cos(lat) * np.sin(arc) * np.cos(bearing)
    across = np.sin(bearing) * np.cos(lat)
    turn = np.arctan2(across * np.sin(arc), np.cos(arc) - np.sin(lat) * sine)
    ahead = np.cos(lat) * np.cos(arc) * np.cos(bearing) - np.sin(lat) * np.sin(arc)
    return {
        "lon": site.lon + np.degrees(turn),
        "lat": np.degrees(np.arcsin(sine)),
        "azimuth": np.degrees(np.arctan2(across, ahead)) % 360,
    }
