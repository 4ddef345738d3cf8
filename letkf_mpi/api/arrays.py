"""An xarray Dataset as a file would hold it, so that its grid is found in the same way."""

from collections.abc import Callable, Mapping
from typing import Any

import cftime
import numpy as np
import xarray as xr

from letkf_mpi.cf.names import TEXT_TIMES
from letkf_mpi.cf.time import EPOCH, GREGORIAN
from letkf_mpi.stores.formats.dataset import Array, Dataset, Index

Variables = dict[str, xr.Variable]
Fetch = Callable[[str, tuple], np.ndarray]
"""Gives a copy of a whole variable's values at an index."""

_MOVED_TO_ENCODING = ("coordinates", "grid_mapping", "bounds", "formula_terms")
_RANGES = ("valid_min", "valid_max", "valid_range")


def variables_of(dataset: xr.Dataset) -> Variables:
    """Numbers and times, with the attributes that a file would give them. Fields are not copied."""
    found = {}
    for name, variable in dataset.variables.items():
        if (stored := _as_stored(str(name), variable)) is not None:
            stored.attrs = _attributes(dataset, name) | stored.attrs
            found[str(name)] = stored
    return found


def _attributes(dataset: xr.Dataset, name: Any) -> dict[str, Any]:
    variable, attributes = dataset.variables[name], {}
    if name in dataset.data_vars:
        auxiliary = [str(other) for other in dataset[name].coords if other not in dataset.dims]
        attributes["coordinates"] = " ".join(auxiliary)
    attributes |= {k: v for k, v in variable.encoding.items() if k in _MOVED_TO_ENCODING and v}
    # xarray unpacks the values, and leaves their range as it was.
    unpacked = variable.encoding.keys() & {"scale_factor", "add_offset"}
    return attributes | {k: v for k, v in variable.attrs.items() if not (unpacked and k in _RANGES)}


def _as_stored(name: str, variable: xr.Variable) -> xr.Variable | None:
    kind = variable.dtype.kind
    if kind in "fiub":
        stored = variable.to_base_variable().copy(deep=False)
        stored.attrs = {}
        return stored.astype(np.int8) if kind == "b" else stored
    values = variable.values
    if kind == "M":
        seconds = (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        return xr.Variable(variable.dims, seconds, {"units": EPOCH, "calendar": GREGORIAN})
    if values.size and isinstance(first := values.flat[0], cftime.datetime):
        seconds = np.asarray(cftime.date2num(values, EPOCH, first.calendar), float)
        return xr.Variable(variable.dims, seconds, {"units": EPOCH, "calendar": first.calendar})
    if name in TEXT_TIMES:
        return xr.Variable(variable.dims, values if values.dtype == "S1" else values.astype("U64"))
    return None


class _FetchedArray(Array):
    def __init__(self, name: str, part: xr.Variable, sizes: Mapping[Any, int], fetch: Fetch):
        super().__init__([*map(str, part.dims)], part, part.attrs)
        self._name, self._fetch, self.shape = name, fetch, tuple(sizes[dim] for dim in part.dims)

    def __getitem__(self, index: Index) -> np.ndarray:
        return self._fetch(self._name, index)


def dataset_of(
    part: Variables, sizes: Mapping[Any, int], fetch: Fetch, attributes: Mapping[Any, Any] = {}
) -> Dataset:
    """The whole of which a rank has a `part`. A profile knows its model by the `attributes`."""
    arrays = {name: _FetchedArray(name, one, sizes, fetch) for name, one in part.items()}
    return Dataset(arrays, attributes)
