"""Parquet tables, through pyarrow."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from letkf_mpi.errors import InputError, require_extra
from letkf_mpi.observations.readers import frame
from letkf_mpi.observations.readers.interface import RawColumns, ReadRequest, check_count
from letkf_mpi.text import read_bytes


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(b"PAR1")


def read(path: Path, request: ReadRequest) -> RawColumns:
    require_extra("parquet", "pyarrow", f"{path}: this is Parquet")
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(read_bytes(path)))
        check_count(path, file.metadata.num_rows)
        table = file.read(use_threads=False)
        columns = {name: _plain(table[name]).to_numpy() for name in table.column_names}
    except (pyarrow.ArrowException, OSError, KeyError) as error:
        raise InputError(f"{path}: is truncated, damaged or not Parquet ({error})") from None
    raw = frame.read(columns, request, str(path))
    units = dict(raw.units)
    for field in table.schema:
        if getattr(field.type, "tz", None):
            units[field.name] += " UTC"
        elif said := (field.metadata or {}).get(b"units"):
            units[field.name] = said.decode(errors="replace")
    return replace(raw, units=units, blank_time_is_now=False)


def _plain(column: Any) -> Any:
    """Categories as their values: as they are, their nulls would not survive."""
    return column.cast(column.type.value_type) if hasattr(column.type, "index_type") else column
