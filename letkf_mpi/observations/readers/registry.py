"""The table of readers, and the choice of one by a file's content."""

import re
from collections.abc import Iterator
from pathlib import Path

from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers.interface import (
    ObservationReader,
    RawColumns,
    ReadRequest,
    WrongFormat,
)
from letkf_mpi.registry import Registry
from letkf_mpi.text import is_gzip, read_bytes

# In the order in which they are tried: netcdf and text take what no other does.
READERS: Registry[ObservationReader] = Registry(
    "reader",
    {
        "ioda": "letkf_mpi.observations.readers.ioda",
        "argo": "letkf_mpi.observations.readers.argo",
        "dart": "letkf_mpi.observations.readers.dart",
        "parquet": "letkf_mpi.observations.readers.parquet",
        "xlsx": "letkf_mpi.observations.readers.workbook",
        "radar": "letkf_mpi.observations.readers.radar.reader",
        "netcdf": "letkf_mpi.observations.readers.netcdf",
        "bufr": "letkf_mpi.observations.readers.bufr.reader",
        "vobs": "letkf_mpi.observations.readers.vobs",
        "text": "letkf_mpi.observations.readers.delimited",
    },
)

_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "a spreadsheet in the old format; save it as xlsx or CSV",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|\x1f[\x8b\x9d]": "compressed; unpack it first",
    rb"\x0e\x03\x13\x01": "HDF4; convert it to NetCDF, as with h4tonccf",
    rb"netcdf \S+ \{": "CDL, the text form of NetCDF; convert it with ncgen",
    # A bulletin's heading, or the length of a Fortran record, may come first.
    rb"GRIB|.*?GRIB...[\x01\x02]": "GRIB; convert it to NetCDF",
}


def read_columns(path: Path, request: ReadRequest) -> RawColumns:
    """By the first reader that finds observed values in the file, or else the first to read it."""
    valueless, refusals = [], []
    for reader in candidates(path):
        try:
            raw = reader.read(path, request)
        except WrongFormat as refusal:
            refusals.append(refusal)
            continue
        if "value" in raw.roles:
            return raw
        valueless.append(raw)
    if valueless:
        return valueless[0]
    if refusals:
        raise refusals[0]
    raise InputError(f"{path}: this is {_foreign(read_bytes(path, 1024))}")


def count_rows(path: Path, request: ReadRequest) -> int:
    """The number of a file's rows if each rank can read a slice of them, and else 0."""
    count = getattr(next(candidates(path), None), "count_rows", None)
    try:
        return count(path, request) if count and not is_gzip(path) else 0
    except WrongFormat:
        return 0


def candidates(path: Path) -> Iterator[ObservationReader]:
    """The readers that recognise a file. Other packages are searched only after the built-in."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is not a regular file; name the files, or a glob for them")
    head, claimed = read_bytes(path, 1024), False
    for name in READERS:
        if name == "text" and (claimed or _foreign(head)):
            continue
        if READERS[name].recognises(path, head):
            claimed = True
            yield READERS[name]


def _foreign(head: bytes) -> str:
    """What a file is, if it is of a known format that has no reader."""
    return next((what for mark, what in _FOREIGN.items() if re.match(mark, head, re.DOTALL)), "")
