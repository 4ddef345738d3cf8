"""Positions, in degrees east and north or in the grid's units, whatever the file counts in."""

import logging
import re

import numpy as np

from letkf_mpi.cf.names import simplify, words_of
from letkf_mpi.cf.units import conversion, is_radians
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers.columns import to_number
from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.table import Labels

log = logging.getLogger("letkf")

# The words for the positive hemisphere, and for the negative.
_SIDES = (
    ("e", "east", "eastward", "eastern", "est", "este", "leste", "ost", "oost"),
    ("w", "west", "westward", "western", "ouest", "oeste", "ovest"),
)
_POLES = (
    ("n", "north", "northward", "northern", "nh", "nord", "norte", "noord"),
    ("s", "south", "southward", "southern", "sh", "sud", "süd", "sur", "sul", "zuid"),
)
_HEMISPHERES = {word for side in (*_SIDES, *_POLES) for word in side}
_DESCRIBED = re.compile(
    r"(?:degrees?|positive)[ _](?:west|south)\w*$|(?:west|south)\w* positive", re.MULTILINE
)
_NOT_DEGREES = re.compile(
    r"\b(k?m|(kilo)?met(er|re)s?|ft|feet|(arc ?)?(min|sec)(ute|ond)?s?|dd+ ?mm\S*|dms"
    r"|(micro|milli|centi|deci)deg\w*|tenths|hundredths|thousandths)\b|\d[e^]-?\d|0\.0*1|[*x/] ?10"
)


def axes_of(sheet: RawColumns, layout: Layout) -> tuple[str, ...]:
    """The roles that give the position."""
    axes: tuple[str, ...] = ("x", "y")
    if layout.space.spherical:
        only_xy = sheet.roles.keys() & {"lon", "lat", "x", "y"} == {"x", "y"}
        axes = axes if only_xy else ("lon", "lat")
    elif "y" not in sheet.roles and not layout.fields[layout.analysed[0]].grid.y.any():
        axes = ("x",)
    for role in axes:
        sheet.require(role)
    return axes


def read_positions(
    sheet: RawColumns, settings: ObservationSet, layout: Layout
) -> tuple[np.ndarray, np.ndarray]:
    axes = axes_of(sheet, layout)
    if not layout.space.spherical:
        x, *rest = (_lengths(sheet, role, layout.space.units) for role in axes)
        return x, rest[0] if rest else np.zeros(len(sheet))
    if rotated := [role for role in axes if _is_rotated(sheet, role)]:
        cause = f"{sheet.source}: {sheet.roles[rotated[0]]} is counted about a rotated pole"
        if not settings.columns.keys() >= set(rotated):
            raise InputError(
                f"{cause}; give true longitudes and latitudes, and name them with `columns.lon` "
                "and `columns.lat`"
            )
        log.warning("%s, but is taken as it stands, so the model's must be counted so too", cause)
    x, y = _degrees(sheet, axes[0], _SIDES), _degrees(sheet, axes[1], _POLES)
    if {"range", "azimuth"} <= set(map(simplify, sheet.columns)):
        places = {place for some in sheet.comm.allgather(_extremes(x, y)) for place in some}
        if len(places) == 1 and sheet.total(len(sheet)) > 1:
            raise InputError(
                f"{sheet.source}: all its rows lie at one place, and have a range and an azimuth "
                "from there; give each gate its own lon, lat and height"
            )
    return x, y


def _is_rotated(sheet: RawColumns, role: str) -> bool:
    """A true longitude may well be described as that of a rotated grid's points."""
    said = sheet.heading(role).lower()
    true = re.search(r"^(longitude|latitude)$|true|geogr|(un|de|no[nt]).?rotated", said, re.M)
    described = re.search(r"^rl(on|at)\b|rotated", said) and not true
    return bool(described or re.search(r"\bgrid_(longitude|latitude)\b", said))


def _lengths(sheet: RawColumns, role: str, wanted: str) -> np.ndarray:
    units = sheet.units_of(role)
    if (factors := conversion(units, wanted)) is None:
        log.warning(
            "%s: %s is in %r, which cannot be converted to the grid's %r, so it is taken as it is",
            *(sheet.source, sheet.roles[role], units, wanted),
        )
    return sheet.numbers(role) * (factors[0] if factors else 1.0)


def _extremes(x: np.ndarray, y: np.ndarray) -> list[tuple[float, float]]:
    return [(x.min(), y.min()), (x.max(), y.max())] if len(x) else []


def _degrees(sheet: RawColumns, role: str, sides: tuple[tuple[str, ...], ...]) -> np.ndarray:
    if role not in sheet.roles:
        return sheet.numbers(role)
    name, units = sheet.roles[role], sheet.units_of(role)
    if _NOT_DEGREES.search(units.lower().replace("_", " ")):
        raise InputError(
            f"{sheet.source}: {name} is in {units!r}, and the model's grid is on the sphere; "
            "give positions in decimal degrees"
        )
    values, signs = _with_letters(sheet, role, sides)
    values = values + np.copysign(_minutes(sheet, role, values), values)
    if is_radians(units):
        values = np.degrees(values)
    described = re.findall(_DESCRIBED, sheet.notes.get(name, "").lower())
    heading = " ".join([name, units, *described])
    words = set(words_of(re.sub(r"(?i)\bdeg(rees?)?|º", " ", heading)))
    if sides is _SIDES and "o" in words and not words & _HEMISPHERES:
        log.warning(
            "%s: the O of %s is taken for east, as in German, but is west in French and Spanish; "
            "write E or W",
            *(sheet.source, f"{name} ({units})" if units else name),
        )
    if _counts_backward(heading, sides):
        signs[signs == 0] = -1
        if (values < 0).any():
            log.warning(
                "%s: %s counts toward the %s, so its negative numbers are taken to lie %s",
                *(sheet.source, name, sides[1][1], sides[0][1]),
            )
    return np.where(signs < 0, -values, values) if signs.any() else values


def _minutes(sheet: RawColumns, role: str, degrees: np.ndarray) -> np.ndarray | float:
    """In degrees, what columns such as lat_min and lat_sec add to whole degrees."""
    stem = rf"{role}[a-z]*_"
    parts = {
        m[1]: n
        for n in sheet.columns
        if (m := re.fullmatch(stem + "(min|sec|max)(ute|ond)?s?", simplify(n)))
    }
    if "min" not in parts or "max" in parts or sheet.anywhere([(degrees % 1 > 0).any()])[0]:
        return 0.0
    sizes = {"min": 60, "sec": 3600}
    return sum(abs(sheet.playing(role, parts[p]).numbers(role)) / sizes[p] for p in parts)


def _counts_backward(heading: str, sides: tuple[tuple[str, ...], ...]) -> bool:
    """As "deg W" and "west positive" say, and "E/W" and "west negative" do not."""
    heading = re.sub(r"(?i)['’]s\b|_est\b|º|\bdeg(rees?)?(?=w\b)", " ", heading)
    words = set(words_of(heading))
    forward, backward = (bool(words & set(side)) for side in sides)
    forward |= bool(re.search(r"(?i)\b(o ?/ ?w|w ?/ ?o)\b", heading))  # Ost, beside West
    minus = words & {"negative", "neg", "minus"} or re.search(r"[-−] ?(=|for|is)|= ?[-−]", heading)
    return backward and not forward and not minus


def _with_letters(
    sheet: RawColumns, role: str, sides: tuple[tuple[str, ...], ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Numbers; and 1 or -1 where a row names its hemisphere, in the cell or in a column beside."""
    sign = {word: 1 - 2 * i for i, side in enumerate(sides) for word in side}
    letters = sides[0][0] + sides[1][0]
    column, signs = sheet.columns[sheet.roles[role]], np.zeros(len(sheet), np.int8)
    if isinstance(column, Labels):
        spelt = rf"(?i)\s*([{letters}]?)\s*(\d+\.?\d*)\s*[°º]?\s*([{letters}]?)\s*"
        found = {text: m for text in column.names if (m := re.fullmatch(spelt, text))}
        found = {text: m for text, m in found.items() if not (m[1] and m[3])}
        signs += column.lookup({t: sign.get((m[1] + m[3]).lower(), 0) for t, m in found.items()}, 0)
        bare = column.rename(found[text][2] if text in found else text for text in column.names)
        sheet = sheet.with_column(sheet.roles[role], bare)
    values = sheet.numbers(role)
    pair = "e[_/]?[wo]|o[_/]?w" if sides is _SIDES else "n[_/]?s"
    beside = rf"{pair}|{role}\w*?_?(hem\w*|dir\w*|ref|{pair})|hem(i|isphere)?(_\w+)?"
    for name, labels in sheet.columns.items():
        if re.fullmatch(beside, simplify(name)) and isinstance(labels, Labels):
            words = [text for text in labels.in_use().names if to_number(text) is None]
            if unclear := [text for text in words if text.strip().lower() not in _HEMISPHERES]:
                log.warning(
                    "%s: %r in %s is no clear hemisphere, so it turns no sign; write %s or %s",
                    *(sheet.source, unclear[0][:20], name, *letters.upper()),
                )
            own = labels.lookup({text: sign.get(text.strip().lower(), 0) for text in words}, 0)
            signs = np.where(own != 0, own, signs)
    return np.where(signs < 0, np.abs(values), values), signs
