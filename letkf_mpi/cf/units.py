"""Units as files spell them: their standard spelling, their size, and conversion between them."""

import re
from functools import cache
from typing import Any

import numpy as np

# Matched in lower case. Pint does not know many, or misreads them: to it, C is the coulomb.
_SPELLINGS = {
    r"(deg(rees?)?|°|º)?[ _]?(c|celsius|celcius|centigrade)|℃": "degC",
    r"(deg(rees?)?|°|º)?[ _]?(f|fahrenheit)": "degF",
    r"(deg(rees?)?|°|º)?[ _]?(k|kelvins?)": "K",
    r"psu|pss(-?78)?|practical[ _]salinity[ _]units?": "psu",
    r"1\.?0?e-0?3|0\.001|ppt": "permille",
    r"1|-|unitless|dimensionless|nondimensional|fraction|\(0 - 1\)": "dimensionless",
    r"pa|pascals?|n m-2|n/m\^?2": "Pa",
    r"hpa|mb|mbar|millibars?|hectopascals?": "hPa",
    r"kpa|kilopascals?|cbar|centibars?": "kPa",
    r"db|dbar|decibars?": "dbar",
    r"bars?": "bar",
    r"atm": "atm",
    r"m( of water equivalent)?|gpm|met(er|re)s?|ma[gs]l": "m",
    r"km|kilomet(er|re)s?": "km",
    r"cm|centimet(er|re)s?": "cm",
    r"mm|millimet(er|re)s?": "mm",
    r"ft|feet|foot": "ft",
    r"ns|nanoseconds?": "ns",
    r"us|microseconds?": "us",
    r"ms|milliseconds?": "ms",
    r"s|secs?|seconds?": "s",
    r"mins?|minutes?": "min",
    r"h|hrs?|hours?": "h",
    r"d|days?": "d",
    r"m/s|m[ .]?s(\*\*|\^)?-1|met(er|re)s?( second-1|/sec(ond)?| per second)": "m/s",
    r"msu|kg/kg|kg[ .]kg(\*\*|\^)?-1": "kg/kg",
    r"kg[ .]m(\*\*|\^)?-2|kg/m(\*\*|\^)?2": "kg m-2",
    r"m(\*\*|\^)?2[ .]?(s(\*\*|\^)?-2|/s(\*\*|\^)?2)": "m2 s-2",
    r"deg(rees?)?([ _]?t(rue)?)?|°t?": "degree",
    r"rad(ians?|s)?": "radian",
    r"kts?|knots?": "knot",
    r"%|percent|pct": "%",
}
_METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048}
_PASCALS = {"Pa": 1.0, "hPa": 100.0, "kPa": 1e3, "dbar": 1e4, "bar": 1e5, "atm": 101325.0}
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_PARTS = {"m": 1e-6, "b": 1e-9, "t": 1e-12}
_PREFIXES = {"k": 1e3, "": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_RATIO = re.compile(
    r"([kmunp]?)(g|mol|m3|l|v)(?:/| per )([kmunp]?)\2"
    r"|([kmunp]?)(g|mol|l|m(?=3))3?[ .]([kmunp]?)\5-[13]"
)

# What may follow a length, to say where it is counted from and which way.
_DATUM = re.compile(r"(?i),? (a\.?m?\.?[gs]\.?l\.?|msl|(above|below|positive) [\w ]+)$")
_COMPASS = re.compile(r"(?i)deg(?:rees?)?[_ ]?(e|east|w|west|n|north|(?<=[_ ])s|south)")
_NO_UNIT = r"(?i)\(0 ?- ?1\)|-|~|none|unitless|nondim(ensional)?|dimensionless|fraction|levels?"
# What models write and UDUNITS cannot read, with what is written in its place.
_UDUNITS = {
    r"(deg(rees?)? )?(C|[Cc]el[sc]ius)|°C": "degC",
    r"(?i)psu|pss(-?78)?": "1e-3",
    _NO_UNIT: "1",
    r"gpm|m (MSL|AGL|of water equivalent)": "m",
}

PRACTICAL = {"psu", "dimensionless", "permille"}
"""The spellings of the practical salinity scale. A salinity in "1" is not a mass fraction."""


@cache
def standard(units: str) -> str:
    """One spelling for each unit that is listed above; any other is returned as it is."""
    units = _DATUM.sub("", units.strip())
    for pattern, name in _SPELLINGS.items():
        if re.fullmatch(pattern, units.lower()):
            return name
    return units


def udunits(units: str) -> str:
    """A spelling for the files that we write, which the CF conventions accept."""
    return next((good for bad, good in _UDUNITS.items() if re.fullmatch(bad, units)), units)


def metres(units: str) -> float | None:
    """The metres in a unit of length; None for any other unit."""
    return _METRES.get(standard(units))


def pascals(units: str) -> float | None:
    """The pascals in a unit of air pressure; None for any other, and for the ocean's decibars."""
    return None if standard(units) == "dbar" else _PASCALS.get(standard(units))


def seconds_in(units: str) -> float | None:
    """The seconds in a unit of time, also as in "hours since launch"; None for any other unit."""
    return _SECONDS.get(standard(re.sub(r"(?i) (since|from|after) \D*$", "", units.strip())))


def long_time_unit(units: str) -> str:
    """A unit of time as every reader of CF's "since" knows it: "hours" for "hr"."""
    unit = standard(units.split()[0])
    return {"s": "seconds", "min": "minutes", "h": "hours", "d": "days"}.get(unit, unit)


def times_larger(units: str, ratio: float) -> str | None:
    """The unit of length or pressure that is this many times larger, if there is one."""
    for sizes in _METRES, _PASCALS:
        if size := sizes.get(standard(units)):
            return next((u for u, other in sizes.items() if np.isclose(other, size * ratio)), None)
    return None


def is_pressure(units: str) -> bool:
    """Whether they are of pressure, in the air or in the sea."""
    return standard(units) in _PASCALS


def is_geopotential(units: str) -> bool:
    return standard(units) == "m2 s-2"


def is_radians(units: str) -> bool:
    """Also for "radians east" and the like."""
    return any(standard(word) == "radian" for word in re.findall(r"[a-zA-Z]+", units))


def is_number(units: str) -> bool:
    """Whether they are blank, or only say that there is no unit."""
    return bool(re.fullmatch(_NO_UNIT + "|layers?|1|", units.strip()))


def is_parts_per(units: str) -> bool:
    """Whether they are ppm or ppb, which do not say whether it is by volume or by mass."""
    return _plain_ratio(units) in ("ppm", "ppb")


@cache
def ratio(units: str) -> tuple[float, str] | None:
    """The size of a ratio such as ppbv or g/kg, and "mass", "volume" or ""; else None."""
    plain = _plain_ratio(units)
    if match := re.fullmatch(r"pp([mb]|t(?=.))([vmw]?)", plain):
        return _PARTS[match[1]], {"v": "volume", "": ""}.get(match[2], "mass")
    if match := _RATIO.fullmatch("kg/kg" if standard(units) == "kg/kg" else plain):
        above, unit, below = match.group(1, 2, 3) if match[2] else match.group(4, 5, 6)
        size = (_PREFIXES[above] / _PREFIXES[below]) ** (3 if unit in ("m", "m3") else 1)
        return size, "mass" if unit == "g" else "volume"
    if re.fullmatch(r"1(\.0*)?e-\d\d?", plain):
        return float(plain), ""
    return {"dimensionless": (1.0, ""), "%": (0.01, "")}.get(standard(units))


def _plain_ratio(units: str) -> str:
    plain = re.sub(r"[ _(]+(of )?(dry([ _]air)?|air)\)?$|\*\*|\^", "", units.strip().lower())
    plain = re.sub(r"parts per (m|b|t)r?illion", r"pp\1", plain)
    plain = re.sub(r" by (v|m|w)(olume|ass|eight)$", r"\1", plain)
    plain = re.sub(r"(m)(?:illi)|(n)ano|(p)ico", lambda m: m[0][0], re.sub("micro|µ|μ", "u", plain))
    return re.sub(r"^(vmr|ppv)$", "v/v", re.sub(r"moles?", "mol", plain))


def compass(units: str) -> str:
    """ "e", "w", "n" or "s" for the units of a position, such as degrees_east; else blank."""
    match = _COMPASS.fullmatch(units.strip())
    return match[1][0].lower() if match else ""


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
    if (ours := ratio(source)) and (theirs := ratio(target)):
        alike = {ours[1], theirs[1]} != {"mass", "volume"}
        return (float(f"{ours[0] / theirs[0]:.14g}"), 0.0) if alike else None
    for sizes in _METRES, _PASCALS, _SECONDS:  # pint takes 0.3 s to load, on every rank
        if source in sizes and target in sizes:
            return float(f"{sizes[source] / sizes[target]:.14g}"), 0.0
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
    if ratio(units):
        return True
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
