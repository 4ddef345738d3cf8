"""Decoding and encoding a GRIB message, by the functions of `in_eccodes.py`."""

from pathlib import Path
from typing import Any

from letkf_mpi.stores.formats.eccodes_process import parent
from letkf_mpi.stores.formats.grib.messages import damaged

_FUNCTIONS = Path(__file__).with_name("in_eccodes.py")


def call(place: str, function: str, message: bytes, *arguments: object) -> Any:
    """`place` names the message in an error."""
    try:
        return parent.call(_FUNCTIONS, function, message, *arguments)
    except parent.UndecodableError as fault:
        raise damaged(place, fault) from None
