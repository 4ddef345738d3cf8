"""The text of `letkf check` on the ensemble and the observations, as they were recognised."""

from collections import Counter

import numpy as np

from letkf_driver import console
from letkf_mpi.cf.time import to_text
from letkf_mpi.ensemble.columns import member_levels, read_blocks
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.observations.operators.operator import held_by_nests
from letkf_mpi.observations.operators.rows import describe, numbers, split
from letkf_mpi.observations.table import (
    DISTANCE_GAP,
    HEIGHT_GAP,
    TIME_GAP,
    ObservationTable,
    Status,
)
from letkf_mpi.stores.files.members import FileStore

_MOST_LINES = 40


def describe_ensemble(background: FileStore) -> str:
    layout = background.layout
    first, last = background.paths(0)[0], background.paths(background.size - 1)[0]
    lines = [f"Ensemble: {background.size} members in {first}" + f" to {last}" * (first != last)]
    if background.survey.model:
        lines.append(f"  profile: {background.survey.model}")
    if background.time is not None:
        lines.append(f"  time: {to_text(background.time, layout.calendar)} ({layout.calendar})")
    for grid in dict.fromkeys(field.grid for field in layout.fields.values()):
        lines.append(f"  {grid}; {_extent(grid.x, grid.y, layout)}")
        fields = (field for field in layout.fields.values() if field.grid is grid)
        lines += [f"    {_field(field, background)}" for field in fields]
    if layout.parameters:
        lines.append(f"  parameters: {', '.join(layout.parameters)}")
    return "\n".join(lines)


def _field(field: Field, background: FileStore) -> str:
    ends, missing = [], 0
    for _, values in read_blocks(background, 0, field.name):
        ends.append(_ends(values))
        missing += int(np.count_nonzero(np.isnan(values)))
    facts = [f"{_span(np.array(ends))} {field.units}".strip()]
    if vertical := field.vertical:
        levels = vertical.levels
        if callable(levels):
            levels = np.array([_ends(some) for _, some in member_levels(background, 0, field)])
        count = field.levels // field.copies
        facts.append(f"{count} levels of {vertical.name}, {_span(levels)} {vertical.units}")
    if field.copies > 1:
        facts.append(f"{field.copies} copies")
    if masked := missing / (field.levels * field.grid.x.size):
        facts.append(f"{masked:.0%} masked")
    if field.name not in background.layout.analysed:
        facts.append("not analysed")
    return f"{field.name}: {'; '.join(fact.strip() for fact in facts)}"


def _ends(values: np.ndarray) -> tuple[float, float]:
    return np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)


def describe_observations(table: ObservationTable, departure: np.ndarray, layout: Layout) -> str:
    lines = [
        f"Observations: {len(table)} read, {np.sum(table.status == Status.ASSIMILATED)} to "
        f"assimilate, {np.sum(table.status == Status.MONITORED)} to monitor, "
        f"{np.sum(~table.in_use)} rejected",
        *_some([f"  {origin.count} in {origin.source}" for origin in table.origins]),
    ]
    if not len(table):
        return "\n".join(lines)
    lines.append(f"  {_extent(table.x, table.y, layout)}")
    for nest, held in held_by_nests(table, layout):
        name = next(name for name in nest.names.values() if name in layout.analysed)
        lines.append(f"  {held.sum()} meet the domain of {name}")
    if len(times := table.time[~np.isnan(table.time)]):
        first, last = (to_text(time, layout.calendar) for time in (times.min(), times.max()))
        lines.append(f"  time {first} to {last}")
    distance = "km" if layout.space.spherical else layout.space.units
    for name, words, size, units in (
        (TIME_GAP, "the members' time", 3600, "hours"),
        (DISTANCE_GAP, "the points that H reads", 1, distance),
        (HEIGHT_GAP, "the model's ground", 1, "m"),
    ):
        gaps = np.abs(numbers(table, name)[table.in_use]) / size
        if (gaps := gaps[np.isfinite(gaps)]).any():
            sizes = f"median {np.median(gaps):.3g}, up to {gaps.max():.3g} {units}"
            lines.append(f"  from {words}: {sizes}".rstrip())
    key = table.type.codes.astype(np.int64) * len(table.variable.names) + table.variable.codes
    groups = [rows for _, rows in split(np.unique(key, return_inverse=True)[1])]
    rows = [_group(table.take(rows), departure[rows]) for rows in groups[:_MOST_LINES]]
    header = "", "read", "in use", "levels", "error", "median departure", "rejected", "operator"
    lines += ["", console.table([header, *rows])]
    lines += [f"and {len(groups) - _MOST_LINES} more"] * (len(groups) > _MOST_LINES)
    return "\n".join(lines)


def _group(table: ObservationTable, departure: np.ndarray) -> tuple[object, ...]:
    kind, variable = (labels.names[labels.codes[0]] for labels in (table.type, table.variable))
    used = table.in_use
    medians = [float(np.median(c[used])) if used.any() else None for c in (table.error, departure)]
    reasons = Counter(table.status[~used].tolist()).most_common()
    return (
        kind if kind == variable else f"{kind} as {variable}",
        len(table),
        used.sum(),
        _span(table.level),
        *medians,
        ", ".join(f"{n} {Status(s).name.lower().replace('_', ' ')}" for s, n in reasons) or None,
        describe(table) or None,
    )


def _extent(x: np.ndarray, y: np.ndarray, layout: Layout) -> str:
    names = ("longitude", "latitude") if layout.space.spherical else ("x", "y")
    return f"{names[0]} {_span(x)}, {names[1]} {_span(y)}"


def _span(values: np.ndarray) -> str:
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if np.isnan(low):
        return "-"
    return f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"


def _some(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_LINES
    return lines[:_MOST_LINES] + [f"  and {more} more files"] * (more > 0)
