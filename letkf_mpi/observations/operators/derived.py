"""Evaluating a derivation: each field is brought to the observations, and then the rules apply."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.grid.stagger import halfway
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
from letkf_mpi.observations.operators.interpolator import Interpolator, MemberFields
from letkf_mpi.observations.operators.rows import numbers
from letkf_mpi.observations.physics import vectors
from letkf_mpi.observations.physics.derive import LevelRelation, is_between
from letkf_mpi.observations.table import Status

Interpolators = dict[str, Interpolator]
Columns = dict[str, np.ndarray]
"""What a source may ask of the rows."""


class _Evaluator:
    def __init__(self, interps: Interpolators, columns: Columns) -> None:
        self.interps, self.columns = interps, columns

    def __call__(
        self, source: Source, member: MemberFields, leaf: Callable[[Read | None], np.ndarray]
    ) -> np.ndarray:
        """`leaf` gives the sum of a `Read`'s fields; or, for None, z."""
        match source:
            case Formula(function, inputs):
                values = [self(part, member, leaf) for part in inputs]
                with np.errstate(all="ignore"):  # what has no value is rejected, and counted
                    return function(*values)
            case VerticalProfile(of, on):
                return self(of, member, lambda read: self._profile(read, self.interps[on], member))
            case Read(_, scale, offset):
                return leaf(source) if (scale, offset) == (1, 0) else scale * leaf(source) + offset
            case str():
                return leaf(None) if source == "z" else self.columns[source]
        return np.asarray(source)

    def _profile(self, read: Read | None, on: Interpolator, member: MemberFields) -> np.ndarray:
        assert on.field.vertical
        if read is None:
            return on.profiles(member.heights(on.field.vertical)).T
        interp = self.interps[read.fields[0]]
        parts = (self.interps[name] for name in read.fields)
        values = reduce(np.add, (p.profiles(member.observed(p.field)).T for p in parts))
        if is_between(interp.field, on.field):
            return halfway(values[:-1], values[1:])
        ours, theirs = interp.field.vertical, on.field.vertical
        if ours and ours is not theirs and not (callable(ours.levels) and ours.name == theirs.name):
            raise InputError(
                f"{interp.field.name} and {on.field.name} lie on different levels, so the mean "
                "over a layer of what is derived from both cannot be taken"
            )
        return values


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

    def __call__(self, member: MemberFields) -> np.ndarray:
        first = self._first
        if isinstance(first, Point):
            return self._at(member, first, self._parts)
        if not any(map(_is_pressure, leaves(self._source))):
            return self._at(member, first, self._parts)
        # What depends on pressure is derived on each level, and only then averaged.
        profile = self._evaluate(
            VerticalProfile(self._source, self.interp.field.name), member, np.asarray
        )
        top, bottom = (self._at_edge(member, edge) for edge in (0, 1))
        mean = first.mean(member, np.ascontiguousarray(profile.T))
        return np.where(np.isnan(top + bottom), np.nan, np.where(self.half_depth, mean, top))

    def _at_edge(self, member: MemberFields, edge: int) -> np.ndarray:
        parts = {n: p.edges[edge] if isinstance(p, Layer) else p for n, p in self._parts.items()}
        return self._at(member, parts[self.interp.field.name], parts)

    def _at(self, member: MemberFields, first: Point | Layer, parts: dict) -> np.ndarray:
        def one(name: str) -> np.ndarray:
            if name in parts:
                return parts[name](member)
            # It lies on the interfaces of the first field's levels.
            interp = self._evaluate.interps[name]
            values = member.observed(interp.field)
            if isinstance(first, Layer):
                return first.mean(member, interp.profiles(halfway(values[:-1], values[1:])))
            position = first.position(member)
            return (interp.at(values, position) + interp.at(values, position + 1)) / 2

        def leaf(read: Read | None) -> np.ndarray:
            if read is None:
                assert isinstance(first, Point)
                return first.z_in(member)
            if read.logarithmic:
                return _geometric([parts[name] for name in read.fields], member)
            return reduce(np.add, map(one, read.fields))

        values = self._evaluate(self._source, member, leaf)
        return np.where(np.isfinite(values), values, np.nan)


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


def _geometric(terms: list[Point], member: MemberFields) -> np.ndarray:
    """The sum of some fields, with its logarithm linear between levels."""
    position = terms[0].position(member)
    near, far = (
        reduce(np.add, (t.interp.at(member.observed(t.interp.field), level) for t in terms))
        for level in (np.floor(position), np.ceil(position))
    )
    return near * (far / near) ** (position % 1)


class LevelConverter:
    """Gives a member's z at levels that were given in the other coordinate: in m, or as ln(p)."""

    def __init__(self, crossing: LevelRelation, interps: Interpolators, given: np.ndarray) -> None:
        self._crossing, self._given, self._evaluate = crossing, given, _Evaluator(interps, {})
        count = len(given)
        self._own_column = np.arange(count + 1), np.arange(count), np.ones(count)

    def __call__(self, member: MemberFields) -> np.ndarray:
        return member.once(self, lambda: self._cross(member))

    def _cross(self, member: MemberFields) -> np.ndarray:
        def flat(read: Read | None) -> np.ndarray:
            assert read
            interps = (self._evaluate.interps[name] for name in read.fields)
            return reduce(np.add, (p.profiles(member.observed(p.field))[:, 0] for p in interps))

        given, z = (self._evaluate(source, member, flat) for source in self._crossing)
        buried = np.isnan(given[0])  # a profile may end in NaN, but not begin so
        given, z = (np.where(buried, profile[::-1], profile) for profile in (given, z))
        return interpolate(z, self._own_column, locate(given, self._own_column, self._given))
