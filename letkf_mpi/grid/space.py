"""The surface that a grid lies on: the sphere, or a plane whose axes may wrap."""

from dataclasses import dataclass, field

import numpy as np

EARTH_RADIUS_KM = 6371.0
_BATCH = 2**14


@dataclass(frozen=True)
class Space:
    spherical: bool
    """On the sphere x and y are longitude and latitude, in degrees."""
    period: tuple[float, float] = (0.0, 0.0)
    """On the plane, the length after which x and y repeat; 0 if they do not."""
    channel: float = 0.0
    """On the sphere, the degrees of longitude after which a channel repeats; 0 for none."""
    units: str = field(default="", compare=False)
    """On the plane, those of x and y, if the file says."""

    def wrap(self) -> np.ndarray:
        """For the kernels: the periods of `embed`'s axes, and the cosine and sine of `channel`."""
        turn = np.radians(self.channel)
        return np.array([*self.period, 0.0, np.cos(turn), np.sin(turn)])

    def embed(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Cartesian positions, (n, 3); in km on the sphere."""
        if not self.spherical:
            position = np.zeros((len(x), 3))
            position[:, 0], position[:, 1] = x, y
            return position
        if len(x) > _BATCH:  # with no temporary arrays of a large grid's size
            position = np.empty((len(x), 3))
            for some in (slice(first, first + _BATCH) for first in range(0, len(x), _BATCH)):
                position[some] = self.embed(x[some], y[some])
            return position
        lon, lat = np.radians(x % 360), np.radians(y)
        # cos(90 degrees) is not quite 0, and a pole must be one place whatever its longitude.
        ring = np.where(np.abs(y) == 90, 0, np.cos(lat))
        unit = np.column_stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)])
        return EARTH_RADIUS_KM * unit

    def distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Between positions from `embed`, to the nearest periodic image; in km on the sphere."""
        if not self.spherical:
            apart, period = a - b, self.wrap()[:3]
            apart -= period * np.round(apart / np.where(period > 0, period, 1))
            return np.linalg.norm(apart, axis=-1)
        chords = []
        for turn in np.radians(np.unique([-self.channel, 0, self.channel])):
            cos, sin = np.cos(turn), np.sin(turn)
            image = b @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
            chords.append(np.linalg.norm(a - image, axis=-1))
        half = np.minimum(np.min(chords, axis=0) / (2 * EARTH_RADIUS_KM), 1)
        return 2 * EARTH_RADIUS_KM * np.arcsin(half)


def lon_lat(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where (..., 3) vectors from the centre of the sphere point, in degrees."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
