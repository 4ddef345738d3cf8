"""A small model to read observations for."""

import netCDF4
import numpy as np

from letkf_mpi.cf.time import GREGORIAN
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.read import ObservationFiles
from letkf_mpi.observations.schema.times import TimeContext
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.settings import Files

GRID = Rectilinear(np.arange(-10.0, 11, 2), np.arange(30.0, 51, 2), Space(spherical=True))
PRESSURE = Vertical("level", "hPa", np.array([1000.0, 850, 700, 500, 200]), 100.0, down=True)
DEPTH = Vertical("depth", "m", np.array([0.0, 10, 50, 200, 2500]), down=True)


def field(name, vertical=None, units="", standard_name="", grid=GRID):
    return Field(name, grid, vertical, 5 if vertical else 1, np.dtype(float), units, standard_name)


def layout_of(*fields, calendar=GREGORIAN):
    return Layout({f.name: f for f in fields}, tuple(f.name for f in fields), calendar)


AIR = layout_of(
    field("t", PRESSURE, "K", "air_temperature"),
    field("u", PRESSURE, "m s-1"),
    field("v", PRESSURE, "m s-1"),
    field("ps", None, "hPa", "surface_air_pressure"),
)
SEA = layout_of(field("temp", DEPTH, "K", "sea_water_temperature"), field("salt", DEPTH, "1e-3"))


def read(path, layout=AIR, members=(), size=3, time=None, **settings):
    sets = [ObservationSet(Files((path.name,), path.parent), **settings)]
    return ObservationFiles(sets, TimeContext(time, layout.calendar), members, size).to_table(
        layout
    )


def from_frame(columns, layout=AIR, settings=None):
    return ObservationFiles([settings or ObservationSet(Files(()))], frames={0: columns}).to_table(
        layout
    )


def table_of(layout=AIR, settings=None, **columns):
    settings = ObservationSet(Files(()), **settings or {})
    defaults = {"variable": "t", "lon": 1.0, "lat": 41.0, "error": 1.0}
    count = max(np.size(column) for column in columns.values())
    return from_frame(defaults | {"value": np.ones(count)} | columns, layout, settings)


def write_netcdf(path, dimensions, variables, **attributes):
    """Each variable is (dimensions, values) or (dimensions, values, attributes)."""
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(attributes)
        for name, size in dimensions.items():
            file.createDimension(name, size)
        for name, (names, values, *more) in variables.items():
            values = np.ma.asarray(values)
            text = values.dtype.kind == "U"
            variable = file.createVariable(name, str if text else values.dtype, names.split())
            variable.setncatts(more[0] if more else {})
            variable[...] = values.data.astype(object) if text else values
    return path
