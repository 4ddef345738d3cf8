"""What a Doppler radar sees: reflectivity, and the velocity along its beam.

Each kind of precipitation is spheres with the size distribution N0 exp(-slope D), which fall at
a D^b, as in single-moment schemes. They scatter as Rayleigh's law says, and ice does not melt.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from letkf_mpi.cf import standard_names as cf
from letkf_mpi.observations.operator_spec import Derivation, Formula, Place, Source, fields_of
from letkf_mpi.observations.physics import air
from letkf_mpi.observations.physics.derive import anchor, in_medium
from letkf_mpi.observations.physics.planner import Plan, Planner

FLOOR_DBZ = 0.0
"""Weaker echoes, and none at all, count as this: in the observations and in H."""
BEAM = ("azimuth", "beam_elevation")
"""The columns that give the beam's direction at the gate, in degrees."""


class _Species(NamedTuple):
    intercept: float
    """N0, in m^-4."""
    density: float
    a: float
    b: float
    scattering: float
    """Over that of a drop of water of the same mass."""


_SPECIES = {
    cf.RAIN: _Species(8e6, 1000, 842.0, 0.8, 1.0),
    cf.SNOW: _Species(3e6, 100, 11.72, 0.41, 0.224),
    cf.GRAUPEL: _Species(4e6, 400, 19.3, 0.37, 0.224),
}
_SEA_LEVEL_DENSITY = 1.225


def _echoes(rho: Array, *ratios: Array) -> list[tuple[Array, Array]]:
    """For each species, Z in mm^6/m^3, and its fall speed weighted by Z."""
    found = []
    for one, q in zip(_SPECIES.values(), ratios):
        size = (rho * np.maximum(q, 0) / (np.pi * one.density * one.intercept)) ** 0.25  # 1 / slope
        z = 720e18 * one.intercept * size**7 * one.scattering * (one.density / 1000) ** 2
        speed = one.a * math.gamma(7 + one.b) / 720 * size**one.b
        found.append((z, speed * np.sqrt(_SEA_LEVEL_DENSITY / rho)))
    return found


def reflectivity(rho: Array, *ratios: Array) -> Array:
    """In dBZ, from the density of the air and the mixing ratios of rain, snow and graupel."""
    return floored(10 * np.log10(sum(z for z, _ in _echoes(rho, *ratios))))


def floored(dbz: Array) -> Array:
    return np.maximum(dbz, FLOOR_DBZ)


def fall_speed(rho: Array, *ratios: Array) -> Array:
    echoes = _echoes(rho, *ratios)
    total = sum(z for z, _ in echoes)
    return np.where(total == 0, 0, sum(z * speed for z, speed in echoes) / total)


def along_beam(east: Array, north: Array, up: Array, azimuth: Array, elevation: Array) -> Array:
    azimuth, elevation = np.radians(azimuth), np.radians(elevation)
    level = east * np.sin(azimuth) + north * np.cos(azimuth)
    return level * np.cos(elevation) + up * np.sin(elevation)


def density(p: Array, Tv: Array) -> Array:
    return p / (air.R_DRY * Tv)


def seen_by_radar(quantity: str, planner: Planner, aloft: bool) -> Derivation | None:
    """How H makes one of the radars' quantities; None if the model holds too little."""
    if quantity == cf.RADIAL_CURRENT:
        deep, top = (True, cf.CURRENT), (False, cf.SURFACE_CURRENT)
        for layered, names in (deep,) if aloft else (top, deep, (False, cf.CURRENT)):
            if current := _vector(in_medium(planner, names.east).plans(layered), names):
                inputs = (*(one.source() for one in current), 0.0, "azimuth", 0.0)
                place: Place = "sea surface" if layered and not aloft else "level"
                return _derivation(
                    quantity, Formula(along_beam, inputs), current[0], planner, place
                )
        return None
    plans = in_medium(planner, cf.WIND.east).plans(layered=True)
    held = [plans[name] for name in _SPECIES if name in plans]
    falling: tuple[Source, ...] = ()
    if held and (rho := _air_density(plans)):
        falling = rho, *(plans[name].source() if name in plans else 0.0 for name in _SPECIES)
    if quantity == cf.REFLECTIVITY:
        # The model's own knows its microphysics, but shows the analysis only if it is analysed.
        own = plans.get(quantity)
        if own and (not falling or own.field in planner.layout.analysed):
            return _derivation(quantity, Formula(floored, (own.source(),)), own, planner)
        return (
            _derivation(quantity, Formula(reflectivity, falling), held[0], planner)
            if falling
            else None
        )
    if (wind := _vector(plans, cf.WIND)) is None:
        return None
    up = plans[cf.W].source() if cf.W in plans else 0.0
    up = Formula(np.subtract, (up, Formula(fall_speed, falling))) if falling else up
    source = Formula(along_beam, (*(one.source() for one in wind), up, *BEAM))
    return _derivation(quantity, source, wind[0], planner)


def _air_density(plans: dict[str, Plan]) -> Source | None:
    """By the gas law; or the model's own, as where it stores only departures from a base state."""
    if (warmth := plans.get(cf.TV) or plans.get(cf.T)) and cf.P in plans:
        return Formula(density, (plans[cf.P].source(), warmth.source()))
    return plans[cf.DENSITY].source() if cf.DENSITY in plans else None


def _vector(plans: dict[str, Plan], names: cf.VectorNames) -> tuple[Plan, Plan] | None:
    both = names.east in plans and names.north in plans
    return (plans[names.east], plans[names.north]) if both else None


def _derivation(
    quantity: str, source: Source, first: Plan, planner: Planner, place: Place = "level"
) -> Derivation:
    """The levels of `first` place the rows."""
    on = anchor(first.held[0].fields[0], planner.layout)
    return Derivation(quantity, source, tuple(dict.fromkeys([on, *fields_of(source)])), place)
