"""Sea water by TEOS-10, in degrees Celsius, g/kg and dbar.

gsw is loaded only when one of these is called.
"""

from typing import Any

import numpy as np

STANDARD_SALINITY = 35.16504
"""Absolute. It stands in where a model has none, for temperatures hardly depend on it."""


def teos(function: str, *arguments: Any) -> np.ndarray:
    """One of gsw's functions, by its name."""
    import gsw

    return getattr(gsw, function)(*arguments)


def pressure(height: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """At a height in m, which is negative under the sea."""
    return teos("p_from_z", np.minimum(height, 0), latitude)


def sea_depth(decibars: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Metres below the surface of a standard ocean (Fofonoff and Millard 1983)."""
    s = np.sin(np.radians(latitude)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * s) * s) + 1.092e-6 * decibars
    return np.polyval([-1.82e-15, 2.279e-10, -2.2512e-5, 9.72659, 0], decibars) / gravity
