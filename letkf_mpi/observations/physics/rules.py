"""The rules by which H derives one quantity from others."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from letkf_mpi.cf.standard_names import (
    ALTIMETER,
    BY_DENSITY,
    BY_MASS,
    BY_MOLES,
    CT,
    CURRENT,
    DEPRESSION,
    DRY_AIR,
    GASES,
    GROUND,
    IN_SITU,
    LOG_PS,
    MDT,
    MOIST_THETA,
    PS,
    PT,
    REFRACTIVITY,
    RH,
    SA,
    SEA_P,
    SLA,
    SP,
    SSH,
    SSS,
    SST,
    SURFACE_CURRENT,
    TD,
    THETA,
    TRACE_GASES,
    TV,
    WATER,
    WATER_DEPTH,
    WIND,
    E,
    P,
    Q,
    R,
    T,
    VectorNames,
    Z,
)
from letkf_mpi.observations.physics import air, sea, vectors


class Rule(NamedTuple):
    gives: str
    function: Callable[..., np.ndarray]
    takes: tuple[str, ...]
    """Quantities; or the row's `longitude`, `latitude` and `value`, or the grid's `angle`."""


def _teos(gives: str, function: str, *takes: str) -> Rule:
    return Rule(gives, partial(sea.teos, function), takes)


def _of_vector(v: VectorNames) -> list[Rule]:
    return [
        Rule(v.east, vectors.eastward, (v.x, v.y, "angle")),
        Rule(v.north, vectors.northward, (v.x, v.y, "angle")),
        Rule(v.speed, np.hypot, (v.east, v.north)),
        Rule(v.speed, np.hypot, (v.x, v.y)),
        Rule(v.from_direction, vectors.direction_from, (v.east, v.north, "value")),
        Rule(v.to_direction, vectors.direction_to, (v.east, v.north, "value")),
    ]


def _of_gas(gas: str) -> list[Rule]:
    mass, moles, heavier = (
        BY_MASS.format(gas),
        BY_MOLES.format(gas),
        GASES[gas].molar_mass / DRY_AIR,
    )
    return [
        Rule(mass, partial(np.multiply, heavier), (moles,)),
        Rule(moles, partial(np.multiply, 1 / heavier), (mass,)),
        Rule(BY_DENSITY.format(gas), air.density_of_tracer, (mass, P, T)),
    ]


RULES = (
    Rule(T, air.temperature, (THETA, P)),
    Rule(T, air.from_virtual, (TV, R)),
    Rule(THETA, air.potential_temperature, (T, P)),
    Rule(THETA, air.dry_theta, (MOIST_THETA, R)),
    Rule(TV, air.virtual, (T, R)),
    Rule(Q, air.specific_humidity, (R,)),
    Rule(R, air.mixing_ratio, (Q,)),
    Rule(R, air.mixing_ratio_of_vapour, (E, P)),
    Rule(E, air.vapour_pressure, (R, P)),
    Rule(E, air.saturation_pressure, (TD,)),
    Rule(E, air.vapour_of_relative_humidity, (RH, T)),
    Rule(RH, air.relative_humidity, (E, T)),
    Rule(TD, air.dew_point, (E,)),
    Rule(DEPRESSION, np.subtract, (T, TD)),
    Rule(Z, air.geopotential_height, ("geopotential",)),
    Rule("geopotential", air.geopotential, (Z,)),
    Rule(GROUND, air.geopotential_height, ("surface_geopotential",)),
    Rule(REFRACTIVITY, air.refractivity, (P, T, E)),
    Rule(WATER_DEPTH, air.depth_of_water, (WATER,)),
    Rule(PS, np.exp, (LOG_PS,)),
    Rule(ALTIMETER, air.altimeter_setting, (PS, GROUND)),
    _teos(SA, "SA_from_SP", SP, SEA_P, "longitude", "latitude"),
    _teos(SP, "SP_from_SA", SA, SEA_P, "longitude", "latitude"),
    _teos(CT, "CT_from_pt", SA, PT),
    _teos(PT, "pt_from_CT", SA, CT),
    _teos(CT, "CT_from_t", SA, IN_SITU, SEA_P),
    _teos(IN_SITU, "t_from_CT", SA, CT, SEA_P),
    Rule(SLA, np.subtract, (SSH, MDT)),
    *_of_vector(WIND),
    *_of_vector(CURRENT),
    *_of_vector(SURFACE_CURRENT),
    Rule(BY_MOLES.format("water_vapor"), air.mole_fraction_of_vapour, (R,)),
    *(rule for gas in TRACE_GASES for rule in _of_gas(gas)),
)

AT_SEA_SURFACE: dict[str, tuple[str, ...]] = {SST: (PT, IN_SITU), SSS: (SP,)}
AT_SEA_SURFACE |= {surface: (name,) for surface, name in zip(SURFACE_CURRENT, CURRENT)}
"""What is taken from a model's top level, where it has no such field of the surface itself."""

AT_STATIONS = (T, TV, THETA, PS, P, ALTIMETER)
"""What changes too much with height to be compared at the model's own ground."""
