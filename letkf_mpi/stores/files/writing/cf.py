"""Attributes as the CF conventions want them, for the files that we write."""

import netCDF4

from letkf_mpi.cf.units import metres, udunits
from letkf_mpi.grid.vertical import Vertical

GEOGRAPHIC = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)


def globals_of(title: str) -> dict[str, str]:
    return {"Conventions": "CF-1.8", "title": title, "history": "Written by letkf-mpi"}


def describe(variable: netCDF4.Variable, **attributes: object) -> None:
    """Set those that are not blank."""
    attributes["units"] = udunits(str(attributes.get("units", "")))
    variable.setncatts({name: value for name, value in attributes.items() if value})


def planar(axis: str, units: str, is_axis: bool) -> dict[str, str]:
    """For x or y. To CF, any other X axis than a projection's is a longitude."""
    projected = bool(metres(units))
    return {
        "long_name": axis,
        "standard_name": f"projection_{axis}_coordinate" * projected,
        "units": units,
        "axis" if projected else "cartesian_axis": axis.upper() * is_axis,
    }


def of_levels(vertical: Vertical) -> dict[str, str]:
    named = vertical.name in (("depth",) if vertical.down else ("height", "altitude"))
    standard_name = vertical.name if named and metres(vertical.units) else ""
    return {
        "long_name": vertical.name,
        "standard_name": "air_pressure" if vertical.pascals else standard_name,
        "units": vertical.units or "1",
        "positive": "down" if vertical.down else "up",
    }
