"""Levels in the model's vertical coordinate, and the further columns that H reads."""

from dataclasses import replace

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.units import metres, pascals
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.notices import Count
from letkf_mpi.observations.operator_spec import Derivation, leaves
from letkf_mpi.observations.operators.rows import (
    DERIVATION,
    HEIGHT,
    PRESSURE,
    numbers,
    split,
    vertical_of,
)
from letkf_mpi.observations.physics.derive import crossing, planner_of
from letkf_mpi.observations.physics.match import OperatorMatch
from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.schema.levels import LevelColumns, elevation_role
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.table import Column, Labels, ObservationTable


def with_levels(
    table: ObservationTable,
    raw: RawColumns,
    own: Labels,
    meanings: list[OperatorMatch],
    settings: ObservationSet,
    layout: Layout,
) -> ObservationTable:
    levels = LevelColumns(raw, settings.level_units)
    edges = {edge: np.full(len(table), np.nan) for edge in raw.layer_edges}
    others: dict[str, np.ndarray] = {}
    for code, rows in split(own.codes):
        name, spec = meanings[code][:2]
        field = layout.fields.get(spec.of[0] if spec else name)
        vertical = vertical_of(name, spec, layout) if field or table.has_hx[rows].any() else None
        for edge, column in edges.items():
            column[rows] = levels.converted(edge, vertical, rows, table.y)
        if isinstance(spec, Derivation) and spec.place == "sea surface":
            continue
        if vertical is None or not _is_other(levels, vertical, layout, table.has_hx[rows].all()):
            table.level[rows] = levels.on(vertical, rows, table.y)
        counted = rows[~np.isnan(levels.numbers[rows]) & np.isnan(table.level[rows])]
        if vertical is None or vertical.numbered:
            table.level[counted] = levels.numbers[counted]
        if vertical:
            levels.warn_of_assumptions(vertical, rows, own.names[code])
            lost = rows[np.isnan(table.level[rows]) & levels.given[rows] & ~levels.layers[rows]]
            if len(
                lost := np.setdiff1d(lost, counted, assume_unique=True) if len(counted) else lost
            ):
                about = raw.source, own.names[code]
                _keep_other_levels(table, lost, levels, vertical, layout, others, about)
        elif field and levels.form_profiles(table, rows):
            notices.warn(
                "profiles_of_a_surface_field",
                "{source}: has profiles of {observed}, but the model's {field} has no levels, so "
                "every level is compared with it; remove those that do not apply",
                source=raw.source,
                observed=own.names[code],
                field=name,
            )
    number = int(table.set[0]) if len(table) else 0
    specs = {(number, _label(m) or m.name): m.spec for m in meanings if m.spec and len(table)}
    extra = (
        table.extra
        | edges
        | others
        | _operator_columns(levels, own, meanings, elevation_role(raw, settings))
    )
    if DERIVATION in raw.columns and not any(map(_label, meanings)):
        extra.pop(DERIVATION, None)
    return replace(table, extra=extra, specs=specs)


def _is_other(levels: LevelColumns, vertical: Vertical, layout: Layout, supplied: bool) -> bool:
    """Whether `level` itself is in the coordinate that the model's levels are not, and may be."""
    pressures = bool(vertical.pascals)
    if levels.other(pressures) != "level" or not _in_air(vertical):
        return False
    return supplied or crossing(planner_of(layout), pressures) is not None


def _in_air(vertical: Vertical) -> bool:
    return bool(vertical.pascals or (vertical.metres_up and not vertical.down))


def _keep_other_levels(
    table: ObservationTable,
    rows: np.ndarray,
    levels: LevelColumns,
    vertical: Vertical,
    layout: Layout,
    others: dict[str, np.ndarray],
    about: tuple[str, str],
) -> None:
    """Put in `others` the levels of rows that give none in the model's own coordinate."""
    pressures = bool(vertical.pascals)
    given = levels.in_other(pressures)[rows] if _in_air(vertical) else np.full(len(rows), np.nan)
    name, supplied = HEIGHT if pressures else PRESSURE, table.has_hx[rows]
    if name not in others and not np.isnan(given).all():
        others[name] = numbers(table, name).copy()
    if name in others:
        others[name][rows] = given
    related = not np.isnan(given).all() and crossing(planner_of(layout), pressures)
    lacks = "geopotential" if pressures else "pressure"
    cause = f"the model has neither {lacks} nor temperature, surface pressure and terrain"
    size = metres if pressures else pascals
    if found := [q.fields[0] for q in layout.quantities if q.layered and size(q.units)]:
        cause += (
            f"; if {' or '.join(found[:8])} gives it, say so in `ensemble.standard_names`, or "
            "take the levels from it with `ensemble.vertical`"
        )
    unsited = pressures and levels.is_above_ground(levels.other(pressures) or "")
    advice = "heights above the ground need an `elevation`" if unsited else "check `level_units`"
    if not (vertical.pascals or vertical.metres_up):
        placed = [
            q.fields[0]
            for q in layout.quantities
            if q.layered and (metres(q.units) or pascals(q.units))
        ]
        advice = "name the model's pressures, heights or depths in `ensemble.vertical`"
        advice += f", as {' or '.join(placed[:8])} may be" * bool(placed)
    outcomes = [
        (np.isnan(given) & supplied, "have no vertical localization", advice),
        (np.isnan(given) & ~supplied, "are rejected", advice),
        (
            ~np.isnan(given) & supplied & (not related),
            "are localized by the standard atmosphere",
            cause,
        ),
        (~np.isnan(given) & ~supplied & (not related), "are rejected", cause),
    ]
    for which, outcome, why in outcomes:
        if count := np.sum(which & ~np.isnan(table.value[rows])):
            notices.warn(
                "levels_in_another_coordinate",
                "{source}: {count} observations of {observed} give their levels in another "
                "coordinate than the model's {vertical}, and {outcome}; {cause}",
                source=about[0],
                count=Count(count),
                observed=about[1],
                vertical=vertical.name,
                outcome=outcome,
                cause=why,
            )


def _label(meaning: OperatorMatch) -> str:
    return str(meaning.spec) if isinstance(meaning.spec, Derivation) else ""


def _operator_columns(
    levels: LevelColumns, own: Labels, meanings: list[OperatorMatch], elevation: str | None
) -> dict[str, Column]:
    """Which derivation each row has, and the columns that those read, in metres."""
    derivations = [m.spec for m in meanings if isinstance(m.spec, Derivation)]
    if not derivations:
        return {}
    asked = {leaf for one in derivations for leaf in leaves(one.source)}
    roles = {"elevation": elevation or "elevation", "mean_topography": "mean_topography"}
    columns = {name: levels.in_metres(role) for name, role in roles.items() if name in asked}
    return {**columns, DERIVATION: own.rename(map(_label, meanings))}
