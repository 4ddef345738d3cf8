"""Excel workbooks, through openpyxl: a worksheet is read as the text that it would be saved as."""

import csv
import io
import re
import warnings
from dataclasses import replace
from datetime import datetime, time, timedelta
from pathlib import Path

from letkf_mpi import notices
from letkf_mpi.errors import InputError, require_extra
from letkf_mpi.observations.readers import delimited
from letkf_mpi.observations.readers.interface import (
    RawColumns,
    ReadRequest,
    WrongFormat,
    check_count,
)
from letkf_mpi.observations.table import Column, Labels
from letkf_mpi.text import LARGEST_UNPACKED, read_bytes


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(b"PK\x03\x04")


def read(path: Path, request: ReadRequest) -> RawColumns:
    """The first worksheet that holds a table of observations."""
    tables, refusals = {}, []
    for title, text in _worksheets(path).items():
        try:
            delimited.check_header(path, text, request)
            tables[title] = text
        except InputError as error:
            refusals.append(error)
    if not tables:
        raise refusals[0] if refusals else InputError(f"{path}: has no worksheet")
    first, *others = tables
    if others:
        notices.warn(
            "worksheets_not_read",
            "{source}: only the worksheet {first} is read, and not {others}",
            source=path,
            first=first,
            others=", ".join(others),
        )
    raw = delimited.parse(path, tables[first], request)
    return replace(raw, columns={name: _as_typed(c) for name, c in raw.columns.items()})


def _worksheets(path: Path) -> dict[str, str]:
    import zipfile

    data = io.BytesIO(read_bytes(path))
    try:
        members = zipfile.ZipFile(data).infolist()
    except zipfile.BadZipFile:
        members = []
    if not any(member.filename == "xl/workbook.xml" for member in members):
        raise WrongFormat(
            f"{path}: this is a zip archive, or a spreadsheet that is damaged or is not xlsx; "
            "unpack it, or save the table as xlsx or CSV"
        )
    if sum(member.file_size for member in members) > LARGEST_UNPACKED:
        raise InputError(f"{path}: unpacks to over {LARGEST_UNPACKED / 1e9:g} GB; save it as CSV")
    require_extra("xlsx", "openpyxl", f"{path}: this is a spreadsheet")
    import openpyxl

    texts = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and the like
            for tab in openpyxl.load_workbook(data, read_only=True, data_only=True).worksheets:
                tab.reset_dimensions()  # some writers state them wrongly
                rows = [list(map(_spelt, row)) for row in tab.iter_rows(values_only=True)]
                width, text = max(map(len, rows), default=0), io.StringIO()
                check_count(path, width * len(rows))
                padded = (row + [""] * (width - len(row)) for row in rows)
                csv.writer(text, delimiter="\t", lineterminator="\n").writerows(padded)
                texts[tab.title] = text.getvalue()
    except InputError:
        raise
    except Exception as error:  # its parsers fail in many ways
        raise InputError(f"{path}: this spreadsheet is damaged ({error})") from None
    return texts


def _spelt(cell: object) -> str:
    if isinstance(cell, datetime):
        cell = (cell + timedelta(milliseconds=500)).replace(microsecond=0)
        return str(cell.date() if cell.time() == time() else cell)
    if isinstance(cell, float):  # with an exponent, 1.234 cannot be taken for a thousand
        return f"{cell!r}e0" if repr(cell)[-4:-3] == "." and "e" not in repr(cell) else repr(cell)
    return "" if cell is None else " ".join(str(cell).split())


def _as_typed(column: Column) -> Column:
    """Text without the exponents that `_spelt` gave its numbers."""
    if not isinstance(column, Labels):
        return column
    return column.rename(re.sub(r"^(-?\d+\.\d{3})e0$", r"\1", name) for name in column.names)
