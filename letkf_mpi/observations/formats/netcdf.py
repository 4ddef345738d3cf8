"""What the NetCDF formats share: opening a file, and reading a variable as a column."""

import io
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.observations.fills import is_among, to_number
from letkf_mpi.observations.table import Column, Labels
from letkf_mpi.stores.netcdf.classic import whole_length
from letkf_mpi.stores.netcdf.files import File, reading
from letkf_mpi.stores.netcdf.packing import Packing
from letkf_mpi.text import is_gzip, read_bytes

_POSITION = re.compile("degrees?_?(east|west|north|south|[ENWS])")
_FLAG = re.compile("(?i)qc|flag|quality")
_FILLS = ("missing", "fill_value", "FillValue")
_SCALING = ("scale_factor", "add_offset")
_NUMERIC = (*_SCALING, *_FILLS, "missing_value", "valid_min", "valid_max", "valid_range")


@contextmanager
def opened(path: Path) -> Iterator[netCDF4.Dataset]:
    with _unzipped(path) if is_gzip(path) else File(path).dataset as dataset, reading(path):
        dataset.set_auto_maskandscale(True)
        yield dataset


def _unzipped(path: Path) -> netCDF4.Dataset:
    data = read_bytes(path)
    with reading(path):
        if data.startswith(b"CDF") and len(data) < whole_length(
            io.BufferedReader(io.BytesIO(data))
        ):
            raise EOFError("its end is missing")
        # The library reads the header in blocks, which may reach beyond a short file.
        dataset = netCDF4.Dataset(path.name, memory=data + bytes(4096))
    dataset.set_auto_chartostring(False)
    return dataset


def attribute(variable: netCDF4.Variable, name: str) -> str:
    return str(variable.getncattr(name)).strip() if name in variable.ncattrs() else ""


def numbers(variable: netCDF4.Variable, index: Any = ...) -> np.ndarray:
    """Unpacked, as float64, with NaN for fill values."""
    said = _attributes(variable)
    fills = tuple(fill for key in _FILLS for fill in said.get(key, ()))
    packing = Packing(np.dtype(variable.dtype), said, fills)
    # The valid range of a position is too often that of a smaller network, as in MADIS; and a flag
    # outside its range is a bad one, not a missing one.
    position = bool(_POSITION.fullmatch(attribute(variable, "units"))) and not packing.packed
    flag = _FLAG.search(variable.name) and np.dtype(variable.dtype).kind in "iu"
    variable.set_auto_maskandscale(False)
    values = packing.decode(np.array(variable[index]), ranged=not (position or flag))
    types = [said[key].dtype for key in _SCALING if key in said]
    if types and np.result_type(variable.dtype, *types) == np.float32:
        values = values.astype(np.float32)  # so that 900 tenths of a degree are not beyond the pole
    values = values.astype(float, copy=False)
    return np.where(np.abs(values) <= 900, values, np.nan) if position else values


def _attributes(variable: netCDF4.Variable) -> dict[str, Any]:
    """With arrays for those that should be numbers, which some writers store as text."""
    said = {key: variable.getncattr(key) for key in variable.ncattrs()}
    for key in said.keys() & set(_NUMERIC):
        if isinstance(text := said[key], str):
            words = (to_number(word.rstrip("fF")) for word in re.findall(r"[^\s,;()\[\]]+", text))
            said[key] = [number for number in words if number is not None]
        said[key] = np.ravel(said[key])
        if key in _SCALING and not (len(said[key]) and np.isfinite(said[key][0])):
            raise InputError(
                f"{variable.group().filepath()}: the {key} of {variable.name} is no number"
            )
    return said


def step_of(variable: netCDF4.Variable) -> float:
    """The scale factor of a packed variable, and 0 for any other."""
    packed = "scale_factor" in variable.ncattrs() and np.dtype(variable.dtype).kind in "iu"
    return float(_attributes(variable)["scale_factor"][0]) if packed else 0.0


def is_stored_as(
    variable: netCDF4.Variable, values: np.ndarray, listed: Iterable[float | str]
) -> np.ndarray:
    """Whether each of a packed variable's values was one of these integers in the file."""
    if np.dtype(variable.dtype).kind not in "iu" or set(_SCALING).isdisjoint(variable.ncattrs()):
        return np.zeros(len(values), bool)
    packing = Packing(np.dtype(variable.dtype), _attributes(variable))
    return is_among(np.rint((values - packing.offset) / packing.scale), listed)


def flat(variable: netCDF4.Variable, box: tuple[slice, ...]) -> Column | None:
    """The values in a box of a variable's first dimensions; any further one spells text."""
    count = math.prod(side.stop - side.start for side in box)
    if variable.dtype is str:
        return Labels.of(np.ravel(np.asarray(variable[*box, ...], object)) if count else [])
    if not isinstance(variable.datatype, np.dtype | netCDF4.EnumType):
        return None
    if variable.dtype != "S1":
        return numbers(variable, (*box, ...)).ravel() if count else np.empty(0)
    variable.set_auto_mask(False)
    width = math.prod(variable.shape[len(box) :])
    if not (width and count):
        return Labels.full(count)
    letters = np.ascontiguousarray(variable[*box, ...]).reshape(-1, width)
    words = Labels.of(letters.view(f"S{width}")[:, 0])
    return words.rename(word.decode(errors="replace").strip("\0 ") for word in words.names)  # type: ignore[attr-defined]
