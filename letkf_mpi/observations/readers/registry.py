"""Telling a file's format from its content."""

import re
from pathlib import Path
from types import ModuleType

from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers import argo, dart, delimited, ioda, netcdf, parquet, workbook
from letkf_mpi.observations.readers.interface import RawColumns, ReadRequest
from letkf_mpi.observations.readers.netcdf_columns import opened
from letkf_mpi.text import is_gzip, read_bytes

_LARGEST_TEXT = 4e9
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "a spreadsheet in the old format; save it as xlsx or CSV",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|\x1f[\x8b\x9d]": "compressed; unpack it first",
    rb"\x0e\x03\x13\x01": "HDF4; convert it to NetCDF, as with h4tonccf",
    rb"netcdf \S+ \{": "CDL, the text form of NetCDF; convert it with ncgen",
    # A bulletin's heading, or the length of a Fortran record, may come first.
    rb"BUFR|.*?BUFR...[\x02-\x04]": (
        "BUFR; convert it to IODA with JEDI's bufr2ioda, to obs_seq with DART's prep_bufr, "
        "or to a table with pdbufr"
    ),
    rb"GRIB|.*?GRIB...[\x01\x02]": "GRIB; convert it to NetCDF",
}


def format_of(path: Path) -> ModuleType:
    """The module that reads this file."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is not a regular file; name the files, or a glob for them")
    head = read_bytes(path, 1024)
    if head.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        with opened(path) as dataset:
            return next((kind for kind in (ioda, argo) if kind.recognises(dataset)), netcdf)
    if head.startswith(b"PAR1"):
        return parquet
    if head.startswith(b"PK\x03\x04"):
        return workbook
    # Dropping zero bytes lets the word show in UTF-16 too.
    sequence = re.match(rb"\W*obs_sequence\b", head.replace(b"\0", b""))
    for mark, what in _FOREIGN.items():
        if not sequence and re.match(mark, head, re.DOTALL):
            raise InputError(f"{path}: this is {what}")
    if path.stat().st_size > _LARGEST_TEXT:
        raise InputError(
            f"{path}: is not NetCDF, and is over the limit of {_LARGEST_TEXT / 1e9:g} GB for other "
            "files; split it, or convert it to NetCDF"
        )
    return dart if sequence else delimited


def divisible(path: Path, request: ReadRequest) -> int:
    """The number of a file's rows if each rank can read a slice of them, and else 0."""
    kind = format_of(path)
    return kind.divisible(path, request) if kind in (netcdf, ioda) and not is_gzip(path) else 0


def read_sheet(path: Path, request: ReadRequest) -> RawColumns:
    return format_of(path).read(path, request)
