"""Reading sets of observation files into one table, of which each rank gets a slice.

    ObservationReader ──> RawColumns ──infer_schema──> Schema ──convert──> ObservationTable

The caller opens the model's fields that H needs between the last two steps:

    files = ObservationFiles(sets, ...)
    while names := files.fields.missing(store.layout):
        store = the same members, with those fields too
    table = files.to_table(store.layout)
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.time import to_date
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.observations.convert.table import convert
from letkf_mpi.observations.operators.rows import groups, numbers
from letkf_mpi.observations.physics.derive import planner_of
from letkf_mpi.observations.physics.match import ObservedKind, OperatorMatch
from letkf_mpi.observations.quality.stations import without_repeats
from letkf_mpi.observations.readers import frame
from letkf_mpi.observations.readers.interface import RawColumns, ReadRequest, check_count
from letkf_mpi.observations.readers.registry import candidates, count_rows, read_columns
from letkf_mpi.observations.schema import selection
from letkf_mpi.observations.schema.infer import Schema, infer_schema
from letkf_mpi.observations.schema.quantities import FieldSearch, match_variable
from letkf_mpi.observations.schema.times import TimeContext
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.slices import carry
from letkf_mpi.observations.table import (
    LOST_TIME,
    Column,
    Labels,
    ObservationTable,
    Origin,
    as_labels,
    concatenate,
)
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.route import Route
from letkf_mpi.settings import Files

_ALL_RANKS = -1
_FEW_ROWS = 2000
"""A file or a table with fewer is not divided among the ranks."""
_FEW_NAMES = 1000


class _Input(NamedTuple):
    """A file of a set; or with no path, its table in memory."""

    set: int
    path: Path | None


class ObservationFiles:
    """Every file of every set, read and with its schema inferred, but not yet converted.

    `hx` is kept for `members`, out of `size`. `frames` are tables in memory, by the number of their
    set. With a comm all methods are collective, and only the first rank's `frames` count.
    """

    def __init__(
        self,
        sets: Sequence[ObservationSet],
        context: TimeContext = TimeContext(),  # noqa: B008
        members: Sequence[int] = (),
        size: int | None = None,
        frames: Mapping[int, Any] = {},
        comm: Communicator | None = None,
    ) -> None:
        self._sets, self._context = sets, context
        self._comm = comm = comm or Communicator()
        self._read: dict[int, tuple[RawColumns, Schema]] = {}
        with comm.guard():
            self._inputs = comm.on_root(lambda: _inputs(sets, frames, context))
            requests = [ReadRequest(sets[one.set], members, size) for one in self._inputs]
            with self._notices():
                count = self._read_all(requests, frames)
            needs = {file: schema.needs for file, (_, schema) in self._read.items()}
            counts, every = zip(*comm.allgather((count, needs)))
            check_count("all the files together", sum(counts))
        needs = {file: some for theirs in every for file, some in theirs.items()}
        self.fields = FieldSearch(need for file in sorted(needs) for need in needs[file])

    def to_table(self, layout: Layout) -> ObservationTable:
        """This rank's slice, in the model's terms. The raw columns are let go, so call it once."""
        context = self._context._replace(calendar=layout.calendar)
        planner = planner_of(layout) if self._read else None
        pieces: dict[int, ObservationTable] = {}
        effects: dict[int, set[selection.Effect]] = defaultdict(set)

        @cache
        def matched(number: int, name: str, kind: ObservedKind) -> OperatorMatch:
            assert planner
            return match_variable(name, kind, self._sets[number], planner)

        with self._comm.guard(), self._notices():
            for file in list(self._read):
                (raw, schema), number = self._read.pop(file), self._inputs[file].set
                try:
                    meanings = [matched(number, *variable) for variable in schema.variables]
                except InputError as error:
                    raise InputError(f"{raw.source}: {error}") from None
                pieces[file], acted = convert(
                    raw, schema, meanings, self._sets[number], number, layout, context
                )
                effects[number] |= acted
                del raw
            for theirs in self._comm.allgather(effects):
                for number, acted in theirs.items():
                    effects[number] |= acted
            table = without_repeats(self._comm, _in_slices(self._comm, pieces))
            selection.check_effects(self._sets, effects)
            _check_variables(self._comm, table, layout)
        return table

    def _read_all(self, requests: list[ReadRequest], frames: Mapping[int, Any]) -> int:
        """Returns the number of rows on this rank."""
        comm, count = self._comm, 0
        for file, rank in enumerate(_reading_ranks(comm, self._inputs, requests)):
            if rank in (comm.rank, _ALL_RANKS):
                (number, path), request = self._inputs[file], requests[file]
                request = replace(request, comm=comm) if rank == _ALL_RANKS else request
                raw = read_columns(path, request) if path else frame.read(frames[number], request)
                raw, schema = infer_schema(raw, request.settings, self._context, request.comm)
                self._read[file] = raw, schema
                check_count(f"{raw.source} and the files before it", count := count + len(raw))
        return count

    def _notices(self) -> AbstractContextManager[None]:
        """Merged over the ranks, and in the order of the files on any number of them."""
        order = {str(one.path): file for file, one in enumerate(self._inputs)}

        def place(notice: notices.Notice) -> tuple[int, str]:
            return order.get(notice.values.get("source", ""), len(self._inputs)), notice.code

        return notices.merged_over_ranks(
            lambda held: [sorted(chain(*self._comm.allgather(held)), key=place)]
        )


def _inputs(
    sets: Sequence[ObservationSet], frames: Collection[int], context: TimeContext
) -> list[_Input]:
    inputs = []
    for number, settings in enumerate(sets):
        paths = _files(settings, context.time, context.calendar).paths(missing_ok=settings.optional)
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


def _reading_ranks(
    comm: Communicator, inputs: list[_Input], requests: list[ReadRequest]
) -> list[int]:
    """Collective: the rank that reads each input, or _ALL_RANKS for a slice each.

    Files that are small beside a rank's share are read whole, by the ranks in turn.
    """
    if comm.size == 1:
        return [0] * len(inputs)
    mine = list(zip(inputs, requests))[comm.rank :: comm.size]
    if not mine and inputs and inputs[0].path:  # load the readers now, and not while others wait
        next(candidates(inputs[0].path), None)
    found = comm.allgather([count_rows(one.path, asked) if one.path else 0 for one, asked in mine])
    rows = [found[file % comm.size][file // comm.size] for file in range(len(inputs))]
    largest = max(_FEW_ROWS, sum(rows) // (4 * comm.size))
    return [
        _ALL_RANKS if count > largest else file % comm.size if one.path else 0
        for file, (one, count) in enumerate(zip(inputs, rows))
    ]


def _check_variables(comm: Communicator, table: ObservationTable, layout: Layout) -> None:
    mine = set()
    for rows, name, spec in groups(table):
        lacking = [part for part in (spec.of if spec else [name]) if part not in layout.fields]
        if lacking and spec:
            raise InputError(f"the operator {name} needs {lacking[0]}, which the model lacks")
        if lacking and not table.has_hx[rows].all():
            mine.add(name)
    anyones = set().union(*comm.allgather(mine))
    if unknown := [repr(name[:60]) for name in table.variable.names if name in anyones]:
        notices.warn(
            "unknown_variable",
            "the model has no variable for observations of {variables}; name one with `variables`",
            variables=", ".join(unknown[:12]) + (", ..." if len(unknown) > 12 else ""),
        )


def _in_slices(comm: Communicator, pieces: dict[int, ObservationTable]) -> ObservationTable:
    """Collective: from what this rank has of each file, by number, to its slice of the table."""
    everyone = comm.allgather(
        {
            file: (len(piece), _outline(piece), (numbers(piece, LOST_TIME) > 0).any())
            for file, piece in pieces.items()
        }
    )
    order = sorted((file, rank) for rank, some in enumerate(everyone) for file in some)
    counts, outlines, lost = (
        zip(*(everyone[rank][file] for file, rank in order)) if order else ((), (), ())
    )
    with_lost_times = {file for (file, _), some in zip(order, lost) if some}
    for file, piece in (*pieces.items(), *zip((file for file, _ in order), outlines)):
        if file not in with_lost_times:
            piece.extra.pop(LOST_TIME, None)
    if comm.size == 1:
        return concatenate(list(pieces.values()))
    starts = dict(zip(order, np.cumsum([0, *counts]).tolist()))
    places = [starts[file, comm.rank] + np.arange(len(piece)) for file, piece in pieces.items()]
    rows, total = np.concatenate([np.empty(0, int), *places]), sum(counts)
    origins: dict[int, Origin] = {}
    for (file, _), (origin,) in zip(order, (outline.origins for outline in outlines)):
        origins[file] = origins[file] + origin if file in origins else origin

    # Beginning with all the outlines gives every rank the columns and names of the whole table.
    table = concatenate([*outlines, *pieces.values()])
    pieces.clear()
    ends = total * np.arange(1, comm.size + 1) // comm.size
    rank = np.searchsorted(ends, rows, "right") if total >= _FEW_ROWS else np.zeros(len(rows), int)
    route = Route.to(comm, rank)
    table, rows = carry(route, table), route.there(rows)
    if (np.diff(rows) < 0).any():
        table = table.take(np.argsort(rows))
    return replace(table, origins=tuple(origins.values()))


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
