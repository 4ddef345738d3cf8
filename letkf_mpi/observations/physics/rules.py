"""The quantities that H can derive, by their CF standard names, and the rules that relate them."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from letkf_mpi.observations.physics import air, sea, vectors

T, THETA, MOIST_THETA = (
    "air_temperature",
    "air_potential_temperature",
    "moist_air_potential_temperature",
)
TV, TD, DEPRESSION = "virtual_temperature", "dew_point_temperature", "dew_point_depression"
R, Q, RH = "humidity_mixing_ratio", "specific_humidity", "relative_humidity"
E = "water_vapor_partial_pressure_in_air"
P, PS, ALTIMETER = "air_pressure", "surface_air_pressure", "altimeter_setting"
Z, GROUND = "geopotential_height", "surface_altitude"

IN_SITU, PT = "sea_water_temperature", "sea_water_potential_temperature"
CT = "sea_water_conservative_temperature"
SP, SA = "sea_water_practical_salinity", "sea_water_absolute_salinity"
SEA_P, SST, SSS = "sea_water_pressure", "sea_surface_temperature", "sea_surface_salinity"
SSH, SLA = "sea_surface_height_above_geoid", "sea_surface_height_above_sea_level"
MDT = "mean_topography"


class VectorNames(NamedTuple):
    x: str
    y: str
    east: str
    north: str
    speed: str
    from_direction: str
    to_direction: str


WIND = VectorNames(
    "x_wind", "y_wind", "eastward_wind", "northward_wind",
    "wind_speed", "wind_from_direction", "wind_to_direction",
)  # fmt: skip
CURRENT = VectorNames(
    "sea_water_x_velocity", "sea_water_y_velocity",
    "eastward_sea_water_velocity", "northward_sea_water_velocity",
    "sea_water_speed", "sea_water_velocity_from_direction", "sea_water_velocity_to_direction",
)  # fmt: skip

UNITS = {
    name: units
    for units, names in {
        "K": (T, THETA, MOIST_THETA, TV, TD),
        "kelvin": (DEPRESSION,),  # a difference, which no temperature lends its units to
        "kg/kg": (R, Q),
        "1": (RH,),
        "Pa": (P, PS, E, ALTIMETER),
        "m": (Z, GROUND, SSH, SLA, MDT),
        "m2 s-2": ("geopotential", "surface_geopotential"),
        "degC": (IN_SITU, PT, CT, SST),
        "": (SP, SA, SSS),  # all ways to write the units of salinity mean the same numbers
        "m/s": (*WIND[:5], *CURRENT[:5]),
        "degree": (*WIND[5:], *CURRENT[5:]),
    }.items()
    for name in names
}
"""Those in which the rules take and give each quantity."""

SYNONYMS = {
    "air_virtual_temperature": TV,
    "potential_temperature": THETA,
    "altitude": Z,
    "height_above_mean_sea_level": Z,
    "surface_pressure": PS,
    "sea_water_salinity": SP,
    "sea_surface_foundation_temperature": SST,
    "sea_surface_subskin_temperature": SST,
    "sea_surface_height_above_mean_sea_level": SLA,
    "sea_surface_height_anomaly": SLA,
    "grid_eastward_wind": WIND.x,
    "grid_northward_wind": WIND.y,
    "x_sea_water_velocity": CURRENT.x,
    "y_sea_water_velocity": CURRENT.y,
    "direction_of_sea_water_velocity": CURRENT.to_direction,
    "sea_water_to_direction": CURRENT.to_direction,
}
"""Names that H does not tell apart."""

# Names of variables and of columns that leave no doubt, though they are not standard names.
_USUAL_NAMES = {
    "(analysed_)?sst": SST,
    "sss": SSS,
    "(sla|ssha)(_(un)?filtered)?|sea_level_anomaly": SLA,
    "dew_?point(_temperature)?": TD,
    "wind_direction": WIND.from_direction,
}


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
)

OF_THE_SEA = (IN_SITU, PT, CT, SP, SA, SST, SSS, SSH, SLA, MDT, *CURRENT)

AT_SEA_SURFACE = {SST: (PT, IN_SITU), SSS: (SP,)}
"""What is taken from a model's top level, where it has no such field of the surface itself."""

AT_STATIONS = (T, TV, THETA, PS, P, ALTIMETER)
"""What changes too much with height to be compared at the model's own ground."""


def canonical(name: str) -> str:
    return SYNONYMS.get(name, name)


def named(name: str) -> str:
    """The quantity that an observation of this name must be, if the rules know it; else blank."""
    usual = (q for names, q in _USUAL_NAMES.items() if re.fullmatch(names, name, re.IGNORECASE))
    return canonical(name) if canonical(name) in UNITS else next(usual, "")
