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
