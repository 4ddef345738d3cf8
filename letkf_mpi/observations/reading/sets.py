"""Reading observations: each file by its format's reader, then all in the same way."""

import difflib
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from letkf_mpi.ensemble import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.observations.formats import frame
from letkf_mpi.observations.formats.detect import read_sheet
from letkf_mpi.observations.operators.operator import groups
from letkf_mpi.observations.reading.naming import renamed
from letkf_mpi.observations.reading.tabulate import tabulate, variables_of
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.sheet import Request, Sheet, check_count
from letkf_mpi.observations.table import Table, concatenate
from letkf_mpi.settings import Files
from letkf_mpi.times import GREGORIAN, to_date

log = logging.getLogger("letkf")

LayoutWith = Callable[[Collection[str]], Layout]
"""Gives the layout with these variables too, as far as the model has them."""


def read_observations(
    sets: Sequence[ObservationSet],
    layout_with: LayoutWith,
    time: float | None,
    members: Sequence[int],
    size: int | None,
    calendar: str = GREGORIAN,
    frames: Mapping[int, Any] = {},
) -> Table:
    """Every row of every set, with `hx` for `members`. `time`, in `calendar`, names the files.

    `frames` are tables in memory, by the number of their set.
    """
    sheets, count = [], 0
    for number, settings in enumerate(sets):
        if number in frames:
            sheet = frame.read(frames[number], Request(settings, members, size))
            sheets.append((sheet, settings, number))
        paths = _files(settings, time, calendar).paths(missing_ok=settings.optional)
        for path in dict.fromkeys(paths):
            sheet = read_sheet(path, Request(settings, members, size))
            check_count(f"{path} and the files before it", count := count + len(sheet))
            sheets.append((sheet, settings, number))
    return _combine(sheets, layout_with)


def from_frame(
    columns: Any,
    layout_with: LayoutWith,
    members: Sequence[int] = (),
    size: int | None = None,
    settings: ObservationSet | None = None,
) -> Table:
    """The table of a pandas DataFrame, an xarray Dataset or a dict of arrays."""
    settings = settings or ObservationSet(Files(()))
    sheet = frame.read(columns, Request(settings, members, size))
    return _combine([(sheet, settings, 0)], layout_with)


def _files(settings: ObservationSet, time: float | None, calendar: str) -> Files:
    if not any("{time:" in pattern for pattern in settings.file.patterns):
        return settings.file
    if time is None:
        raise InputError(
            f"{settings.file}: the name depends on the time, and the ensemble has none; "
            "set ensemble.time"
        )
    return settings.file.at(to_date(time, calendar))


def _combine(sheets: list[tuple[Sheet, ObservationSet, int]], layout_with: LayoutWith) -> Table:
    names: dict[str, None] = {}
    for sheet, settings, _ in sheets:
        _check_chosen_columns(sheet, settings)
        for name in variables_of(sheet, settings).names:
            recipe = settings.operators.get(name := renamed(name, settings))
            names |= dict.fromkeys(recipe.of if recipe else [name])
    layout = layout_with([name for name in names if name])
    table = concatenate([tabulate(*sheet, layout) for sheet in sheets])
    _check_variables(table, layout)
    return table


def _check_chosen_columns(sheet: Sheet, settings: ObservationSet) -> None:
    for role, name in settings.columns.items():
        if name and role not in sheet.roles:
            near = difflib.get_close_matches(name, sheet.columns, n=1)
            raise InputError(
                f"{sheet.source}: columns.{role} is {name!r}, which is not among the columns "
                f"{sheet.listing()}" + (f"; did you mean {near[0]!r}?" if near else "")
            )


def _check_variables(table: Table, layout: Layout) -> None:
    unknown: dict[str, None] = {}
    for rows, name, recipe in groups(table):
        lacking = [part for part in (recipe.of if recipe else [name]) if part not in layout.fields]
        if lacking and recipe:
            raise InputError(f"the operator {name} needs {lacking[0]}, which the model lacks")
        if lacking and not table.has_hx[rows].all():
            unknown[repr(name[:60])] = None
    if unknown:
        log.warning(
            "the model has no variable for observations of %s; name one with `variables`",
            ", ".join(list(unknown)[:12]) + (", ..." if len(unknown) > 12 else ""),
        )
