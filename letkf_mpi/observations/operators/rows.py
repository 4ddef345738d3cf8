"""What H needs to know of a table's rows: their groups, their levels, and the columns for it."""

from collections.abc import Iterator

import numpy as np

from letkf_mpi.ensemble import Layout
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.physics import standard_atmosphere
from letkf_mpi.observations.recipe import AnyRecipe
from letkf_mpi.observations.table import Labels, Table
from letkf_mpi.observations.units import conversion

OPERATOR = "operator"
"""The column that names a row's `Derivation` among the table's recipes; blank for none."""

HEIGHT, PRESSURE = OTHER_LEVELS = "level_height", "level_pressure"
"""The columns for levels given in the coordinate that the model's are not: in m, and in Pa."""


def numbers(table: Table, name: str) -> np.ndarray:
    """One of the table's other columns; all NaN if it has none, or holds text."""
    column = table.extra.get(name)
    return column if isinstance(column, np.ndarray) else np.full(len(table), np.nan)


def groups(table: Table) -> Iterator[tuple[np.ndarray, str, AnyRecipe | None]]:
    """The rows in use, by variable and by the recipe for it."""
    rows = np.flatnonzero(table.in_use)
    names, labels = table.variable.names, ("",)
    key = table.variable.codes[rows].astype(np.int64)
    if table.recipes:
        which = table.set[rows].astype(np.int64)
        if isinstance(operators := table.extra.get(OPERATOR), Labels):
            labels, which = operators.names, which * len(operators.names) + operators.codes[rows]
        key += len(names) * which
    for index, part in split(key):
        rest, code = divmod(index, len(names))
        number, label = divmod(rest, len(labels))
        named = table.recipes.get((number, names[code]))
        yield rows[part], names[code], table.recipes.get((number, labels[label]), named)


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


def vertical_of(inputs: tuple[str, ...], layout: Layout) -> Vertical | None:
    """The coordinate of an observation's level: that of its inputs, or else the analysis's."""
    names = [name for name in inputs if name in layout.fields] or layout.analysed
    return next(filter(None, (layout.fields[name].vertical for name in names)), None)


def metres(vertical: Vertical) -> float | None:
    """For a height or a depth, the metres upward in one unit."""
    factors = None if vertical.pascals or not vertical.units else conversion(vertical.units, "m")
    return factors and factors[0] * (-1 if vertical.down else 1)


def other_level(table: Table, rows: np.ndarray, vertical: Vertical) -> np.ndarray:
    """The rows' heights, if the model's levels are pressures, or the reverse; else NaN."""
    column = table.extra.get(HEIGHT if vertical.pascals else PRESSURE)
    return column[rows] if isinstance(column, np.ndarray) else np.full(len(rows), np.nan)


def nominal_level(table: Table, rows: np.ndarray, vertical: Vertical) -> np.ndarray:
    """The rows' levels; by the standard atmosphere, for those given in the other coordinate."""
    level, other = table.level[rows], other_level(table, rows, vertical)
    if np.isnan(other).all():
        return level
    if vertical.pascals:
        nominal = standard_atmosphere.pressure(other) / vertical.pascals
    else:
        nominal = standard_atmosphere.height(other) / (metres(vertical) or np.nan)
    return np.where(np.isnan(level), nominal, level)
