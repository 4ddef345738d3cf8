"""Copying a member's file, but for the bytes of values that are about to be replaced."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from letkf_mpi.stores.formats.netcdf.classic import extents

LARGE_BYTES = 16e6
"""A smaller file is copied whole, which is quicker than finding what to leave out."""
_BLOCK = 2**22

Span = tuple[int, int]
"""Of bytes, from the first to beyond the last."""


def spans(path: Path, stored: Any, dataset: Any, picked: Sequence[int | None]) -> Iterator[Span]:
    """Some or all of the bytes of a variable's slice, where it is stored plainly.

    `stored` is the variable as netCDF4 has it, and `dataset` as h5py has it.
    """
    if stored.filters() is None:  # NetCDF-3, in which a record variable's first axis has a stride
        with path.open("rb") as stream:
            found, stride, _ = extents(stream)
        begin, size, recorded = found[list(stored.group().variables).index(stored.name)]
        starts = [begin + n * stride for n in range(len(stored)) if picked[0] in (None, n)]
        for start in starts if recorded else [begin]:
            yield from _leading(start, size, stored.shape[recorded:], picked[recorded:])
    elif dataset is None or dataset.id.get_create_plist().get_nfilters():
        return
    elif dataset.chunks:
        found_chunks: list = []
        dataset.id.chunk_iter(found_chunks.append)
        for chunk in found_chunks:
            places = zip(picked, chunk.chunk_offset, dataset.chunks)
            if all(at is None or (at, 1) == (corner, n) for at, corner, n in places):
                yield chunk.byte_offset, chunk.byte_offset + chunk.size
    elif (begin := dataset.id.get_offset()) is not None:
        yield from _leading(begin, dataset.nbytes, stored.shape, picked)


def _leading(
    begin: int, size: int, shape: Sequence[int], picked: Sequence[int | None]
) -> Iterator[Span]:
    """A slice of a contiguous array lies in one run if its indices come first."""
    count = next((n for n, at in enumerate(picked) if at is None and shape[n] > 1), len(shape))
    if all(at is None or n == 1 for at, n in zip(picked[count:], shape[count:])):
        for at, length in zip(picked[:count], shape):
            size //= length
            begin += (at or 0) * size
        yield begin, begin + size


def copy_around(source: Path, target: Path, spans: list[Span]) -> None:
    length = source.stat().st_size
    with source.open("rb", buffering=0) as old, target.open("wb") as new:
        for start, stop in zip(
            [0, *(end for _, end in spans)], [*(top for top, _ in spans), length]
        ):
            new.seek(start)
            for at in range(start, stop, _BLOCK):
                new.write(os.pread(old.fileno(), min(_BLOCK, stop - at), at))
        new.truncate(length)
