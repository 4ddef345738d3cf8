"""The layout of DART's obs_seq files, in text and in Fortran's binary records."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Self

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers.interface import check_count
from letkf_mpi.text import read_bytes, read_text

_LOCATIONS = {"loc3d": 4, "loc3Dxyz": 3, "loc1d": 1}
"""The kinds that are read, and how many numbers each has."""


class _Unsupported(ValueError):
    """The file may well be sound."""


@dataclass(frozen=True)
class ObsRecord:
    """One observation."""

    numbers: np.ndarray
    """Its copies, then its quality flags."""
    location: tuple[float, ...]
    """Longitude, latitude, level and the level's code; or x, y and z; or a place on a circle."""
    kind: int
    external: np.ndarray
    """The members' values, from an external_FO block."""
    seconds: float
    variance: float
    definition: bytes
    """All that follows `numbers`, as the file has it, so that it can be written back."""
    beam: tuple[float, ...] = ()
    """Of a radial velocity: the unit vector along it, as east, north and up."""
    nyquist: float = np.nan
    """Of a Doppler radar's: the speed at which it folds, if that is positive."""


@dataclass(frozen=True)
class ObsSequence:
    types: dict[int, str]
    copies: list[str]
    flags: list[str]
    ends: tuple[int, int]
    """The first and last observations in time."""
    records: list[ObsRecord]
    order: str = ""
    """The byte order of a binary file; blank for text."""
    real: str = "d"

    def with_numbers(self, copies: dict[str, np.ndarray], flags: dict[str, np.ndarray]) -> Self:
        numbers = np.column_stack([*copies.values(), *flags.values()])
        records = [replace(record, numbers=row) for record, row in zip(self.records, numbers)]
        return replace(self, copies=list(copies), flags=list(flags), records=records)


def load(path: Path) -> ObsSequence:
    head = read_bytes(path, 8)
    orders = [order for order in "<>" if head == struct.pack(f"{order}i", 12) + b"obs_"]
    return _Binary(path, orders[0]).load() if orders else _load_text(path)


def save(path: Path, sequence: ObsSequence) -> None:
    with path.open("wb") as file:
        file.writelines(_binary(sequence) if sequence.order else _text(sequence))


def _damaged(path: Path, place: str, cause: object) -> InputError:
    if isinstance(cause, _Unsupported):
        return InputError(f"{path}, {place}: {cause}; only {', '.join(_LOCATIONS)} are read")
    return InputError(f"{path}, {place}: this obs_seq file is damaged or cut short ({cause})")


def _check_total(path: Path, found: int, declared: int) -> None:
    if found != declared:
        raise _damaged(path, "header", f"num_obs is {declared}, and {found} follow")


def _reals(text: str) -> np.ndarray:
    return np.array(text.replace("D", "E").replace("d", "e").replace(",", " ").split(), float)


def _load_text(path: Path) -> ObsSequence:
    head, *blocks = re.split(r"\n[ \t]*OBS[ \t]+\d+[ \t]*(?=\n)", read_text(path))
    lines = [line.strip() for line in head.split("\n") if line.strip()]
    try:
        end = 3 + int(lines[2])
        types = {int(number): name for number, name in map(str.split, lines[3:end])}
        copies, flags, count, _ = map(int, re.findall(r"\d+", lines[end] + lines[end + 1]))
        first, last = map(int, re.findall(r"-?\d+", lines[-1]))
        names = lines[end + 2 : -1]
        if len(names) != copies + flags:
            raise ValueError(f"{len(names)} names for {copies} copies and {flags} flags")
    except (ValueError, IndexError) as error:
        raise _damaged(path, "header", error) from None
    check_count(path, count)
    _check_total(path, len(blocks), count)
    records = []
    for number, block in enumerate(blocks, 1):
        try:
            records.append(_text_record(block, len(names)))
        except (ValueError, IndexError, OverflowError) as error:
            raise _damaged(path, f"observation {number}", error) from None
    return ObsSequence(types, names[:copies], names[copies:], (first, last), records)


def _text_record(block: str, width: int) -> ObsRecord:
    lines = [line for line in block.split("\n") if line.strip()]
    words = [line.strip() for line in lines[width:]]
    if len(words) < 8 or words[1] != "obdef" or "kind" not in words[:-3]:
        raise ValueError(f"expected {width} numbers, then links, obdef, a location, kind and time")
    kind = words.index("kind")
    if words[2].startswith("loc") and words[2] not in _LOCATIONS:
        raise _Unsupported(f"its location is of the kind {words[2][:20]}")
    location = tuple(_reals(" ".join(words[3:kind])))
    if _LOCATIONS.get(words[2]) != len(location):
        raise ValueError(f"{words[2][:20]} with {len(location)} numbers is no location")
    numbers = _reals(" ".join(lines[:width]))
    if len(numbers) != width:
        raise ValueError(f"{len(numbers)} numbers for {width} copies and flags")
    external = np.empty(0)
    if "external_FO" in block:
        size, _, *values = " ".join(words[:-2]).partition("external_FO")[2].split()
        external = _reals(" ".join(values[: int(size)]))
        if len(external) != int(size):
            raise ValueError(f"external_FO has {len(external)} of its {size} values")
    seconds, days = map(int, words[-2].split())
    (variance,) = _reals(words[-1])
    definition = ("\n".join(lines[width:]) + "\n").encode()
    time = float(86400 * days + seconds)
    beam: tuple[float, ...] = ()
    nyquist = np.nan
    if "dir3d" in words:
        after = " ".join(words[words.index("dir3d") + 1 : -2]).partition("external_FO")[0]
        east, north, up, *more, _key = _reals(after)
        beam, nyquist = (east, north, up), more[0] if more else np.nan
    elif "HFRADAR" in words:
        beam = _horizontal(_reals(words[words.index("angle") + 1])[0])
    number = int(words[kind + 1])
    return ObsRecord(numbers, location, number, external, time, variance, definition, beam, nyquist)


def _horizontal(degrees: float) -> tuple[float, float, float]:
    """The beam of an HF radar, whose angle DART counts anticlockwise from the east."""
    return np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0.0


def _text(sequence: ObsSequence) -> Iterator[bytes]:
    count = len(sequence.records)
    header = [
        " obs_sequence",
        "obs_type_definitions",
        f"{len(sequence.types):12}",
        *(f"{number:12} {name}" for number, name in sequence.types.items()),
        f"  num_copies: {len(sequence.copies):12}  num_qc: {len(sequence.flags):12}",
        f"  num_obs: {count:12}  max_num_obs: {count:12}",
        *sequence.copies,
        *sequence.flags,
        "  first: {:12}  last: {:12}\n".format(*sequence.ends),
    ]
    yield "\n".join(header).encode()
    for number, record in enumerate(sequence.records, 1):
        numbers = "".join(f"   {value!r}\n" for value in record.numbers.tolist())
        yield f" OBS {number:12}\n{numbers}".encode() + record.definition


class _Binary:
    """Each of Fortran's records lies between two copies of its length."""

    def __init__(self, path: Path, order: str) -> None:
        self._path, self._order, self._data = path, order, read_bytes(path)
        self._starts = [0]
        while (start := self._starts[-1]) < len(self._data):
            mark = self._data[start : start + 4]
            end = start + 4 + int.from_bytes(mark, "little" if order == "<" else "big")
            if len(mark) < 4 or self._data[end : end + 4] != mark:
                raise _damaged(path, f"byte {start}", "a record does not end as it begins")
            self._starts.append(end + 4)
        self._lengths = np.diff(self._starts) - 8

    def load(self) -> ObsSequence:
        try:
            return self._sequence()
        except InputError:
            raise
        except (ValueError, IndexError, struct.error) as error:
            raise _damaged(self._path, "in its records", error) from None

    def _bytes(self, index: int) -> bytes:
        return self._data[self._starts[index] + 4 : self._starts[index + 1] - 4]

    def _unpack(self, layout: str, index: int) -> tuple:
        return struct.unpack(self._order + layout, self._bytes(index))

    def _sequence(self) -> ObsSequence:
        end = 3 + self._unpack("i", 2)[0]
        entries = (self._unpack(f"i{self._lengths[i] - 4}s", i) for i in range(3, end))
        types = {number: name.decode().strip() for number, name in entries}
        copies, flags, count, _ = self._unpack("4i", end)
        if min(copies, flags) < 0:
            raise ValueError("a negative number of copies")
        body = end + 2 + copies + flags
        names = [self._bytes(i).decode().strip() for i in range(end + 1, body - 1)]
        real = "f" if count and self._lengths[-1] == 4 else "d"
        firsts = self._firsts(body, len(names)) if count else []
        _check_total(self._path, len(firsts), count)
        records = [
            self._record(first, after, len(names), real, types)
            for first, after in pairwise([*firsts, len(self._lengths)])
        ]
        ends = self._unpack("2i", body - 1)
        return ObsSequence(types, names[:copies], names[copies:], ends, records, self._order, real)

    def _firsts(self, body: int, width: int) -> list[int]:
        """Where each observation begins.

        Nothing marks it, and a type may add any records of its own; but all observations open
        with records of the same lengths as the first one's, after a time and a variance.
        """
        lengths = self._lengths
        opening = np.r_[8, lengths[-1], lengths[body : body + width + 3]]
        found = np.arange(body + width + 3, len(lengths) - len(opening) + 1)
        for offset in reversed(range(len(opening))):
            found = found[lengths[found + offset] == opening[offset]]
        return [body, *(found + 2).tolist()]

    def _record(
        self, first: int, after: int, width: int, real: str, types: dict[int, str]
    ) -> ObsRecord:
        links = first + width
        numbers = np.array([self._unpack(real, i)[0] for i in range(first, links)])
        layouts = real, f"3{real}", f"3{real}i"
        fitting = [one for one in layouts if struct.calcsize(f"={one}") == self._lengths[links + 1]]
        if not fitting:
            raise _Unsupported(f"its locations take {self._lengths[links + 1]} bytes each")
        location = self._unpack(fitting[0], links + 1)
        external = np.empty(0)
        for i in range(links + 3, after - 3):
            if self._bytes(i).startswith(b"external_FO"):
                external = np.frombuffer(self._bytes(i + 1), self._order + real).astype(float)
        (kind,), (variance,) = self._unpack("i", links + 2), self._unpack(real, after - 1)
        seconds, days = self._unpack("2i", after - 2)
        definition = self._data[self._starts[links] : self._starts[after]]
        beam: tuple[float, ...] = ()
        nyquist = np.nan
        if types.get(kind) == "DOPPLER_RADIAL_VELOCITY":  # after the radar's location
            beam = self._unpack(f"3{real}", links + 4)
            (nyquist,) = self._unpack(real, links + 5)
        elif types.get(kind) == "HFRADAR_RADIAL_VELOCITY":  # after the radar's number
            beam = _horizontal(*self._unpack(real, links + 4))
        time = 86400 * days + seconds
        return ObsRecord(
            numbers, location, kind, external, time, variance, definition, beam, nyquist
        )


def _binary(sequence: ObsSequence) -> Iterator[bytes]:
    def record(layout: str, *values: object) -> bytes:
        size = struct.calcsize(sequence.order + layout)
        return struct.pack(f"{sequence.order}i{layout}i", size, *values, size)

    count = len(sequence.records)
    yield record("12s", b"obs_sequence") + record("20s", b"obs_type_definitions")
    yield record("i", len(sequence.types))
    for number, name in sequence.types.items():
        yield record("i31s", number, name.encode().ljust(31))
    yield record("4i", len(sequence.copies), len(sequence.flags), count, count)
    for name in sequence.copies + sequence.flags:
        yield record("64s", name.encode().ljust(64))
    yield record("2i", *sequence.ends)
    for observation in sequence.records:
        yield from (record(sequence.real, value) for value in observation.numbers)
        yield observation.definition
