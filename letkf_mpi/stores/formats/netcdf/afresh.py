"""A compressed file written afresh, since HDF5 never gives back the room of a replaced chunk.

Chunks that do not change are copied as they are, and each of the others is written once.
"""

import math
import shutil
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from letkf_mpi.stores.formats.dataset import Index, writing
from letkf_mpi.stores.formats.netcdf.chunks import Chunks
from letkf_mpi.stores.formats.plain import box_of, overlaps

_COPIED_BYTES = 16e6


class PartialChunk(NamedTuple):
    """Values for a chunk that other blocks also write to."""

    where: tuple[slice, ...]
    values: np.ndarray
    expected: int
    """How many values all those blocks have for it."""


Content = dict[tuple[int, ...], bytes | PartialChunk]
"""By the corner of each chunk."""


def encode(chunks: Chunks, index: Index, raw: np.ndarray, members: int | None) -> Content:
    """The chunks that hold `raw` at `index`. `members` is the axis that counts them, if any."""
    box, found = box_of(index, chunks.shape), Content()
    raw = raw.reshape([len(one) for one in box])
    for corner, in_chunk, in_box in overlaps(box, chunks.chunk):
        extent = chunks.extent(corner)
        changing = (
            n for axis, n in enumerate(extent) if isinstance(index[axis], slice) or axis == members
        )
        if (expected := math.prod(changing)) > raw[in_box].size:
            found[corner] = PartialChunk(in_chunk, raw[in_box], expected)
            continue
        if expected == math.prod(chunks.chunk):
            chunk = raw[in_box]
        else:
            chunk = _begin(chunks, corner, expected)
            chunk[in_chunk] = raw[in_box]
        found[corner] = chunks.encode(chunk)
    return found


def _begin(chunks: Chunks, corner: tuple[int, ...], expected: int) -> np.ndarray:
    """A chunk to put so many values in: the old one, if it holds other times too."""
    whole = expected == math.prod(chunks.extent(corner))
    return chunks.blank() if whole else chunks.decode(corner)


class Hdf5Rewriter:
    """A copy of `source` in the making, whose deflated datasets `replaced` are given new chunks."""

    def __init__(self, source: Path, target: Path, replaced: Collection[str]) -> None:
        self._path, self._written = target, {name: set[tuple]() for name in replaced}
        self._begun: dict[tuple[str, tuple], tuple[np.ndarray, int]] = {}
        with writing(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            self._source = h5py.File(source, "r", locking=False)
            rebuilt = _rebuilt(self._source, target, replaced)
            self._copied = rebuilt is None
            if self._copied:
                shutil.copyfile(source, target)
            self._target = rebuilt or h5py.File(target, "r+", locking=False)

    def store(self, name: str, content: Content) -> None:
        with writing(self._path):
            for corner, new in content.items():
                if isinstance(new, PartialChunk):
                    begun = self._begun.get((name, corner))
                    chunk, count = begun or (_begin(self._chunks(name), corner, new.expected), 0)
                    chunk[new.where] = new.values
                    self._begun[name, corner] = chunk, count + new.values.size
                    if count + new.values.size >= new.expected:
                        self._complete(name, corner)
                else:
                    self._put(name, corner, new)

    def store_plain(self, name: str, index: Index, raw: np.ndarray) -> None:
        with writing(self._path):
            self._target[name][index] = raw

    def close(self) -> None:
        with writing(self._path), self._source, self._target:
            for name, corner in list(self._begun):
                self._complete(name, corner)
            for name, written in self._written.items() if not self._copied else ():
                _copy_chunks(self._source[name], self._target[name], written)

    def _chunks(self, name: str) -> Chunks:
        chunks = Chunks.of(self._source[name])
        assert chunks
        return chunks

    def _complete(self, name: str, corner: tuple) -> None:
        self._put(name, corner, self._chunks(name).encode(self._begun.pop((name, corner))[0]))

    def _put(self, name: str, corner: tuple, data: bytes) -> None:
        self._target[name].id.write_direct_chunk(corner, data)
        self._written[name].add(corner)


def _objects(group: Any) -> Iterator[Any]:
    """A group and all within it, in the order in which they were made, as NetCDF lists them."""
    yield group
    for one in group.values():
        yield from _objects(one) if isinstance(one, h5py.Group) else [one]


def _plain(group: Any) -> bool:
    """Whether it holds only groups, and datasets of numbers or text with filters that are here."""
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            return False
        if h5py.h5o.get_info((one := group[name]).id).rc > 1:  # it has another name
            return False
        if isinstance(one, h5py.Group):
            if not _plain(one):
                return False
            continue
        if not isinstance(one, h5py.Dataset) or one.shape is None or one.is_virtual or one.external:
            return False
        settings = one.id.get_create_plist()
        filters = (settings.get_filter(n)[0] for n in range(settings.get_nfilters()))
        simple = one.dtype.kind in "fiuS" or h5py.check_string_dtype(one.dtype)
        if not simple or not all(map(h5py.h5z.filter_avail, filters)):
            return False
    return True


def _rebuilt(source: Any, path: Path, emptied: Collection[str]) -> Any:
    """An open copy, with every setting of every dataset, but for the chunks of `emptied`. None
    if something in the file cannot be made anew."""
    if source.userblock_size or not _plain(source):
        return None
    settings, root = source.id.get_create_plist(), source["/"].id.get_create_plist()
    settings.set_link_creation_order(root.get_link_creation_order())
    settings.set_attr_creation_order(root.get_attr_creation_order())
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    # The format that any model can read, but for a dataset that was in a later one.
    access.set_libver_bounds(h5py.h5f.LIBVER_V18, h5py.h5f.LIBVER_LATEST)
    access.set_file_locking(False, True)
    access.set_fclose_degree(h5py.h5f.CLOSE_STRONG)
    target = h5py.File(h5py.h5f.create(bytes(path), fcpl=settings, fapl=access))
    try:
        _copy_objects(source, target, emptied)
    except (KeyError, OSError, RuntimeError, TypeError, ValueError):
        target.close()  # a filter that will not be set up, say, or a reference to nothing
        return None
    return target


def _copy_objects(source: Any, target: Any, emptied: Collection[str]) -> None:
    pairs = []
    for one in _objects(source["/"]):
        name, own = one.name.encode(), one.id.get_create_plist()
        if isinstance(one, h5py.Dataset):
            space = one.id.get_space()
            made = h5py.Dataset(
                h5py.h5d.create(target.id, name, one.id.get_type(), space, dcpl=own)
            )
            if one.name not in emptied:
                _copy_values(one, made)
        elif one.name == "/":
            made = target["/"]
        else:
            made = target.create_group(one.name, track_order=bool(own.get_link_creation_order()))
        pairs.append((one, made))
    references = {one.id: made.ref for one, made in pairs}
    for one, made in pairs:  # last, for those of dimensions refer to other datasets
        for name in one.attrs:
            _copy_attribute(one, made, name, references)


def _copy_values(source: Any, target: Any) -> None:
    if not source.id.get_storage_size():
        return
    if source.chunks and not source.dtype.hasobject:
        _copy_chunks(source, target, ())
        return
    # Bytes go as they are: converted, each of NetCDF's characters would become a string's end.
    kind = None if source.dtype.hasobject else source.id.get_type()
    space, rows = source.id.get_space(), source.shape[0] if source.shape else 1
    step = max(1, int(rows * _COPIED_BYTES / max(source.nbytes, 1)))
    for top in range(0, rows, step):
        values = np.zeros((min(step, rows - top), *source.shape[1:]), source.dtype)
        if source.shape:
            space.select_hyperslab((top, *[0] * (values.ndim - 1)), values.shape)
        held = h5py.h5s.create_simple(values.shape)
        source.id.read(held, space, values, kind)
        target.id.write(held, space, values, kind)


def _copy_chunks(source: Any, target: Any, but: Collection[tuple]) -> None:
    corners: list[tuple] = []
    source.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
    for corner in corners:
        if corner not in but:
            skipped, data = source.id.read_direct_chunk(corner)
            target.id.write_direct_chunk(corner, data, skipped)


def _copy_attribute(source: Any, target: Any, name: str, references: dict) -> None:
    """With its own type: NetCDF tells characters from strings by it."""
    old = source.attrs.get_id(name)
    new = h5py.h5a.create(target.id, old.name, kind := old.get_type(), old.get_space())
    if old.shape is None or not math.prod(old.shape):
        return
    values = np.zeros(old.shape, old.dtype)
    if not old.dtype.hasobject:
        old.read(values, kind)
        new.write(values, kind)
        return
    old.read(values)
    _redirect(values, lambda one: references[h5py.h5r.dereference(one, source.id)])
    new.write(values)


def _redirect(values: np.ndarray, counterpart: Callable) -> None:
    """Turn references to the objects of one file into references to those of the other."""
    for field in values.dtype.names or ():
        _redirect(values[field], counterpart)
    for index in np.ndindex(values.shape) if values.dtype == object else ():
        if isinstance(one := values[index], np.ndarray):
            _redirect(one, counterpart)
        elif isinstance(one, h5py.Reference) and one:
            values[index] = counterpart(one)
