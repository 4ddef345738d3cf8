"""What is known of files, by their headers, so that the library need not open one like the last.

A header is all of a file's bytes but the plain values of its variables. Files of one length that
agree in those have the same variables, attributes and layout, as most members of an ensemble do.
"""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from letkf_mpi.stores.formats.netcdf.copying import Span, between

Facts = dict[tuple[str, ...], Any]
Key = tuple[int, tuple[Span, ...], bytes]
"""A file's length, the places of its header, and a digest of that."""

LONGEST = 4e6
"""Bytes. A longer header, as a large compressed file has, is not worth comparing."""
MOST_FACTS, MOST_FILES = 200_000, 2000
"""About 30 MB, which is so many files of a dozen variables."""


class Headers:
    """The least recently used are forgotten."""

    def __init__(self) -> None:
        self._places: dict[int, list[tuple[Span, ...]]] = {}
        """By a file's length, where its header has been found to lie."""
        self._facts: dict[Key, Facts] = {}
        self._count = 0

    def find(self, path: Path, length: int) -> Facts | None:
        for places in self._places.get(length, ()):
            if facts := self._facts.pop(key := _digest(path, length, places), None):
                return self._facts.setdefault(key, facts)
        return None

    def recurs(self, length: int) -> bool:
        """Whether a file of this length has been asked about before."""
        met, self._places[length] = length in self._places, self._places.pop(length, [])
        if len(self._places) > 2**13:
            del self._places[next(iter(self._places))]
        return met

    def add(self, key: Key, facts: Facts) -> None:
        """`facts` must be all that can be asked."""
        length, places, _ = key
        others = [one for one in self._places.get(length, ()) if one != places]
        self._places[length] = [places, *others[:7]]
        self._count += len(facts) - len(self._facts.pop(key, ()))
        self._facts[key] = facts
        while self._count > MOST_FACTS and self._facts:
            self._count -= len(self._facts.pop(next(iter(self._facts))))


def key_of(path: Path, length: int, values: Iterable[Span]) -> Key | None:
    """`values` are bytes that have no say in the facts. None if the header is too long."""
    places = tuple(between(sorted(values), length))
    too_long = sum(stop - start for start, stop in places) > LONGEST
    return None if too_long else _digest(path, length, places)


def _digest(path: Path, length: int, places: tuple[Span, ...]) -> Key:
    file = os.open(path, os.O_RDONLY)
    try:
        header = [os.pread(file, stop - start, start) for start, stop in places]
    finally:
        os.close(file)
    return length, places, hashlib.sha256(b"".join(header)).digest()
