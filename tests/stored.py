"""One small ensemble, stored in many ways."""

import msgspec
import netCDF4
import numpy as np

from letkf_mpi.cf.time import Date
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.extensions.chain import analyze
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.observations.slices import cut
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.settings import Files
from letkf_mpi.stores.files.members import open_ensemble
from scenes import LOCAL, PRESSURES, observations

MEMBERS, SHAPE = 4, (4, 19, 36)
STORAGES = {
    "plain": {},
    "classic": {},
    "fixed": {"contiguous": True},
    "fixed classic": {"contiguous": True},
    "deflated": {"zlib": True, "chunksizes": (1, *SHAPE)},
    "by level": {"zlib": True, "complevel": 6, "shuffle": False, "chunksizes": (1, 1, 19, 36)},
    "ragged chunks": {"zlib": True, "chunksizes": (2, 3, 8, 20)},
    "big-endian": {"zlib": True, "endian": "big", "chunksizes": (1, 2, 10, 36)},
    "checksummed": {"zlib": True, "fletcher32": True, "chunksizes": (1, 2, 10, 36)},
    "one file": {"zlib": True, "chunksizes": (1, 2, 10, 36)},
}


def write_members(folder, storage):
    """t on levels and s without, at two times, with land; and things that must be carried over."""
    fields = np.random.default_rng(0).normal(10, 0.5, (MEMBERS, 2, *SHAPE)).astype("f4")
    fields[..., 5:7, 3:6] = -99
    for n, values in enumerate([fields] if storage == "one file" else fields):
        kind = "NETCDF3_64BIT_OFFSET" if "classic" in storage else "NETCDF4"
        with netCDF4.Dataset(folder / f"mem{n}.nc", "w", format=kind) as file:
            _fill(file, values, STORAGES[storage])
    time = Date.parse("2000-01-02")
    return EnsembleFiles(Files(("mem*.nc",), folder), ("t", "s"), time=time)


def _fill(file, values, options):
    file.setncatts({"title": "é", "empty": "", "numbers": [1.0, 2.0]})
    members = (file.createDimension("member", MEMBERS).name,) if values.ndim == 5 else ()
    for name, axis, units in (
        ("time", [0, 1], "days since 2000-01-01"),
        ("level", PRESSURES, "hPa"),
        ("lat", np.linspace(-90, 90, 19), "degrees_north"),
        ("lon", np.arange(36) * 10, "degrees_east"),
    ):
        file.createDimension(
            name, None if name == "time" and not (members or "contiguous" in options) else len(axis)
        )
        file.createVariable(name, "f8", name).units = units
        file[name][:] = axis
    dims = (*members, "time", "level", "lat", "lon")
    for name, own in ("t", values), ("s", values[..., 0, :, :] + 0), ("other", values):
        settings, flat = dict(options), own.ndim < values.ndim
        if chunk := settings.get("chunksizes"):
            settings["chunksizes"] = (3,) * len(members) + (
                chunk[:1] + chunk[2:] if flat else chunk
            )
        dtype, on = (
            ">f4" if "endian" in options else "f4",
            [d for d in dims if d != "level" or not flat],
        )
        file.createVariable(name, dtype, on, fill_value=-99, **settings)[:] = own
    file.createVariable("count", "i4")[...] = 7
    if file.data_model == "NETCDF4":
        file.createDimension("bare", 2)
        group = file.createGroup("notes")
        group.createVariable("words", str, "bare")[:] = np.array(["a", "bc"], object)
        group.setncattr_string("strings", ["x", "y"])


def analyse(settings, comm=None):
    comm, background = comm or Communicator(), open_ensemble(settings)
    table = cut(comm, observations(variable="t"))
    writer = background.writer(settings.files.folder / f"on{comm.size}")
    filter = msgspec.convert({"localization": LOCAL}, FilterSettings)
    return analyze(comm, background, table, writer, filter).analysis


def fields_of(files):
    with files:
        return np.array(
            [np.vstack([files.read(m, "t"), files.read(m, "s")]) for m in range(files.size)]
        )
