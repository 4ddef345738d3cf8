"""The parametric vertical coordinates of the CF conventions (appendix D), by standard name.

A term that a file omits is 0, as the conventions say, but for the reference pressure.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
SYNONYMS = {
    "hybrid_sigma_pressure": HYBRID,  # CDO
    "ocean_sigma/general_coordinate": "ocean_sigma_coordinate",  # FVCOM
    "ocean_s_coordinate_g1_at_w_location": "ocean_s_coordinate_g1",  # CROCO
    "ocean_s_coordinate_g2_at_w_location": "ocean_s_coordinate_g2",
}
PRESSURE_TERMS = ("ps", "p0", "ptop", "ap")
LENGTH_TERMS = ("depth", "orog", "eta", "depth_c", "ztop", "zsurf1", "zsurf2")


def _sigma(sigma: Any, ps: Any, ptop: Any = 0) -> Any:
    return ptop + sigma * (ps - ptop)


def _hybrid(b: Any, ps: Any, a: Any = 0, p0: Any = 1e5, ap: Any = 0) -> Any:
    return ap + a * p0 + b * ps


def _ln_pressure(lev: Any, p0: Any = 1e5) -> Any:
    return p0 * np.exp(-lev)


def _hybrid_height(a: Any, b: Any = 0, orog: Any = 0) -> Any:
    return a + b * orog


def _sleve(a: Any, ztop: Any, b1: Any = 0, b2: Any = 0, zsurf1: Any = 0, zsurf2: Any = 0) -> Any:
    return a * ztop + b1 * zsurf1 + b2 * zsurf2


def _ocean_sigma(sigma: Any, depth: Any, eta: Any = 0) -> Any:
    return eta + sigma * (depth + eta)


def _ocean_s(s: Any, depth: Any, a: Any, b: Any = 0, depth_c: Any = 0, eta: Any = 0) -> Any:
    surface = np.sinh(a * s) / np.sinh(a)
    bottom = np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5
    return eta * (1 + s) + depth_c * s + (depth - depth_c) * ((1 - b) * surface + b * bottom)


def _ocean_s_g1(s: Any, c: Any, depth: Any, depth_c: Any = 0, eta: Any = 0) -> Any:
    stretched = depth_c * s + (depth - depth_c) * c
    return stretched + eta * (1 + stretched / depth)


def _ocean_s_g2(s: Any, c: Any, depth: Any, depth_c: Any = 0, eta: Any = 0) -> Any:
    return eta + (eta + depth) * (depth_c * s + depth * c) / (depth_c + depth)


PRESSURES: dict[str, Callable[..., Any]] = {
    "atmosphere_sigma_coordinate": _sigma,
    HYBRID: _hybrid,
    "atmosphere_ln_pressure_coordinate": _ln_pressure,
}
"""These take and give pascals."""

HEIGHTS: dict[str, Callable[..., Any]] = {
    "atmosphere_hybrid_height_coordinate": _hybrid_height,
    "atmosphere_sleve_coordinate": _sleve,
    "ocean_sigma_coordinate": _ocean_sigma,
    "ocean_s_coordinate": _ocean_s,
    "ocean_s_coordinate_g1": _ocean_s_g1,
    "ocean_s_coordinate_g2": _ocean_s_g2,
}
"""These give heights, which are negative under the sea."""
