"""Making a file of one time and one member out of a file of many."""

from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from letkf_mpi.netcdf.clock import SAME_TIME, Clock, clocks
from letkf_mpi.netcdf.files import File, writing
from letkf_mpi.netcdf.zarr_store import Group
from letkf_mpi.times import EPOCH


def extract(file: File, path: Path, without: str | None) -> None:
    """Copy the slice that a file is turned to, leaving out the dimension `without`."""
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(file.dataset, Group):
            file.dataset.extract(path, file.fixed, without)
            return
        with netCDF4.Dataset(path, "w", format=file.dataset.data_model) as target:
            _copy_group(file.dataset, target, file.fixed, without)


def _copy_group(source: Any, target: Any, fixed: dict[str, int], without: str | None) -> None:
    target.setncatts({name: source.getncattr(name) for name in source.ncattrs()})
    for name, dim in source.dimensions.items():
        if name != without:
            target.createDimension(
                name, None if dim.isunlimited() else 1 if name in fixed else len(dim)
            )
    # All are defined before any is written, or NetCDF-3 would move the data each time.
    copies = [
        (variable, _define(variable, target, without)) for variable in source.variables.values()
    ]
    for variable, copy in copies:
        index = tuple(fixed.get(dim, slice(None)) for dim in variable.dimensions)
        if variable.size:
            copy[tuple(0 if dim in fixed else slice(None) for dim in copy.dimensions) or ...] = (
                variable[index]
            )
    for name, group in source.groups.items():
        _copy_group(group, target.createGroup(name), fixed, without)


def _define(variable: Any, target: Any, without: str | None) -> Any:
    attributes = {name: variable.getncattr(name) for name in variable.ncattrs()}
    fill = attributes.pop("_FillValue", None)
    if fill is not None and np.asarray(fill).dtype.kind == "f" and variable.dtype.kind != "f":
        fill = None  # left over from before it was packed, and the library would refuse it
    dims = [dim for dim in variable.dimensions if dim != without]
    filters = variable.filters() or {}
    compression = {key: filters[key] for key in ("zlib", "complevel", "shuffle") if key in filters}
    copy = target.createVariable(
        variable.name, variable.dtype, dims, fill_value=fill, **compression
    )
    copy.set_auto_maskandscale(False)
    copy.set_auto_chartostring(False)
    copy.setncatts(attributes)
    return copy


def set_time(file: File, before: float | None, time: float, calendar: str) -> None:
    """Set every clock that told the time `before`; or add one, if there was none and it can be."""
    if before is not None:
        for clock in clocks(file):
            if _tells(clock, before):
                clock.set(time)
        return
    if not isinstance(file.dataset, netCDF4.Dataset):  # plain HDF5
        return
    with writing(file.path):
        name = "valid_time" if "time" in {*file.variables, *file.sizes} else "time"
        added = file.dataset.createVariable(name, "f8")
        added.setncatts({"standard_name": "time", "units": EPOCH, "calendar": calendar})
        added[...] = time


def _tells(clock: Clock, time: float) -> bool:
    try:
        return not clock.dims and bool(abs(clock.seconds() - time) < SAME_TIME)
    except ValueError:
        return False
