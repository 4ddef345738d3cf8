"""Making a file of one time and one member out of a file of many."""

from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from letkf_mpi.cf.time import EPOCH
from letkf_mpi.stores.netcdf.clock import SAME_TIME, TimeVariable, clocks
from letkf_mpi.stores.netcdf.files import File, writing
from letkf_mpi.stores.netcdf.zarr_store import Group


def extract(file: File, path: Path, without: str | None) -> None:
    """Copy the slice that a file is turned to, leaving out the dimension `without`."""
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(file.dataset, Group):
            file.dataset.extract(path, file.fixed, without)
            return
        with netCDF4.Dataset(path, "w", format=file.dataset.data_model) as target:
            _copy_group(file, file.dataset, target, without, {})


def _copy_group(file: File, source: Any, target: Any, without: str | None, types: dict) -> None:
    """`types` are the target's own, by name, in the groups that hold this one."""

    def known_as(dim: Any) -> str:
        path = f"{dim.group().path}/{dim.name}".lstrip("/")
        return path if path in file.sizes else dim.name

    target.setncatts({name: source.getncattr(name) for name in source.ncattrs()})
    types = types | _copy_types(source, target)
    for name, dim in source.dimensions.items():
        if known_as(dim) != without:
            size = 1 if known_as(dim) in file.fixed else len(dim)
            target.createDimension(name, None if dim.isunlimited() else size)
    # All are defined before any is written, or NetCDF-3 would move the data each time.
    copies = []
    for variable in source.variables.values():
        dims = list(map(known_as, variable.get_dims()))
        kept = [axis for axis, dim in enumerate(dims) if dim != without]
        index = [file.fixed.get(dim, slice(None)) for dim in dims]
        place = [index[axis] if isinstance(index[axis], slice) else 0 for axis in kept]
        copies.append((variable, index, _define(variable, target, kept, types), place))
    for variable, index, copy, place in copies:
        if variable.size:
            copy[tuple(place) or ...] = variable[tuple(index) or ...]
    for name, group in source.groups.items():
        _copy_group(file, group, target.createGroup(name), without, types)


def _copy_types(source: Any, target: Any) -> dict[str, Any]:
    return (
        {n: target.createEnumType(t.dtype, n, t.enum_dict) for n, t in source.enumtypes.items()}
        | {n: target.createCompoundType(t.dtype, n) for n, t in source.cmptypes.items()}
        | {n: target.createVLType(t.dtype, n) for n, t in source.vltypes.items()}
    )


def _define(variable: Any, target: Any, kept: list[int], types: dict) -> Any:
    """Its like, with just these of its axes."""
    attributes = {name: variable.getncattr(name) for name in variable.ncattrs()}
    fill = attributes.pop("_FillValue", None)
    if fill is not None and np.asarray(fill).dtype.kind == "f" and variable.dtype.kind != "f":
        fill = None  # left over from before it was packed, and the library would refuse it
    simple = isinstance(variable.datatype, np.dtype) or variable.dtype is str
    kind = variable.dtype if simple else types[variable.datatype.name]
    dims = [variable.dimensions[axis] for axis in kept]
    copy = target.createVariable(variable.name, kind, dims, fill_value=fill, **_storage(variable))
    copy.set_auto_maskandscale(False)
    copy.set_auto_chartostring(False)
    copy.setncatts(attributes)
    return copy


def _storage(variable: Any) -> dict[str, Any]:
    if not (filters := variable.filters()):
        return {}
    found = {key: filters[key] for key in ("complevel", "shuffle", "fletcher32")}
    compression = next(filter(filters.get, ("zlib", "zstd", "bzip2")), None)
    return found | {"compression": compression, "endian": variable.endian()}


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


def _tells(clock: TimeVariable, time: float) -> bool:
    try:
        return not clock.dims and bool(abs(clock.seconds() - time) < SAME_TIME)
    except ValueError:
        return False
