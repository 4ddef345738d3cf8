"""Positions, in degrees east and north or in the grid's units, whatever the file counts in."""

import re

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.names import simplify, words_of
from letkf_mpi.cf.units import conversion, is_radians
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers.columns import to_number
from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.schema.infer import Schema
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.table import Labels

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


def axes_of(raw: RawColumns, layout: Layout) -> tuple[str, ...]:
    """The roles that give the position."""
    axes: tuple[str, ...] = ("x", "y")
    if layout.space.spherical:
        only_xy = raw.roles.keys() & {"lon", "lat", "x", "y"} == {"x", "y"}
        axes = axes if only_xy else ("lon", "lat")
    elif "y" not in raw.roles and not layout.fields[layout.analysed[0]].grid.y.any():
        axes = ("x",)
    for role in axes:
        raw.require(role)
    return axes


def read_positions(
    raw: RawColumns, schema: Schema, settings: ObservationSet, layout: Layout
) -> tuple[np.ndarray, np.ndarray]:
    axes = axes_of(raw, layout)
    if not layout.space.spherical:
        x, *rest = (_lengths(raw, role, layout.space.units) for role in axes)
        return x, rest[0] if rest else np.zeros(len(raw))
    if rotated := [role for role in axes if _is_rotated(raw, role)]:
        cause = f"{raw.source}: {raw.roles[rotated[0]]} is counted about a rotated pole"
        if not settings.columns.keys() >= set(rotated):
            raise InputError(
                f"{cause}; give true longitudes and latitudes, and name them with `columns.lon` "
                "and `columns.lat`"
            )
        notices.warn(
            "rotated_positions",
            "{source}: {column} is counted about a rotated pole, but is taken as it stands, so the "
            "model's must be counted so too",
            source=raw.source,
            column=raw.roles[rotated[0]],
        )
    x, y = (_degrees(raw, schema, *pair) for pair in zip(axes, (_SIDES, _POLES)))
    if schema.beams_from_one_place:
        raise InputError(
            f"{raw.source}: all its rows lie at one place, and have a range and an azimuth "
            "from there; give each gate its own lon, lat and height"
        )
    return x, y


def _is_rotated(raw: RawColumns, role: str) -> bool:
    """A true longitude may well be described as that of a rotated grid's points."""
    said = raw.heading(role).lower()
    true = re.search(r"^(longitude|latitude)$|true|geogr|(un|de|no[nt]).?rotated", said, re.M)
    described = re.search(r"^rl(on|at)\b|rotated", said) and not true
    return bool(described or re.search(r"\bgrid_(longitude|latitude)\b", said))


def _lengths(raw: RawColumns, role: str, wanted: str) -> np.ndarray:
    units = raw.units_of(role)
    if (factors := conversion(units, wanted)) is None:
        notices.warn(
            "position_units_not_converted",
            "{source}: {column} is in {units!r}, which cannot be converted to the grid's "
            "{grid_units!r}, so it is taken as it is",
            source=raw.source,
            column=raw.roles[role],
            units=units,
            grid_units=wanted,
        )
    return raw.numbers(role) * (factors[0] if factors else 1.0)


def _degrees(
    raw: RawColumns, schema: Schema, role: str, sides: tuple[tuple[str, ...], ...]
) -> np.ndarray:
    if role not in raw.roles:
        return raw.numbers(role)
    name, units = raw.roles[role], raw.units_of(role)
    if _NOT_DEGREES.search(units.lower().replace("_", " ")):
        raise InputError(
            f"{raw.source}: {name} is in {units!r}, and the model's grid is on the sphere; "
            "give positions in decimal degrees"
        )
    values, signs = _with_letters(raw, role, sides)
    parts = schema.arc_parts[role].items()
    fraction = sum(abs(raw.with_role(role, part).numbers(role)) / size for part, size in parts)
    values = values + np.copysign(fraction, values)
    if is_radians(units):
        values = np.degrees(values)
    described = re.findall(_DESCRIBED, raw.notes.get(name, "").lower())
    heading = " ".join([name, units, *described])
    words = set(words_of(re.sub(r"(?i)\bdeg(rees?)?|º", " ", heading)))
    if sides is _SIDES and "o" in words and not words & _HEMISPHERES:
        notices.warn(
            "hemisphere_o_taken_for_east",
            "{source}: the O of {column} is taken for east, as in German, but is west in French "
            "and Spanish; write E or W",
            source=raw.source,
            column=f"{name} ({units})" if units else name,
        )
    if _counts_backward(heading, sides):
        signs[signs == 0] = -1
        if (values < 0).any():
            notices.warn(
                "position_counts_backward",
                "{source}: {column} counts toward the {toward}, so its negative numbers are taken "
                "to lie {opposite}",
                source=raw.source,
                column=name,
                toward=sides[1][1],
                opposite=sides[0][1],
            )
    return np.where(signs < 0, -values, values) if signs.any() else values


def _counts_backward(heading: str, sides: tuple[tuple[str, ...], ...]) -> bool:
    """As "deg W" and "west positive" say, and "E/W" and "west negative" do not."""
    heading = re.sub(r"(?i)['’]s\b|_est\b|º|\bdeg(rees?)?(?=w\b)", " ", heading)
    words = set(words_of(heading))
    forward, backward = (bool(words & set(side)) for side in sides)
    forward |= bool(re.search(r"(?i)\b(o ?/ ?w|w ?/ ?o)\b", heading))  # Ost, beside West
    minus = words & {"negative", "neg", "minus"} or re.search(r"[-−] ?(=|for|is)|= ?[-−]", heading)
    return backward and not forward and not minus


def _with_letters(
    raw: RawColumns, role: str, sides: tuple[tuple[str, ...], ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Numbers; and 1 or -1 where a row names its hemisphere, in the cell or in a column beside."""
    sign = {word: 1 - 2 * i for i, side in enumerate(sides) for word in side}
    letters = sides[0][0] + sides[1][0]
    column, signs = raw.columns[raw.roles[role]], np.zeros(len(raw), np.int8)
    if isinstance(column, Labels):
        spelt = rf"(?i)\s*([{letters}]?)\s*(\d+\.?\d*)\s*[°º]?\s*([{letters}]?)\s*"
        found = {text: m for text in column.names if (m := re.fullmatch(spelt, text))}
        found = {text: m for text, m in found.items() if not (m[1] and m[3])}
        signs += column.lookup({t: sign.get((m[1] + m[3]).lower(), 0) for t, m in found.items()}, 0)
        bare = column.rename(found[text][2] if text in found else text for text in column.names)
        raw = raw.with_column(raw.roles[role], bare)
    values = raw.numbers(role)
    pair = "e[_/]?[wo]|o[_/]?w" if sides is _SIDES else "n[_/]?s"
    beside = rf"{pair}|{role}\w*?_?(hem\w*|dir\w*|ref|{pair})|hem(i|isphere)?(_\w+)?"
    for name, labels in raw.columns.items():
        if re.fullmatch(beside, simplify(name)) and isinstance(labels, Labels):
            words = [text for text in labels.in_use().names if to_number(text) is None]
            if unclear := [text for text in words if text.strip().lower() not in _HEMISPHERES]:
                notices.warn(
                    "hemisphere_unclear",
                    "{source}: {cell!r} in {column} is no clear hemisphere, so it turns no sign; "
                    "write {letters[0]} or {letters[1]}",
                    source=raw.source,
                    cell=unclear[0][:20],
                    column=name,
                    letters=letters.upper(),
                )
            own = labels.lookup({text: sign.get(text.strip().lower(), 0) for text in words}, 0)
            signs = np.where(own != 0, own, signs)
    return np.where(signs < 0, np.abs(values), values), signs
