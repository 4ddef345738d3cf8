"""The correlation between the errors of one station's observations."""

import math

import numpy as np

from letkf_mpi.grid.space import EARTH_RADIUS_KM, Space
from letkf_mpi.settings import Fraction, Positive, Settings


class ErrorCorrelation(Settings, frozen=True):
    """Between rows of one station and variable: (1 - share) I + share exp(-distance / length)."""

    horizontal_km: Positive | None = None
    """The length on the sphere. Omitted: the horizontal distance does not count."""
    horizontal: Positive | None = None
    """The same, in the units of an x/y grid."""
    vertical: Positive | None = None
    """The length in the vertical, in the units of `localization.vertical`. Omitted: the vertical
    distance does not count."""
    share: Fraction = 0.8
    """The part of the error variance that is correlated."""

    def __post_init__(self) -> None:
        if self.horizontal_km and self.horizontal:
            raise ValueError("give `horizontal_km` or `horizontal`, not both")
        if not (self.horizontal_km or self.horizontal or self.vertical):
            raise ValueError("give a length: `horizontal_km`, `horizontal` or `vertical`")

    def lengths(self) -> np.ndarray:
        """Along the three axes of `Space.embed`, and the vertical."""
        across = self.horizontal_km or self.horizontal or math.inf
        return np.array([across, across, across, self.vertical or math.inf])

    def matrix(self, place: np.ndarray, space: Space) -> np.ndarray:
        """(..., n, n), for (..., n, 4) places: three of `Space.embed`, and z."""
        x, y, z, up = (one[..., None] - one[..., None, :] for one in np.moveaxis(place, -1, 0))
        across = np.sqrt(x**2 + y**2 + z**2)
        if space.spherical:
            across = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(across / (2 * EARTH_RADIUS_KM), 1))
        distance = np.hypot(across / self.lengths()[0], up / self.lengths()[3])
        return (1 - self.share) * np.eye(place.shape[-2]) + self.share * np.exp(-distance)
