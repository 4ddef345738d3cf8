"""The U.S. Standard Atmosphere of 1976, for where a model says too little of its own."""

from functools import cache

import numpy as np

# Geopotential heights in m, and the temperatures in K between which it is linear.
_HEIGHTS = (-5000, 11000, 20000, 32000, 47000, 51000, 71000, 84852, 120000)
_TEMPERATURES = (320.65, 216.65, 216.65, 228.65, 270.65, 270.65, 214.65, 186.946, 186.946)
_GRAVITY_OVER_R = 0.0341632  # K/m
_SEA_LEVEL = 101325.0  # Pa


def temperature(height: np.ndarray) -> np.ndarray:
    return np.interp(height, _HEIGHTS, _TEMPERATURES)


def pressure(height: np.ndarray) -> np.ndarray:
    heights, log_pressures = _column()
    return np.exp(np.interp(height, heights, log_pressures, np.nan, np.nan))


def height(pressure: np.ndarray) -> np.ndarray:
    heights, log_pressures = _column()
    log_pressure = np.log(np.where(pressure > 0, pressure, np.nan))
    return np.interp(-log_pressure, -log_pressures, heights, np.nan, np.nan)


@cache
def _column() -> tuple[np.ndarray, np.ndarray]:
    """Heights every 50 m, and ln(p) there, by the hydrostatic equation."""
    heights = np.arange(_HEIGHTS[0], _HEIGHTS[-1] + 1, 50.0)
    fall = np.cumsum([0, *(_GRAVITY_OVER_R * 50 / temperature(heights[1:] - 25))])
    return heights, np.log(_SEA_LEVEL) + fall[heights == 0] - fall
