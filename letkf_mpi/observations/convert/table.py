"""From a file's columns to the table: in the model's names, units and calendar, and validated."""

from dataclasses import replace

import numpy as np

from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.observations.convert.levels import place
from letkf_mpi.observations.convert.positions import axes_of, read_positions
from letkf_mpi.observations.convert.times import Occasion, Times, read_times
from letkf_mpi.observations.convert.values import in_model_units, read_errors
from letkf_mpi.observations.convert.winds import as_components
from letkf_mpi.observations.readers.columns import BLANKS
from letkf_mpi.observations.readers.interface import ERROR_UNITS, RawColumns
from letkf_mpi.observations.schema import selection
from letkf_mpi.observations.schema.quantities import meanings_of
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.table import LOST_TIME, Labels, ObservationTable, Origin, Status

_USES = ("assimilate", "monitor")
_CONSUMED = ("variable", "level", "value", "error", "units", "time", "use", "type", "station")


def tabulate(
    sheet: RawColumns, settings: ObservationSet, number: int, layout: Layout, occasion: Occasion
) -> tuple[ObservationTable, set[selection.Effect]]:
    """The table of one sheet, which belongs to the set of this number; and the keys that acted.

    Collective over the sheet's slices.
    """
    axes = axes_of(sheet, layout)
    sheet.require("value")
    if settings.variable is None:
        sheet.require("variable", ', or give one for all rows with `variable = "NAME"`')
    if settings.error is None:
        sheet.require("error", ", or give one for all rows with `error = 1.0`")
    own, meanings = meanings_of(sheet, settings, layout)
    known = [(meaning.name, meaning.units) for meaning in meanings]
    x, y = read_positions(sheet, settings, layout)
    times = read_times(sheet, settings, layout.calendar, occasion)
    types, use = sheet.labels("type"), _use(sheet, settings)
    used = {sheet.roles.get(role) for role in (*_CONSUMED, *axes, *sheet.layer_edges)}
    table = ObservationTable(
        variable=own.rename(name for name, _ in known),
        x=x,
        y=y,
        level=np.full(len(sheet), np.nan),
        value=sheet.numbers("value"),
        error=read_errors(sheet, own, meanings, settings),
        time=times.seconds,
        type=own.where(types.lookup({"": True}, False), types),
        station=sheet.labels("station"),
        status=use.codes.astype(np.int8),
        set=np.full(len(sheet), number, np.int32),
        has_hx=np.zeros(len(sheet), bool) if sheet.hx is None else sheet.hx.given,
        hx=None if sheet.hx is None else sheet.hx.values,
        extra=_others(sheet, used | {ERROR_UNITS}) | {"use": use},
    )
    if sheet.anywhere([times.lost.any()])[0]:
        table.extra[LOST_TIME] = times.lost.astype(float)
    untimed = _untimed(sheet, times, settings)
    table = place(table, sheet, own, meanings, settings, layout)
    table = in_model_units(table, sheet, own, meanings, settings)
    table = selection.flagged(_validated(table, layout), sheet, settings)
    table = as_components(table, sheet, settings, layout)
    origin = Origin(sheet.source, sheet.total(len(table)), sheet.written_back, untimed)
    # Variables that the model lacks, and users' own operators, have messages of their own.
    unknown = {m.name for m in meanings if not m.recipe and m.name not in layout.fields}
    unknown |= settings.operators.keys()
    named = [
        (o, name, "?" if name in unknown else units) for o, (name, units) in zip(own.names, known)
    ]
    return replace(table, origins=(origin,)), selection.effects_of(
        sheet, settings, named, times.found
    )


def _untimed(sheet: RawColumns, times: Times, settings: ObservationSet) -> int:
    """The rows that will be taken to be at the analysis time, though nothing says that they are."""
    said = settings.columns.get("time") == "" or settings.is_named_by_time
    return sheet.total(0 if said else np.count_nonzero(np.isnan(times.seconds) & ~times.lost))


def _others(sheet: RawColumns, used: set[str | None]) -> dict:
    """The columns that have no role, renamed where they would be mistaken for one."""
    clashing = ("top", "bottom", "use")
    return {
        f"input_{name}" if name in clashing else name: column
        for name, column in sheet.columns.items()
        if name not in used
    }


def _use(sheet: RawColumns, settings: ObservationSet) -> Labels:
    labels = sheet.labels("use").in_use()
    uses = [settings.use if name.lower() in BLANKS else name.lower() for name in labels.names]
    for code, use in enumerate(uses):
        if use not in _USES:
            raise sheet.refusal("use", labels, code, "is neither assimilate nor monitor")
    return Labels(np.array([_USES.index(use) for use in uses], np.int32)[labels.codes], _USES)


def _validated(table: ObservationTable, layout: Layout) -> ObservationTable:
    nowhere = np.isnan(table.x) | np.isnan(table.y)
    if layout.space.spherical:
        nowhere |= (np.abs(table.y) > 90) | (np.abs(table.x) > 900)  # as -999 is
    table = table.reject(np.isnan(table.value), Status.MISSING_VALUE)
    table = table.reject(~(table.error > 0), Status.INVALID_ERROR)
    table = table.reject(nowhere, Status.INVALID_POSITION)
    no_such_day = np.isinf(table.time)
    table.time[no_such_day] = np.nan
    return table.reject(no_such_day, Status.INVALID_TIME)
