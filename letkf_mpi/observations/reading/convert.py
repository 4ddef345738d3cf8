"""Bringing levels, values and errors to the model's coordinates and units."""

import logging
from dataclasses import replace

import numpy as np

from letkf_mpi.ensemble import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.observations.operators.operator import split, vertical_of
from letkf_mpi.observations.reading.levels import Levels
from letkf_mpi.observations.reading.naming import by_name
from letkf_mpi.observations.recipe import Recipe
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.sheet import Sheet
from letkf_mpi.observations.table import Labels, Table
from letkf_mpi.observations.units import conversion

log = logging.getLogger("letkf")


def in_model_terms(
    table: Table,
    sheet: Sheet,
    own: Labels,
    meanings: list[tuple[str, Recipe | None]],
    settings: ObservationSet,
    layout: Layout,
) -> Table:
    """Fill in levels and default errors, and convert units, one variable at a time."""
    heights, units = Levels(sheet, settings.level_units, table.y), sheet.labels("units")
    edges = {edge: np.full(len(table), np.nan) for edge in sheet.layer_edges}
    conversions = []
    for code, rows in split(own.codes):
        name, recipe = meanings[code]
        names, inputs = (own.names[code], name), recipe.of if recipe else (name,)
        field = layout.fields.get(inputs[0])
        vertical = vertical_of(inputs, layout) if field or table.has_hx[rows].any() else None
        table.level[rows] = heights.on(vertical, rows)
        for edge, column in edges.items():
            column[rows] = heights.converted(edge, vertical, rows)
        if field and not vertical and heights.form_profiles(table, rows):
            log.warning(
                "%s: has profiles of %s, but the model's %s has no levels, so every level is "
                "compared with it; remove those that do not apply",
                *(sheet.source, *names),
            )
        wanted = field.units if field and not (recipe and recipe.kind == "function") else ""
        for unit, part in split(units.codes[rows]):
            given = units.names[unit] or sheet.units_of("value")
            factors = _convert(table, rows[part], sheet, names, settings, given, wanted)
            conversions += [(rows[part], *factors)] * (factors != (1, 0))
    return replace(table, extra=table.extra | edges | sheet.record_of(conversions))


def _conversion(sheet: Sheet, name: str, given: str, wanted: str) -> tuple[float, float]:
    if (factors := conversion(given, wanted)) is None:
        raise InputError(
            f"{sheet.source}: {name} is in {given!r}, which cannot be converted to {wanted!r}; "
            "say what it is really in with `units`"
        )
    return factors


def _convert(
    table: Table,
    rows: np.ndarray,
    sheet: Sheet,
    names: tuple[str, str],
    settings: ObservationSet,
    given: str,
    wanted: str,
) -> tuple[float, float]:
    """Bring these rows to the units wanted, default errors included; returns scale and offset."""
    if chosen := by_name(settings.units, *names):
        given = chosen
    elif wanted:
        table.error[rows] *= _conversion(sheet, "the error", sheet.units_of("error"), given)[0]
    if error := by_name(settings.error, *names):
        table.error[rows[np.isnan(table.error[rows])]] = error
    scale, offset = _conversion(sheet, names[0], given, wanted)
    if (scale, offset) != (1, 0):
        table.value[rows] = scale * table.value[rows] + offset
        table.error[rows] *= scale
        if table.hx is not None:
            table.hx[:, rows] = scale * table.hx[:, rows] + offset
    return scale, offset
