"""What a member's variable is, by its attributes and the tables of `letkf_mpi.cf`."""

from letkf_mpi.cf.names import LEVEL_NAMES, horizontal_coordinate
from letkf_mpi.cf.units import is_radians, pascals
from letkf_mpi.stores.files.variables import FileVariable


def role(variable: FileVariable) -> str:
    """ "lon", "lat", "rlon", "rlat", "x" or "y" for a horizontal coordinate; else ""."""
    if not variable.numeric:
        return ""
    axis = variable.text("axis") or variable.text("cartesian_axis")
    return horizontal_coordinate(
        variable.short, variable.text("standard_name"), variable.text("units"), axis
    )


def in_radians(variable: FileVariable) -> bool:
    """MPAS's positions are, though they may not say so."""
    units = variable.text("units")
    return is_radians(units) if units else variable.short[3:] in ("Cell", "Edge", "Vertex")


def is_vertical(variable: FileVariable) -> bool:
    return variable.numeric and bool(
        variable.text("positive")
        or variable.text("axis").upper() == "Z"
        or variable.text("standard_name") in ("air_pressure", "depth", "height", "altitude")
        or (len(variable.dims) == 1 and pascals(variable.text("units")))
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
