"""Reading observations: each file by its format's reader, then all in the same way."""

import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec import structs

from letkf_mpi.cf.time import GREGORIAN, to_date
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.observations.convert.table import tabulate
from letkf_mpi.observations.convert.times import Occasion
from letkf_mpi.observations.operators.rows import groups
from letkf_mpi.observations.readers import frame
from letkf_mpi.observations.readers.interface import RawColumns, ReadRequest, check_count
from letkf_mpi.observations.readers.registry import divisible, read_sheet
from letkf_mpi.observations.schema import selection
from letkf_mpi.observations.schema.levels import with_elevations
from letkf_mpi.observations.schema.quantities import layout_for, needs_of
from letkf_mpi.observations.schema.remarks import Remarks
from letkf_mpi.observations.settings import ObservationSet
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
from letkf_mpi.settings import Files

log = logging.getLogger("letkf")

LayoutWith = Callable[[Collection[str]], Layout]
"""Gives the layout with these variables too, as far as the model has them."""


class _Input(NamedTuple):
    """A file of a set; or with no path, its table in memory."""

    set: int
    path: Path | None


def read_observations(
    sets: Sequence[ObservationSet],
    layout_with: LayoutWith,
    time: float | None,
    members: Sequence[int],
    size: int | None,
    calendar: str = GREGORIAN,
    frames: Mapping[int, Any] = {},
    comm: Communicator | None = None,
    windowed: bool = True,
) -> ObservationTable:
    """Every row of every set, with `hx` for `members`. `time`, in `calendar`, names the files.

    `frames` are tables in memory, by the number of their set. With a comm the call is collective,
    only the first rank's `frames` count, and each rank gets its slice of the table. Unless
    `windowed`, the analysis will take rows of any time alike, so an unclear zone does no harm.
    """
    comm = comm or Communicator()
    remarks = Remarks(comm)
    with comm.guard():
        inputs = comm.on_root(lambda: _inputs(sets, frames, time, calendar))
        requests = [ReadRequest(sets[one.set], members, size) for one in inputs]
        sheets, count = {}, 0
        for file, reader in enumerate(_readers(comm, inputs, requests)):
            if reader in (comm.rank, ALL):
                (number, path), request = inputs[file], requests[file]
                request = replace(request, comm=comm) if reader == ALL else request
                with remarks.about(file):
                    sheet = (
                        read_sheet(path, request) if path else frame.read(frames[number], request)
                    )
                    sheets[file] = _kept(sheet, sets[number])
                count += len(sheets[file])
                check_count(f"{sheet.source} and the files before it", count)
                del sheet
        check_count("all the files together", sum(comm.allgather(count)))
        layout = _layout(
            comm, {f: (s, sets[inputs[f].set]) for f, s in sheets.items()}, layout_with
        )
        pieces: dict[int, ObservationTable] = {}
        effects: dict[int, set[selection.Effect]] = defaultdict(set)
        for file in list(sheets):
            number = inputs[file].set
            with remarks.about(file):
                pieces[file], acted = tabulate(
                    sheets.pop(file), sets[number], number, layout, Occasion(time, windowed)
                )
            effects[number] |= acted
        for theirs in comm.allgather(effects):
            for number, acted in theirs.items():
                effects[number] |= acted
        table = deal(comm, pieces)
        with remarks.about(len(inputs)):
            selection.check_effects(sets, effects)
            _check_variables(comm, table, layout)
        remarks.say()
    return table


def from_frame(
    columns: Any,
    layout_with: LayoutWith,
    members: Sequence[int] = (),
    size: int | None = None,
    settings: ObservationSet | None = None,
) -> ObservationTable:
    """The table of a pandas DataFrame, an xarray Dataset or a dict of arrays."""
    alone = structs.replace(settings, file=Files(())) if settings else ObservationSet(Files(()))
    return read_observations([alone], layout_with, None, members, size, frames={0: columns})


def _inputs(
    sets: Sequence[ObservationSet], frames: Collection[int], time: float | None, calendar: str
) -> list[_Input]:
    inputs = []
    for number, settings in enumerate(sets):
        paths = _files(settings, time, calendar).paths(missing_ok=settings.optional)
        inputs += [_Input(number, None)] * (number in frames)
        inputs += [_Input(number, path) for path in dict.fromkeys(paths)]
    return inputs


def _files(settings: ObservationSet, time: float | None, calendar: str) -> Files:
    if not settings.is_named_by_time:
        return settings.file
    if time is None:
        raise InputError(
            f"{settings.file}: the name depends on the time, and the ensemble has none; "
            "set ensemble.time"
        )
    return settings.file.at(to_date(time, calendar))


def _readers(comm: Communicator, inputs: list[_Input], requests: list[ReadRequest]) -> list[int]:
    """Collective: the rank that reads each input, or ALL."""
    if comm.size == 1:
        return [0] * len(inputs)
    mine = list(zip(inputs, requests))[comm.rank :: comm.size]
    found = comm.allgather(
        [divisible(one.path, request) if one.path else 0 for one, request in mine]
    )
    rows = [found[file % comm.size][file // comm.size] for file in range(len(inputs))]
    return [rank if one.path else 0 for one, rank in zip(inputs, readers(rows, comm.size))]


def _kept(sheet: RawColumns, settings: ObservationSet) -> RawColumns:
    selection.check_columns(sheet, settings)
    sheet = selection.selected(with_common_names(sheet), settings)
    return with_elevations(selection.without_fills(sheet, settings), settings)


def _layout(
    comm: Communicator,
    sheets: dict[int, tuple[RawColumns, ObservationSet]],
    layout_with: LayoutWith,
) -> Layout:
    """Collective: with all that any rank's sheets observe."""
    needs = {file: needs_of(sheet, settings) for file, (sheet, settings) in sheets.items()}
    needs = {file: some for theirs in comm.allgather(needs) for file, some in theirs.items()}
    return layout_for((need for file in sorted(needs) for need in needs[file]), layout_with)


def _check_variables(comm: Communicator, table: ObservationTable, layout: Layout) -> None:
    mine = set()
    for rows, name, recipe in groups(table):
        lacking = [part for part in (recipe.of if recipe else [name]) if part not in layout.fields]
        if lacking and recipe:
            raise InputError(f"the operator {name} needs {lacking[0]}, which the model lacks")
        if lacking and not table.has_hx[rows].all():
            mine.add(name)
    anyones = set().union(*comm.allgather(mine))
    if unknown := [repr(name[:60]) for name in table.variable.names if name in anyones]:
        log.warning(
            "the model has no variable for observations of %s; name one with `variables`",
            ", ".join(unknown[:12]) + (", ..." if len(unknown) > 12 else ""),
        )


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
