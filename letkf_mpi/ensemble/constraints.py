"""Keeping members within their bounds and their model's rules.

Whatever changes a member does so through `Constraints`: the analysis, `letkf perturb`, incremental
updating and iteration. Each field is taken after those that its rules read, in these steps:

    a direction     is brought back within one turn
    follows         x = x_before + f(after) - f(before)
    defined_where   x = x_before where it fails, and `new` where it has come to hold
    at_least, at_most, then min and max, then max_sum

Every rule acts within one column of one member, so the result does not depend on how columns are
shared among ranks. And a column that nothing has changed keeps its bits.
"""

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from graphlib import CycleError, TopologicalSorter
from itertools import chain
from typing import Self

import numpy as np

from letkf_mpi.ensemble import angles
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.ensemble.limits import BEFORE, EXPRESSIONS, UNLIMITED, Limits, expression
from letkf_mpi.ensemble.stability import mix_unstable_increments
from letkf_mpi.ensemble.subdomain import ColumnExchange
from letkf_mpi.errors import InputError
from letkf_mpi.grid.stagger import restagger
from letkf_mpi.grid.vertical import Reader, Vertical

Values = Mapping[str, np.ndarray]
"""Some fields, each as (..., column, level), with NaN for missing."""
Read = Callable[[str], np.ndarray]
"""Gives any field in the same shape."""


@dataclass(frozen=True)
class Constraints:
    """The constraints on the fields of a member."""

    fields: Mapping[str, Field]
    limits: Mapping[str, Limits]
    """Of the fields that have any, each after those that it reads."""
    turns: Mapping[str, float] = dataclasses.field(default_factory=dict)
    """For those that are directions, a full turn."""

    @classmethod
    def of(cls, layout: Layout, variables: Mapping[str, Limits]) -> Self:
        """Those of a config's `[variables]`, and else those that the model's profile enforces."""
        fields, variables = layout.fields | layout.parameters, layout.with_nests(variables)
        limits = {
            name: own
            for name in (*layout.analysed, *layout.parameters)
            if (own := variables.get(name, UNLIMITED).within(fields[name].limits)).stated()
            or name in layout.angles
        }
        if all(own.plain for own in limits.values()):
            return cls(fields, limits, layout.angles)
        try:
            after = {name: {*own.reads_after()} - {name} for name, own in limits.items()}
            order = list(TopologicalSorter(after).static_order())
        except CycleError as error:
            raise InputError(
                f"[variables]: the rules of {' and '.join(sorted(set(error.args[1])))} need each "
                f"other's results; write `NAME_{BEFORE}` for a value before the change"
            ) from None
        limits = {name: limits[name] for name in order if name in limits}
        constraints = cls(fields, limits, layout.angles)
        for name in constraints._ruled:
            constraints._check(name, layout)
        return constraints

    @cached_property
    def _ruled(self) -> list[str]:
        return [name for name, own in self.limits.items() if not own.plain]

    @property
    def names(self) -> list[str]:
        """Of the fields that `apply` may change or read."""
        levels = (v.at(np.empty(0, np.int64))[1] for *_, v in self._verticals(self._ruled))
        return list(dict.fromkeys(chain(self.limits, self._inputs(self._ruled), *levels)))

    def _inputs(self, names: Collection[str]) -> list[str]:
        """Those whose earlier values the rules of these fields need."""
        ruled = (name for name in self._ruled if name in names)
        return list(dict.fromkeys(n for name in ruled for n in (name, *self.limits[name].reads())))

    def _check(self, name: str, layout: Layout) -> None:
        own, field = self.limits[name], self.fields[name]
        if name in layout.parameters:
            raise InputError(f"variables.{name}: a parameter takes only numbers for bounds")
        if own.new not in (None, "") and own.defined_where is None:
            raise InputError(f"variables.{name}.new applies only beside `defined_where`")
        for other in own.reads():
            if other not in layout.fields:
                raise InputError(
                    f"variables.{name}: its rules read {other}, which is neither in "
                    "`ensemble.variables` nor in `ensemble.auxiliary`"
                )
            if layout.fields[other].grid is not field.grid:
                raise InputError(
                    f"variables.{name}: its rules read {other}, which lies at other positions. "
                    'A rule acts within one column; "" turns off one that the profile gives'
                )
        if salinity := own.stable_with:
            alike = layout.fields[salinity].levels == field.levels
            if not (alike and field.vertical and field.vertical.metres_up):
                raise InputError(
                    f"variables.{name}.stable_with: {name} and {salinity} must share levels that "
                    "are depths or heights; name those in `ensemble.vertical`"
                )

        def ones(other: str) -> np.ndarray:
            return np.ones((1, self.fields[other].levels))

        edges = {name: np.arange(self._layered(name).levels // self._layered(name).copies + 1.0)}
        for key in (key for key in EXPRESSIONS if getattr(own, key)):
            try:
                self._evaluate(name, key, ones, ones, edges)
            except (ValueError, TypeError, IndexError) as error:
                raise InputError(
                    f"variables.{name}.{key} = {getattr(own, key)!r} must give one value, or one "
                    f"for each of the {field.levels // field.copies} levels of {name}: {error}"
                ) from None

    def _layered(self, name: str) -> Field:
        """Of a field and those that its rules read, the one with the most levels."""
        fields = (self.fields[one] for one in (name, *self.limits[name].reads()))
        return max(fields, key=lambda one: one.levels // one.copies)

    def _verticals(self, names: Collection[str]) -> Iterator[tuple[str, Field, Vertical]]:
        """For each field whose rules weigh layers, where the interfaces or the levels are."""
        for name in (name for name in self._ruled if name in names):
            own, field = self.limits[name], self._layered(name)
            weighs = own.stable_with or "depth_mean" in str(own.stated())
            if weighs and (vertical := field.interfaces or field.vertical):
                yield name, field, vertical

    def interfaces(self, read: Reader) -> Values:
        """For `apply` on whole fields: the layers' interfaces in a member that `read` gives."""
        return {
            name: _edges(field, vertical.levels(read) if callable(vertical.levels) else vertical)
            for name, field, vertical in self._verticals(self._ruled)
        }

    def on(self, state: DistributedEnsemble) -> "ColumnConstraints":
        """Collective: for changing this ensemble. Rules that read a field it lacks are left out."""
        held, edges = set(state.names), {}
        limits = {
            name: own if held.issuperset(own.reads()) else own.bounds_only()
            for name, own in self.limits.items()
            if name in held
        }
        constraints = Constraints(self.fields, limits, self.turns)
        for name, field, vertical in constraints._verticals(limits):
            there, needs = vertical.at(state.columns(name))
            terms = {
                term: ColumnExchange(state.subdomains[self.fields[term].grid], at)(
                    state.member(0)(term)
                ).T
                for term, at in needs.items()
            }
            z = there.levels(terms.__getitem__) if callable(there.levels) else there
            edges[name] = _edges(field, z)
        return ColumnConstraints(constraints, state, edges)

    def apply(
        self,
        values: Values,
        before: Read | None = None,
        interfaces: Mapping[str, np.ndarray] = {},
        everywhere: bool = False,
    ) -> Counter[str]:
        """Bring `values` within the constraints, in place. Returns how many met a bound, by field.

        `values` has all changed fields of a grid, and `before` gives any field as it was; without
        it, only plain bounds can be kept. A value that has not changed is the model's own, and is
        left even beyond `min` or `max`, unless those are to hold `everywhere`.
        """

        def now(name: str) -> np.ndarray:
            assert before
            return values[name] if name in values else before(name)

        for name in (name for name in self._ruled if name in values):
            if salinity := self.limits[name].stable_with:
                assert before
                pair = self.fields[name], self.fields[salinity]
                mix_unstable_increments(pair, values, before, interfaces[name])
        if before and not everywhere:
            for name in self.turns.keys() & values.keys():
                old, new = before(name), values[name]
                np.copyto(new, angles.wrapped(new, old[None], self.turns[name]), where=new != old)
        bounded = Counter[str]()
        for name, limits in self.limits.items():
            if (own := values.get(name)) is None:
                continue
            beyond = np.zeros(own.shape, bool)
            if not limits.plain:
                assert before
                beyond = self._keep_rules(name, now, before, interfaces)
            changed = own != before(name) if before and not everywhere else np.ones_like(beyond)
            beyond |= _clip(own, self.fields[name], limits, changed)
            if limits.max_sum:
                beyond |= _cap_sum(own, self.fields[name], limits.max_sum, changed & (own == own))
            if limits.at_least or limits.at_most or limits.bounds_only().stated():
                bounded[name] = int(np.count_nonzero(beyond))
        return bounded

    def _keep_rules(self, name: str, now: Read, before: Read, interfaces: Values) -> np.ndarray:
        """Apply a field's expressions; returns which of its values met a bound."""
        limits, own, old = self.limits[name], now(name), before(name)

        def both(key: str) -> tuple[np.ndarray, np.ndarray]:
            was, became = (self._evaluate(name, key, f, before, interfaces) for f in (before, now))
            return was, became

        if limits.follows:
            was, became = both("follows")
            own[:] = old + np.nan_to_num(became - was, posinf=0, neginf=0)
        if limits.defined_where:
            was, became = (defined != 0 for defined in both("defined_where"))
            np.copyto(own, old, where=~became)
            if limits.new not in (None, ""):
                np.copyto(own, both("new")[1], where=became & ~was & (old == old))
        beyond = np.zeros(own.shape, bool)
        for key, passes in ("at_least", np.less), ("at_most", np.greater):
            if getattr(limits, key):
                was, bound = both(key)
                wrong = passes(own, bound) & ((own != old) | (bound != was))
                np.copyto(own, bound, where=wrong)
                beyond |= wrong
        return beyond

    def _evaluate(
        self, name: str, key: str, now: Read, before: Read, interfaces: Values
    ) -> np.ndarray:
        """One of a field's expressions, in float64 and in that field's shape."""
        field, formula = self.fields[name], expression(str(getattr(self.limits[name], key)))

        def term(word: str) -> np.ndarray:
            """(..., column, copy, level). Of other copies than the field's, the observed one."""
            other = self.fields[name if word == BEFORE else word.removesuffix(f"_{BEFORE}")]
            values = np.asarray((now if word == other.name else before)(other.name), float)
            values = values.reshape(*values.shape[:-1], other.copies, other.levels // other.copies)
            if other.copies in (1, field.copies):
                return values
            if other.current is None:
                return values.sum(axis=-2, keepdims=True)
            return values[..., other.current, None, :]

        def depth_mean(x: np.ndarray) -> np.ndarray:
            dz = np.abs(np.diff(interfaces[name]))[..., None, :] if x.shape[-1] > 1 else 1
            return _sum(x * dz) / _sum((x == x) * dz)

        functions = {"sum": _sum, "depth_mean": depth_mean, "first": lambda x: x[..., :1]}
        functions |= {"diff": partial(np.diff, n=1), "cumsum": _cumsum}
        with np.errstate(all="ignore"):  # land and empty layers give NaN, which changes nothing
            result = formula({word: term(word) for word in formula.names}, functions)
        shape = now(name).shape
        copies = (*shape[:-1], field.copies, field.levels // field.copies)
        return np.broadcast_to(np.asarray(result, float), copies).reshape(shape)

    def defined(self, name: str, read: Read, interfaces: Values) -> np.ndarray:
        """Where a field that has a `defined_where` has values, in the members that `read` gives."""
        return self._evaluate(name, "defined_where", read, read, interfaces) != 0

    def fill_undefined(self, members: Values, before: Read, interfaces: Values) -> None:
        """Where some of the (member, column, level) values are undefined, put the others' mean.

        They then have no perturbation, and take no part in an update of the others.
        """
        for name in (n for n in self._ruled if n in members and self.limits[n].defined_where):
            values, defined = members[name], self.defined(name, before, interfaces)
            total, count = sum(np.where(defined, values, 0.0)), sum(defined.astype(int))
            np.copyto(values, total / np.maximum(count, 1), where=~defined & (count > 0))


@dataclass(frozen=True)
class ColumnConstraints:
    """The constraints on a distributed ensemble, at this rank's columns."""

    constraints: Constraints
    state: DistributedEnsemble
    interfaces: Values

    def at(self, columns: slice) -> Values:
        return {name: z if len(z) == 1 else z[columns] for name, z in self.interfaces.items()}

    def defined(self, name: str) -> np.ndarray | None:
        """(member, column, level); None if the field has no `defined_where`."""
        if not self.constraints.limits.get(name, UNLIMITED).defined_where:
            return None
        return self.constraints.defined(name, self.state.field, self.interfaces)

    @contextlib.contextmanager
    def kept(
        self, values: Values, columns: slice = slice(None), bounded: Counter[str] | None = None
    ) -> Iterator[None]:
        """Change `values` inside, which are fields of one grid at these columns. On leaving they
        are within the constraints, and `bounded` has counted those that met a bound."""
        constraints, interfaces = self.constraints, self.at(columns)
        before = {
            name: values[name].copy() if name in values else self.state.field(name)[:, columns]
            for name in constraints._inputs(values)
        }.__getitem__
        constraints.fill_undefined(values, before, interfaces)
        with contextlib.ExitStack() as stack:
            for name in constraints.turns.keys() & values.keys():
                stack.enter_context(angles.on_a_line(values[name], constraints.turns[name]))
            yield
        counts = constraints.apply(values, before, interfaces, everywhere=True)
        if bounded is not None:
            bounded.update(counts)


def _sum(x: np.ndarray) -> np.ndarray:
    """Over the levels that have a value, in order, so that its bits do not depend on the shape."""
    return np.nan_to_num(x).cumsum(axis=-1)[..., -1:]


def _cumsum(x: np.ndarray) -> np.ndarray:
    """From layers to their interfaces: 0 at the first, and then the sum so far."""
    return np.concatenate([np.zeros_like(x[..., :1]), np.nan_to_num(x).cumsum(axis=-1)], axis=-1)


def _edges(field: Field, levels: np.ndarray | Vertical) -> np.ndarray:
    """(column, interface). Where only the levels are known, the interfaces lie half way."""
    z = np.asarray(levels.levels)[:, None] if isinstance(levels, Vertical) else levels
    return restagger(z, 0, field.levels // field.copies + 1, extrapolate=True).T


def _clip(values: np.ndarray, field: Field, limits: Limits, where: np.ndarray) -> np.ndarray:
    """Clip to `min` and `max`; returns which values were beyond them."""
    low = _rounded_inward(limits.min, -np.inf, field.dtype)
    high = _rounded_inward(limits.max, np.inf, field.dtype)
    beyond = ((values < low) | (values > high)) & where
    values[beyond] = np.clip(values[beyond], low, high)
    return beyond


def _cap_sum(values: np.ndarray, field: Field, most: float, changed: np.ndarray) -> np.ndarray:
    """Scale down the copies, or else the levels, whose sum is beyond `most`; returns which."""
    count = field.copies if field.copies > 1 else field.levels
    total = sum(np.nan_to_num(part.astype(float)) for part in np.split(values, count, axis=-1))
    beyond = (total > most) & np.any(np.split(changed, count, axis=-1), axis=0)
    # A little further, so that the sum is still kept after rounding, in any order.
    target = most * (1 - count * float(np.finfo(field.dtype).eps))
    factor = np.tile(np.where(beyond, target / np.maximum(total, most), 1), count)
    values[:] = values * factor
    return factor < 1


def _rounded_inward(bound: float | None, outside: float, dtype: np.dtype) -> float:
    """The bound as the file's type holds it, rounded so that it is still kept."""
    if bound is None:
        return outside
    stored = dtype.type(bound)
    beyond = float(stored) < bound if outside < 0 else float(stored) > bound
    return float(np.nextafter(stored, dtype.type(-outside)) if beyond else stored)
