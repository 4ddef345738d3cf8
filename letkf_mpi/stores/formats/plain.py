"""Arrays that lie uncompressed at known bytes of a file, which any rank can read and write."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

Index = tuple[int | slice, ...]
"""One entry for each dimension of an array. Slices have no step."""


class Overlap(NamedTuple):
    """What a chunk and a box of values have in common."""

    corner: tuple[int, ...]
    in_chunk: tuple[slice, ...]
    in_box: tuple[slice, ...]


def box_of(index: Index, shape: Sequence[int]) -> list[range]:
    return [
        range(*at.indices(size)) if isinstance(at, slice) else range(at, at + 1)
        for at, size in zip(index, shape)
    ]


def overlaps(box: Sequence[range], chunk: Sequence[int]) -> Iterator[Overlap]:
    """For each chunk of this shape that a box meets."""
    for corner in product(*(range(r.start // n * n, r.stop, n) for r, n in zip(box, chunk))):
        ends = [(max(c, r.start), min(c + n, r.stop)) for c, n, r in zip(corner, chunk, box)]
        yield Overlap(
            corner,
            tuple(slice(low - c, high - c) for (low, high), c in zip(ends, corner)),
            tuple(slice(low - r.start, high - r.start) for (low, high), r in zip(ends, box)),
        )


class ByteLayout(NamedTuple):
    """An array in C-ordered chunks. A contiguous one is a single chunk."""

    path: Path
    dtype: np.dtype
    """With the file's byte order."""
    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    offsets: Mapping[tuple[int, ...], int]
    """The first byte of each chunk, by its corner."""

    @classmethod
    def contiguous(
        cls, path: Path, dtype: np.dtype, shape: tuple[int, ...], offset: int
    ) -> "ByteLayout":
        return cls(path, dtype, shape, shape, {(0,) * len(shape): offset})

    def read(self, index: Index) -> np.ndarray:
        box = box_of(index, self.shape)
        values = np.empty([*map(len, box)], self.dtype)
        file = os.open(self.path, os.O_RDONLY)
        try:
            for in_box, starts, _ in self.runs(box):
                place = values[in_box] if in_box else values
                part = place if place.flags.c_contiguous else np.empty(place.shape, self.dtype)
                _move(os.preadv, file, part, starts)
                if part is not place:
                    place[...] = part
        finally:
            os.close(file)
        if not self.dtype.isnative:
            values = values.byteswap(inplace=True).view(self.dtype.newbyteorder("="))
        return values.reshape([len(r) for r, at in zip(box, index) if isinstance(at, slice)])

    def write(self, copy: Path, index: Index, raw: np.ndarray) -> None:
        """Into a copy of the file. No other byte is touched, so ranks may write side by side."""
        box = box_of(index, self.shape)
        raw, file = np.reshape(raw, [*map(len, box)]), os.open(copy, os.O_WRONLY)
        try:
            for in_box, starts, _ in self.runs(box):
                _move(os.pwritev, file, np.ascontiguousarray(raw[in_box], self.dtype), starts)
        finally:
            os.close(file)

    def runs(self, box: Sequence[range]) -> Iterator[tuple[tuple[slice, ...], list[int], int]]:
        """For each chunk: its part of the box, the first bytes of the runs in which that part is
        stored, and their length."""
        for corner, in_box, starts, length in _runs(tuple(box), self.chunk, self.dtype.itemsize):
            first = self.offsets[corner]
            yield in_box, [first + start for start in starts], length


@lru_cache(maxsize=64)  # the next processor's file is asked for the same
def _runs(box: tuple[range, ...], chunk: tuple[int, ...], size: int) -> list[tuple]:
    """Likewise, with each chunk's corner, and counted from its first byte."""
    strides, found = [size * math.prod(chunk[axis + 1 :]) for axis in range(len(chunk))], []
    for corner, in_chunk, in_box in overlaps(box, chunk) if all(box) else ():
        lengths = [one.stop - one.start for one in in_chunk]
        cut = max((k for k, n in enumerate(lengths) if n < chunk[k]), default=0)
        starts = [sum(s.start * n for s, n in zip(in_chunk, strides))]
        for length, stride in zip(lengths[:cut], strides):
            starts = [start + k * stride for start in starts for k in range(length)]
        found.append((corner, in_box, starts, size * math.prod(lengths[cut:])))
    return found


def _move(transfer: Callable[..., int], file: int, part: np.ndarray, starts: list[int]) -> None:
    """A call may move fewer bytes than it is given."""
    for run, start in zip(part.reshape(len(starts), -1).view(np.uint8), starts):
        while (count := transfer(file, [run], start)) < len(run):
            if not count:
                raise EOFError(f"it ends at byte {start}")
            run, start = run[count:], start + count
