"""Evaluating a derivation: each field is brought to the observations, and then the rules apply."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.grid.stagger import halfway
from letkf_mpi.kernels.columns import ColumnValues
from letkf_mpi.kernels.interpolate import interpolate, locate
from letkf_mpi.observations.operator_spec import (
    Derivation,
    Formula,
    OperatorSpec,
    Read,
    Source,
    VerticalProfile,
    leaves,
)
from letkf_mpi.observations.operators.forward import (
    ForwardOperator,
    Layer,
    Point,
    RowGroup,
    TopLevel,
)
from letkf_mpi.observations.operators.interpolator import Interpolator
from letkf_mpi.observations.operators.members import MemberFields
from letkf_mpi.observations.operators.rows import numbers
from letkf_mpi.observations.physics import vectors
from letkf_mpi.observations.physics.derive import LevelRelation, is_between
from letkf_mpi.observations.table import Status

Interpolators = dict[str, Interpolator]
Columns = dict[str, np.ndarray]
"""What a source may ask of the rows."""


class _Evaluator:
    """To the rules of physics, the rows of one member after another are just more rows."""

    def __init__(self, interps: Interpolators, columns: Columns) -> None:
        self.interps, self.columns = interps, columns

    def __call__(
        self, source: Source, members: MemberFields, leaf: Callable[[Read | None], np.ndarray]
    ) -> np.ndarray:
        """`leaf` gives the sum of a `Read`'s fields; or, for None, z."""
        match source:
            case Formula(function, inputs):
                values = [self(part, members, leaf) for part in inputs]
                with np.errstate(all="ignore"):  # what has no value is rejected, and counted
                    return function(*values)
            case VerticalProfile(of, on):
                return self(
                    of, members, lambda read: self._profile(read, self.interps[on], members)
                )
            case Read(_, scale, offset):
                return leaf(source) if (scale, offset) == (1, 0) else scale * leaf(source) + offset
            case str():
                return leaf(None) if source == "z" else np.tile(self.columns[source], members.size)
        return np.asarray(source)

    def _profile(self, read: Read | None, on: Interpolator, members: MemberFields) -> np.ndarray:
        assert on.field.vertical
        if read is None:
            return _by_level(members.profiles(on, members.heights(on.field.vertical)))
        interp = self.interps[read.fields[0]]
        parts = (self.interps[name] for name in read.fields)
        values = reduce(np.add, (_by_level(members.profiles(p)) for p in parts))
        if is_between(interp.field, on.field):
            return halfway(values[:-1], values[1:])
        ours, theirs = interp.field.vertical, on.field.vertical
        if ours and ours is not theirs and not (callable(ours.levels) and ours.name == theirs.name):
            raise InputError(
                f"{interp.field.name} and {on.field.name} lie on different levels, so the mean "
                "over a layer of what is derived from both cannot be taken"
            )
        return values


def _by_level(profiles: np.ndarray) -> np.ndarray:
    """From (member, row, level) to (level, member and row)."""
    return profiles.reshape(-1, profiles.shape[-1]).T


class Derived(ForwardOperator):
    """A quantity that follows from the model's by the rules of physics."""

    def __init__(self, derivation: Derivation, group: RowGroup) -> None:
        table, rows, interps, placer = group
        place = TopLevel if derivation.place == "sea surface" else placer()
        columns = {name: getattr(table, name)[rows] for name in ("x", "y", "value")}
        for name in leaves(derivation.source):
            if isinstance(name, str) and name not in (*columns, "z", "angle"):
                columns[name] = numbers(table, name)[rows]
        self._derivation, self._source = derivation, derivation.source
        self.interp = interps[derivation.of[0]]
        self._parts = {
            name: place(interp) if interp.field.vertical else Point(interp, columns["x"])
            for name in dict.fromkeys([derivation.of[0], *_at_points(self._source)])
            if not is_between((interp := interps[name]).field, self.interp.field)
        }
        leaders: dict[tuple, Point] = {}
        for part in self._parts.values():
            if isinstance(part, Point):
                where = part.interp.field.grid, part.interp.field.vertical
                part.leader = leaders.get(where)
                leaders.setdefault(where, part)
        self._first = first = self._parts[derivation.of[0]]
        self.z, self.half_depth = first.z, first.half_depth
        self.faults = [fault for part in self._parts.values() for fault in part.faults]
        if "angle" in leaves(self._source):
            columns = columns | {"angle": self.interp.angle()}
        self._evaluate = _Evaluator(interps, columns)

    @property
    def reason(self) -> Status:
        return Status.FAR_FROM_GROUND if self._derivation.place == "station" else self._first.reason

    def __call__(self, members: MemberFields) -> np.ndarray:
        first = self._first
        if isinstance(first, Point):
            return self._at(members, first, self._parts)
        if not any(map(_is_pressure, leaves(self._source))):
            return self._at(members, first, self._parts)
        # What depends on pressure is derived on each level, and only then averaged.
        profile = self._evaluate(
            VerticalProfile(self._source, self.interp.field.name), members, np.asarray
        )
        top, bottom = (self._at_edge(members, edge) for edge in (0, 1))
        mean = first.mean(members, np.ascontiguousarray(profile.T).reshape(*top.shape, -1))
        return np.where(np.isnan(top + bottom), np.nan, np.where(self.half_depth, mean, top))

    def _at_edge(self, members: MemberFields, edge: int) -> np.ndarray:
        parts = {n: p.edges[edge] if isinstance(p, Layer) else p for n, p in self._parts.items()}
        return self._at(members, parts[self.interp.field.name], parts)

    def _at(self, members: MemberFields, first: Point | Layer, parts: dict) -> np.ndarray:
        def one(name: str) -> np.ndarray:
            if name in parts:
                return parts[name](members)
            # It lies on the interfaces of the first field's levels.
            interp = self._evaluate.interps[name]
            values = members.observed(interp.field)
            if isinstance(first, Layer):
                middles = members.mapped(values, lambda v: halfway(v[..., :-1], v[..., 1:]))
                return first.mean(members, members.profiles(interp, middles))
            position = first.position(members)
            return (interp.at(values, position) + interp.at(values, position + 1)) / 2

        def leaf(read: Read | None) -> np.ndarray:
            if read is None:
                assert isinstance(first, Point)
                return first.z_in(members)
            if read.logarithmic:
                return _geometric([parts[name] for name in read.fields], members)
            return reduce(np.add, map(one, read.fields))

        shape = members.size, self.interp.count
        values = self._evaluate(
            self._source, members, lambda read: np.broadcast_to(leaf(read), shape).ravel()
        )
        return np.where(np.isfinite(values), values, np.nan).reshape(shape)


def of_vector(spec: OperatorSpec, group: RowGroup) -> Derived:
    """The speed of a vector, or its eastward or northward component."""
    components = tuple(Read((name,)) for name in spec.of)
    to_east = group.interps[spec.of[0]].field.standard_name.startswith("eastward")
    source = Formula(np.hypot, components)
    if spec.kind != "speed":
        source = Formula(getattr(vectors, spec.kind), (*components, 0.0 if to_east else "angle"))
    return Derived(Derivation(spec.kind, source, spec.of), group)


def _at_points(source: Source) -> list[str]:
    """The fields that are read at the rows' own levels."""
    if isinstance(source, Formula):
        return [name for part in source.inputs for name in _at_points(part)]
    return list(source.fields) if isinstance(source, Read) else []


def _is_pressure(leaf: object) -> bool:
    return leaf == "z" or (isinstance(leaf, Read) and leaf.logarithmic)


def _geometric(terms: list[Point], members: MemberFields) -> np.ndarray:
    """The sum of some fields, with its logarithm linear between levels."""
    position = terms[0].position(members)
    near, far = (
        reduce(np.add, (t.interp.at(members.observed(t.interp.field), level) for t in terms))
        for level in (np.floor(position), np.ceil(position))
    )
    return near * (far / near) ** (position % 1)


class LevelConverter:
    """Gives the members' z at levels that were given in the other coordinate: in m, or as ln(p)."""

    def __init__(self, crossing: LevelRelation, interps: Interpolators, given: np.ndarray) -> None:
        self._crossing, self._given, self._evaluate = crossing, given, _Evaluator(interps, {})

    def __call__(self, members: MemberFields) -> np.ndarray:
        return members.once(self, lambda: self._cross(members))

    def _cross(self, members: MemberFields) -> np.ndarray:
        def flat(read: Read | None) -> np.ndarray:
            assert read
            interps = (self._evaluate.interps[name] for name in read.fields)
            return reduce(np.add, (members.profiles(p)[..., 0].ravel() for p in interps))

        given, z = (self._evaluate(source, members, flat) for source in self._crossing)
        buried = np.isnan(given[0])  # a profile may end in NaN, but not begin so
        known, wanted = (ColumnValues.of(np.where(buried, one[::-1], one)) for one in (given, z))
        own_column = np.arange(len(buried) + 1), np.arange(len(buried)), np.ones(len(buried))
        position = locate(known, own_column, np.tile(self._given, members.size))
        return interpolate(wanted, own_column, position).reshape(members.size, -1)
