"""Copying a member's file, but for the bytes of values that are about to be replaced."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from letkf_mpi.stores.formats.plain import ByteLayout, box_of

LARGE_BYTES = 1e6
"""A smaller file is copied whole, which is quicker than finding where its values lie."""
_BLOCK = 2**22

Span = tuple[int, int]
"""Of bytes, from the first to beyond the last."""


def spans(layout: ByteLayout, picked: Sequence[int | None]) -> Iterator[Span]:
    """The bytes of a slice of an array. None are given if they are scattered one by one."""
    if picked and (picked[-1] is None or layout.shape[-1] == 1):
        index = tuple(slice(None) if k is None else k for k in picked)
        for _, starts, length in layout.runs(box_of(index, layout.shape)):
            yield from ((start, start + length) for start in starts)


def between(spans: Sequence[Span], length: int) -> list[Span]:
    """The bytes of a file that lie in none of these ascending spans."""
    starts, stops = [0, *(end for _, end in spans)], [*(top for top, _ in spans), length]
    return [(start, stop) for start, stop in zip(starts, stops) if start < stop]


def copy_around(source: Path, target: Path, spans: list[Span]) -> None:
    length = source.stat().st_size
    with source.open("rb", buffering=0) as old, target.open("wb") as new:
        for start, stop in between(spans, length):
            new.seek(start)
            for at in range(start, stop, _BLOCK):
                new.write(os.pread(old.fileno(), min(_BLOCK, stop - at), at))
        new.truncate(length)
