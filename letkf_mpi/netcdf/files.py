"""An open NetCDF file, seen at one time and for one member."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from letkf_mpi.errors import InputError, LetkfError
from letkf_mpi.netcdf.classic import whole_length
from letkf_mpi.netcdf.packing import Packing

Window = dict[str, slice]
"""A range along some dimensions."""


class File:
    fixed: dict[str, int]
    """The index taken along the time and member dimensions, which variables then seem to lack."""

    def __init__(self, path: Path, mode: str = "r", dataset: Any = None) -> None:
        """A `dataset` stands in for the file, and `path` is then only its name."""
        self.path, self.fixed = path, {}
        self.dataset: netCDF4.Dataset = dataset or _open(path, mode)
        self.sizes = {name: len(size) for name, size in self.dataset.dimensions.items()}
        self.variables = {name: Variable(self, v) for name, v in self.dataset.variables.items()}

    def close(self) -> None:
        if self.dataset.isopen():
            with writing(self.path):
                self.dataset.close()


Opener = Callable[[Path, str], File]


class Variable:
    def __init__(self, file: File, stored: netCDF4.Variable) -> None:
        self.file, self.stored, self.name = file, stored, stored.name

    @cached_property
    def attributes(self) -> dict[str, Any]:
        return {name: self.stored.getncattr(name) for name in self.stored.ncattrs()}

    def text(self, attribute: str) -> str:
        return str(self.attributes.get(attribute, "")).strip()

    @cached_property
    def all_dims(self) -> tuple[str, ...]:
        return self.stored.dimensions

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(dim for dim in self.all_dims if dim not in self.file.fixed)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.file.sizes[dim] for dim in self.dims)

    @property
    def numeric(self) -> bool:
        return isinstance(self.stored.datatype, np.dtype) and self.stored.dtype.kind in "fiu"

    @property
    def real(self) -> bool:
        """Whether it holds floats, packed or not."""
        return self.numeric and (self.stored.dtype.kind == "f" or "scale_factor" in self.attributes)

    def packing(self, missing: tuple[float, ...] = ()) -> Packing:
        try:
            return Packing(self.stored.dtype, self.attributes, missing)
        except (ValueError, ZeroDivisionError) as error:
            raise InputError(
                f"{self}: its fill, range or packing makes no sense ({error})"
            ) from None

    def index(self, window: Window | None = None) -> tuple[int | slice, ...]:
        chosen = self.file.fixed | (window or {})
        return tuple(chosen.get(dim, slice(0, self.file.sizes[dim])) for dim in self.all_dims)

    def raw(self, window: Window | None = None) -> np.ndarray:
        with reading(self):
            return np.asarray(self.stored[self.index(window)])

    def numbers(self) -> np.ndarray:
        """As float64, for coordinates: their valid ranges are too often wrong to be heeded."""
        return self.packing().decode(self.raw(), ranged=False).astype(float, copy=False)

    def store(self, raw: np.ndarray, window: Window | None = None) -> None:
        with writing(self.file.path):
            self.stored[self.index(window)] = raw

    def __str__(self) -> str:
        return f"{self.file.path}: {self.name}"

    def outline(self) -> str:
        return "(" + ", ".join(f"{dim}={size}" for dim, size in zip(self.dims, self.shape)) + ")"


@contextmanager
def reading(place: object) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{place}: cannot be read: {error.strerror}") from None
    except (OSError, RuntimeError, EOFError, IndexError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{place}: is truncated, damaged or not NetCDF ({cause}); write or copy it again"
        ) from None


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise LetkfError(f"{path}: cannot be written ({cause}); is the disk full?") from None


def _open(path: Path, mode: str) -> netCDF4.Dataset:
    with reading(path) if mode == "r" else writing(path):
        _check_length(path)
        dataset = netCDF4.Dataset(path.absolute(), mode)  # type: ignore[arg-type]
    dataset.set_auto_maskandscale(False)
    dataset.set_auto_chartostring(False)
    return dataset


def _check_length(path: Path) -> None:
    with path.open("rb") as stream:
        if stream.peek(4).startswith(b"CDF"):
            needed, length = whole_length(stream), path.stat().st_size
            if length < needed:
                raise EOFError(f"it has {length} of its {needed} bytes")
