"""Telling a file's format from its content."""

import re
from pathlib import Path
from types import ModuleType

from letkf_mpi.errors import InputError
from letkf_mpi.observations.formats import argo, dart, delimited, ioda, points
from letkf_mpi.observations.formats.netcdf import opened
from letkf_mpi.observations.sheet import Request, Sheet

_LARGEST_TEXT = 4e9
_FOREIGN = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; save the table as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save the table as CSV",
    b"\x1f\x8b": "compressed; unpack it with gunzip",
    b"BUFR": "BUFR; convert it to IODA or obs_seq",
    b"GRIB": "GRIB; convert it to NetCDF",
    b"PAR1": "Parquet; save the table as CSV or NetCDF",
}


def format_of(path: Path) -> ModuleType:
    """The module that reads this file."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is not a regular file; name the files, or a glob for them")
    try:
        with path.open("rb") as file:
            head = file.read(256)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if head.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        with opened(path) as dataset:
            return next((kind for kind in (ioda, argo) if kind.recognises(dataset)), points)
    for mark, what in _FOREIGN.items():
        if head.startswith(mark):
            raise InputError(f"{path}: this is {what}")
    if path.stat().st_size > _LARGEST_TEXT:
        raise InputError(
            f"{path}: is not NetCDF, and is over the limit of {_LARGEST_TEXT / 1e9:g} GB for other "
            "files; split it, or convert it to NetCDF"
        )
    # Dropping zero bytes lets the word show in UTF-16 too.
    return dart if re.match(rb"\W*obs_sequence\b", head.replace(b"\0", b"")) else delimited


def read_sheet(path: Path, request: Request) -> Sheet:
    return format_of(path).read(path, request)
