"""A NetCDF or HDF5 file as a `Dataset`.

A library opens the file only when it must: not for what its header is already known to say, nor
for values that lie plainly. Few files are open at once, though a member may be in thousands.
"""

import fcntl
import math
import os
import resource
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import netCDF4
import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.formats.dataset import Array, Dataset, Index, Replaced, format_of
from letkf_mpi.stores.formats.netcdf import copying
from letkf_mpi.stores.formats.netcdf.chunks import Chunks
from letkf_mpi.stores.formats.netcdf.classic import extents, whole_length
from letkf_mpi.stores.formats.netcdf.extract import extract
from letkf_mpi.stores.formats.netcdf.headers import MOST_FILES, Facts, Headers, Key, key_of
from letkf_mpi.stores.formats.plain import ByteLayout

_CANNOT_WRITE = -103
_FEW_CHUNKS, _SMALL_CHUNK_BYTES = 1000, 4096
"""Many chunks smaller than this are left to the library, which is quicker with them."""
_HDF5 = b"\x89HDF"

_headers = Headers()
_in_use = WeakKeyDictionary["NetcdfDataset", None]()
"""The files that a library has open, the least recently used first."""


def most_open() -> int:
    """A quarter of the limit leaves room for each file's second library, and for MPI."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return 64 if limit == resource.RLIM_INFINITY else min(64, limit // 4)


def _fact(ask: Callable[[Any], Any]) -> Any:
    """A property that is asked of the library once for all files with the same header."""

    def known(owner: "NetcdfArray | NetcdfDataset") -> Any:
        if (key := (owner.place, ask.__name__)) not in owner.facts:
            owner.facts[key] = ask(owner)
        return owner.facts[key]

    return property(known, doc=ask.__doc__)


class NetcdfArray(Array):
    def __init__(self, name: str, dataset: "NetcdfDataset") -> None:
        self._name, self._dataset = name, dataset
        self.place, self.facts = dataset.place + name, dataset.facts

    @property
    def values(self) -> Any:
        return self._dataset.group.variables[self._name]

    @_fact
    def dtype(self) -> np.dtype:
        return self.values.dtype if isinstance(self.values.datatype, np.dtype) else np.dtype(object)

    @_fact
    def dimensions(self) -> tuple[str, ...]:
        return self.values.dimensions

    @_fact
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @_fact
    def attributes(self) -> dict[str, Any]:
        return _attributes(self.values)

    @_fact
    def chunks(self) -> tuple[int, ...] | None:
        return tuple(self.values.chunking()) if any(self._filters.values()) else None

    @_fact
    def _filters(self) -> dict[str, Any]:
        """Those that are on. Empty in NetCDF-3 alone."""
        filters = self.values.filters()
        return {"zlib": False} | {name: on for name, on in filters.items() if on} if filters else {}

    @_fact
    def quantized(self) -> bool:
        return bool(self._filters and self.values.quantization())

    def __getitem__(self, index: Index) -> np.ndarray:
        if self.facts.get((self.place, "_layout")):
            return self.layout.read(index)  # type: ignore[union-attr]
        return np.asarray(self.values[index])

    def __setitem__(self, index: Index, raw: np.ndarray) -> None:
        try:
            self.values[index] = raw
        except RuntimeError as error:
            if "_FillValue" not in str(error):
                raise
            raise InputError(
                f"{self._dataset.path}: {self._name} has a _FillValue of another type than "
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
        if self.layout:
            return self.layout.read(index)
        if self.deflated:
            return self.deflated.read(index)
        self._bypass_cache()
        return self[index]

    @cached_property
    def layout(self) -> ByteLayout | None:  # type: ignore[override]
        if self._dataset.writable or not self._layout:
            return None
        return self._layout._replace(path=self._dataset.path)

    @_fact
    def _layout(self) -> ByteLayout | None:
        root, shape = self._dataset.root, self.shape
        if self.dtype.kind not in "fiuS" or not self.size or any(self._filters.values()):
            return None
        if self._filters:
            plain = self._hdf5_id is not None and not self.quantized
            return _hdf5_layout(root.path, self._hdf5_id, root.hdf5.id) if plain else None
        (begin, _, recorded), stride = root.extents[0][self._name], root.extents[1]
        dtype = self.dtype.newbyteorder(">")
        if not recorded:
            return ByteLayout.contiguous(root.path, dtype, shape, begin)
        offsets = {(k, *[0] * len(shape[1:])): begin + k * stride for k in range(shape[0])}
        return ByteLayout(root.path, dtype, shape, (1, *shape[1:]), offsets)

    def describe(self) -> list[copying.Span]:
        """Find out every fact. Returns the bytes of its plain values."""
        _ = self.dtype, self.dimensions, self.shape, self.attributes, self.chunks, self.quantized
        if not (layout := self._layout):
            return []
        size = math.prod(layout.chunk) * layout.dtype.itemsize
        return [(start, start + size) for start in layout.offsets.values()]

    def put(self, index: Index, encoded: Any) -> None:
        self._bypass_cache()
        self[index] = encoded

    def _bypass_cache(self) -> None:
        """HDF5 would keep 16 MB of each variable's chunks, though no block is wanted twice."""
        plain = self._filters and not any(self._filters.values())
        if plain and self.values.get_var_chunk_cache()[0] > 1:
            self.values.set_var_chunk_cache(size=1)

    @property
    def deflated(self) -> Chunks | None:
        """Its chunks, if deflate and shuffle are their only filters."""
        if not self._filters.get("zlib") or self._dataset.writable:
            return None
        return self._dataset.root.held(
            ("chunks", self.place), lambda: Chunks.of(self.hdf5) if self.hdf5 else None
        )

    @property
    def hdf5(self) -> Any:
        """As h5py has it; None if it is in NetCDF-3, or is not just as NetCDF shows it."""
        if self._hdf5_id is None:
            return None
        import h5py

        return self._dataset.root.held(self.place, lambda: h5py.Dataset(self._hdf5_id))

    @property
    def _hdf5_id(self) -> Any:
        """Likewise in h5py's low level, which is several times as quick."""
        root = self._dataset.root
        return root.held(("id", self.place), self._open_in_hdf5) if self._filters else None

    def _open_in_hdf5(self) -> Any:
        from h5py import h5d, h5o

        file = self._dataset.root.hdf5.id
        for name in f"{self._dataset.place}_nc4_non_coord_{self._name}", self.place:
            if file.links.exists(name.encode()):
                found = h5o.open(file, name.encode())
                return (
                    found
                    if isinstance(found, h5d.DatasetID) and found.shape == self.shape
                    else None
                )
        return None


class NetcdfDataset(Dataset):
    suffix = ".nc"

    def __init__(
        self,
        path: Path,
        writable: bool,
        facts: Facts,
        place: str = "/",
        root: "NetcdfDataset | None" = None,
    ) -> None:
        self.path, self.writable, self.facts, self.place = path, writable, facts, place
        self.root, self._held = root or self, dict[object, Any]()
        variables, groups, self.sizes = self._contents
        self.arrays = {name: NetcdfArray(name, self) for name in variables}
        self.groups = {
            name: NetcdfDataset(path, writable, facts, f"{place}{name}/", self.root)
            for name in groups
        }

    @classmethod
    def recognises(cls, path: Path, start: bytes) -> bool:
        return start.startswith((b"CDF", _HDF5))

    @classmethod
    def open(cls, path: Path, writable: bool) -> Dataset:
        try:
            return cls(path, True, {}) if writable else cls._to_read(path)
        except OSError as error:
            if error.errno != _CANNOT_WRITE:
                raise
        return _Hdf5Dataset.open(path, writable)

    @classmethod
    def _to_read(cls, path: Path) -> "NetcdfDataset":
        if facts := _headers.find(path, length := path.stat().st_size):
            return cls(path, False, facts)
        dataset = cls(path, False, {})
        if _headers.recurs(length) and (key := dataset._learn(length)):
            _headers.add(key, dataset.facts)
        return dataset

    def _learn(self, length: int) -> Key | None:
        """Find out every fact. None if they do not follow from the header alone."""
        if self._self_contained:
            # A fault in what nobody asks about is no reason to refuse the file.
            with self, suppress(KeyError, OSError, RuntimeError, UnicodeError):
                return key_of(self.path, length, self.describe())
        return None

    @classmethod
    def read_headers_together(cls, comm: Communicator, paths: Sequence[Path]) -> None:
        """Collective: each rank goes through some of the files that all are about to open."""
        learnt = []
        for path in paths[comm.rank : MOST_FILES : comm.size]:
            with suppress(Exception):  # every rank then opens it, and says what is wrong
                if format_of(path) is cls and not _headers.find(
                    path, length := path.stat().st_size
                ):
                    with cls(path, False, {}) as dataset:
                        learnt.append((dataset._learn(length), dataset.facts))
        for key, facts in chain(*comm.allgather(learnt)):
            if key:
                _headers.add(key, facts)

    def describe(self) -> list[copying.Span]:
        """As for each array in this group and those within it."""
        _ = self.attributes
        within: list[Any] = [*self.arrays.values(), *self.groups.values()]
        return [span for one in within for span in one.describe()]

    @_fact
    def _contents(self) -> tuple[list[str], list[str], dict[str, int]]:
        sizes = {name: len(size) for name, size in self.group.dimensions.items()}
        return [*self.group.variables], [*self.group.groups], sizes

    @_fact
    def attributes(self) -> dict[str, Any]:
        return _attributes(self.group)

    @_fact
    def _self_contained(self) -> bool:
        """NetCDF itself makes no variable that keeps its values in another file."""
        return self.group.disk_format != "HDF5" or hasattr(self.group, "_NCProperties")

    @cached_property
    def extents(self) -> tuple[dict[str, tuple[int, int, bool]], int]:
        """In NetCDF-3: each variable's, and the bytes from one record to the next."""
        with self.path.open("rb") as stream:
            variables, stride, _ = extents(stream)
        return dict(zip(self.arrays, variables, strict=True)), stride

    @property
    def group(self) -> Any:
        """As the NetCDF library has it."""
        file = self.root.held("netcdf", self._open_netcdf)
        return file if self is self.root else file[self.place.rstrip("/")]

    def _open_netcdf(self) -> Any:
        groups = [file := open_netcdf(self.path, self.writable)]
        for group in groups if self.writable else ():
            groups += group.groups.values()
            for variable in group.variables.values():
                # `Packing` sees to least_significant_digit: the library would round the fills too.
                netCDF4.Variable._has_lsd.__set__(variable, False)  # type: ignore[attr-defined]
        return file

    @property
    def hdf5(self) -> Any:
        """The same file through h5py, which is loaded only for this."""
        import h5py

        return self.held("hdf5", lambda: h5py.File(self.path, "r", locking=False))

    def held(self, key: object, make: Callable[[], Any]) -> Any:
        """A library's object, which lasts until the file is closed: perhaps to open another."""
        _in_use.pop(self, None)
        while not self._held and len(_in_use) >= most_open():
            next(iter(_in_use)).close()
        _in_use[self] = None
        if key not in self._held:
            self._held[key] = make()
        return self._held[key]

    def close(self) -> None:
        held, self._held = self._held, {}
        _in_use.pop(self, None)
        for library in "hdf5", "netcdf":
            if library in held:
                held[library].close()

    @classmethod
    def copy(cls, source: Path, target: Path, replaced: Sequence[Replaced] = ()) -> None:
        if replaced and source.stat().st_size > copying.LARGE_BYTES:
            copying.copy_around(source, target, sorted(_spans(source, replaced)))
        else:
            shutil.copyfile(source, target)

    def extract(self, path: Path, fixed: Mapping[str, int], without: str | None) -> None:
        extract(self.group, path, fixed, without)

    def add_time(self, seconds: float, attributes: Mapping[str, str]) -> None:
        name = "valid_time" if "time" in {*self.arrays, *self.sizes} else "time"
        added = self.group.createVariable(name, "f8")
        added.setncatts(attributes)
        added[...] = seconds

    def refuse_linked(self, name: str) -> None:
        if self._self_contained:
            return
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
    """Of an HDF5 dataset of ordinary numbers or characters, all in this file and not filtered."""
    from h5py import h5d, h5t

    settings, shape, dtype = array.get_create_plist(), array.shape, array.dtype
    if array.fileno != file.fileno or settings.get_external_count() or settings.get_nfilters():
        return None
    if file.get_create_plist().get_userblock():
        return None
    if dtype != "S1" and array.get_type() != h5t.py_create(dtype):
        return None
    if settings.get_layout() == h5d.CONTIGUOUS and (offset := array.get_offset()):
        return ByteLayout.contiguous(path, dtype, shape, offset)
    if settings.get_layout() != h5d.CHUNKED:
        return None
    chunk = settings.get_chunk()
    count = math.prod(-(-size // n) for size, n in zip(shape, chunk))
    if count > max(_FEW_CHUNKS, math.prod(shape) * dtype.itemsize / _SMALL_CHUNK_BYTES):
        return None
    offsets: dict[tuple[int, ...], int] = {}
    array.chunk_iter(lambda one: offsets.update({one.chunk_offset: one.byte_offset}))
    return ByteLayout(path, dtype, shape, chunk, offsets) if len(offsets) == count else None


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
