"""Reading on several ranks: who reads which file, and how the rows become slices of the table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from letkf_mpi.observations.sheet import RawColumns
from letkf_mpi.observations.slices import carry
from letkf_mpi.observations.table import (
    Column,
    Labels,
    ObservationTable,
    as_labels,
    concatenate,
    join,
)
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.route import Route

ALL = -1
"""The reader of a file that every rank reads a slice of."""
FEW_ROWS = 2000
_FEW_NAMES = 1000


def readers(divisible: Sequence[int], ranks: int) -> list[int]:
    """The rank for each file, from its rows if they can be read in slices, and else 0.

    Files that are small beside a rank's share are read whole, by the ranks in turn.
    """
    largest = max(FEW_ROWS, sum(divisible) // (4 * ranks))
    return [ALL if rows > largest else file % ranks for file, rows in enumerate(divisible)]


def with_common_names(sheet: RawColumns) -> RawColumns:
    """Collective: the labels that decide a row's meaning get the same codes in every slice."""
    for name in filter(None, map(sheet.roles.get, ("variable", "type", "units"))):
        column = sheet.columns[name]
        known = sheet.comm.allgather(
            column[:0] if isinstance(column, Labels) else np.unique(column)
        )
        sheet = sheet.with_column(name, as_labels(join([*known, column]))[sum(map(len, known)) :])
    return sheet


def deal(comm: Communicator, pieces: dict[int, ObservationTable]) -> ObservationTable:
    """Collective: from what this rank has of each file, by number, to its slice of the table."""
    if comm.size == 1:
        return concatenate(list(pieces.values()))
    everyone = comm.allgather(
        {file: (len(piece), _outline(piece)) for file, piece in pieces.items()}
    )
    order = sorted((file, rank) for rank, some in enumerate(everyone) for file in some)
    counts, outlines = zip(*(everyone[rank][file] for file, rank in order)) if order else ((), ())
    starts = dict(zip(order, np.cumsum([0, *counts]).tolist()))
    numbers = [starts[file, comm.rank] + np.arange(len(piece)) for file, piece in pieces.items()]
    rows, total = np.concatenate([np.empty(0, int), *numbers]), sum(counts)
    origins = {file: outline.origins for (file, _), outline in zip(order, outlines)}

    # Beginning with all the outlines gives every rank the columns and names of the whole table.
    table = concatenate([*outlines, *pieces.values()])
    pieces.clear()
    ends = total * np.arange(1, comm.size + 1) // comm.size
    rank = np.searchsorted(ends, rows, "right") if total >= FEW_ROWS else np.zeros(len(rows), int)
    route = Route.to(comm, rank)
    table, rows = carry(route, table), route.there(rows)
    if (np.diff(rows) < 0).any():
        table = table.take(np.argsort(rows))
    return replace(table, origins=tuple(origin for some in origins.values() for origin in some))


def _outline(table: ObservationTable) -> ObservationTable:
    """With no rows, and with the names of its labels unless they are as many as stations."""

    def brief(column: Column) -> Column:
        many = isinstance(column, Labels) and len(column.names) > _FEW_NAMES
        return Labels(np.empty(0, np.int32), ()) if many else column

    empty = table.take(slice(0, 0))
    extra = {name: brief(column) for name, column in empty.extra.items()}
    return replace(
        empty, station=as_labels(brief(empty.station)), extra=extra, origins=table.origins
    )
