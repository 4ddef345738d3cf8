"""Grouping a table's rows by operator, and reading the columns that give their levels."""

from collections.abc import Iterator

import numpy as np

from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.operator_spec import AnySpec, OperatorSpec
from letkf_mpi.observations.physics import standard_atmosphere
from letkf_mpi.observations.table import Labels, ObservationTable

DERIVATION = "derivation"
"""The column that names a row's `Derivation` among the table's specs; blank for none."""

HEIGHT, PRESSURE, NUMBER = OTHER_LEVELS = "level_height", "level_pressure", "model_level"
"""The columns for levels outside the model's coordinate: in m, in Pa, and counted from 1."""


def numbers(table: ObservationTable, name: str) -> np.ndarray:
    """One of the table's other columns; all NaN if it has none, or holds text."""
    column = table.extra.get(name)
    return column if isinstance(column, np.ndarray) else np.full(len(table), np.nan)


def groups(table: ObservationTable) -> Iterator[tuple[np.ndarray, str, AnySpec | None]]:
    """The rows in use, by variable and by the spec for it."""
    rows = np.flatnonzero(table.in_use)
    names, labels = table.variable.names, Labels.full(0).names
    key = table.variable.codes[rows].astype(np.int64)
    if table.specs:
        which = table.set[rows].astype(np.int64)
        if isinstance(operators := table.extra.get(DERIVATION), Labels):
            labels, which = operators.names, which * len(operators.names) + operators.codes[rows]
        key += len(names) * which
    for index, part in split(key):
        rest, code = divmod(index, len(names))
        number, label = divmod(rest, len(labels))
        named = table.specs.get((number, names[code]))
        yield rows[part], names[code], table.specs.get((number, labels[label]), named)


def split(key: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each value of a small natural key, with the rows that have it."""
    counts = np.bincount(key)
    # NumPy sorts 16-bit keys by radix, in linear time.
    order = np.argsort(key.astype(np.uint16) if len(counts) <= 2**16 else key, kind="stable")
    start = 0
    for value, count in enumerate(counts.tolist()):
        if count:
            yield value, order[start : start + count]
            start += count


def vertical_of(name: str, spec: AnySpec | None, layout: Layout) -> Vertical | None:
    """The coordinate of an observation's level: that of its inputs, or else the analysis's."""
    inputs = (name,) if spec is None else spec.of if isinstance(spec, OperatorSpec) else spec.of[:1]
    names = [name for name in inputs if name in layout.fields] or layout.analysed
    return next(filter(None, (layout.fields[name].vertical for name in names)), None)


def other_level(table: ObservationTable, rows: np.ndarray, vertical: Vertical) -> np.ndarray | None:
    """The rows' heights, if the model's levels are pressures, or the reverse."""
    column = table.extra.get(HEIGHT if vertical.pascals else PRESSURE)
    return column[rows] if isinstance(column, np.ndarray) else None


def nominal_level(table: ObservationTable, rows: np.ndarray, vertical: Vertical) -> np.ndarray:
    """The rows' levels; by the standard atmosphere, for those given in the other coordinate."""
    level, other = table.level[rows], other_level(table, rows, vertical)
    if other is None:
        return level
    if vertical.pascals:
        nominal = standard_atmosphere.pressure(other) / vertical.pascals
    else:
        nominal = standard_atmosphere.height(other) / (vertical.metres_up or np.nan)
    return np.where(np.isnan(level), nominal, level)


def describe(table: ObservationTable) -> str:
    """The operators that the rows in use get, in a few words."""
    found = []
    for rows, name, spec in groups(table):
        if table.has_hx[rows].any():
            found.append("supplied")
        if table.has_hx[rows].all():
            continue
        if isinstance(spec, OperatorSpec):
            found.append(f"{spec.function or spec.kind} of {', '.join(spec.of)}")
        else:
            found.append(str(spec or name))
    for name, words in (HEIGHT, "placed by height"), (PRESSURE, "placed by pressure"):
        found += [words] * bool(np.isfinite(numbers(table, name)[table.in_use]).any())
    return "; ".join(dict.fromkeys(found))
