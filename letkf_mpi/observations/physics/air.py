"""The thermodynamics of moist air, in K, Pa, m and kg/kg. Humidity is over liquid water.

T is temperature, theta potential temperature, r the mixing ratio, q specific humidity and e the
pressure of the vapour. Profiles are (level, observation).
"""

import numpy as np
from numpy import ndarray as Array

GRAVITY = 9.80665
R_DRY = 287.04749
EPSILON = 0.62195691
"""The gas constant of dry air over that of vapour."""
KAPPA = 2 / 7
REFERENCE_PRESSURE = 1e5
LAPSE_RATE = 0.0065
"""The fall of temperature with height, between a station and the model's ground."""
ZERO_CELSIUS = 273.15

_POLYTROPE = GRAVITY / (R_DRY * LAPSE_RATE)  # at that lapse rate, p goes as T to this power
_DRIEST = 1e-4  # Pa: a model's vapour may be 0 or less, which has no dew point


def temperature(theta: Array, p: Array) -> Array:
    return theta * (p / REFERENCE_PRESSURE) ** KAPPA


def potential_temperature(T: Array, p: Array) -> Array:
    return T * (REFERENCE_PRESSURE / p) ** KAPPA


def dry_theta(moist_theta: Array, r: Array) -> Array:
    """From the moist potential temperature of WRF and MPAS."""
    return moist_theta / (1 + r / EPSILON)


def virtual(T: Array, r: Array) -> Array:
    return T * (1 + r / EPSILON) / (1 + r)


def from_virtual(Tv: Array, r: Array) -> Array:
    return Tv * (1 + r) / (1 + r / EPSILON)


def specific_humidity(r: Array) -> Array:
    return r / (1 + r)


def mixing_ratio(q: Array) -> Array:
    return q / (1 - q)


def mole_fraction_of_vapour(r: Array) -> Array:
    return r / (EPSILON + r)


def density_of_tracer(mass_fraction: Array, p: Array, T: Array) -> Array:
    """In kg/m3, with the density of dry air."""
    return mass_fraction * p / (R_DRY * T)


def vapour_pressure(r: Array, p: Array) -> Array:
    return p * r / (EPSILON + r)


def mixing_ratio_of_vapour(e: Array, p: Array) -> Array:
    return EPSILON * e / (p - e)


def saturation_pressure(T: Array) -> Array:
    """Bolton (1980), equation 10."""
    return 611.2 * np.exp(17.67 * (T - ZERO_CELSIUS) / (T - ZERO_CELSIUS + 243.5))


def dew_point(e: Array) -> Array:
    """The inverse of `saturation_pressure`."""
    log = np.log(np.maximum(e, _DRIEST) / 611.2)
    return ZERO_CELSIUS + 243.5 * log / (17.67 - log)


def relative_humidity(e: Array, T: Array) -> Array:
    return e / saturation_pressure(T)


def vapour_of_relative_humidity(fraction: Array, T: Array) -> Array:
    return fraction * saturation_pressure(T)


def geopotential(height: Array) -> Array:
    return height * GRAVITY


def geopotential_height(geopotential: Array) -> Array:
    return geopotential / GRAVITY


def geometric_height(height: Array, latitude: Array) -> Array:
    """From geopotential height, with gravity that falls as the square of the distance."""
    gravity, radius = _normal_gravity(latitude)
    return radius * height / (gravity / GRAVITY * radius - height)


def from_geometric_height(height: Array, latitude: Array) -> Array:
    gravity, radius = _normal_gravity(latitude)
    return gravity / GRAVITY * radius * height / (radius + height)


def _normal_gravity(latitude: Array) -> tuple[Array, Array]:
    """Somigliana's gravity on the WGS 84 ellipsoid, and the radius that gives its fall upward."""
    sin2 = np.sin(np.radians(latitude)) ** 2
    gravity = 9.7803253359 * (1 + 0.00193185265 * sin2) / np.sqrt(1 - 0.00669437999 * sin2)
    return gravity, 6378137.0 / (1.006803 - 0.006706 * sin2)


def refractivity(p: Array, T: Array, e: Array) -> Array:
    """A million times (n - 1), for radio waves (Smith and Weintraub 1953)."""
    return 0.776 * p / T + 3730 * e / T**2


def depth_of_water(mass: Array) -> Array:
    """In m, from kg/m2."""
    return mass / 1000


def rise(elevation: Array, ground: Array, limit: float) -> Array:
    """From the model's ground up to a station: 0 if its elevation is unknown, NaN if too far."""
    rise = np.where(np.isnan(elevation), 0, elevation - ground)
    return np.where(np.abs(rise) <= limit, rise, np.nan)


def temperature_above(T: Array, rise: Array) -> Array:
    return T - LAPSE_RATE * rise


def pressure_above(p: Array, Tv: Array, rise: Array) -> Array:
    return p * (temperature_above(Tv, rise) / Tv) ** _POLYTROPE


def altimeter_setting(p: Array, elevation: Array) -> Array:
    """The pressure at sea level under a standard atmosphere, as airports report it."""
    n = 1 / _POLYTROPE
    return ((p - 30) ** n + 101325**n * LAPSE_RATE * elevation / 288) ** _POLYTROPE


def temperature_at_ground(T: Array, p: Array, ps: Array) -> Array:
    """From profiles: that of the lowest level above the ground, brought down at the lapse rate."""
    lowest = _lowest(ps - p, T)
    return T[lowest] * (ps / p[lowest]) ** (1 / _POLYTROPE)


def hydrostatic_heights(Tv: Array, p: Array, ps: Array, ground: Array) -> Array:
    """The profile of geopotential height, by the hypsometric equation from the ground up."""
    lowest = _lowest(ps - p, Tv)
    first = ground + (temperature_at_ground(Tv, p, ps) - Tv[lowest]) / LAPSE_RATE
    heights = _integral(-R_DRY / GRAVITY * Tv, np.log(p))
    return first + heights - heights[lowest]


def hydrostatic_pressures(Tv: Array, heights: Array, ps: Array, ground: Array) -> Array:
    """The profile of pressure, likewise."""
    lowest = _lowest(heights - ground, Tv)
    rise = heights[lowest] - ground
    first = pressure_above(ps, temperature_above(Tv[lowest], -rise), rise)
    log_p = _integral(-GRAVITY / R_DRY / Tv, heights)
    return first * np.exp(log_p - log_p[lowest])


def _lowest(clearance: Array, values: Array) -> tuple[Array, Array]:
    """The index into profiles of the level that clears the ground by least, and has a value."""
    clearance = np.where((clearance > -1e-6) & np.isfinite(values), clearance, np.inf)  # or on it
    return clearance.argmin(axis=0), np.arange(clearance.shape[1])


def _integral(f: Array, x: Array) -> Array:
    """Of f dx from the first level to each, by trapezoids; NaN on the levels where f is."""
    steps = np.nan_to_num((f[1:] + f[:-1]) / 2 * np.diff(x, axis=0))
    return np.where(np.isnan(f), np.nan, np.cumsum(np.insert(steps, 0, 0, axis=0), axis=0))
