"""What the NetCDF formats share: opening a file, and reading a variable as a column."""

import io
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from letkf_mpi.netcdf.classic import whole_length
from letkf_mpi.netcdf.files import File, reading
from letkf_mpi.observations.fills import is_among
from letkf_mpi.observations.table import Column, Labels
from letkf_mpi.text import is_gzip, read_bytes

_POSITION = re.compile("degrees?_?(east|west|north|south|[ENWS])")
_FILLS = ("missing_value", "missing", "fill_value", "FillValue")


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
    # The valid range of a position is too often that of a smaller network, as in MADIS.
    position = bool(_POSITION.fullmatch(attribute(variable, "units"))) and not step_of(variable)
    variable.set_auto_mask(not position)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "WARNING: missing_value not used")
        values = np.ma.filled(np.ma.asarray(variable[index]).astype(float, copy=False), np.nan)
    if position:
        values = np.where(np.abs(values) <= 900, values, np.nan)
    # The library passes over a fill that is text, or that is a double beside float32 values.
    keys = _FILLS + ("_FillValue",) * position
    said = (variable.getncattr(key) for key in keys if key in variable.ncattrs())
    fills = [fill for some in said for fill in np.ravel(some).tolist()]
    if fills and not step_of(variable):
        values = np.where(is_among(values.ravel(), fills).reshape(values.shape), np.nan, values)
    return values


def step_of(variable: netCDF4.Variable) -> float:
    """The scale factor of a packed variable, and 0 for any other."""
    packed = "scale_factor" in variable.ncattrs() and np.dtype(variable.dtype).kind in "iu"
    return float(np.ravel(variable.scale_factor)[0]) if packed else 0.0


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
