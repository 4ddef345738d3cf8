"""The `ObservationReader` of BUFR and PREPBUFR. Ranks take runs of messages of equal bytes."""

import re
import tomllib
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from letkf_mpi import notices
from letkf_mpi.errors import InputError
from letkf_mpi.notices import Count
from letkf_mpi.observations.readers.interface import RawColumns, ReadRequest

_BYTES_A_ROW = 20
"""Roughly. It only decides whether a file is large enough to share among the ranks."""


def recognises(path: Path, head: bytes) -> bool:
    return bool(re.match(rb"BUFR|.*?BUFR...[\x02-\x04]", head, re.DOTALL))


def count_rows(path: Path, request: ReadRequest) -> int:
    return path.stat().st_size // _BYTES_A_ROW


def read(path: Path, request: ReadRequest) -> RawColumns:
    # Here, because every reader is imported to ask it about every file.
    from letkf_mpi.observations.readers.bufr import ncep, prepbufr, wmo
    from letkf_mpi.observations.readers.bufr.messages import TABLES, messages_of
    from letkf_mpi.observations.readers.reports import Reports

    comm, messages, reports = request.comm, messages_of(path), Reports()
    data = [one for one in messages if one.category != TABLES and one.subsets]
    before = np.cumsum([0, *(len(one.content) for one in data)])
    mine = [one for one, at in zip(data, before) if at * comm.size // before[-1] == comm.rank]
    nceps = [one for one in mine if ncep.is_ncep(one)]
    others = [one for one in mine if not ncep.is_ncep(one)]
    unread = Counter[str]()
    if nceps:
        unread += prepbufr.add_reports(reports, messages, nceps, _vocabulary()["prepbufr"])
    unread += wmo.add_reports(reports, others, _vocabulary()["wmo"])
    good = prepbufr.GOOD_MARKS if any(map(ncep.is_ncep, data)) else (0,)
    raw = reports.as_columns(path, request, good_flags=good, flags_binding=True)
    everyones = sum(comm.allgather(unread), Counter())
    if data and everyones.total() == len(data):
        raise InputError(
            f"{path}: holds only {', '.join(sorted(everyones))}, which cannot be read; the kinds "
            "that can are land and ship reports, buoys, sondes, aircraft, satellite winds, "
            "occultations and brightness temperatures"
        )
    for kind in sorted(everyones):
        notices.warn(
            "messages_not_read",
            "{source}: {count} messages hold {kind}, which cannot be read, and are left out",
            source=path,
            kind=kind,
            count=Count(unread[kind]),
        )
    return raw


@cache
def _vocabulary() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("elements.toml").read_text())
