"""Small files, written as (dimensions, values, attributes) by variable."""

import netCDF4
import numpy as np

from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.settings import Files
from letkf_mpi.stores.files.members import open_ensemble

LON, LAT = np.arange(0, 40, 10.0), np.array([40.0, 50, 60])
AXES = {
    "lon": ("lon", LON, {"units": "degrees_east"}),
    "lat": ("lat", LAT, {"units": "degrees_north"}),
}
LEVELS = {"lev": ("lev", [850.0, 500], {"units": "hPa"})}


def write(path, variables, kind="NETCDF4", unlimited="time", **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.title = "a sample"
        for name, (dims, values, *rest) in variables.items():
            dims, values, attributes = dims.split(), np.asarray(values), dict(*rest)
            for dim, size in zip(dims, values.shape):
                if dim not in file.dimensions:
                    file.createDimension(dim, None if dim == unlimited else size)
            fill = attributes.pop("_FillValue", None)
            variable = file.createVariable(name, values.dtype, dims, fill_value=fill, **options)
            variable.set_auto_maskandscale(False)
            variable.setncatts(attributes)
            variable[...] = values
    return path


def noise(seed, *shape):
    return np.random.default_rng(seed).normal(280, 5, shape).astype("f4")


def members(folder, count=3, kind="NETCDF4", **others):
    for k in range(count):
        t = {"t": ("lev lat lon", noise(k, 2, 3, 4), {"units": "K"})}
        write(folder / f"m{k}.nc", AXES | LEVELS | t | others, kind)


def opened(folder, variables="t", files="m*.nc", also=(), single=False, grid=None, **settings):
    files, grid = Files(tuple(files.split()), folder), grid and Files((grid,), folder)
    settings = EnsembleFiles(files, tuple(variables.split()), grid=grid, **settings)
    return open_ensemble(settings, also, single=single)


def state(folder, variables, names="t", **settings):
    """One file of these variables, opened."""
    write(folder / "m.nc", variables)
    return opened(folder, names, single=True, **settings)


def raw(path, name):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return file[name][...]


def header(path):
    """All that a file says but its values."""

    def attributes(thing):
        return {name: repr(thing.getncattr(name)) for name in thing.ncattrs()}

    with netCDF4.Dataset(path) as file:
        variables = {
            name: (v.dtype, v.dimensions, v.shape, attributes(v), v.filters(), v.chunking())
            for name, v in file.variables.items()
        }
        return file.data_model, attributes(file), variables
