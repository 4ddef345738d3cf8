"""Deflated variables, a chunk at a time, through ISA-L: it is several times as fast as zlib."""

import math
from typing import Any

import numpy as np

from letkf_mpi.stores.formats.plain import Index, box_of, overlaps

_DEFLATE, _SHUFFLE = 1, 2


class Chunks:
    """An HDF5 dataset whose filters are deflate, and perhaps shuffle before it."""

    def __init__(self, dataset: Any, level: int, shuffled: bool) -> None:
        self.dataset, self.shape, self.chunk = dataset, dataset.shape, dataset.chunks
        self.dtype, self._shuffled = dataset.dtype, shuffled
        # ISA-L's third level is slower than its second, and no tighter.
        self._level = 1 if level < 4 else 2
        self._last: dict[tuple[int, ...], np.ndarray] = {}

    @classmethod
    def of(cls, dataset: Any) -> "Chunks | None":
        settings = dataset.id.get_create_plist()
        filters = [settings.get_filter(n) for n in range(settings.get_nfilters())]
        if [one[0] for one in filters] not in ([_DEFLATE], [_SHUFFLE, _DEFLATE]):
            return None
        return cls(dataset, filters[-1][2][0], len(filters) == 2)

    def extent(self, corner: tuple[int, ...]) -> list[int]:
        """The lengths of a chunk, less what lies beyond the dataset's end."""
        return [min(n, size - c) for c, n, size in zip(corner, self.chunk, self.shape)]

    def blank(self) -> np.ndarray:
        """A chunk of fills, which is what its unused part must show if the dataset grows."""
        return np.full(self.chunk, self.dataset.fillvalue, self.dtype)

    def read(self, index: Index) -> np.ndarray:
        box, last, self._last = box_of(index, self.shape), self._last, {}
        values = np.empty([len(r) for r in box], self.dtype)
        for corner, in_chunk, in_box in overlaps(box, self.chunk):
            chunk = last[corner] if corner in last else self.decode(corner)
            values[in_box] = chunk[in_chunk]
            if values[in_box].size < math.prod(self.extent(corner)):
                self._last[corner] = chunk  # the next member's too, perhaps
        return values.reshape([len(r) for r, at in zip(box, index) if isinstance(at, slice)])

    def decode(self, corner: tuple[int, ...]) -> np.ndarray:
        from isal import isal_zlib

        chunk = np.empty(self.chunk, self.dtype)
        try:
            skipped, stored = self.dataset.id.read_direct_chunk(corner)
            data = b"" if skipped else isal_zlib.decompress(stored, bufsize=chunk.nbytes)
        except Exception:  # HDF5 and ISA-L each have errors of their own
            data = b""
        if len(data) != chunk.nbytes:  # never written, or damaged: the library knows what to do
            there = tuple(slice(c, c + n) for c, n in zip(corner, self.extent(corner)))
            chunk = self.blank()
            chunk[tuple(map(slice, self.extent(corner)))] = self.dataset[there]
            return chunk
        planes = np.frombuffer(data, np.uint8).reshape(self._planes, -1)
        for plane, place in zip(
            planes, chunk.reshape(-1).view(np.uint8).reshape(-1, len(planes)).T
        ):
            place[:] = plane
        return chunk

    def encode(self, chunk: np.ndarray) -> bytes:
        from isal import isal_zlib

        plain = np.ascontiguousarray(chunk, self.dtype).reshape(-1).view(np.uint8)
        planes = np.empty((self._planes, plain.size // self._planes), np.uint8)
        for plane, place in zip(planes, plain.reshape(-1, len(planes)).T):
            plane[:] = place
        return isal_zlib.compress(planes.reshape(-1).data, self._level)

    @property
    def _planes(self) -> int:
        """Shuffling puts the first bytes of all values together, then their second, and so on."""
        return self.dtype.itemsize if self._shuffled else 1
