"""What the NetCDF formats share: opening a file, and reading a variable as a column."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import netCDF4
import numpy as np

from letkf_mpi.netcdf.files import File, reading
from letkf_mpi.observations.sheet import check_count
from letkf_mpi.observations.table import Column, Labels


@contextmanager
def opened(path: Path) -> Iterator[netCDF4.Dataset]:
    with File(path).dataset as dataset, reading(path):
        dataset.set_auto_maskandscale(True)
        yield dataset


def attribute(variable: netCDF4.Variable, name: str) -> str:
    return str(variable.getncattr(name)).strip() if name in variable.ncattrs() else ""


def numbers(variable: netCDF4.Variable, index: slice = slice(None)) -> np.ndarray:
    """Unpacked, as float64, with NaN for fill values."""
    return np.ma.filled(np.ma.asarray(variable[index]).astype(float, copy=False), np.nan)


class Rows:
    """The rows of a table are the elements of an array with these dimensions."""

    def __init__(self, source: object, variable: netCDF4.Variable) -> None:
        self.sizes = dict(zip(variable.dimensions, variable.shape))
        self.count = math.prod(variable.shape)
        check_count(source, self.count)

    def dimensions(self, variable: netCDF4.Variable) -> tuple[str, ...]:
        """A variable's dimensions, less that along which its characters run."""
        names = variable.dimensions
        spelt = variable.dtype == "S1" and names and names[-1] not in self.sizes
        return names[:-1] if spelt else names

    def column(self, variable: netCDF4.Variable) -> Column | None:
        """Repeated along the dimensions that it lacks; None if it has others, or an odd type."""
        names = self.dimensions(variable)
        if len(set(names) & self.sizes.keys()) != len(names):
            return None
        column = flat(variable, len(names))
        if column is None or names == tuple(self.sizes):
            return column
        index = np.arange(len(column)).reshape(variable.shape[: len(names)])
        index = index.transpose([names.index(name) for name in self.sizes if name in names])
        index = index.reshape([size if name in names else 1 for name, size in self.sizes.items()])
        return column[np.broadcast_to(index, tuple(self.sizes.values())).ravel()]


def flat(variable: netCDF4.Variable, rank: int) -> Column | None:
    """The values over a variable's first `rank` dimensions; any further one spells text."""
    if variable.dtype is str:
        return Labels.of(np.ravel(np.asarray(variable[...], object)))
    if not isinstance(variable.datatype, np.dtype | netCDF4.EnumType):
        return None
    if variable.dtype != "S1":
        return numbers(variable).ravel()
    variable.set_auto_mask(False)
    width = math.prod(variable.shape[rank:])
    if not width:
        return Labels.full(math.prod(variable.shape[:rank]))
    words = Labels.of(
        np.ascontiguousarray(variable[...]).reshape(-1, width).view(f"S{width}")[:, 0]
    )
    return words.rename(word.decode(errors="replace").strip("\0 ") for word in words.names)  # type: ignore[attr-defined]
