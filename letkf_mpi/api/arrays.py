"""An xarray Dataset made to look like a NetCDF file, so that its grid is found in the same way."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import cftime
import numpy as np
import xarray as xr

from letkf_mpi.cf.names import TEXT_TIMES
from letkf_mpi.cf.time import EPOCH, GREGORIAN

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


class Stored:
    """As much of a netCDF4.Variable as is used."""

    def __init__(self, name: str, variable: xr.Variable, fetch: Fetch) -> None:
        self._fetch = fetch
        self.name, self.dimensions, self._variable = name, variable.dims, variable
        self.dtype = self.datatype = variable.dtype

    def ncattrs(self) -> list[str]:
        return list(self._variable.attrs)

    def getncattr(self, name: str) -> Any:
        return self._variable.attrs[name]

    def __getitem__(self, index: tuple) -> np.ndarray:
        return self._fetch(self.name, index)


@dataclass(frozen=True)
class Arrays:
    """As much of a netCDF4.Dataset as is used."""

    held: Variables
    """A rank's part of them, for their names, types and attributes."""
    sizes: Mapping[Any, int]
    fetch: Fetch
    attributes: Mapping[Any, Any] = field(default_factory=dict)
    """The global ones, by which a profile knows its model and its seams."""

    def ncattrs(self) -> list[str]:
        return list(self.attributes)

    def getncattr(self, name: str) -> Any:
        return self.attributes[name]

    @property
    def dimensions(self) -> dict[Any, range]:
        return {dim: range(size) for dim, size in self.sizes.items()}

    @property
    def variables(self) -> dict[str, Stored]:
        return {name: Stored(name, variable, self.fetch) for name, variable in self.held.items()}

    def isopen(self) -> bool:
        return False
