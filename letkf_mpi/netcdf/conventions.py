"""What files leave unsaid: common names, and the habits of particular models."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field

from letkf_mpi.netcdf.files import Variable


@dataclass(frozen=True)
class Convention:
    """A model's habits. They apply to a variable that has one of the dimensions in `marks`."""

    model: str = ""
    marks: tuple[str, ...] = ()
    centres: tuple[str, ...] = ()
    """The longitude and latitude from which staggered positions follow, if the file has none."""
    between: tuple[str, ...] = ()
    """Dimensions whose points lie half a step from the centres."""
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """By dimension, the vertical coordinates to try."""
    masks: dict[str, str] = field(default_factory=dict)
    """By dimension, the land mask."""
    standard_names: dict[str, str] = field(default_factory=dict)
    counted: dict[str, tuple[str, float]] = field(default_factory=dict)
    """For a run with no positions: by dimension, its axis and its first point, in grid steps."""


CONVENTIONS = (
    Convention(
        "WRF",
        marks=("west_east", "west_east_stag"),
        centres=("XLONG", "XLAT"),
        between=("west_east_stag", "south_north_stag"),
        levels={
            "bottom_top": ("P + PB",),
            "bottom_top_stag": ("P + PB",),
            "soil_layers_stag": ("ZS",),
        },
        standard_names={
            "U": "x_wind",
            "V": "y_wind",
            "U10": "x_wind",
            "V10": "y_wind",
            "W": "upward_air_velocity",
            "T2": "air_temperature",
            "PSFC": "surface_air_pressure",
            "QVAPOR": "humidity_mixing_ratio",
        },
        counted={
            "west_east": ("x", 0.5),
            "west_east_stag": ("x", 0.0),
            "south_north": ("y", 0.5),
            "south_north_stag": ("y", 0.0),
        },
    ),
    Convention(
        "ROMS",
        marks=("xi_rho", "xi_u", "xi_v", "xi_psi"),
        centres=("lon_rho", "lat_rho"),
        between=("xi_u", "eta_v", "xi_psi", "eta_psi"),
        # The order matters to CROCO, whose v is on (eta_v, xi_rho).
        masks={"xi_psi": "mask_psi", "xi_u": "mask_u", "eta_v": "mask_v", "xi_rho": "mask_rho"},
        standard_names={
            "temp": "sea_water_potential_temperature",
            "salt": "sea_water_salinity",
            "u": "sea_water_x_velocity",
            "v": "sea_water_y_velocity",
        },
    ),
    Convention(
        "NEMO",
        marks=("deptht", "depthu", "depthv"),
        masks={"deptht": "tmask", "depthu": "umask", "depthv": "vmask"},
    ),
    Convention("POP", marks=("z_t",), masks={"z_t": "KMT"}),
    Convention(
        "FESOM",
        marks=("nod2", "elem"),
        masks={"nod2": "nlevels_nod2D", "elem": "nlevels"},
        standard_names={
            "temp": "sea_water_potential_temperature",
            "salt": "sea_water_salinity",
        },
    ),
    Convention("ICON", marks=("ncells",), masks={"ncells": "wet_c"}),
    Convention(
        "MPAS",
        marks=("nCells",),
        levels={"nVertLevels": ("pressure", "pressure_p + pressure_base", "zMid", "zgrid")},
        masks={"nCells": "maxLevelCell"},
    ),
)

LEVEL_COUNTS = {
    "KMT": 0, "KMU": 0, "mbathy": 0, "bottom_level": 0, "maxLevelCell": 0,
    "nlevels": 1, "nlevels_nod2D": 1,
}  # fmt: skip
"""Masks that count the wet levels of each column, and by how many they overcount."""

MEMBER_DIMENSIONS = re.compile(
    r"(n_?)?(ens|ensemble|mem|member|realization|realisation)s?|ens(emble)?_?member|number|member_id",
    re.IGNORECASE,
)
TIME_NAMES = re.compile(r"t|(\w+_)?time(s|\d|_\w+)?", re.IGNORECASE)
TEXT_TIMES = ("Times", "xtime")

PASCALS = {
    "pa": 1.0, "pascal": 1.0, "pascals": 1.0, "kpa": 1e3, "bar": 1e5,
    "hpa": 100.0, "hectopascal": 100.0, "hectopascals": 100.0,
    "mb": 100.0, "mbar": 100.0, "millibar": 100.0, "millibars": 100.0,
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
_LEVEL_NAMES = re.compile(r"z|(p|nav_)?lev(el)?s?|depth\w?|height|altitude|pres(sure)?", re.I)


def convention(dims: Collection[str]) -> Convention:
    return next((c for c in CONVENTIONS if set(c.marks) & set(dims)), Convention())


def role(variable: Variable) -> str:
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
        if re.fullmatch(names, variable.name, re.IGNORECASE):
            return name
    axis = (variable.text("axis") or variable.text("cartesian_axis")).lower()
    return axis if axis in ("x", "y") else ""


def in_radians(variable: Variable) -> bool:
    units = variable.text("units").lower()
    return units.startswith("rad") or (
        not units and variable.name[3:] in ("Cell", "Edge", "Vertex")
    )


def is_vertical(variable: Variable) -> bool:
    return variable.numeric and bool(
        variable.text("positive")
        or variable.text("axis").upper() == "Z"
        or variable.text("standard_name") in ("air_pressure", "depth", "height", "altitude")
        or (len(variable.dims) == 1 and variable.text("units").lower() in PASCALS)
        or _LEVEL_NAMES.fullmatch(variable.name)
    )


def standard_name(variable: Variable) -> str:
    """It also says whether a vector's component is along the grid: x_wind, not eastward_wind."""
    name = variable.text("standard_name")
    if variable.text("GRIB_uvRelativeToGrid") == "1":
        name = {"eastward_wind": "x_wind", "northward_wind": "y_wind"}.get(name, name)
    if name in ("", "unknown"):
        return convention(variable.dims).standard_names.get(variable.name, "")
    return name
