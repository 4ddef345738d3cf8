"""Making a file of one time and one member out of a file of many."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np


def extract(source: Any, path: Path, fixed: Mapping[str, int], without: str | None) -> None:
    """Copy one index along the `fixed` dimensions, leaving out the dimension `without`."""
    defined = Counter(name for group in _groups(source) for name in group.dimensions)

    def known_as(dim: Any) -> str:
        """As `File` names it: with its group's path only if the name is not unique."""
        return f"{dim.group().path}/{dim.name}".lstrip("/") if defined[dim.name] > 1 else dim.name

    with netCDF4.Dataset(path, "w", format=source.data_model) as target:
        _copy_group(source, target, known_as, fixed, without, {})


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for inner in group.groups.values():
        yield from _groups(inner)


def _copy_group(
    source: Any,
    target: Any,
    known_as: Callable[[Any], str],
    fixed: Mapping[str, int],
    without: str | None,
    types: dict,
) -> None:
    """`types` are the target's own, by name, in the groups that hold this one."""
    target.setncatts({name: source.getncattr(name) for name in source.ncattrs()})
    types = types | _copy_types(source, target)
    for name, dim in source.dimensions.items():
        if known_as(dim) != without:
            size = 1 if known_as(dim) in fixed else len(dim)
            target.createDimension(name, None if dim.isunlimited() else size)
    # All are defined before any is written, or NetCDF-3 would move the data each time.
    copies = []
    for variable in source.variables.values():
        dims = list(map(known_as, variable.get_dims()))
        kept = [axis for axis, dim in enumerate(dims) if dim != without]
        index = [fixed.get(dim, slice(None)) for dim in dims]
        place = [index[axis] if isinstance(index[axis], slice) else 0 for axis in kept]
        copies.append((variable, index, _define(variable, target, kept, types), place))
    for variable, index, copy, place in copies:
        if variable.size:
            copy[tuple(place) or ...] = variable[tuple(index) or ...]
    for name, group in source.groups.items():
        _copy_group(group, target.createGroup(name), known_as, fixed, without, types)


def _copy_types(source: Any, target: Any) -> dict[str, Any]:
    return (
        {n: target.createEnumType(t.dtype, n, t.enum_dict) for n, t in source.enumtypes.items()}
        | {n: target.createCompoundType(t.dtype, n) for n, t in source.cmptypes.items()}
        | {n: target.createVLType(t.dtype, n) for n, t in source.vltypes.items()}
    )


def _define(variable: Any, target: Any, kept: list[int], types: dict) -> Any:
    """A variable like this one, with just the axes `kept`."""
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
