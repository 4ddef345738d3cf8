"""H for the rows of a table: prepared once, then applied to one member after another.

A row's result depends on that row alone.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.errors import InputError
from letkf_mpi.grid.vertical import Reader, Vertical
from letkf_mpi.observations.operators.custom import Custom
from letkf_mpi.observations.operators.derived import Crosser, Derived
from letkf_mpi.observations.operators.forward import (
    Copy,
    Floating,
    Forward,
    Layer,
    Point,
    Top,
    Weighted,
    top_of,
)
from letkf_mpi.observations.operators.probe import Member, Probe, probes_of
from letkf_mpi.observations.operators.rows import (
    OTHER_LEVELS,
    groups,
    nominal_level,
    numbers,
    other_level,
    split,
    vertical_of,
)
from letkf_mpi.observations.physics import vectors
from letkf_mpi.observations.physics.derive import crossing, planner_of
from letkf_mpi.observations.recipe import AnyRecipe, Derivation, Formula, OperatorSpec, Read, leaves
from letkf_mpi.observations.table import ObservationTable, Status

_MANY = 1000
_SELF_PLACED = ("function", "weighted")

# How a row's place among the levels is given.
_LEVEL, _LAYER, _OTHER_COORDINATE, _COPY = range(4)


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
    floating: np.ndarray
    """The rows whose z is the standard atmosphere's, until `settle` gives them the model's."""

    def __init__(self, table: ObservationTable, layout: Layout) -> None:
        self._table, self._layout = table, layout
        self.status = table.status.copy()
        self.reason = np.full(len(table), Status.MISSING_VALUE.value, np.int8)
        self.z, self.half_depth = np.full(len(table), np.nan), np.zeros(len(table))
        self.floating = np.zeros(len(table), bool)
        self._blank = self.z.copy()
        self._parts: list[tuple[np.ndarray, Forward]] = []
        self._crossers: list[tuple[np.ndarray, Crosser]] = []
        for rows, name, recipe in groups(table):
            inputs = recipe.of if recipe else (name,)
            if recipe and recipe.kind == "function":
                self._place(rows, name, recipe)
            elif table.has_hx[rows].any():
                self._place(rows[table.has_hx[rows]], name, recipe)
            rows = rows[~table.has_hx[rows]]
            if not all(name in layout.fields for name in inputs):
                self.status[rows] = Status.UNKNOWN_VARIABLE
            elif len(rows):
                self._prepare(rows, layout.fields[inputs[0]], recipe)

    def __call__(self, read: Reader) -> np.ndarray:
        """H of one member, for every row of the table; NaN where there is none."""
        member = Member(read)
        result = self._blank.copy()
        for rows, forward in self._parts:
            result[rows] = forward(member)
        return result

    def settle(self, members: Iterable[Reader]) -> None:
        """Give each floating row its mean z in these members; or in those whose levels reach it."""
        if not self._crossers:
            return
        total, count = np.zeros((2, len(self.z)))
        for member in map(Member, members):
            for rows, crosser in self._crossers:
                z = crosser(member)
                total[rows] += np.nan_to_num(z)
                count[rows] += np.isfinite(z)
        np.divide(total, count, out=self.z, where=count > 0)

    def _place(self, rows: np.ndarray, name: str, recipe: AnyRecipe | None) -> None:
        """Take z from the table alone, for rows whose H says nothing of it."""
        if (vertical := vertical_of(name, recipe, self._layout)) is None:
            return
        if isinstance(recipe, Derivation) and recipe.place == "sea surface":
            self.z[rows] = top_of(vertical)
            return
        table = self._table
        level = nominal_level(table, rows, vertical)
        top, bottom = (vertical.z(edge) for edge in _edges(table, rows) or (level, level))
        layer = np.isfinite(top + bottom)
        self.z[rows] = np.where(layer, (top + bottom) / 2, vertical.z(level))
        self.half_depth[rows] = np.where(layer, np.abs(top - bottom) / 2, 0)
        self.status[rows[~np.isnan(level) & ~np.isfinite(self.z[rows])]] = Status.INVALID_LEVEL
        if len(rows := rows[self._placing(rows, vertical) == _OTHER_COORDINATE]):
            self._cross(rows, vertical)

    def _placing(self, rows: np.ndarray, vertical: Vertical) -> np.ndarray:
        placing = np.full(len(rows), _LEVEL)
        if (other := other_level(self._table, rows, vertical)) is not None:
            placing[np.isnan(self._table.level[rows]) & ~np.isnan(other)] = _OTHER_COORDINATE
        if edges := _edges(self._table, rows):
            placing[~np.isnan(edges).all(axis=0)] = _LAYER
        return placing

    def _cross(self, rows: np.ndarray, vertical: Vertical) -> Crosser | None:
        """None if the model does not relate heights to pressures."""
        given = other_level(self._table, rows, vertical)
        if given is None or not (way := crossing(planner_of(self._layout), bool(vertical.pascals))):
            return None
        given = given if vertical.pascals else np.log(np.where(given > 0, given, np.nan))
        self._crossers.append(
            (rows, crosser := Crosser(way, self._probes(way.fields, rows), given))
        )
        self.floating[rows] = True
        return crosser

    def _probes(self, names: Iterable[str], rows: np.ndarray) -> dict[str, Probe]:
        return probes_of(names, self._layout, self._table.x[rows], self._table.y[rows])

    def _prepare(self, rows: np.ndarray, field: Field, recipe: AnyRecipe | None) -> None:
        table = self._table
        if len(rows) > _MANY:
            rows = rows[_south_to_north(table.y[rows])]
        varied = not table.extra.keys().isdisjoint(("top", *OTHER_LEVELS))
        if field.vertical and varied and (not recipe or recipe.kind not in _SELF_PLACED):
            parts = [(how, rows[part]) for how, part in split(self._placing(rows, field.vertical))]
        elif field.copies > 1 and not field.vertical and not recipe:
            counted = np.where(np.isnan(table.level[rows]), _LEVEL, _COPY)
            parts = [(how, rows[part]) for how, part in split(counted)]
        else:
            parts = [(_LEVEL, rows)]
        for how, part in parts:
            self._add(part, self._forward(part, field, recipe, how))

    def _add(self, rows: np.ndarray, forward: Forward) -> None:
        self._parts.append((rows, forward))
        self.reason[rows] = forward.reason.value
        if not isinstance(forward, Custom):
            self.z[rows], self.half_depth[rows] = forward.z, forward.half_depth
        for mask, status in reversed(forward.faults):  # so that the first reason stands
            self.status[rows[mask]] = status.value

    def _forward(
        self, rows: np.ndarray, field: Field, recipe: AnyRecipe | None, how: int
    ) -> Forward:
        table = self._table
        probes = self._probes(recipe.of if recipe else [field.name], rows)
        if recipe is None:
            probe = probes[field.name]
            if how == _COPY:
                return Copy(probe, table.level[rows])
            return self._placer(rows, field, how)(probe)
        if isinstance(recipe, OperatorSpec):
            if recipe.kind == "function":
                return Custom([probes[name] for name in recipe.of], recipe, table.take(rows))
            if recipe.kind == "weighted":
                if not field.vertical:
                    raise InputError(f"a weighted operator needs levels, and {field.name} has none")
                return Weighted(probes[field.name], recipe)
            recipe = _of_vector(recipe, field)
        place = Top if recipe.place == "sea surface" else self._placer(rows, field, how)
        columns = {name: getattr(table, name)[rows] for name in ("x", "y", "value")}
        for name in {"elevation", "mean_topography"}.intersection(leaves(recipe.source)):
            columns[name] = numbers(table, name)[rows]
        return Derived(recipe, probes, columns, place)

    def _placer(self, rows: np.ndarray, first: Field, how: int) -> Callable[[Probe], Point | Layer]:
        """What brings a field to these rows, whose levels are in the units of `first`'s."""
        table, vertical = self._table, first.vertical

        def own(level: np.ndarray, probe: Probe) -> np.ndarray:
            theirs = probe.field.vertical
            if vertical and theirs and vertical.pascals and theirs.pascals:
                return level * (vertical.pascals / theirs.pascals)
            return level

        if how == _LAYER and (edges := _edges(table, rows)):
            return lambda probe: Layer(probe, own(edges[0], probe), own(edges[1], probe))
        level, point = table.level[rows], Point
        if how == _OTHER_COORDINATE and vertical and (z := self._cross(rows, vertical)):
            level, point = nominal_level(table, rows, vertical), partial(Floating, z=z)  # type: ignore[assignment]
        return lambda probe: point(probe, own(level, probe))


def _of_vector(recipe: OperatorSpec, u: Field) -> Derivation:
    components = tuple(Read((name,)) for name in recipe.of)
    angle = 0.0 if u.standard_name.startswith("eastward") else "angle"
    source = Formula(np.hypot, components)
    if recipe.kind != "speed":
        source = Formula(getattr(vectors, recipe.kind), (*components, angle))
    return Derivation(recipe.kind, source, recipe.of)


def _south_to_north(y: np.ndarray) -> np.ndarray:
    """An order in which the observations walk through a field, rather than jump about in it."""
    band = (y - y.min()) / (np.ptp(y) or 1) * (2**16 - 1)
    return np.argsort(band.astype(np.uint16), kind="stable")


def _edges(table: ObservationTable, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    top, bottom = table.extra.get("top"), table.extra.get("bottom")
    if isinstance(top, np.ndarray) and isinstance(bottom, np.ndarray):
        return top[rows], bottom[rows]
    return None
