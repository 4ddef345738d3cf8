"""NEXRAD Level II, as written since 2008: records packed by bzip2, of radials in message 31."""

import bz2
import struct
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from letkf_mpi.cf.standard_names import RADIAL_WIND, REFLECTIVITY
from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers.radar.sweeps import Site, Sweep
from letkf_mpi.text import LARGEST_UNPACKED, read_bytes

_VOLUME_HEADER, _PADDING, _FIXED_MESSAGE = 24, 12, 2432
_END_OF_VOLUME = 4
_MOMENTS = {b"DREF": REFLECTIVITY, b"DVEL": RADIAL_WIND}


class _Moment(NamedTuple):
    first: int
    """The range of the first gate's middle; and `spacing`, in m."""
    spacing: int
    values: np.ndarray


class _Radial(NamedTuple):
    site: Site
    cut: int
    status: int
    azimuth: float
    elevation: float
    time: float
    nyquist: float
    moments: dict[str, _Moment]


def sweeps(path: Path) -> Iterator[Sweep]:
    last, surveyed = None, np.nan
    for _, cut in groupby(_radials(path), lambda one: one.cut):
        radials = list(cut)
        last, tilt = radials[-1], float(np.median([one.elevation for one in radials]))
        for variable in _MOMENTS.values():
            # A low tilt is scanned for reflectivity, and at once again for velocity.
            again = variable == REFLECTIVITY and abs(tilt - surveyed) < 0.2
            if (rays := [one for one in radials if variable in one.moments]) and not again:
                yield _sweep(rays, variable)
        surveyed = np.nan if RADIAL_WIND in last.moments else tilt
    if last is None:
        raise InputError(f"{path}: holds no radials of message 31; older NEXRAD cannot be read")
    if last.status != _END_OF_VOLUME:
        raise InputError(f"{path}: is cut short: it ends within sweep {last.cut} of its volume")


def _sweep(rays: list[_Radial], variable: str) -> Sweep:
    moments = [one.moments[variable] for one in rays]
    values = np.full((len(rays), max(len(one.values) for one in moments)), np.nan)
    for row, moment in zip(values, moments):
        if moment[:2] == moments[0][:2]:
            row[: len(moment.values)] = moment.values
    ranges = moments[0].first + moments[0].spacing * np.arange(values.shape[1], dtype=float)
    azimuth, elevation, time, nyquist = np.array([one[3:7] for one in rays]).T
    return Sweep(rays[0].site, variable, values, azimuth, elevation, time, ranges, nyquist)


def _radials(path: Path) -> Iterator[_Radial]:
    content, at, number = read_bytes(path), _VOLUME_HEADER, 0
    packed = content[at + 4 : at + 7] == b"BZh"
    while at < len(content):
        number += 1
        try:
            record, at = _unpacked(content, at) if packed else (content[at:], len(content))
            yield from _in_record(memoryview(record))
        except (struct.error, OSError, ValueError, KeyError, ZeroDivisionError) as error:
            raise InputError(
                f"{path}, record {number}: is cut short or garbled ({error})"
            ) from None


def _unpacked(content: bytes, at: int) -> tuple[bytes, int]:
    """A record, and where the next begins."""
    end, unpacker = at + 4 + abs(struct.unpack_from(">i", content, at)[0]), bz2.BZ2Decompressor()
    record = unpacker.decompress(content[at + 4 : end], int(LARGEST_UNPACKED))
    if not unpacker.eof:
        raise ValueError("its bzip2 stream does not end")
    return record, end


def _in_record(record: memoryview) -> Iterator[_Radial]:
    at = 0
    while at + _PADDING < len(record):
        halfwords, _, kind = struct.unpack_from(">HBB", record, at + _PADDING)
        size = _PADDING + 2 * halfwords if kind == 31 else _FIXED_MESSAGE
        if kind == 31:
            yield _radial(record[at + _PADDING + 16 : at + size])
        at += size


def _radial(message: memoryview) -> _Radial:
    name, ms, day, azimuth, status, cut, elevation, count = struct.unpack_from(
        ">4sIH2xf5xBBxf2xH", message
    )
    starts = filter(None, struct.unpack_from(f">{count}I", message, 32))
    blocks = {bytes(message[start : start + 4]): message[start:] for start in starts}
    lat, lon, ground, tower = struct.unpack_from(">ffhH", blocks[b"RVOL"], 8)
    moments = {}
    for key in blocks.keys() & _MOMENTS.keys():
        gates, first, spacing, bits, scale, offset = struct.unpack_from(">Hhh5xBff", blocks[key], 8)
        codes = np.frombuffer(blocks[key], ">u2" if bits == 16 else "u1", gates, 28)
        values = (codes - offset) * (1 / scale)
        values[codes == 0], values[codes == 1] = -np.inf, np.nan  # no echo; one from another pulse
        moments[_MOMENTS[key]] = _Moment(first, spacing, values)
    site = Site(name.decode("ascii", "replace"), lon, lat, ground + tower)
    time, nyquist = (
        86400 * (day - 1) + ms / 1000,
        struct.unpack_from(">h", blocks[b"RRAD"], 16)[0] / 100,
    )
    return _Radial(site, cut, status, azimuth, elevation, time, nyquist, moments)
