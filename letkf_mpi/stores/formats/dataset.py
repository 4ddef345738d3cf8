"""What a format gives: a `Dataset` of `Array`s with named dimensions and CF attributes.

Grids, levels, times and masks are then recognised in the same way whatever the format. To add one,
subclass `Dataset`, and name the class in `FORMATS` or in the entry points `letkf.stores`.
"""

import copy
import errno
import math
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from letkf_mpi.errors import InputError, LetkfError
from letkf_mpi.registry import Registry
from letkf_mpi.stores.formats.plain import ByteLayout, Index


class Array:
    """A variable as its file stores it: still packed, and with its fill values.

    `values` may be a NumPy array, or anything with a shape and a dtype that can be indexed so.
    """

    chunks: tuple[int, ...] | None = None
    """The shape of the boxes that are decoded whole; None if any part can be read by itself."""
    layout: ByteLayout | None = None
    """Where its values lie, if they can be read and written without the format's library."""

    def __init__(
        self, dimensions: Sequence[str], values: Any, attributes: Mapping[str, Any] = {}
    ) -> None:
        self.dimensions, self.values, self.attributes = tuple(dimensions), values, dict(attributes)
        self.shape: tuple[int, ...] = tuple(values.shape)
        self.dtype = np.dtype(values.dtype)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def edges(self, axis: int) -> Sequence[int]:
        """Where it is best cut along an axis, both ends included: between its chunks, or files."""
        step = self.chunks[axis] if self.chunks else 1
        return [*range(0, self.shape[axis], step), self.shape[axis]]

    def __getitem__(self, index: Index) -> np.ndarray:
        """A copy, which the caller decodes in place."""
        return np.asarray(self.values[index]).copy()

    def __setitem__(self, index: Index, raw: np.ndarray) -> None:
        self.values[index] = raw

    def set_attribute(self, name: str, value: Any) -> None:
        """None removes it."""
        if value is None:
            self.attributes.pop(name, None)
        else:
            self.attributes[name] = value

    def read_block(self, index: Index) -> np.ndarray:
        """As indexing does, for a field: a format may have a way that is quicker in bulk."""
        return self.layout.read(index) if self.layout else self[index]

    @property
    def plain(self) -> bool:
        """Whether `write_plain` can be used."""
        return self.layout is not None

    def write_plain(self, copies: Mapping[Path, Path], index: Index, raw: np.ndarray) -> None:
        """From any rank, straight into the `copies` of its files."""
        assert self.layout
        self.layout.write(copies[self.layout.path], index, raw)

    def encode(self, index: Index, raw: np.ndarray) -> Any:
        """What `put` takes. Any rank calls this on the background's array, so compress here."""
        return raw

    def put(self, index: Index, encoded: Any) -> None:
        self[index] = encoded


class Replaced(NamedTuple):
    """A slice of an array that is about to be written whole."""

    array: Array
    picked: Sequence[int | None]
    """By axis, the index of the slice; None for all."""


class Dataset:
    """An open file, or a group in one. A format defines `recognises`, `open` and `save`."""

    suffix = ""
    """Of the files that are written under new names. Blank: that of the member's own file."""
    refused: Mapping[str, str] = {}
    """By name, why a variable that the file holds cannot be read. It is copied as it is."""
    subdomain: Mapping[str, tuple[int, int]] = {}
    """If the format says where a file lies in the grid: by dimension, its first index and the
    whole length."""

    def __init__(
        self,
        arrays: Mapping[str, Array],
        attributes: Mapping[str, Any] = {},
        groups: Mapping[str, "Dataset"] = {},
    ) -> None:
        self.arrays, self.attributes, self.groups = dict(arrays), dict(attributes), dict(groups)

    @classmethod
    def recognises(cls, path: Path, start: bytes) -> bool:
        """Whether a file is in this format. `start` is its first 4096 bytes; none for a folder."""
        raise NotImplementedError

    @classmethod
    def open(cls, path: Path, writable: bool) -> "Dataset":
        """Raise `InputError` for a fault that can be named. Only copies are opened `writable`."""
        raise NotImplementedError

    def save(self, path: Path) -> None:
        """Store what has been set, before a `writable` dataset is closed; or write an `extract`."""

    def close(self) -> None:
        """Let go of the file. It may be called twice."""

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The dimensions that this group defines."""
        arrays = self.arrays.values()
        return {dim: size for one in arrays for dim, size in zip(one.dimensions, one.shape)}

    def walk(self, place: str = "") -> Iterator[tuple[str, "Dataset"]]:
        """This group and all within it, each with the start of its variables' paths."""
        yield place, self
        for name, inner in self.groups.items():
            yield from inner.walk(f"{place}{name}/")

    @classmethod
    def copy(cls, source: Path, target: Path, replaced: Sequence[Replaced] = ()) -> None:
        """Copy a file. The values of `replaced` may be left out."""
        shutil.copyfile(source, target)

    def extract(self, path: Path, fixed: Mapping[str, int], without: str | None) -> None:
        """Write a file of one index along the `fixed` dimensions, less the dimension `without`."""
        part = copy.copy(self)
        part.__dict__.pop("sizes", None)
        part.arrays = {}
        for name, one in self.arrays.items():
            dims = [dim for dim in one.dimensions if dim != without]
            values = one[tuple(fixed.get(dim, slice(None)) for dim in one.dimensions)]
            shape = [1 if dim in fixed else self.sizes[dim] for dim in dims]
            part.arrays[name] = Array(dims, values.reshape(shape), one.attributes)
        part.save(path)

    def add_time(self, seconds: float, attributes: Mapping[str, str]) -> None:
        """Give a time to a file that has none, if the format has a place for one."""

    def refuse_linked(self, name: str) -> None:
        """Raise if writing this variable in a copy of the file would change another file."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


FORMATS = Registry[type[Dataset]](
    "store",
    {
        "netcdf": "letkf_mpi.stores.formats.netcdf.dataset:NetcdfDataset",
        "zarr": "letkf_mpi.stores.formats.zarr:ZarrDataset",
        "grib": "letkf_mpi.stores.formats.grib.dataset:GribDataset",
        "mitgcm": "letkf_mpi.stores.formats.mitgcm:MitgcmDataset",
    },
)


def format_of(path: Path) -> type[Dataset]:
    """By the file's content. If no format knows it, NetCDF's library says what is wrong."""
    file = os.open(path, os.O_RDONLY)
    try:
        start = os.read(file, 4096)
    except IsADirectoryError:
        start = b""
    finally:
        os.close(file)
    known = (FORMATS[name] for name in FORMATS)
    return next((one for one in known if one.recognises(path, start)), None) or FORMATS["netcdf"]


def copy_file(source: Path, target: Path, replaced: Sequence[Replaced] = ()) -> None:
    """In any format, with whatever other files belong to it."""
    with reading(source):
        kind = format_of(source)
    with writing(target):
        if not target.parent.is_dir():
            target.parent.mkdir(parents=True, exist_ok=True)
        kind.copy(source, target, replaced)


@contextmanager
def reading(place: object) -> Iterator[None]:
    """Turn a library's failure to read into an error that names the file."""
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{place}: cannot be read: {error.strerror}") from None
    except (OSError, RuntimeError, EOFError, IndexError, UnicodeError) as error:
        _refuse_too_many_files(place, error)
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{place}: is truncated, damaged or not NetCDF ({cause}); write or copy it again"
        ) from None


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a library's failure to write into an error that names the file."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        _refuse_too_many_files(path, error)
        cause = getattr(error, "strerror", None) or error
        raise LetkfError(f"{path}: cannot be written ({cause}); is the disk full?") from None


def _refuse_too_many_files(place: object, error: Exception) -> None:
    if getattr(error, "errno", None) in (errno.EMFILE, errno.ENFILE):
        raise LetkfError(
            f"{place}: cannot be opened, for the limit on open files is reached; "
            "raise it with `ulimit -n`"
        ) from None
