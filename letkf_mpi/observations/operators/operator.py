"""H for the rows of a table: prepared once, then applied to many members at once.

A row's result depends on that row alone. A row that lies within a nest gets the nest's own H.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from letkf_mpi.ensemble.layout import Field, Layout, Nest
from letkf_mpi.grid.vertical import Reader, Vertical
from letkf_mpi.observations.operator_spec import (
    OPERATORS,
    AnySpec,
    Derivation,
    leaves,
)
from letkf_mpi.observations.operators.derived import Derived, LevelConverter
from letkf_mpi.observations.operators.direction import Direction, turn_of
from letkf_mpi.observations.operators.forward import (
    ConvertedPoint,
    Copy,
    ForwardOperator,
    Layer,
    NumberedLevel,
    Point,
    RowGroup,
    top_of,
)
from letkf_mpi.observations.operators.interpolator import Interpolator, interpolators_of
from letkf_mpi.observations.operators.members import MemberFields
from letkf_mpi.observations.operators.rows import (
    HEIGHT,
    NUMBER,
    OTHER_LEVELS,
    PRESSURE,
    groups,
    nominal_level,
    numbers,
    other_level,
    split,
    vertical_of,
)
from letkf_mpi.observations.operators.user_function import UserFunction
from letkf_mpi.observations.physics.derive import crossing, planner_of
from letkf_mpi.observations.table import ObservationTable, Status

_MANY = 1000

# How a row's place among the levels is given.
_LEVEL, _LAYER, _OTHER_COORDINATE, _COPY, _NUMBER = range(5)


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
        self._parts: list[tuple[np.ndarray, ForwardOperator]] = []
        self._converters: list[tuple[np.ndarray, Callable[[MemberFields], np.ndarray]]] = []
        self._nests: list[tuple[np.ndarray, Nest, Operator]] = []
        for nest, held in held_by_nests(table, layout):
            inner = Operator(table.take(held), nest.alone(layout))
            for column in "status", "reason", "z", "half_depth", "floating":
                getattr(self, column)[held] = getattr(inner, column)
            self._nests.append((np.flatnonzero(held), nest, inner))
            table = table.reject(held, Status.EXCLUDED)  # for the loop below alone
        for rows, name, spec in groups(table):
            inputs = spec.of if spec else (name,)
            if spec and spec.is_function:
                self._place(rows, name, spec)
            elif table.has_hx[rows].any():
                self._place(rows[table.has_hx[rows]], name, spec)
            rows = rows[~table.has_hx[rows]]
            if not all(name in layout.fields for name in inputs):
                self.status[rows] = Status.UNKNOWN_VARIABLE
            elif len(rows):
                fields = [layout.fields[name] for name in inputs]
                layered = (one for one in fields if one.vertical and spec and spec.is_function)
                self._prepare(rows, next(layered, fields[0]), spec)

    def __call__(self, read: Reader) -> np.ndarray:
        """H of one member, for every row of the table; NaN where there is none."""
        return self.of(MemberFields(read))[0]

    def of(self, members: MemberFields) -> np.ndarray:
        """Likewise for several, as (member, row)."""
        return self._gathered(self._parts, members, Operator.of)

    def distances(self, member: MemberFields) -> np.ndarray:
        """(1, row): how far each row is from the points that H reads of this member."""

        def of_part(rows: np.ndarray, interp: Interpolator, _: MemberFields) -> np.ndarray:
            x, y = self._table.x[rows], self._table.y[rows]
            return interp.distances(member.observed(interp.field), x, y)

        parts = [(rows, partial(of_part, rows, forward.interp)) for rows, forward in self._parts]
        return self._gathered(parts, member, Operator.distances)

    def columns_read(self) -> set[str]:
        """Those of the table's other columns on which H depends. It must have been applied."""
        derived = (spec for spec in self._table.specs.values() if isinstance(spec, Derivation))
        named = {leaf for spec in derived for leaf in leaves(spec.source) if isinstance(leaf, str)}
        named = named.union(*(inner.columns_read() for *_, inner in self._nests))
        return named.union(*(forward.columns_read for _, forward in self._parts))

    def settle(self, batches: Iterable[MemberFields]) -> None:
        """Give each floating row its mean z in these members; or in those whose levels reach it."""
        total, count = np.zeros((2, len(self.z)))
        for members in batches:
            for z in self._floating_z(members):
                total += np.nan_to_num(z)
                count += np.isfinite(z)
        np.divide(total, count, out=self.z, where=count > 0)

    def _floating_z(self, members: MemberFields) -> np.ndarray:
        return self._gathered(self._converters, members, Operator._floating_z)

    def _gathered(
        self,
        parts: Iterable[tuple[np.ndarray, Callable[[MemberFields], np.ndarray]]],
        members: MemberFields,
        of_nest: Callable[["Operator", MemberFields], np.ndarray],
    ) -> np.ndarray:
        """(member, row), from what each part and each nest gives for its rows."""
        result = np.full((members.size, len(self.z)), np.nan)
        for rows, part in parts:
            found = np.broadcast_to(part(members), (members.size, len(rows)))
            for row, values in zip(result, found):
                row[rows] = values
        for rows, nest, inner in self._nests:
            result[:, rows] = of_nest(inner, members.through(nest.reader(members.read)))
        return result

    def _place(self, rows: np.ndarray, name: str, spec: AnySpec | None) -> None:
        """Take z from the table alone, for rows whose H says nothing of it."""
        if (vertical := vertical_of(name, spec, self._layout)) is None:
            return
        if isinstance(spec, Derivation) and spec.place == "sea surface":
            self.z[rows] = top_of(vertical)
            return
        table = self._table
        level = nominal_level(table, rows, vertical)
        top, bottom = (vertical.z(edge) for edge in _edges(table, rows) or (level, level))
        layer = np.isfinite(top + bottom)
        self.z[rows] = np.where(layer, (top + bottom) / 2, vertical.z(level))
        self.half_depth[rows] = np.where(layer, np.abs(top - bottom) / 2, 0)
        self.status[rows[~np.isnan(level) & ~np.isfinite(self.z[rows])]] = Status.INVALID_LEVEL
        supplied = rows[table.has_hx[rows]]
        if len(rows := supplied[self._placing(supplied, vertical) == _OTHER_COORDINATE]):
            self._cross(rows, vertical)

    def _placing(self, rows: np.ndarray, vertical: Vertical) -> np.ndarray:
        placing = np.full(len(rows), _LEVEL)
        if NUMBER in self._table.extra:
            counted = ~np.isnan(numbers(self._table, NUMBER)[rows])
            placing[np.isnan(self._table.level[rows]) & counted] = _NUMBER
        if (other := other_level(self._table, rows, vertical)) is not None:
            placing[np.isnan(self._table.level[rows]) & ~np.isnan(other)] = _OTHER_COORDINATE
        if edges := _edges(self._table, rows):
            placing[~np.isnan(edges).all(axis=0)] = _LAYER
        return placing

    def _cross(self, rows: np.ndarray, vertical: Vertical) -> LevelConverter | None:
        """None if the model does not relate heights to pressures."""
        given = other_level(self._table, rows, vertical)
        if given is None or not (
            plan := crossing(planner_of(self._layout), bool(vertical.pascals))
        ):
            return None
        given = given if vertical.pascals else np.log(np.where(given > 0, given, np.nan))
        self._converters.append(
            (rows, converter := LevelConverter(plan, self._interps(plan.fields, rows), given))
        )
        self.floating[rows] = True
        return converter

    def _interps(self, names: Iterable[str], rows: np.ndarray) -> dict[str, Interpolator]:
        return interpolators_of(names, self._layout, self._table.x[rows], self._table.y[rows])

    def _prepare(self, rows: np.ndarray, field: Field, spec: AnySpec | None) -> None:
        table = self._table
        if len(rows) > _MANY:
            rows = rows[_south_to_north(table.y[rows])]
        varied = not table.extra.keys().isdisjoint(("top", *OTHER_LEVELS))
        if field.vertical and varied and not (spec and spec.kind == "weighted"):
            parts = [(how, rows[part]) for how, part in split(self._placing(rows, field.vertical))]
        elif field.copies > 1 and not field.vertical and not spec:
            counted = np.where(np.isnan(table.level[rows]), _LEVEL, _COPY)
            parts = [(how, rows[part]) for how, part in split(counted)]
        else:
            parts = [(_LEVEL, rows)]
        for how, part in parts:
            forward = self._forward(part, field, spec, how)
            if turn := turn_of(field.name, spec, self._layout):
                forward = Direction(forward, turn, table.value[part])
            self._add(part, forward)

    def _add(self, rows: np.ndarray, forward: ForwardOperator) -> None:
        self._parts.append((rows, forward))
        self.reason[rows] = forward.reason.value
        if not isinstance(forward, UserFunction):
            self.z[rows], self.half_depth[rows] = forward.z, forward.half_depth
        for mask, status in reversed(forward.faults):  # so that the first reason stands
            self.status[rows[mask]] = status.value

    def _forward(
        self, rows: np.ndarray, field: Field, spec: AnySpec | None, how: int
    ) -> ForwardOperator:
        table = self._table
        interps = self._interps(spec.of if spec else [field.name], rows)
        if spec is None:
            interp = interps[field.name]
            if how == _COPY:
                return Copy(interp, table.level[rows])
            return self._placer(rows, field, how)(interp)
        group = RowGroup(table, rows, interps, partial(self._placer, rows, field, how))
        if isinstance(spec, Derivation):
            return Derived(spec, group)
        return OPERATORS["function" if spec.is_function else spec.kind](spec, group)

    def _placer(
        self, rows: np.ndarray, first: Field, how: int
    ) -> Callable[[Interpolator], Point | Layer]:
        """What brings a field to these rows, whose levels are in the units of `first`'s."""
        table, vertical = self._table, first.vertical

        def own(level: np.ndarray, interp: Interpolator) -> np.ndarray:
            theirs = interp.field.vertical
            if vertical and theirs and vertical.pascals and theirs.pascals:
                return level * (vertical.pascals / theirs.pascals)
            return level

        if how == _LAYER and (edges := _edges(table, rows)):
            return lambda interp: Layer(interp, own(edges[0], interp), own(edges[1], interp))
        if how == _NUMBER and vertical:
            numbered = partial(NumberedLevel, number=numbers(table, NUMBER)[rows])
            if callable(vertical.levels):
                own_level = numbered(self._interps([first.name], rows)[first.name])
                self._converters.append((rows, own_level.z_in))
                self.floating[rows] = True
            return numbered
        level, point = table.level[rows], Point
        if how == _OTHER_COORDINATE and vertical and (z := self._cross(rows, vertical)):
            level, point = nominal_level(table, rows, vertical), partial(ConvertedPoint, z=z)  # type: ignore[assignment]
        return lambda interp: point(interp, own(level, interp))


def fields_searched(table: ObservationTable, layout: Layout) -> set[str]:
    """Those for which an `Operator` may make stencils, by the first domain's names."""
    computed = groups(table.reject(table.has_hx, Status.EXCLUDED))
    names = set().union(*(spec.of if spec else (name,) for _, name, spec in computed))
    if names and layout.nests:
        names.update(map(layout.outer, layout.analysed))
    for column, pressures in (HEIGHT, True), (PRESSURE, False):
        if np.isfinite(numbers(table, column)[table.in_use]).any():
            relation = crossing(planner_of(layout), pressures)
            names.update(relation.fields if relation else ())
    return names


def held_by_nests(table: ObservationTable, layout: Layout) -> Iterator[tuple[Nest, np.ndarray]]:
    """Each nest, with a mask of the rows for which it is the finest that has their fields, and has
    them within all its staggered grids."""
    left = ~table.has_hx
    for nest in layout.nests:
        own, held = nest.alone(layout), np.zeros(len(table), bool)
        for rows, name, spec in groups(table):
            held[rows] = own.fields.keys() >= set(spec.of if spec else (name,))
        held &= left
        for field in {one.grid: one for one in map(own.field, own.analysed)}.values():
            if held.any():
                held[held] = ~Interpolator(field, table.x[held], table.y[held]).outside
        left = left & ~held
        yield nest, held


def _south_to_north(y: np.ndarray) -> np.ndarray:
    """An order in which the observations walk through a field, rather than jump about in it."""
    band = (y - y.min()) / (np.ptp(y) or 1) * (2**16 - 1)
    return np.argsort(band.astype(np.uint16), kind="stable")


def _edges(table: ObservationTable, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    top, bottom = table.extra.get("top"), table.extra.get("bottom")
    if isinstance(top, np.ndarray) and isinstance(bottom, np.ndarray):
        return top[rows], bottom[rows]
    return None
