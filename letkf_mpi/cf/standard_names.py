"""The CF standard names that H knows, with their units, synonyms and usual variable names."""

import re
from typing import NamedTuple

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
MSLP = "air_pressure_at_mean_sea_level"
WATER = "atmosphere_mass_content_of_water_vapor"
WATER_DEPTH = "lwe_thickness_of_atmosphere_mass_content_of_water_vapor"
REFRACTIVITY, BENDING = "refractivity", "bending_angle"  # which CF has no names for
LOG_PS = "logarithm_of_surface_air_pressure"  # nor for this, which is of Pa
PRECIPITATION = "precipitation_amount"
W, DENSITY = "upward_air_velocity", "air_density"
RAIN, SNOW, GRAUPEL = (f"mass_fraction_of_{kind}_in_air" for kind in ("rain", "snow", "graupel"))
REFLECTIVITY = "equivalent_reflectivity_factor"
RADIAL_WIND = "radial_velocity_of_scatterers_away_from_instrument"
RADIAL_CURRENT = "radial_sea_water_velocity_away_from_instrument"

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
SURFACE_CURRENT = VectorNames(*(f"surface_{name}" for name in CURRENT))
VECTORS = WIND, CURRENT, SURFACE_CURRENT
EDGE_VELOCITY = "velocity_along_or_across_the_edges_of_cells"
"""CF has no name for a component whose direction jumps from one cell, or tile, to the next."""


class Gas(NamedTuple):
    formula: str
    molar_mass: float
    """In g/mol."""


DRY_AIR = 28.9647
GASES = {
    "ozone": Gas("o3", 47.998),
    "carbon_monoxide": Gas("co", 28.010),
    "carbon_dioxide": Gas("co2", 44.009),
    "methane": Gas("ch4", 16.043),
    "nitrogen_monoxide": Gas("no", 30.006),
    "nitrogen_dioxide": Gas("no2", 46.005),
    "nitrous_oxide": Gas("n2o", 44.013),
    "nitric_acid": Gas("hno3", 63.012),
    "ammonia": Gas("nh3", 17.031),
    "sulfur_dioxide": Gas("so2", 64.058),
    "formaldehyde": Gas("hcho", 30.026),
    "isoprene": Gas("c5h8", 68.119),
    "sulfur_hexafluoride": Gas("sf6", 146.055),
    "water_vapor": Gas("h2o", 18.015),
}
BY_MASS, BY_MOLES = "mass_fraction_of_{}_in_air", "mole_fraction_of_{}_in_air"
BY_DENSITY = "mass_concentration_of_{}_in_air"
TRACE_GASES = [gas for gas in GASES if gas != "water_vapor"]

UNITS = {
    name: units
    for units, names in {
        "K": (T, THETA, MOIST_THETA, TV, TD),
        "kelvin": (DEPRESSION,),  # a difference, which no temperature lends its units to
        "kg/kg": (R, Q, RAIN, SNOW, GRAUPEL, *map(BY_MASS.format, TRACE_GASES)),
        "mol/mol": tuple(map(BY_MOLES.format, GASES)),
        "kg m-3": (DENSITY, *map(BY_DENSITY.format, TRACE_GASES)),
        "1": (RH, REFRACTIVITY),
        "kg m-2": (WATER,),
        "rad": (BENDING,),
        "dBZ": (REFLECTIVITY,),
        "Pa": (P, PS, E, ALTIMETER, MSLP),
        "m": (Z, GROUND, SSH, SLA, MDT, WATER_DEPTH),
        "m2 s-2": ("geopotential", "surface_geopotential"),
        "degC": (IN_SITU, PT, CT, SST),
        "": (SP, SA, SSS, LOG_PS),  # all ways to write the units of salinity mean the same numbers
        "m/s": (W, RADIAL_WIND, RADIAL_CURRENT, *WIND[:5], *CURRENT[:5], *SURFACE_CURRENT[:5]),
        "degree": (*WIND[5:], *CURRENT[5:], *SURFACE_CURRENT[5:]),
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
    # Their units tell these apart.
    "lwe_thickness_of_precipitation_amount": PRECIPITATION,
    "precipitation_flux": PRECIPITATION,
    "lwe_precipitation_rate": PRECIPITATION,
    "air_pressure_at_sea_level": MSLP,
    "atmosphere_water_vapor_content": WATER,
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
    "mass_fraction_of_water_vapor_in_air": Q,
    "sea_water_to_direction": CURRENT.to_direction,
}
"""Names that H does not tell apart."""

# Names of variables and of columns that leave no doubt, though they are not standard names.
_USUAL_NAMES = {
    "(analysed_)?sst": SST,
    "sss": SSS,
    "m?slp|(mean_)?sea_level_pressure": MSLP,
    "precipitable_water": WATER_DEPTH,
    "(sla|ssha)(_(un)?filtered)?|sea_level_anomaly": SLA,
    "dew_?point(_temperature)?": TD,
    "wind_direction": WIND.from_direction,
}

# A model's variables with no levels. They also pick one of several with the same standard name.
_SURFACE_FIELDS = {
    "t2m?|2t|tas|t_2m|tmp2m|trefht": T,
    "d2m|2d|td_2m": TD,
    "ps|sp|psfc|pressfc": PS,
    "lnsp": LOG_PS,
    "tp|apcp|tot_prec": PRECIPITATION,
    "msl|m?slp|prmsl|psl|pmsl": MSLP,
    "orog|orography|hgt|hgtsfc|hsurf|terrain|zsfc": GROUND,
    "phis": "surface_geopotential",
    "u10m?|10u|uas|u_10m": WIND.x,
    "v10m?|10v|vas|v_10m": WIND.y,
    "sst|tos": SST,
    "zos|ssh|zeta|sfc|ave_ssh|sshn": SSH,
    "mdt|mean_dynamic_topography|mean_topography|mean_ssh": MDT,
}

OF_THE_SEA = (
    RADIAL_CURRENT,
    IN_SITU,
    PT,
    CT,
    SP,
    SA,
    SST,
    SSS,
    SSH,
    SLA,
    MDT,
    *CURRENT,
    *SURFACE_CURRENT,
)


ALOFT_FIELDS = {
    "w": W, "dbz": REFLECTIVITY,
    "qr": RAIN, "qrain": RAIN, "qs": SNOW, "qsnow": SNOW, "qg": GRAUPEL, "qgraup": GRAUPEL,
}  # fmt: skip
"""A model's variables that have levels and no standard name, by their names in lower case."""


def canonical(name: str) -> str:
    return SYNONYMS.get(name, name)


def named(name: str) -> str:
    """The quantity that an observation of this name must be, if the rules know it; else blank."""
    usual = (q for names, q in _USUAL_NAMES.items() if re.fullmatch(names, name, re.IGNORECASE))
    return canonical(name) if canonical(name) in UNITS else next(usual, "")


def usual_meaning(name: str) -> str:
    """The quantity of a model's variable that has this name and no levels; else blank."""
    return next((q for names, q in _SURFACE_FIELDS.items() if re.fullmatch(names, name, re.I)), "")


def gas_in(standard_name: str) -> str:
    """The gas that this is a fraction or a concentration of; else blank."""
    if standard_name in (R, Q):
        return "water_vapor"
    match = re.fullmatch(r"(?:mass|mole)_\w+?_of_(\w+?)_in_(?:dry_)?air", standard_name)
    return match[1] if match and match[1] in GASES else ""


def gas_called(name: str) -> str:
    """The gas of a variable called o3, O3_vmr, o3mr, SpeciesConc_CO or ozone; else blank."""
    bare = re.sub(r"^(species[a-z]*|[vm]mr)_|_?[vm]?mr$", "", name.lower())
    return next((gas for gas, known in GASES.items() if bare in (gas, known.formula)), "")


def gas_described(words: str) -> str:
    """The one gas that a description names, as "Ozone mass mixing ratio" does; else blank."""
    plain = words.lower().replace("sulph", "sulf").replace("vapour", "vapor")
    found = [gas for gas in GASES if gas.replace("_", " ") in plain]
    return found[0] if len(found) == 1 else ""
