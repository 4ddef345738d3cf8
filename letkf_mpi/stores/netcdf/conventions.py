"""What files leave unsaid, and many models have in common: the usual names and units."""

import re

from letkf_mpi.grid.vertical import metres
from letkf_mpi.stores.netcdf.files import FileVariable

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

PASCALS = {
    "pa": 1.0, "pascal": 1.0, "pascals": 1.0, "kpa": 1e3, "bar": 1e5,
    "hpa": 100.0, "hectopascal": 100.0, "hectopascals": 100.0,
    "mb": 100.0, "mbar": 100.0, "millibar": 100.0, "millibars": 100.0,
    "n m-2": 1.0, "n/m2": 1.0, "n/m^2": 1.0, "kilopascal": 1e3, "cbar": 1e3, "atm": 101325.0,
}  # fmt: skip

# By role: standard names, units, and names.
_ROLES = {
    "lon": (
        "longitude",
        r"degrees?[_ ]?e(ast)?",
        r"(nav_|geo|grid_|[cevtux])?lon(g|gitude)?s?(_\w{1,3}|cell|edge|vertex)?",
    ),
    "lat": (
        "latitude",
        r"degrees?[_ ]?n(orth)?",
        r"(nav_|geo|grid_|[cevtux])?lat(itude)?s?(_\w{1,3}|cell|edge|vertex)?",
    ),
    "x": ("projection_x_coordinate", None, r"x(_\w{1,4}|[cghqtuv]|cell)?"),
    "y": ("projection_y_coordinate", None, r"y(_\w{1,4}|[cghqtuv]|cell)?"),
}
LEVEL_NAMES = re.compile(r"z|(p|nav_)?lev(el)?s?|depth\w?|height|altitude|pres(sure)?", re.I)
LEVEL_DIMENSIONS = re.compile(
    r"(.*/)?(n?[zk]\w?|z_\w+|zaxis\w*|s_(rho|w)|sig\w*|bottom_top\w*|interface"
    r"|(?!.*time)\w*(lev|lay|depth|height|vert|vgrid)\w*)",
    re.IGNORECASE,
)
"""Of several dimensions with no coordinates, the one that has such a name is the levels."""


def role(variable: FileVariable) -> str:
    """ "lon", "lat", "rlon", "rlat", "x" or "y" for a horizontal coordinate; else ""."""
    standard_name, units = variable.text("standard_name"), variable.text("units")
    if not variable.numeric:
        return ""
    if standard_name in ("grid_longitude", "grid_latitude"):
        return "r" + standard_name[5:8]
    for name, (standard, unit, _) in _ROLES.items():
        if standard_name == standard or (unit and re.fullmatch(unit, units, re.IGNORECASE)):
            return name
    for name, (_, _, names) in _ROLES.items():
        angular = name in ("lon", "lat")
        if re.fullmatch(names, variable.short, re.IGNORECASE) and not (angular and metres(units)):
            return name
    axis = (variable.text("axis") or variable.text("cartesian_axis")).lower()
    return axis if axis in ("x", "y") else ""


def in_radians(variable: FileVariable) -> bool:
    units = variable.text("units").lower()
    return units.startswith("rad") or (
        not units and variable.short[3:] in ("Cell", "Edge", "Vertex")
    )


def is_vertical(variable: FileVariable) -> bool:
    return variable.numeric and bool(
        variable.text("positive")
        or variable.text("axis").upper() == "Z"
        or variable.text("standard_name") in ("air_pressure", "depth", "height", "altitude")
        or (len(variable.dims) == 1 and variable.text("units").lower() in PASCALS)
        or LEVEL_NAMES.fullmatch(variable.short)
    )


def standard_name(variable: FileVariable) -> str:
    """It also says whether a vector's component is along the grid: x_wind, not eastward_wind."""
    name = variable.text("standard_name")
    if variable.text("GRIB_uvRelativeToGrid") == "1":
        name = {"eastward_wind": "x_wind", "northward_wind": "y_wind"}.get(name, name)
    return "" if name == "unknown" else name


def long_name(variable: FileVariable) -> str:
    return variable.text("long_name") or variable.text("description")
