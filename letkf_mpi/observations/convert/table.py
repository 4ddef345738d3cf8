"""From a file's columns to the table: in the model's names, units and calendar, and validated."""

from dataclasses import replace

import numpy as np

from letkf_mpi.cf.units import conversion
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.observations.convert.levels import with_levels
from letkf_mpi.observations.convert.periods import with_periods
from letkf_mpi.observations.convert.positions import axes_of, read_positions
from letkf_mpi.observations.convert.times import RowTimes, read_times
from letkf_mpi.observations.convert.values import in_model_units, read_errors
from letkf_mpi.observations.convert.winds import as_components
from letkf_mpi.observations.operator_spec import Derivation, leaves
from letkf_mpi.observations.operators.rows import numbers
from letkf_mpi.observations.physics.column import OCCULTATION
from letkf_mpi.observations.physics.match import OperatorMatch
from letkf_mpi.observations.physics.radar import BEAM
from letkf_mpi.observations.quality.stations import by_station
from letkf_mpi.observations.readers.columns import BLANKS
from letkf_mpi.observations.readers.interface import ERROR_UNITS, RawColumns
from letkf_mpi.observations.schema import selection
from letkf_mpi.observations.schema.infer import Schema
from letkf_mpi.observations.schema.levels import LevelColumns, elevation_role
from letkf_mpi.observations.schema.times import TimeContext
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.table import (
    ELEVATION,
    LOST_TIME,
    Labels,
    ObservationTable,
    Origin,
    Status,
)

_USES = ("assimilate", "monitor")
_CONSUMED = ("variable", "level", "value", "error", "units", "time", "use", "type", "station")


def convert(
    raw: RawColumns,
    schema: Schema,
    meanings: list[OperatorMatch],
    settings: ObservationSet,
    number: int,
    layout: Layout,
    context: TimeContext,
) -> tuple[ObservationTable, set[selection.Effect]]:
    """These rows as a table, whose one `Origin` counts them alone; and the keys that acted.

    `meanings` has one for each of `schema.variables`, and `number` is that of the file's set.
    """
    axes = axes_of(raw, layout)
    raw.require("value")
    if settings.variable is None:
        raw.require("variable", ', or give one for all rows with `variable = "NAME"`')
    if settings.error is None:
        raw.require("error", ", or give one for all rows with `error = 1.0`")
    if settings.exclude_stations or settings.monitor_stations:
        raw.require("station", ", or list no stations")
    for_operators = _geometry(raw, meanings)
    own = schema.labels(raw)
    known = [(meaning.name, meaning.units) for meaning in meanings]
    x, y = read_positions(raw, schema, settings, layout)
    times = read_times(raw, schema.time, settings, context)
    types, use = raw.labels("type"), _use(raw, settings)
    used = {raw.roles.get(role) for role in (*_CONSUMED, *axes, *raw.layer_edges)}
    table = ObservationTable(
        variable=own.rename(name for name, _ in known),
        x=x,
        y=y,
        level=np.full(len(raw), np.nan),
        value=raw.numbers("value"),
        error=read_errors(raw, own, meanings, settings),
        time=times.seconds,
        type=own.where(types.lookup({"": True}, False), types),
        station=raw.labels("station"),
        status=use.codes.astype(np.int8),
        set=np.full(len(raw), number, np.int32),
        has_hx=np.zeros(len(raw), bool) if raw.hx is None else raw.hx.given,
        hx=None if raw.hx is None else raw.hx.values,
        extra=with_periods(_others(raw, used | {ERROR_UNITS}), raw, settings) | {"use": use},
    )
    table.extra.update(for_operators)
    if times.found:
        table.extra[LOST_TIME] = np.fmax(times.lost, numbers(table, LOST_TIME))  # ours have it
    if role := elevation_role(raw, settings):
        sited = raw.with_role("elevation", raw.roles[role])
        table.extra[ELEVATION] = LevelColumns(sited, None).elevation
    untimed = _untimed(raw, times, settings)
    table = with_levels(table, raw, own, meanings, settings, layout)
    table = in_model_units(table, raw, own, meanings, settings)
    table = selection.flagged(_validated(table, layout), raw, settings)
    table = by_station(table, settings)
    table = as_components(table, raw, settings, layout)
    origin = Origin(raw.source, len(table), raw.written_back, untimed)
    # Variables that the model lacks, and users' own operators, have messages of their own.
    unknown = {m.name for m in meanings if not m.spec and m.name not in layout.fields}
    unknown |= settings.operators.keys()
    named = [
        (o, name, "?" if name in unknown else units) for o, (name, units) in zip(own.names, known)
    ]
    effects = selection.effects_of(raw, settings, named, times.found)
    return replace(table, origins=(origin,)), effects


def _geometry(raw: RawColumns, meanings: list[OperatorMatch]) -> dict[str, np.ndarray]:
    """The columns of a beam or a ray that the operators read, with a beam's angles in degrees."""
    found = {}
    for spec in (one.spec for one in meanings if isinstance(one.spec, Derivation)):
        for name in filter(set(leaves(spec.source)).__contains__, (*OCCULTATION, *BEAM)):
            if isinstance(column := raw.columns.get(raw.roles.get(name, name)), np.ndarray):
                turn = conversion(raw.units_of(name), "degree") if name in BEAM else None
                found[name] = column * turn[0] if turn else column
            elif raw.hx is None:
                advice = f"; name it with `columns.{name}`" * (name in BEAM)
                raise InputError(
                    f"{raw.source}: {spec.quantity} needs a column of numbers, {name}{advice}"
                )
    return found


def _untimed(raw: RawColumns, times: RowTimes, settings: ObservationSet) -> int:
    """The rows that will be taken to be at the analysis time, though nothing says that they are."""
    said = settings.columns.get("time") == "" or settings.is_named_by_time
    return 0 if said else int(np.count_nonzero(np.isnan(times.seconds) & ~times.lost))


def _others(raw: RawColumns, used: set[str | None]) -> dict:
    """The columns that have no role, renamed where they would be mistaken for one."""
    clashing = ("top", "bottom", "use")
    return {
        f"input_{name}" if name in clashing else name: column
        for name, column in raw.columns.items()
        if name not in used
    }


def _use(raw: RawColumns, settings: ObservationSet) -> Labels:
    labels = raw.labels("use").in_use()
    uses = [settings.use if name.lower() in BLANKS else name.lower() for name in labels.names]
    for code, use in enumerate(uses):
        if use not in _USES:
            raise raw.refusal("use", labels, code, "is neither assimilate nor monitor")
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
