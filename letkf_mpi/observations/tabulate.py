"""From a file's columns to the table: in the model's names, units and calendar, and validated."""

import logging
from dataclasses import replace

import numpy as np

from letkf_mpi.ensemble import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.observations import levels
from letkf_mpi.observations.dates import read_times
from letkf_mpi.observations.naming import by_name, resolve
from letkf_mpi.observations.operator import split, vertical_of
from letkf_mpi.observations.settings import ObservationSet, Recipe
from letkf_mpi.observations.sheet import BLANKS, Sheet
from letkf_mpi.observations.table import Labels, Origin, Status, Table
from letkf_mpi.observations.units import conversion, standard

log = logging.getLogger("letkf")

_USES = ("assimilate", "monitor")
_CARRIED = ("pressure", "height", "depth", "flag")


def variables_of(sheet: Sheet, settings: ObservationSet) -> Labels:
    """As the file names them."""
    labels = sheet.labels("variable")
    return labels.rename(name or settings.variable or "" for name in labels.names)


def tabulate(sheet: Sheet, settings: ObservationSet, number: int, layout: Layout) -> Table:
    """The table of one sheet, which belongs to the set of this number."""
    x, y = _positions(sheet, layout)
    _require(sheet, "value", "")
    if settings.variable is None:
        _require(sheet, "variable", ', or give one for all rows with `variable = "NAME"`')
    if settings.error is None:
        _require(sheet, "error", ", or give one for all rows with `error = 1.0`")
    own = variables_of(sheet, settings)
    meanings = _meanings(sheet, own, settings, layout)
    variable = own.rename(name for name, _ in meanings)
    types, use = sheet.labels("type"), _use(sheet, settings)
    used = {name for role, name in sheet.roles.items() if role not in _CARRIED}
    table = Table(
        variable=variable,
        x=x,
        y=y,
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
    )
    table.value[np.isin(table.value, settings.missing)] = np.nan
    table = _in_model_terms(table, sheet, own, meanings, settings, layout)
    return _flagged(_validated(table, layout), sheet, settings)


def _require(sheet: Sheet, role: str, alternative: str) -> None:
    if role not in sheet.roles and len(sheet):
        raise InputError(
            f"{sheet.source}: there is no `{role}` among the columns {sheet.listing()}; "
            f'name one with `columns.{role} = "NAME"`{alternative}'
        )


def _others(sheet: Sheet, used: set[str]) -> dict:
    """The columns that have no role, renamed where they would be mistaken for one."""
    clashing = ("top", "bottom", "use")
    return {
        f"input_{name}" if name in clashing else name: column
        for name, column in sheet.columns.items()
        if name not in used
    }


def _positions(sheet: Sheet, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    spherical = layout.space.spherical
    x, y = ("lon", "lat") if spherical and not _has_only_xy(sheet) else ("x", "y")
    _require(sheet, x, "")
    if (
        not spherical
        and y not in sheet.roles
        and not layout.fields[layout.analysed[0]].grid.y.any()
    ):
        return sheet.numbers(x), np.zeros(len(sheet))
    _require(sheet, y, "")
    return _degrees(sheet, x), _degrees(sheet, y)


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


def _in_model_terms(
    table: Table,
    sheet: Sheet,
    own: Labels,
    meanings: list[tuple[str, Recipe | None]],
    settings: ObservationSet,
    layout: Layout,
) -> Table:
    """Fill in levels and default errors, and convert units, one variable at a time."""
    heights, units = levels.Levels(sheet, settings.level_units, table.y), sheet.labels("units")
    layers = ("top", "bottom") if {"top", "bottom"} <= sheet.roles.keys() else ()
    edges = {edge: np.full(len(table), np.nan) for edge in layers}
    conversions = []
    for code, rows in split(own.codes):
        name, recipe = meanings[code]
        names, inputs = (own.names[code], name), recipe.of if recipe else (name,)
        field = layout.fields.get(inputs[0])
        vertical = vertical_of(inputs, layout) if field or table.has_hx[rows].any() else None
        table.level[rows] = heights.on(vertical, rows)
        for edge, column in edges.items():
            column[rows] = heights.converted(edge, vertical, rows)
        if error := by_name(settings.error, *names):
            table.error[rows[np.isnan(table.error[rows])]] = error
        if field is None or (recipe and recipe.kind == "function"):
            continue
        for unit, part in split(units.codes[rows]):
            given = by_name(settings.units, *names) or units.names[unit] or sheet.units_of("value")
            scale, offset = _conversion(sheet, names[0], given, field.units)
            if (scale, offset) != (1, 0):
                _convert(table, rows[part], scale, offset)
                conversions.append((rows[part], scale, offset))
            if (spread := sheet.units_of("error")) and standard(spread) != standard(given):
                table.error[rows[part]] *= _conversion(sheet, "the error", spread, given)[0]
    origin = Origin(sheet.source, len(table), tuple(conversions))
    return replace(table, extra=table.extra | edges, origins=(origin,))


def _conversion(sheet: Sheet, name: str, given: str, wanted: str) -> tuple[float, float]:
    if (factors := conversion(given, wanted)) is None:
        raise InputError(
            f"{sheet.source}: {name} is in {given!r}, which cannot be converted to {wanted!r}; "
            "say what it is really in with `units`"
        )
    return factors


def _convert(table: Table, rows: np.ndarray, scale: float, offset: float) -> None:
    table.value[rows] = scale * table.value[rows] + offset
    table.error[rows] *= scale
    if table.hx is not None:
        table.hx[:, rows] = scale * table.hx[:, rows] + offset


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
