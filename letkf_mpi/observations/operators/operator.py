"""H for a whole table: prepared once, then applied to one member after another."""

import numpy as np

from letkf_mpi.ensemble import Field, Layout
from letkf_mpi.errors import InputError
from letkf_mpi.grid.vertical import Reader, Vertical
from letkf_mpi.observations.operators.custom import Custom
from letkf_mpi.observations.operators.forward import Forward, Layer, Point, Vector, Weighted
from letkf_mpi.observations.operators.probe import Member, Probe
from letkf_mpi.observations.operators.rows import groups, split, vertical_of  # noqa: F401
from letkf_mpi.observations.recipe import Recipe
from letkf_mpi.observations.table import Status, Table

_MANY = 1000


class Operator:
    """H for the rows that are in use and have no `hx`."""

    status: np.ndarray
    """The table's, with the rows rejected that H cannot reach."""
    reason: np.ndarray
    """The status to give a row for which some member has no value."""
    z: np.ndarray
    """For vertical localization; NaN for a row that has no level."""
    half_depth: np.ndarray
    """Half the extent in z of a layer; 0 for a point."""

    def __init__(self, table: Table, layout: Layout) -> None:
        self.status = table.status.copy()
        self.reason = np.full(len(table), Status.MISSING_VALUE.value, np.int8)
        self.z, self.half_depth = np.full(len(table), np.nan), np.zeros(len(table))
        self._blank = self.z.copy()
        self._parts: list[tuple[np.ndarray, Forward]] = []
        for rows, name, recipe in groups(table):
            inputs = recipe.of if recipe else (name,)
            if recipe and recipe.kind == "function":
                self._place(table, rows, vertical_of(inputs, layout))
            elif table.hx is not None and table.has_hx[rows].any():
                self._place(table, rows[table.has_hx[rows]], vertical_of(inputs, layout))
            rows = rows[~table.has_hx[rows]]
            if not all(name in layout.fields for name in inputs):
                self.status[rows] = Status.UNKNOWN_VARIABLE
            elif len(rows):
                self._prepare(table, rows, [layout.fields[name] for name in inputs], recipe)

    def __call__(self, read: Reader) -> np.ndarray:
        """H of one member, for every row of the table; NaN where there is none."""
        member = Member(read)
        result = self._blank.copy()
        for rows, forward in self._parts:
            result[rows] = forward(member)
        return result

    def _place(self, table: Table, rows: np.ndarray, vertical: Vertical | None) -> None:
        """Take z from the table alone, for rows whose H says nothing of it."""
        if vertical is None:
            return
        level = table.level[rows]
        top, bottom = (vertical.z(edge) for edge in _edges(table, rows) or (level, level))
        layer = np.isfinite(top + bottom)
        self.z[rows] = np.where(layer, (top + bottom) / 2, vertical.z(level))
        self.half_depth[rows] = np.where(layer, np.abs(top - bottom) / 2, 0)
        self.status[rows[~np.isnan(level) & ~np.isfinite(self.z[rows])]] = Status.INVALID_LEVEL

    def _prepare(
        self, table: Table, rows: np.ndarray, fields: list[Field], recipe: Recipe | None
    ) -> None:
        if len(rows) > _MANY:
            rows = rows[_south_to_north(table.y[rows])]
        edges = _edges(table, rows) if fields[0].vertical else None
        if edges is None:
            self._add(rows, _forward(table, rows, fields, recipe, layers=False))
            return
        layer = ~np.isnan(edges).all(axis=0)
        for layers in np.unique(layer):
            part = rows[layer == layers]
            self._add(part, _forward(table, part, fields, recipe, layers))

    def _add(self, rows: np.ndarray, forward: Forward) -> None:
        self._parts.append((rows, forward))
        self.reason[rows] = forward.reason.value
        if not isinstance(forward, Custom):
            self.z[rows], self.half_depth[rows] = forward.z, forward.half_depth
        for mask, status in reversed(forward.faults):  # so that the first reason stands
            self.status[rows[mask]] = status.value


def _south_to_north(y: np.ndarray) -> np.ndarray:
    """An order in which the observations walk through a field, rather than jump about in it."""
    band = (y - y.min()) / (np.ptp(y) or 1) * (2**16 - 1)
    return np.argsort(band.astype(np.uint16), kind="stable")


def _edges(table: Table, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    top, bottom = table.extra.get("top"), table.extra.get("bottom")
    if isinstance(top, np.ndarray) and isinstance(bottom, np.ndarray):
        return top[rows], bottom[rows]
    return None


def _forward(
    table: Table, rows: np.ndarray, fields: list[Field], recipe: Recipe | None, layers: bool
) -> Forward:
    probes = [Probe(field, table.x[rows], table.y[rows]) for field in fields]
    if recipe and recipe.kind == "function":
        return Custom(probes, recipe, table.take(rows))
    if recipe and recipe.kind == "weighted":
        if not fields[0].vertical:
            raise InputError(f"a weighted operator needs levels, and {fields[0].name} has none")
        return Weighted(probes[0], recipe)
    edges = _edges(table, rows) if layers else None
    parts = [
        Layer(probe, *edges) if edges and probe.field.vertical else Point(probe, table.level[rows])
        for probe in probes
    ]
    return Vector(parts[0], parts[1], recipe.kind) if recipe else parts[0]
