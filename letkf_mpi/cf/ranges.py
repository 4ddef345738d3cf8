"""The physical range of each quantity, and which quantities are angles, by standard name."""

import math
import re
from typing import NamedTuple

from letkf_mpi.cf.units import standard


class PhysicalRange(NamedTuple):
    low: float = -math.inf
    high: float = math.inf


ANY = "*"
"""Stands for all units that are not listed beside it."""

_SIGNED = {ANY: PhysicalRange()}
_NOT_NEGATIVE = {ANY: PhysicalRange(0)}
_FRACTION = {"dimensionless": PhysicalRange(0, 1), "%": PhysicalRange(0, 100), **_NOT_NEGATIVE}


def _celsius(low: float, high: float = math.inf) -> dict[str, PhysicalRange]:
    in_kelvin = PhysicalRange(round(low + 273.15, 2), round(high + 273.15, 2))
    return {"degC": PhysicalRange(low, high), "K": in_kelvin, **_SIGNED}


# Patterns of CF standard names, and the range in each of their units. The first match holds.
_RANGES = {
    r".*(tendency|anomaly|change|difference|increment|perturbation|gradient|derivative"
    r"|divergence|convergence|vorticity|covariance|product_of|correction|bias|minus|log10).*"
    r"|.* .*|.*(flux|transport|stress|velocity|shear).*|.*_wind|sea_surface_height.*"
    r"|.*geopotential.*|.*altitude|.*streamfunction|.*reflectivity_factor": _SIGNED,
    # Sea water freezes at -1.9 C, and at -3.4 C under two kilometres of ice shelf.
    r"sea_surface_(\w+_)?temperature": _celsius(-2.3),
    r"sea_water_(potential_|conservative_)?temperature(_at_sea_floor)?": _celsius(-3.5),
    # Models hold melting snow at the triple point, 273.16 K.
    r"(sea_ice|land_ice)_temperature|temperature_in_surface_snow|snow_temperature": _celsius(
        -273.15, 0.01
    ),
    r"(\w+_)?temperature(_\w+)?": _celsius(-273.15),
    r"\w*area_fraction(_\w+)?|volume_fraction_of_\w+|\w*(albedo|emissivity)": _FRACTION,
    r"(mass|mole)_(fraction|concentration|content)_of_\w+|\w*number_concentration_of_\w+"
    r"|moles_of_\w+|atmosphere_mass_content_of_\w+|\w*mixing_ratio|(specific|relative)_humidity"
    r"|\w*salinity|\w*(snow|ice|precipitation|rainfall|snowfall|graupel|canopy_water)_amount"
    r"|\w*soil_moisture_content\w*|\w*_thickness|sea_ice_volume|sea_ice_mass|leaf_area_index"
    r"|\w*_speed(_of_gust)?|\w*wave_(\w+_)?(height|period)|\w*kinetic_energy\w*"
    r"|(surface_)?air_pressure(_at_\w+)?|air_density|visibility_in_air": _NOT_NEGATIVE,
}

_ANGLES = re.compile(r"\w*_(from|to)_direction(_\w+)?|direction_of_\w+|\w*azimuth_angle")
_UNITS_OF_EITHER_SIGN = "degC", "degF", "m/s", "degree", "radian"


def physical_range(standard_name: str, units: str) -> PhysicalRange | None:
    """The bounds of a quantity in these units; None if not even its sign is known."""
    for pattern, by_units in _RANGES.items():
        if re.fullmatch(pattern, standard_name):
            return by_units.get(standard(units), by_units[ANY])
    return PhysicalRange() if standard(units) in _UNITS_OF_EITHER_SIGN else None


def full_turn(standard_name: str, units: str) -> float | None:
    """360 or 2 pi for a direction, by its units; None for any other quantity."""
    turn = {"degree": 360.0, "radian": 2 * math.pi}.get(standard(units))
    if standard_name:
        return (turn or 360.0) if _ANGLES.fullmatch(standard_name) else None
    return turn
