"""Reading observations: each file by its format's reader, then all in the same way."""

import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from msgspec import structs

from letkf_mpi.cf.time import GREGORIAN, to_date
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.observations.formats import frame
from letkf_mpi.observations.formats.detect import divisible, read_sheet
from letkf_mpi.observations.operators.rows import groups
from letkf_mpi.observations.reading import cells, keys, shares
from letkf_mpi.observations.reading.elevations import with_elevations
from letkf_mpi.observations.reading.meaning import layout_for, needs_of
from letkf_mpi.observations.reading.remarks import Remarks
from letkf_mpi.observations.reading.tabulate import tabulate
from letkf_mpi.observations.reading.times.read import Occasion
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.sheet import RawColumns, ReadRequest, check_count
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator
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
            if reader in (comm.rank, shares.ALL):
                (number, path), request = inputs[file], requests[file]
                request = replace(request, comm=comm) if reader == shares.ALL else request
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
        effects: dict[int, set[keys.Effect]] = defaultdict(set)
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
        table = shares.deal(comm, pieces)
        with remarks.about(len(inputs)):
            keys.check_effects(sets, effects)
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
    """Collective: the rank that reads each input, or shares.ALL."""
    if comm.size == 1:
        return [0] * len(inputs)
    mine = list(zip(inputs, requests))[comm.rank :: comm.size]
    found = comm.allgather(
        [divisible(one.path, request) if one.path else 0 for one, request in mine]
    )
    rows = [found[file % comm.size][file // comm.size] for file in range(len(inputs))]
    return [rank if one.path else 0 for one, rank in zip(inputs, shares.readers(rows, comm.size))]


def _kept(sheet: RawColumns, settings: ObservationSet) -> RawColumns:
    keys.check_columns(sheet, settings)
    sheet = cells.selected(shares.with_common_names(sheet), settings)
    return with_elevations(cells.without_fills(sheet, settings), settings)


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
