"""How coordinates and dimensions are recognised, in members and in tables of observations."""

import re
from collections.abc import Iterable

from letkf_mpi.cf.units import compass, metres

STANDARD_NAMES = {
    "longitude": "lon",
    "latitude": "lat",
    "grid_longitude": "rlon",
    "grid_latitude": "rlat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
}
"""The horizontal coordinates, by CF standard name."""


def _angle_names(short: str, long: str, sides: str) -> tuple[str, ...]:
    return (
        short,
        *long.split("|"),
        rf"(obs_|station_)?({short}|{long})(_(deg|degrees|dd))?(_°?({sides}))?",
        rf"(site|instrument)_{long.split('|')[0]}|{long.split('|')[0]}_(site|instrument)",
        rf"(nav_|geo|grid_|[cevtux])?({short}|{long})s?"
        r"(_(?!qc|err|min|max|sec|std)\w{1,3}|cell|edge|vertex)?",
    )


NAMES = {
    "lon": _angle_names("lon", "longitude|long|lng", "[ew]|east|west"),
    "lat": _angle_names("lat", "latitude", "[ns]|north|south"),
    "x": ("x", r"x(_\w{1,4}|[cghqtuv]|cell)"),
    "y": ("y", r"y(_\w{1,4}|[cghqtuv]|cell)"),
}
"""Patterns for their names, once simplified, with the likeliest first."""

X_DIMENSIONS = re.compile(r"n?[ix]|nlon|(x|west_east|r?lon).*", re.IGNORECASE)
LEVEL_NAMES = re.compile(r"z|(p|nav_)?lev(el)?s?|depth\w?|height|altitude|pres(sure)?", re.I)
LEVEL_DIMENSIONS = re.compile(
    r"(.*/)?(n?[zk]\w?|z_\w+|zaxis\w*|s_(rho|w)|sig\w*|bottom_top\w*|interface"
    r"|(?!.*time)\w*(lev|lay|depth|height|vert|vgrid)\w*)",
    re.IGNORECASE,
)
"""Of several dimensions with no coordinates, the one that has such a name is the levels."""

LEVEL_COUNTS = {
    "KMT": 0, "KMU": 0, "mbathy": 0, "bottom_level": 0, "maxLevelCell": 0,
    "nlevels": 1, "nlevels_nod2D": 1,
}  # fmt: skip
"""Masks that count the wet levels of each column, and by how many they overcount."""

MEMBER_DIMENSIONS = re.compile(
    r"(.*/)?((n_?)?(ens|ensemble|mem|member|realization|realisation)s?|ens(emble)?_?member|number"
    r"|member_id)",
    re.IGNORECASE,
)
TIME_NAMES = re.compile(r"(.*/)?(t|(\w+_)?time(s|\d|_\w+)?)", re.IGNORECASE)
RECORD_NAMES = re.compile(r"(.*/)?(n_?t(imes?)?|n?_?rec(ord)?s?)", re.IGNORECASE)
"""Dimensions that are of time if a time lies along them."""
_LEADS = r"steps?|lead\w*|forecast_period"
LEAD_NAMES = re.compile(rf"(.*/)?({_LEADS})", re.IGNORECASE)
COPY_NAMES = re.compile(
    r"(.*/)?(two|three|n?_?(cat(egor(y|ies))?|tracers?|species|freq(uency)?|dir(ection)?)"
    rf"|{_LEADS}|n?time_?(levels?|steps))",
    re.IGNORECASE,
)
"""Dimensions that are neither levels nor the time of the state."""
TEXT_TIMES = ("Times", "xtime")


def simplify(name: str) -> str:
    """In lower case, with one underscore for any spaces and dashes."""
    return re.sub(r"[\s_-]+", "_", name.strip().lower())


def words_of(text: str) -> list[str]:
    """In lower case: "timeObs (UTC)" has time, obs and utc."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())


def named_like(coordinate: str, names: Iterable[str]) -> list[str]:
    """Those of `names` that are usual for "lon", "lat", "x" or "y", with the likeliest first."""
    names = list(names)
    found = (n for usual in NAMES[coordinate] for n in names if re.fullmatch(usual, simplify(n)))
    return list(dict.fromkeys(found))


def stated_coordinate(standard_name: str, units: str) -> str:
    """The horizontal coordinate that these attributes declare; blank if none."""
    by_units = {"e": "lon", "w": "lon", "n": "lat", "s": "lat"}.get(compass(units), "")
    by_name = STANDARD_NAMES.get(standard_name, "")
    return (by_units or by_name) if by_name in ("", "x", "y") else by_name


def horizontal_coordinate(name: str, standard_name: str, units: str, axis: str) -> str:
    """ "lon", "lat", "rlon", "rlat", "x" or "y", by attributes or else by name; or blank."""
    if stated := stated_coordinate(standard_name, units):
        return stated
    for coordinate in ("x", "y") if metres(units) else NAMES:
        if named_like(coordinate, [name]):
            return coordinate
    return axis.lower() if axis.lower() in ("x", "y") else ""
