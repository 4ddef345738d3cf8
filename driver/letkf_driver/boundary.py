"""A regional model's lateral boundary file: bringing it into line with a state, and perturbing it.

A record gives each field near each side as value + tendency * (time - start). The profile's
`boundary` says what those are called, and how they follow from the state.
"""

import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from letkf_mpi.cf.expression import Expression
from letkf_mpi.cf.time import to_text
from letkf_mpi.errors import InputError
from letkf_mpi.grid.stagger import restagger
from letkf_mpi.profiles.schema import LateralBoundary, ModelProfile, matches
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.times import TimeVariable
from letkf_mpi.stores.files.variables import File, FileVariable
from letkf_mpi.stores.formats.dataset import reading, writing

Edges = Mapping[tuple[str, str], np.ndarray]
"""By field and side, (distance from the edge, [level], along the edge)."""

_OWN = "field"
"""In an expression, the state's variable that has the name of the boundary's field."""


def form_of(profile: ModelProfile, state: object) -> LateralBoundary:
    if not profile.boundary:
        raise InputError(f"{state}: no profile describes a boundary file for this model")
    return profile.boundary


def write_aligned(
    state: Catalog, time: float, source: Path, target: Path, name: object
) -> list[str]:
    """Write a boundary file that starts from this state. Returns the fields that were set."""
    # By way of a copy, which appears whole, and replaces a link and not the file that it shares.
    with writing(target), tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as folder:
        with reading(name):
            copy = shutil.copyfile(source, Path(folder) / "boundary")
        with open_boundary(copy, state.profile, name, "r+") as file:
            file.align(edges := file.edges_of(state), time)
        copy.replace(target)
    return list(dict.fromkeys(field for field, _ in edges))


@contextmanager
def open_boundary(
    path: Path, profile: ModelProfile, name: object, mode: str
) -> Iterator["BoundaryFile"]:
    """Messages call it `name`, since what is changed is a copy of the user's file."""
    try:
        with File(path, mode) as file:
            yield BoundaryFile(file, profile)
    except InputError as error:
        raise InputError(str(error).replace(str(path), str(name))) from None


class BoundaryFile:
    def __init__(self, file: File, profile: ModelProfile) -> None:
        self.file, self.profile, self.form = file, profile, form_of(profile, file.path)
        head, _, tail = self.form.value.replace("{side}", self.form.sides[0]).partition("{field}")
        named = (name for name in file.variables if name.startswith(head) and name.endswith(tail))
        self.fields = [name.removeprefix(head).removesuffix(tail) for name in named]
        if not (self.fields and {*self.form.start, self.form.end} <= file.variables.keys()):
            raise InputError(
                f"{file.path}: is not a lateral boundary file of {profile.model}, "
                f"such as {self.form.file}"
            )
        self._starts = [TimeVariable(file.variables[name]) for name in self.form.start]
        try:
            self.start = self._starts[0].seconds()
            self.end = TimeVariable(file.variables[self.form.end]).seconds()
        except ValueError as error:
            raise InputError(f"{file.path}: its times cannot be made out ({error})") from None

    def align(self, edges: Edges, time: float) -> None:
        """Make the record that holds `time` start then, from these values, and end as it did."""
        record = self._record(time)
        for key, new in edges.items():
            value, tendency = self._pair(*key)
            end = value.numbers() + (self.end[record] - self.start[record]) * tendency.numbers()
            value.store(new)
            tendency.store((end - new) / (self.end[record] - time))
        for clock in self._starts:
            clock.set(time)
        self.start[record] = time

    def perturb(self, departure: Callable[[int], Edges], time: float) -> None:
        """Add `departure(n)` at the nth of the file's times after `time`, counted from 1."""
        first, before = self._record(time), None
        for record in range(first, len(self.start)):
            self._select(record)
            span, after = self.end[record] - self.start[record], departure(record - first + 1)
            for key in after:
                value, tendency = self._pair(*key)
                start = value.numbers() + (before[key] if before else 0)
                end = value.numbers() + span * tendency.numbers() + after[key]
                if self.profile.of_variable(key[:1], ()).min == 0:
                    start, end = np.maximum(start, 0), np.maximum(end, 0)
                value.store(start)
                tendency.store((end - start) / span)
            before = after

    def edges_of(self, state: Catalog) -> Edges:
        """The values that agree with a state, for each field that the state has."""
        for key in self.form.attributes:
            own, theirs = state.files[0].attribute(key), self.file.attribute(key)
            if own is not None and theirs is not None and not np.isclose(own, theirs):
                raise InputError(
                    f"{self.file.path}: {key} is {theirs}, but {own} in {state}; "
                    "give a state of the outermost domain of the same set-up"
                )
        self._select(0)
        edges = {}
        for field in self.fields:
            if formula := formula_of(self.form, field, state):
                for number, side in enumerate(self.form.sides):
                    value, _ = self._pair(field, side)
                    strip = _Strip(self.form, state, field, formula, number, value.shape[0])
                    edges[field, side] = new = strip.evaluate(formula)
                    if new.shape != value.shape:
                        raise InputError(f"{value} is not of the grid of {state}")
        return edges

    def _record(self, time: float) -> int:
        """Turn to the record that holds this time."""
        if not len(found := np.flatnonzero((self.start <= time) & (time < self.end))):
            first, last, now = (
                to_text(one, self._starts[0].calendar)
                for one in (self.start[0], self.end[-1], time)
            )
            raise InputError(
                f"{self.file.path}: runs from {first} to {last}, so no forecast can start at {now}"
            )
        self._select(int(found[0]))
        return int(found[0])

    def _select(self, record: int) -> None:
        self.file.fixed[self._starts[0].variable.all_dims[0]] = record

    def _pair(self, field: str, side: str) -> tuple[FileVariable, FileVariable]:
        forms = self.form.value, self.form.tendency
        names = [form.replace("{field}", field).replace("{side}", side) for form in forms]
        for name in (name for name in names if name not in self.file.variables):
            raise InputError(f"{self.file.path}: has no variable {name}")
        return self.file.variables[names[0]], self.file.variables[names[1]]


def formula_of(form: LateralBoundary, field: str, state: Catalog) -> Expression | None:
    """How a field of the boundary follows from this state; None if it does not."""
    texts = next((t for key, t in form.fields.items() if matches(key.split(), [field])), ())
    if not texts or (_OWN in Expression(texts[0]).names and not state.find(field)):
        return None
    if formula := _first_possible(texts, form, field, state):
        return formula
    raise InputError(f"{state}: lacks a variable of {texts[0]}, which the boundary's {field} needs")


def leading_variable(formula: Expression, field: str) -> str:
    return field if formula.names[0] == _OWN else formula.names[0]


def _first_possible(
    texts: tuple[str, ...], form: LateralBoundary, field: str, state: Catalog
) -> Expression | None:
    def there(name: str) -> object:
        if name in form.terms:
            return _first_possible(form.terms[name], form, field, state)
        return state.find(field if name == _OWN else name)

    return next((one for one in map(Expression, texts) if all(map(there, one.names))), None)


class _Strip:
    """The state along one side, at the points of the first variable in a formula."""

    def __init__(
        self,
        form: LateralBoundary,
        state: Catalog,
        field: str,
        formula: Expression,
        side: int,
        width: int,
    ) -> None:
        self.form, self.state, self.field = form, state, field
        self.shape = state.require(leading_variable(formula, field)).shape[-2:]
        self.axis, self.far = -1 - side // 2, side % 2
        size = self.shape[self.axis]
        self.rows = slice(max(size - width, 0), size) if self.far else slice(0, width)

    def evaluate(self, formula: Expression) -> np.ndarray:
        """(distance from the edge, [level], along the edge)"""
        values = np.moveaxis(self._value(formula), self.axis, 0)
        return values[::-1] if self.far else values

    def _value(self, formula: Expression) -> np.ndarray:
        return formula({name: self._term(name) for name in formula.names})

    def _term(self, name: str) -> np.ndarray:
        if name in self.form.terms:
            formula = _first_possible(self.form.terms[name], self.form, self.field, self.state)
            assert formula
            return self._value(formula)
        variable = self.state.require(self.field if name == _OWN else name)
        if len(variable.dims) == 1:
            values = variable.numbers()[:, None, None]
        elif variable.shape[-2:] == self.shape:
            raw = variable.raw({variable.dims[self.axis]: self.rows})
            values = variable.packing().decode(raw, ranged=False).astype(float)
        else:
            values = variable.numbers()
            for axis in -2, -1:
                values = restagger(values, axis, self.shape[axis])
            values = values.take(np.r_[self.rows], self.axis)
        if not np.isfinite(values).all():
            raise InputError(f"{variable} is not finite everywhere")
        return values
