"""Conversion between units, as files spell them."""

import re
from functools import cache
from typing import Any

import numpy as np

# Spellings that pint does not know, or takes for something else: to it, C is the coulomb.
_SPELLINGS = {
    r"(deg(rees?)?|°|º)?[ _]?(c|celsius|celcius|centigrade)|℃": "degC",
    r"(deg(rees?)?|°|º)?[ _]?(f|fahrenheit)": "degF",
    r"(deg(rees?)?|°|º)?[ _]?(k|kelvins?)": "K",
    r"psu|pss(-?78)?|practical[ _]salinity[ _]units?": "psu",
    r"1\.?0?e-0?3|0\.001|ppt": "permille",
    r"1|-|unitless|dimensionless|nondimensional|fraction|\(0 - 1\)": "dimensionless",
    r"hpa|mb|mbar|millibars?|hectopascals?": "hPa",
    r"pa|pascals?": "Pa",
    r"db|dbar|decibars?": "dbar",
    r"m( of water equivalent)?|gpm|met(er|re)s?|ma[gs]l": "m",
    r"km|kilomet(er|re)s?": "km",
    r"cm|centimet(er|re)s?": "cm",
    r"ft|feet|foot": "ft",
    r"m/s|m[ .]?s(\*\*|\^)?-1|met(er|re)s?( second-1|/sec(ond)?| per second)": "m/s",
    r"msu|kg/kg|kg[ .]kg(\*\*|\^)?-1": "kg/kg",
    r"m(\*\*|\^)?2([ .]s(\*\*|\^)?-2|/s(\*\*|\^)?2)": "m2 s-2",
    r"deg(rees?)?([ _]?t(rue)?)?|°t?": "degree",
    r"kts?|knots?": "knot",
    r"%|percent|pct": "%",
}
# What may follow a length, to say where it is counted from and which way.
_DATUM = re.compile(r"(?i),? (a\.?m?\.?[gs]\.?l\.?|msl|(above|below|positive) [\w ]+)$")
# Salinity "1" is on the practical scale, and not a mass fraction.
PRACTICAL = {"psu", "dimensionless", "permille"}
_DURATIONS = {
    "ns|nanoseconds?": 1e-9,
    "ms|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1.0,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": 86400.0,
}


def standard(units: str) -> str:
    units = _DATUM.sub("", units.strip())
    for pattern, name in _SPELLINGS.items():
        if re.fullmatch(pattern, units.lower()):
            return name
    return units


def seconds_in(units: str) -> float | None:
    """The length of a unit of time; None for any other unit."""
    unit = re.sub(r" (since|from|after) \D*$", "", units.strip().lower())
    return next((size for spelt, size in _DURATIONS.items() if re.fullmatch(spelt, unit)), None)


def root_of(units: str) -> str | None:
    """The units of which these are the square; None if they are not written as one."""
    units, square = units.strip(), r" ?(?:(?:\^|\*\*)?2|²|squared)"
    if match := re.fullmatch(rf"\((.+)\){square}|((?:deg\w* )?[^\d^*/² -]+?){square}", units):
        return match[1] or match[2]
    factors = [
        re.fullmatch(r"([a-zA-Z]+)(?:\^|\*\*)?(-?[246])", f)
        for f in re.split(r"[ ./]", units.replace("²", "2"))
    ]
    if not all(factors):
        return None
    signs = [1, *(-1 if mark == "/" else 1 for mark in re.findall(r"[ ./]", units))]
    powers = [(f[1], sign * int(f[2]) // 2) for f, sign in zip(factors, signs) if f]
    return " ".join(name + (str(power) if power != 1 else "") for name, power in powers)


def conversion(source: str, target: str, salinity: bool = False) -> tuple[float, float] | None:
    """(scale, offset) from one unit to another; None if there is no way. Blank matches any."""
    source, target = standard(source), standard(target)
    if salinity:
        source, target = ("psu" if units in PRACTICAL else units for units in (source, target))
    if not source or not target or source == target or {source, target} <= PRACTICAL:
        return 1.0, 0.0
    try:
        units = [_registry().parse_units(_for_pint(name)) for name in (source, target)]
        zero, one, far = _registry().convert(np.array([0, 1, 1e6]), *units)
    except Exception:  # pint's parser fails in many ways
        return None
    scale = (far - zero) / 1e6
    if not np.isclose(one, zero + scale):  # a logarithmic unit
        return None
    return float(f"{scale:.14g}"), float(f"{zero:.14g}")


def is_known(units: str) -> bool:
    try:
        _registry().parse_units(_for_pint(standard(units)))
    except Exception:
        return False
    return True


def _for_pint(units: str) -> str:
    """UDUNITS writes powers as "m s-1"."""
    if len(units) > 64 or re.search(r"(\*\*|\^)[^a-zA-Z]*(\*\*|\^)|\d{4}", units):
        raise ValueError("pint would evaluate this as arithmetic, perhaps for ever")
    return re.sub(r"(?<=[a-zA-Z])(-?\d)", r"**\1", re.sub(r"\.(?=[a-zA-Z])", " ", units))


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("psu = 1e-3")
    return registry


def sea_depth(decibars: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Metres below the surface of a standard ocean (Fofonoff and Millard 1983)."""
    s = np.sin(np.radians(latitude)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * s) * s) + 1.092e-6 * decibars
    return np.polyval([-1.82e-15, 2.279e-10, -2.2512e-5, 9.72659, 0], decibars) / gravity
