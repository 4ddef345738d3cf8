"""Splitting a row of wind speed and direction into an eastward and a northward row."""

import re
from dataclasses import replace

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.standard_names import WIND
from letkf_mpi.cf.units import conversion, is_radians
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.observations.operator_spec import Derivation
from letkf_mpi.observations.operators.rows import DERIVATION
from letkf_mpi.observations.physics.derive import planner_of
from letkf_mpi.observations.physics.match import ObservedKind, match
from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.table import Labels, ObservationTable, Status, as_labels

_NOT_DEGREES = re.compile(r"tens|tenths|deca|points|sector|code|^(10|0\.1) ?deg|[*x/] ?10\b")
_TOWARD = re.compile(r"to[_ ]direction|_to\b|towards?(?!s? (the )?east)|blow\w* to\b")
_FROM = re.compile(r"from[_ ](direction|which)")


def as_components(
    table: ObservationTable, raw: RawColumns, settings: ObservationSet, layout: Layout
) -> ObservationTable:
    """With `columns.direction`, each row of wind speed becomes an eastward and a northward one.

    Both take the error of the speed.
    """
    if "direction" not in raw.roles:
        return table
    speeds = {
        label: spec
        for (_, label), spec in table.specs.items()
        if isinstance(spec, Derivation) and spec.quantity == WIND.speed
    }
    if not settings.columns.get("direction"):
        if speeds and not raw.written_back:
            notices.warn(
                "wind_direction_unused",
                "{source}: only the speed of the wind is assimilated; `columns.direction = "
                '"{column}"` would add its direction, and "" says that it is not wanted',
                source=raw.source,
                column=raw.roles["direction"],
            )
        return table
    if raw.written_back or (len(table) and not speeds and "variable" not in raw.roles):
        raise InputError(
            f"{raw.source}: `columns.direction` applies only to rows of {WIND.speed}, in a "
            "plain table, for a model that has a wind; leave it out"
        )
    if not speeds:
        return table
    labels = as_labels(table.extra[DERIVATION])
    is_speed = labels.lookup(dict.fromkeys(speeds, True), False) & ~table.has_hx
    source = np.repeat(np.arange(len(table)), 1 + is_speed)
    northward = np.diff(source, prepend=-1) == 0
    share = _unit_vectors(raw)[northward.astype(int), source]
    table = replace(table.take(source), origins=table.origins)
    labels, is_speed = labels[source], is_speed[source]
    calm = table.value == 0  # whose direction is often left out
    share[table.value < 0] = np.nan  # no speed is
    value = np.where(is_speed & ~calm, share * table.value, table.value)
    table = replace(table, value=value).reject(np.isnan(value), Status.MISSING_VALUE)
    for label, speed in speeds.items():
        rows = is_speed & labels.lookup({label: True}, False)
        for name, which in (WIND.east, ~northward), (WIND.north, northward):
            table = _as(name, table, rows & which, speed, layout)
    return table


def _unit_vectors(raw: RawColumns) -> np.ndarray:
    """The eastward and northward parts of a unit wind in each row's direction: (2, row)."""
    column, units = raw.roles["direction"], raw.units_of("direction")
    if _NOT_DEGREES.search(units.lower()):
        raise InputError(f"{raw.source}: {column} is in {units!r}; give directions in degrees")
    said = raw.heading("direction").lower()
    toward = _TOWARD.search(said) and not _FROM.search(said)
    direction = raw.numbers("direction")
    degrees = np.degrees(direction) if is_radians(units) else direction
    angle = np.radians(np.where(np.abs(degrees) <= 360, degrees, np.nan))  # 999 is "variable"
    return np.array([np.sin(angle), np.cos(angle)]) * (1 if toward else -1)


def _as(
    name: str, table: ObservationTable, rows: np.ndarray, speed: Derivation, layout: Layout
) -> ObservationTable:
    """With these rows taken for one component of the wind whose speed they were."""
    planner = planner_of(layout)
    planner = planner.only(held for held in planner.held if held.fields[0] in speed.of)
    meaning = match(ObservedKind(name), planner)
    if conversion(layout.fields[speed.of[0]].units, meaning.units) != (1, 0):
        raise InputError(f"the model's {' and '.join(speed.of)} must be in the same units")
    label, specs = "", table.specs
    if meaning.spec and rows.any():
        label = str(meaning.spec)
        specs = specs | {(int(table.set[0]), label): meaning.spec}

    def put(text: str, column: Labels, rows: np.ndarray = rows) -> Labels:
        return Labels.full(len(table), text).where(rows, column)

    untyped = table.type.lookup({WIND.speed: True}, False)
    return replace(
        table,
        variable=put(meaning.name, table.variable),
        type=put(name, table.type, rows & untyped),
        extra=table.extra | {DERIVATION: put(label, as_labels(table.extra[DERIVATION]))},
        specs=specs,
    )
