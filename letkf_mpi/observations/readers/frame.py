"""Tables in memory: a pandas DataFrame, an xarray Dataset, or a dict of arrays."""

from typing import Any

import numpy as np

from letkf_mpi.cf.time import EPOCH, GREGORIAN
from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers.cf_attributes import notes_on
from letkf_mpi.observations.readers.columns import find_roles
from letkf_mpi.observations.readers.interface import RawColumns, ReadRequest, SuppliedH
from letkf_mpi.observations.table import Column, Labels


def read(frame: Any, request: ReadRequest, source: str = "the observations") -> RawColumns:
    if not hasattr(frame, "keys"):
        raise InputError(f"{source} must be a DataFrame, a Dataset or a dict of columns")
    if any(getattr(getattr(frame, "index", None), "names", ())):  # a DataFrame, after set_index
        frame = frame.reset_index(
            [name for name in frame.index.names if name and name not in frame]
        )
    given = {str(name): frame[name] for name in getattr(frame, "variables", frame)}
    hx = given.pop("hx", None)
    arrays = {name: np.ma.asarray(column) for name, column in given.items()}
    roles = find_roles(arrays, request.settings.columns)
    count = (
        arrays[roles["value"]].size
        if "value" in roles
        else max(map(np.size, arrays.values()), default=0)
    )
    units = {name: str(getattr(c, "attrs", {}).get("units", "")) for name, c in given.items()}
    columns = {}
    for name, array in arrays.items():
        if array.shape in ((), (count,)):
            columns[name] = _column(np.ma.resize(array, count))
            units[name] = {"M": EPOCH, "m": "s"}.get(array.dtype.kind, units[name])
        elif name in roles.values():
            raise InputError(f"{source}: {name} has shape {array.shape}, for {count} values")
    along = getattr(given.get(roles.get("value", "")), "dims", ())
    attributes = {name: getattr(column, "attrs", {}) for name, column in given.items()}
    notes = {name: notes_on(said) for name, said in attributes.items()}
    quantity = attributes.get(roles.get("value", ""), {}).get("standard_name")
    quantities = {"": str(quantity)} if quantity else {}
    supplied = None if hx is None else _hx(source, hx, along, count, request)
    return RawColumns(
        source,
        columns,
        roles,
        units,
        GREGORIAN,
        hx=supplied,
        notes=notes,
        quantities=quantities,
        timestamps=frozenset(name for name in columns if arrays[name].dtype.kind == "M"),
        blank_time_is_now=True,
    )


def _column(array: np.ma.MaskedArray) -> Column:
    if array.dtype.kind == "M":
        return (array.data - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    if array.dtype.kind == "m":
        return array.data / np.timedelta64(1, "s")
    if array.dtype.kind in "fiub":
        return np.ma.filled(array.astype(float), np.nan)
    cells = (cell.decode() if isinstance(cell, bytes) else cell for cell in array.tolist())
    return Labels.of("" if str(cell) in ("None", "nan", "<NA>") else str(cell) for cell in cells)


def _hx(
    source: str, hx: Any, along: tuple[str, ...], count: int, request: ReadRequest
) -> SuppliedH | None:
    values = np.array(hx.tolist() if getattr(hx, "dtype", None) == "O" else hx, float)
    if along and getattr(hx, "dims", ())[-1:] == along:
        values = values.T
    if values.ndim != 2 or len(values) != count:
        raise InputError(f"{source}: hx has shape {values.shape}; it needs ({count}, members)")
    return request.pick(values.T) if request.wants_hx(source, values.shape[1]) else None
