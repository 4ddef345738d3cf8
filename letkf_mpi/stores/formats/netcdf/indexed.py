"""Members in more files than can be open at once, as with a file for each processor.

Each file is opened once to be described, and closed. Values that lie plainly are then read from
their bytes. For any others the library opens the file again, and a few such stay open.
"""

import resource
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from letkf_mpi.stores.formats.dataset import Array, Dataset, Index, format_of
from letkf_mpi.stores.formats.netcdf.dataset import NetcdfArray, NetcdfDataset

_open: dict["_IndexedDataset", Dataset] = {}
"""The least recently used first."""


def most_open() -> int:
    """Of one member's files. A quarter of the limit leaves room for another member, and for MPI."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return 64 if limit == resource.RLIM_INFINITY else min(64, limit // 4)


def open_indexed(path: Path, writable: bool) -> Dataset:
    """A dataset that does not keep its file open."""
    if not writable and path.is_file():
        status = path.stat()
        if found := _described(path, status.st_ino, status.st_size, status.st_mtime_ns):
            return found
    dataset = format_of(path).open(path, writable)
    return _index(dataset, path, writable) or dataset


@lru_cache(maxsize=4096)
def _described(path: Path, *version: int) -> "_IndexedDataset | None":
    if format_of(path) is not NetcdfDataset:
        return None
    with NetcdfDataset.open(path, False) as dataset:
        return _index(dataset, path, False)


def _index(dataset: Dataset, path: Path, writable: bool) -> "_IndexedDataset | None":
    if not isinstance(dataset, NetcdfDataset) or dataset.groups:
        return None
    with dataset:
        return _IndexedDataset(dataset, path, writable)


class _IndexedDataset(Dataset):
    def __init__(self, dataset: NetcdfDataset, path: Path, writable: bool) -> None:
        self.path, self.writable, self.sizes = path, writable, dataset.sizes
        arrays: Mapping[str, Any] = dataset.arrays
        super().__init__(
            {name: _IndexedArray(self, name, one) for name, one in arrays.items()},
            dataset.attributes,
        )

    def opened(self) -> Dataset:
        dataset = _open.pop(self, None)
        while len(_open) >= most_open():
            _open.pop(next(iter(_open))).close()
        _open[self] = dataset or NetcdfDataset.open(self.path, self.writable)
        return _open[self]

    def refuse_linked(self, name: str) -> None:
        if not self.arrays[name].layout:
            self.opened().refuse_linked(name)

    def close(self) -> None:
        if self in _open:
            _open.pop(self).close()


class _IndexedArray(Array):
    def __init__(self, dataset: _IndexedDataset, name: str, array: NetcdfArray) -> None:
        super().__init__(array.dimensions, array, array.attributes)
        self.values, self._dataset, self._name, self.chunks = None, dataset, name, array.chunks
        self.layout = None if dataset.writable else array.find_layout()

    def __getitem__(self, index: Index) -> np.ndarray:
        if self.layout:
            return self.layout.read(index)
        return self._dataset.opened().arrays[self._name][index]

    def __setitem__(self, index: Index, raw: np.ndarray) -> None:
        self._dataset.opened().arrays[self._name][index] = raw

    def set_attribute(self, name: str, value: Any) -> None:
        self._dataset.opened().arrays[self._name].set_attribute(name, value)
        super().set_attribute(name, value)
