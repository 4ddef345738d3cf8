"""A NetCDF or HDF5 file as a `Dataset`."""

import fcntl
import math
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.stores.formats.dataset import Array, Dataset, Index, Replaced
from letkf_mpi.stores.formats.netcdf import copying
from letkf_mpi.stores.formats.netcdf.chunks import Chunks
from letkf_mpi.stores.formats.netcdf.classic import extents, whole_length
from letkf_mpi.stores.formats.netcdf.extract import extract
from letkf_mpi.stores.formats.plain import ByteLayout

_CANNOT_WRITE = -103
_FEW_CHUNKS, _SMALL_CHUNK_BYTES = 1000, 4096
"""Many chunks smaller than this are left to the library, which is quicker with them."""
_HDF5 = b"\x89HDF"


class NetcdfArray(Array):
    """A variable of the NetCDF library, which is asked for nothing until that is needed."""

    def __init__(self, variable: Any, dataset: "NetcdfDataset") -> None:
        self.values, self._dataset = variable, dataset
        simple = isinstance(variable.datatype, np.dtype)
        self.dtype = variable.dtype if simple else np.dtype(object)

    @cached_property
    def dimensions(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.values.dimensions

    @cached_property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.values.shape

    @cached_property
    def attributes(self) -> dict[str, Any]:  # type: ignore[override]
        return _attributes(self.values)

    @property
    def chunks(self) -> tuple[int, ...] | None:  # type: ignore[override]
        return tuple(self.values.chunking()) if any(self._filters.values()) else None

    @cached_property
    def _filters(self) -> dict[str, Any]:
        """Empty in NetCDF-3."""
        return self.values.filters() or {}

    def __getitem__(self, index: Index) -> np.ndarray:
        return np.asarray(self.values[index])

    def __setitem__(self, index: Index, raw: np.ndarray) -> None:
        try:
            self.values[index] = raw
        except RuntimeError as error:
            if "_FillValue" not in str(error):
                raise
            raise InputError(
                f"{self._dataset.path}: {self.values.name} has a _FillValue of another type than "
                "its own, so NetCDF will not write it; remove or correct that, as with `ncatted`"
            ) from None
        # The library of netCDF4 1.7.2 to 1.7.4 swaps the bytes of such a variable once too often.
        if not self.dtype.isnative:
            swapped = np.asarray(raw, self.dtype).byteswap()
            if self[index].astype(self.dtype).tobytes() == swapped.tobytes():
                self.values[index] = swapped

    def set_attribute(self, name: str, value: Any) -> None:
        if value is not None:
            self.values.setncattr(name, value)
        elif name in self.attributes:
            self.values.delncattr(name)
        super().set_attribute(name, value)

    def read_block(self, index: Index) -> np.ndarray:
        if not self.layout:
            self._bypass_cache()
        return self.deflated.read(index) if self.deflated else super().read_block(index)

    @cached_property
    def layout(self) -> ByteLayout | None:  # type: ignore[override]
        """A small HDF5 file is not worth the loading of h5py."""
        root = self._dataset.root
        worth = not self._filters or root.path.stat().st_size > copying.LARGE_BYTES
        return self.find_layout() if worth and not root.writable else None

    def find_layout(self) -> ByteLayout | None:
        root, shape = self._dataset.root, self.shape
        if self.dtype.kind not in "fiu" or not self.size or any(self._filters.values()):
            return None
        if self._filters:
            plain = self.hdf5 is not None and not self.values.quantization()
            return _hdf5_layout(root.path, self.hdf5, root.hdf5) if plain else None
        (begin, _, recorded), stride = root.extents[0][self.values.name], root.extents[1]
        dtype = self.dtype.newbyteorder(">")
        if not recorded:
            return ByteLayout.contiguous(root.path, dtype, shape, begin)
        offsets = {(k, *[0] * len(shape[1:])): begin + k * stride for k in range(shape[0])}
        return ByteLayout(root.path, dtype, shape, (1, *shape[1:]), offsets)

    def put(self, index: Index, encoded: Any) -> None:
        self._bypass_cache()
        self[index] = encoded

    def _bypass_cache(self) -> None:
        """HDF5 would keep 16 MB of each variable's chunks, though no block is wanted twice."""
        plain = self._filters and not any(self._filters.values())
        if plain and self.values.get_var_chunk_cache()[0] > 1:
            self.values.set_var_chunk_cache(size=1)

    @cached_property
    def deflated(self) -> Chunks | None:
        """Its chunks, if deflate and shuffle are their only filters."""
        deflated = self._filters.get("zlib") and not self._dataset.writable and self.hdf5
        return Chunks.of(self.hdf5) if deflated else None

    @cached_property
    def hdf5(self) -> Any:
        """As h5py has it; None if it is in NetCDF-3, or is not just as NetCDF shows it."""
        if not self._filters:
            return None
        group, name = self._dataset.root.hdf5[self.values.group().path], self.values.name
        found = group.get(f"_nc4_non_coord_{name}") or group.get(name)
        return found if getattr(found, "shape", None) == self.shape else None


class NetcdfDataset(Dataset):
    suffix = ".nc"

    def __init__(
        self, group: Any, path: Path, writable: bool, root: "NetcdfDataset | None" = None
    ) -> None:
        self._group, self.path, self.writable, self.root = group, path, writable, root or self
        self.arrays = {name: NetcdfArray(one, self) for name, one in group.variables.items()}
        self.groups = {
            name: NetcdfDataset(inner, path, writable, self.root)
            for name, inner in group.groups.items()
        }
        self.sizes = {name: len(size) for name, size in group.dimensions.items()}
        for variable in group.variables.values() if writable else ():
            # `Packing` sees to least_significant_digit: the library would round the fills too.
            netCDF4.Variable._has_lsd.__set__(variable, False)  # type: ignore[attr-defined]

    @classmethod
    def recognises(cls, path: Path, start: bytes) -> bool:
        return start.startswith((b"CDF", _HDF5))

    @classmethod
    def open(cls, path: Path, writable: bool) -> Dataset:
        try:
            return cls(open_netcdf(path, writable), path, writable)
        except OSError as error:
            if error.errno != _CANNOT_WRITE:
                raise
        return _Hdf5Dataset.open(path, writable)

    @cached_property
    def attributes(self) -> dict[str, Any]:  # type: ignore[override]
        return _attributes(self._group)

    @cached_property
    def extents(self) -> tuple[dict[str, tuple[int, int, bool]], int]:
        """In NetCDF-3: each variable's, and the bytes from one record to the next."""
        with self.path.open("rb") as stream:
            variables, stride, _ = extents(stream)
        return dict(zip(self.arrays, variables, strict=True)), stride

    @cached_property
    def hdf5(self) -> Any:
        """The same file through h5py, which is loaded only for this."""
        import h5py

        return h5py.File(self.path, "r", locking=False)

    def close(self) -> None:
        if "hdf5" in self.__dict__:
            self.hdf5.close()
        if self._group.isopen():
            self._group.close()

    @classmethod
    def copy(cls, source: Path, target: Path, replaced: Sequence[Replaced] = ()) -> None:
        if replaced and source.stat().st_size > copying.LARGE_BYTES:
            copying.copy_around(source, target, sorted(_spans(source, replaced)))
        else:
            shutil.copyfile(source, target)

    def extract(self, path: Path, fixed: Mapping[str, int], without: str | None) -> None:
        extract(self._group, path, fixed, without)

    def add_time(self, seconds: float, attributes: Mapping[str, str]) -> None:
        name = "valid_time" if "time" in {*self.arrays, *self.sizes} else "time"
        added = self._group.createVariable(name, "f8")
        added.setncatts(attributes)
        added[...] = seconds

    def refuse_linked(self, name: str) -> None:
        if self._group.disk_format != "HDF5" or hasattr(self._group, "_NCProperties"):
            return  # NetCDF itself makes no such variable, and so h5py need not be loaded
        import h5py

        one = self.hdf5.get(name)
        if isinstance(one, h5py.Dataset) and (
            one.is_virtual or one.external or one.id.fileno != self.hdf5.id.fileno
        ):
            raise InputError(
                f"{self.path}: {name} keeps its values in another file (it is virtual, "
                "external or a link), which writing it would change; make a file that holds "
                "them, as `nccopy` does"
            )


def _spans(path: Path, replaced: Sequence[Replaced]) -> Iterator[copying.Span]:
    for array, picked in replaced:
        if array.layout and array.layout.path == path:
            yield from copying.spans(array.layout, picked)


def _hdf5_layout(path: Path, array: Any, file: Any) -> ByteLayout | None:
    """Of an h5py dataset of ordinary numbers, all of which are in this file and not filtered."""
    import h5py

    settings, ordinary = array.id.get_create_plist(), h5py.h5t.py_create(array.dtype)
    elsewhere = array.is_virtual or array.external or array.id.fileno != file.id.fileno
    if elsewhere or file.userblock_size or settings.get_nfilters():
        return None
    if array.id.get_type() != ordinary:
        return None
    if not array.chunks:
        offset = array.id.get_offset()
        return ByteLayout.contiguous(path, array.dtype, array.shape, offset) if offset else None
    count = math.prod(-(-size // n) for size, n in zip(array.shape, array.chunks))
    if count > max(_FEW_CHUNKS, array.nbytes / _SMALL_CHUNK_BYTES):
        return None
    offsets: dict[tuple[int, ...], int] = {}
    array.id.chunk_iter(lambda chunk: offsets.update({chunk.chunk_offset: chunk.byte_offset}))
    whole = len(offsets) == count
    return ByteLayout(path, array.dtype, array.shape, array.chunks, offsets) if whole else None


class _Hdf5Array(Array):
    def set_attribute(self, name: str, value: Any) -> None:
        if value is not None:
            self.values.attrs[name] = value
        elif name in self.attributes:
            del self.values.attrs[name]
        super().set_attribute(name, value)


class _Hdf5Dataset(Dataset):
    """A plain HDF5 file, which the NetCDF library reads and will not write."""

    @classmethod
    def open(cls, path: Path, writable: bool) -> Dataset:
        import h5py

        # It is described as NetCDF sees it, which must close it before h5py opens it.
        with NetcdfDataset.open(path, False) as seen:
            described = {
                place: (
                    {n: (one.dimensions, one.attributes) for n, one in group.arrays.items()},
                    group.attributes,
                    group.sizes,
                    list(group.groups),
                )
                for place, group in seen.walk()
            }
        file = h5py.File(path, "r+")

        def attached(place: str) -> _Hdf5Dataset:
            arrays, attributes, sizes, groups = described[place]
            dataset = cls(
                {n: _Hdf5Array(dims, file[place + n], its) for n, (dims, its) in arrays.items()},
                attributes,
                {name: attached(f"{place}{name}/") for name in groups},
            )
            dataset.sizes, dataset._file = sizes, file
            return dataset

        return attached("")

    _file: Any

    def close(self) -> None:
        self._file.close()


def _attributes(owner: Any) -> dict[str, Any]:
    return {name: owner.getncattr(name) for name in owner.ncattrs()}


def open_netcdf(path: Path, writable: bool = False) -> netCDF4.Dataset:
    """The library's own dataset, which gives numbers and characters as they are stored."""
    _refuse_if_cut_short(path)
    try:
        dataset = netCDF4.Dataset(path.absolute(), "r+" if writable else "r")
    except OSError as error:
        if error.errno != _CANNOT_WRITE:
            _refuse_if_unlockable(path)
        raise
    dataset.set_auto_maskandscale(False)
    dataset.set_auto_chartostring(False)
    return dataset


def _refuse_if_unlockable(path: Path) -> None:
    """HDF5 locks a file to open it, and reports a lock that it cannot take as any other fault."""
    with path.open("rb") as stream:
        try:
            fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            unlocked = os.environ.get("HDF5_USE_FILE_LOCKING") in ("FALSE", "0")
            if unlocked or stream.read(3) == b"CDF":
                return
            busy = isinstance(error, BlockingIOError)
            cause = (
                "another program has it open for writing"
                if busy
                else "its file system has no locks"
            )
            raise InputError(
                f"{path}: cannot be locked, for {cause}; "
                "set HDF5_USE_FILE_LOCKING=FALSE before Python starts"
            ) from None


def _refuse_if_cut_short(path: Path) -> None:
    with path.open("rb") as stream:
        if stream.peek(4).startswith(b"CDF"):
            needed, length = whole_length(stream), path.stat().st_size
            if length < needed:
                raise EOFError(f"it has {length} of its {needed} bytes")
