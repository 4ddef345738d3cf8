"""Finding the messages of a GRIB file, and the fields in each, without reading their values.

Every length is checked here, before ecCodes sees a byte. A GRIB 2 message may hold several fields,
which share its earlier sections; each is handed on as a message of its own.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from letkf_mpi.errors import InputError

START = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)
_END = b"7777"
_LONGEST_HEADING = 256
"""Bytes between messages, besides padding with zeros: a bulletin's heading or a record's length."""
_MOST_POINTS = 2**28
_FOLLOWERS = {0: (1,), 1: (2, 3), 2: (3,), 3: (4,), 4: (5,), 5: (6,), 6: (7,), 7: (2, 3, 4)}
_SHORTEST = {1: 21, 2: 5, 3: 14, 4: 11, 5: 11, 6: 6, 7: 5}
_OWN_BITMAP, _EARLIER_BITMAP, _NO_BITMAP = 0, 254, 255

Extent = tuple[int, int]
"""A first byte and a length."""


@dataclass(frozen=True, eq=False)
class GribField:
    """One horizontal field."""

    place: str
    """For errors: the file, and the message's number and first byte."""
    message: Extent
    sections: tuple[Extent, ...]
    """Those of a GRIB 2 field; none in GRIB 1."""
    header: bytes
    """A message with the same description and grid, but no data."""
    grid: bytes
    """Its grid's section."""

    def read(self, descriptor: int) -> bytes:
        """A message that holds this field alone."""
        if not self.sections:
            return read_extent(descriptor, self.message)
        return _edition_2(self.header, [read_extent(descriptor, one) for one in self.sections])


def read_extent(descriptor: int, extent: Extent) -> bytes:
    return os.pread(descriptor, extent[1], extent[0])


def damaged(place: str, fault: object) -> InputError:
    return InputError(f"{place} is truncated or garbled: {fault}; write or copy the file again")


def scan(path: Path, descriptor: int) -> list[GribField]:
    """All the fields of an open file, in order."""
    fields: list[GribField] = []
    size, at, number = os.fstat(descriptor).st_size, 0, 0
    while True:
        number += 1
        at = _skip_padding(descriptor, at)
        between = os.pread(descriptor, _LONGEST_HEADING + 8, at)
        found = START.search(between)
        skipped = between[: found.start()] if found else between
        # The remains of a message must not pass for a heading.
        if len(skipped) > _LONGEST_HEADING or re.search(rb"7777|GRIB|G(RI?)?\Z", skipped):
            place = f"{path}: GRIB message {number}, at byte {at},"
            raise damaged(place, "it does not begin with GRIB and the edition 1 or 2")
        if not found:
            return fields
        at += found.start()
        message = _Message(f"{path}: GRIB message {number}, at byte {at},", descriptor, at, size)
        fields += message.edition_1() if found[0][-1] == 1 else message.edition_2()
        at += fields[-1].message[1]


def _skip_padding(descriptor: int, at: int) -> int:
    while (some := os.pread(descriptor, 512, at)) and not some[0]:
        at += len(some) - len(some.lstrip(b"\0"))
    return at


class _Message:
    """Offsets count from the start of the message."""

    def __init__(self, place: str, descriptor: int, start: int, file_size: int) -> None:
        self.place, self.descriptor, self.start = place, descriptor, start
        self.left = file_size - start

    def bytes(self, at: int, count: int) -> bytes:
        self.require(at + count <= self.left, f"the file ends {self.left} bytes into it")
        return os.pread(self.descriptor, count, self.start + at)

    def number(self, at: int, count: int) -> int:
        return int.from_bytes(self.bytes(at, count))

    def require(self, sound: bool, fault: str) -> None:
        if not sound:
            raise damaged(self.place, fault)

    def check_end(self, length: int) -> None:
        ended = length > 20 and self.bytes(length - 4, 4) == _END
        self.require(ended, f"it does not end with 7777 after its {length} bytes")

    def edition_1(self) -> Iterator[GribField]:
        length, at, parts = self.number(4, 3), 8, []
        flags = self.number(15, 1)
        for present, shortest in (True, 28), (flags & 128, 32), (flags & 64, 6):
            size = self.number(at, 3) if present else 0
            self.require(not present or size >= shortest, "a section is too short")
            parts.append((at, size))
            at += size
        data = self.number(at, 3)
        if length & 0x800000 and data < 120:  # ECMWF's way to count beyond 8 MB, in 120s
            length = (length & 0x7FFFFF) * 120 - data + 4
            data = length - at - 4
        self.check_end(length)
        self.require(data >= 11 and at + data + 4 == length, "its sections do not add up")
        product, grid = bytearray(self.bytes(*parts[0])), self.bytes(*parts[1])
        product[7] &= ~64  # no bitmap
        body = bytes(product) + grid + (12).to_bytes(3) + b"\x08" + bytes(8) + _END
        header = b"GRIB" + (8 + len(body)).to_bytes(3) + b"\1" + body
        yield GribField(self.place, (self.start, length), (), header, grid or bytes(product[4:7]))

    def edition_2(self) -> Iterator[GribField]:
        self.check_end(length := self.number(8, 8))
        latest: dict[int, Extent] = {}
        at, last, bitmap = 16, 0, None
        while at < length - 4:
            size, kind = self.number(at, 4), self.number(at + 4, 1)
            self.require(kind in _FOLLOWERS[last], f"section {kind} follows section {last}")
            fits = _SHORTEST[kind] <= size <= length - 4 - at
            self.require(fits, f"section {kind} cannot be {size} bytes long")
            latest[kind] = at, size
            if kind == 6 and (form := self.number(at + 5, 1)) == _OWN_BITMAP:
                bitmap = at, size
            elif kind == 6 and form == _EARLIER_BITMAP:
                self.require(bitmap is not None, "it refers to an earlier bitmap, and has none")
                latest[6] = bitmap or latest[6]
            if kind == 7:
                yield self._field(length, latest)
            at, last = at + size, kind
        self.require(last == 7, "it ends before its data")

    def _field(self, length: int, sections: dict[int, Extent]) -> GribField:
        points, packed = self.number(sections[3][0] + 6, 4), self.number(sections[5][0] + 5, 4)
        self.require(0 < points <= _MOST_POINTS, f"its grid has {points} points")
        form = self.number(sections[6][0] + 5, 1)
        self.require(form in (_OWN_BITMAP, _NO_BITMAP), f"its bitmap, {form}, is not in the file")
        masked = form == _OWN_BITMAP and 8 * (sections[6][1] - 6) >= points >= packed
        self.require(masked or packed == points, f"it has {packed} values for {points} points")
        if self.number(sections[5][0] + 9, 2) == 0:  # simple packing, whose length is known
            needed = -(-packed * self.number(sections[5][0] + 19, 1) // 8)
            spare = sections[7][1] - 5 - needed
            self.require(0 <= spare < 8, f"its data should take {needed} bytes")
        described = {kind: self.bytes(*sections[kind]) for kind in sorted(sections) if kind < 5}
        constant = [(5, points.to_bytes(4) + bytes(12)), (6, bytes([_NO_BITMAP])), (7, b"")]
        empty = [(5 + len(body)).to_bytes(4) + bytes([kind]) + body for kind, body in constant]
        return GribField(
            self.place,
            (self.start, length),
            tuple((self.start + at, size) for _, (at, size) in sorted(sections.items())),
            _edition_2(self.bytes(0, 8), [*described.values(), *empty]),
            described[3],
        )


def _edition_2(like: bytes, sections: list[bytes]) -> bytes:
    """A message of these sections, in the discipline of `like`."""
    return b"".join([like[:8], (20 + sum(map(len, sections))).to_bytes(8), *sections, _END])
