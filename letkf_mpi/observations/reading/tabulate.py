"""From a file's columns to the table: in the model's names, units and calendar, and validated."""

import logging

import numpy as np

from letkf_mpi.ensemble import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.observations.reading import levels
from letkf_mpi.observations.reading.convert import in_model_terms
from letkf_mpi.observations.reading.dates import read_times
from letkf_mpi.observations.reading.naming import resolve
from letkf_mpi.observations.recipe import Recipe
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.sheet import BLANKS, Sheet
from letkf_mpi.observations.table import Labels, Origin, Status, Table

log = logging.getLogger("letkf")

_USES = ("assimilate", "monitor")
_CONSUMED = ("variable", "level", "value", "error", "units", "time", "use", "type", "station")


def variables_of(sheet: Sheet, settings: ObservationSet) -> Labels:
    """As the file names them."""
    labels = sheet.labels("variable")
    return labels.rename(name or settings.variable or "" for name in labels.names)


def tabulate(sheet: Sheet, settings: ObservationSet, number: int, layout: Layout) -> Table:
    """The table of one sheet, which belongs to the set of this number."""
    axes = _axes(sheet, layout)
    _require(sheet, "value", "")
    if settings.variable is None:
        _require(sheet, "variable", ', or give one for all rows with `variable = "NAME"`')
    if settings.error is None:
        _require(sheet, "error", ", or give one for all rows with `error = 1.0`")
    own = variables_of(sheet, settings)
    meanings = _meanings(sheet, own, settings, layout)
    variable = own.rename(name for name, _ in meanings)
    types, use = sheet.labels("type"), _use(sheet, settings)
    used = {sheet.roles.get(role) for role in (*_CONSUMED, *axes, *sheet.layer_edges)}
    table = Table(
        variable=variable,
        x=_degrees(sheet, axes[0]),
        y=_degrees(sheet, axes[1]) if axes[1:] else np.zeros(len(sheet)),
        level=np.full(len(sheet), np.nan),
        value=sheet.numbers("value"),
        error=sheet.numbers("error"),
        time=read_times(sheet, settings.time_format, layout.calendar),
        type=own.where(types.lookup({"": True}, False), types),
        station=sheet.labels("station"),
        status=use.codes.astype(np.int8),
        set=np.full(len(sheet), number, np.int32),
        has_hx=np.zeros(len(sheet), bool) if sheet.hx is None else sheet.hx.given,
        hx=None if sheet.hx is None else sheet.hx.values,
        extra=_others(sheet, used) | {"use": use},
        recipes={(number, name): recipe for name, recipe in meanings if recipe},
        origins=(Origin(sheet.source, len(sheet), sheet.written_back),),
    )
    table.value[np.isin(table.value, settings.missing)] = np.nan
    table = in_model_terms(table, sheet, own, meanings, settings, layout)
    return _flagged(_validated(table, layout), sheet, settings)


def _require(sheet: Sheet, role: str, alternative: str) -> None:
    if role not in sheet.roles and len(sheet):
        raise InputError(
            f"{sheet.source}: there is no `{role}` among the columns {sheet.listing()}; "
            f'name one with `columns.{role} = "NAME"`{alternative}'
        )


def _others(sheet: Sheet, used: set[str | None]) -> dict:
    """The columns that have no role, renamed where they would be mistaken for one."""
    clashing = ("top", "bottom", "use")
    return {
        f"input_{name}" if name in clashing else name: column
        for name, column in sheet.columns.items()
        if name not in used
    }


def _axes(sheet: Sheet, layout: Layout) -> tuple[str, ...]:
    """The roles that give the position."""
    axes: tuple[str, ...] = ("x", "y")
    if layout.space.spherical:
        axes = axes if _has_only_xy(sheet) else ("lon", "lat")
    elif "y" not in sheet.roles and not layout.fields[layout.analysed[0]].grid.y.any():
        axes = ("x",)
    for role in axes:
        _require(sheet, role, "")
    return axes


def _has_only_xy(sheet: Sheet) -> bool:
    return sheet.roles.keys() & {"lon", "lat", "x", "y"} == {"x", "y"}


def _degrees(sheet: Sheet, role: str) -> np.ndarray:
    values, units = sheet.numbers(role), sheet.units_of(role).lower()
    if units in ("degrees_west", "degree_west", "°w", "degrees_south", "degree_south", "°s"):
        return -values
    return np.degrees(values) if units in ("rad", "radian", "radians") else values


def _use(sheet: Sheet, settings: ObservationSet) -> Labels:
    labels = sheet.labels("use")
    uses = [settings.use if name.lower() in BLANKS else name.lower() for name in labels.names]
    for code, use in enumerate(uses):
        if use not in _USES:
            raise sheet.refusal("use", labels, code, "is neither assimilate nor monitor")
    return Labels(np.array([_USES.index(use) for use in uses], np.int32)[labels.codes], _USES)


def _meanings(
    sheet: Sheet, own: Labels, settings: ObservationSet, layout: Layout
) -> list[tuple[str, Recipe | None]]:
    aloft = np.zeros(len(own.names), bool)
    for role in levels.ROLES:
        if isinstance(column := sheet.columns.get(sheet.roles.get(role, "")), np.ndarray):
            aloft[own.codes[np.isfinite(column)]] = True
    return [
        resolve(name, sheet.quantities.get(name, name), bool(up), settings, layout)
        for name, up in zip(own.names, aloft)
    ]


def _validated(table: Table, layout: Layout) -> Table:
    nowhere = np.isnan(table.x) | np.isnan(table.y)
    if layout.space.spherical:
        nowhere |= (np.abs(table.y) > 90) | (np.abs(table.x) > 900)  # as -999 is
    table = table.reject(np.isnan(table.value), Status.MISSING_VALUE)
    table = table.reject(~(table.error > 0), Status.INVALID_ERROR)
    table = table.reject(nowhere, Status.INVALID_POSITION)
    no_such_day = np.isinf(table.time)
    table.time[no_such_day] = np.nan
    return table.reject(no_such_day, Status.INVALID_TIME)


def _flagged(table: Table, sheet: Sheet, settings: ObservationSet) -> Table:
    good = sheet.good_flags if settings.good_flags is None else settings.good_flags
    if good is None:
        return table
    if settings.good_flags is not None:
        _require(sheet, "flag", ", or leave out `good_flags`")
    flags = sheet.numbers("flag")
    bad = table.in_use & ~np.isnan(flags) & ~np.isin(flags, good)
    if settings.good_flags is not None:
        return table.reject(bad, Status.INPUT_FLAG)
    if bad.any():
        log.warning(
            "%s: %d observations are not flagged as good; `good_flags = %s` would reject them",
            *(sheet.source, bad.sum(), list(good)),
        )
    return table
