"""Levels that follow from a member's state."""

from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np

from letkf_mpi.cf.expression import Expression
from letkf_mpi.cf.units import is_geopotential, pascals
from letkf_mpi.cf.vertical_formulas import VerticalFormula
from letkf_mpi.grid.stagger import restagger
from letkf_mpi.grid.vertical import Needs, Reader
from letkf_mpi.kernels.columns import ColumnValues
from letkf_mpi.stores.files.recognition.storage import Storage

GRAVITY = 9.80665


def _times(values: np.ndarray, factor: float) -> np.ndarray:
    """Levels are formed for every member, and each pass over them counts."""
    return values if factor == 1 else values * factor


@dataclass(frozen=True, eq=False)
class Term:
    """A variable that levels are computed from."""

    name: str
    units: str
    storage: Storage | None
    """None if all columns are alike."""
    constant: np.ndarray | None
    """As (level, column); None if each member has its own."""
    factor: float = 1.0
    """From what is stored to `units`."""

    @property
    def levels(self) -> int:
        return self.storage.levels if self.storage else len(np.asarray(self.constant))

    def around(self, target: Storage, columns: np.ndarray | None) -> np.ndarray | None:
        """As `Storage.around`; None too if all columns are alike."""
        return self.storage.around(target, columns) if self.storage else None

    def mean(self, around: np.ndarray | None, read: Reader) -> np.ndarray:
        values = self.constant
        if values is None:
            assert self.storage
            values = self.storage.one_copy(read(self.name))
        while around is not None and around.ndim > 1:  # an axis for each that is staggered
            these, those = around.reshape(2, -1)
            values = ColumnValues.of(values).halfway(these, those).T
            around = np.arange(len(these)).reshape(around.shape[1:]) if around.ndim > 2 else None
        if around is not None:
            values = values.T[around].T  # on a subdomain, a column's levels are consecutive
        return _times(np.asarray(values, float), self.factor)

    def on(self, target: Storage, read: Reader) -> np.ndarray:
        """Its values at the columns of another variable."""
        return self.mean(self.around(target, None), read)


@dataclass(frozen=True, eq=False)
class ComputedLevels:
    """Gives a member's (level, column) levels: by a CF formula, by arithmetic, or as a sum."""

    target: Storage
    terms: dict[str, Term]
    units: str
    formula: VerticalFormula | None = None
    parameter: np.ndarray = field(default_factory=lambda: np.empty(0))
    """With a formula, the values of the coordinate that names it."""
    summed: int = 0
    """1 if the terms are a "thickness" of layers, counted from the top, and perhaps the "top"
    itself; -1 if the layers are counted from the bottom."""
    part: dict[str, np.ndarray | None] | None = None
    """For only some of the target's columns: by term, which of those that are read they need."""
    arithmetic: Expression | None = None
    """Of the terms as they are stored, by their variables' names."""

    @cached_property
    def _around(self) -> dict[str, np.ndarray | None]:
        return self.part or {key: t.around(self.target, None) for key, t in self.terms.items()}

    @property
    def nbytes(self) -> int:
        """Of the terms that all members share."""
        return sum(one.constant.nbytes for one in self.terms.values() if one.constant is not None)

    def at(self, columns: np.ndarray) -> tuple["ComputedLevels", Needs]:
        terms, part, needs = dict(self.terms), dict[str, np.ndarray | None](), {}
        for key, term in self.terms.items():
            around = part[key] = term.around(self.target, np.asarray(columns, np.int64))
            if around is None:
                continue
            if term.constant is not None:
                values, part[key] = term.mean(around, np.asarray), None
                terms[key] = replace(term, constant=values, factor=1.0)
            elif around.ndim == 1:
                needs[term.name], part[key] = around, None
            else:
                needs[term.name], places = np.unique(around, return_inverse=True)
                part[key] = places.reshape(around.shape)
        return replace(self, terms=terms, part=part), needs

    def __call__(self, read: Reader) -> np.ndarray:
        terms = {key: term.mean(self._around[key], read) for key, term in self.terms.items()}
        size = pascals(self.units)
        if self.arithmetic:
            return self._calculated(self.arithmetic, terms)
        if self.formula and not self.formula.pressures:
            k = np.arange(1, self.target.levels + 1)[:, None]
            return np.asarray(self.formula({**terms, "k": k}))
        if self.summed:
            return self._stacked(**terms)
        for key, term in self.terms.items():
            if size and (not self.formula or key in self.formula.pressures):
                terms[key] = _times(terms[key], pascals(term.units) or size)
            elif is_geopotential(term.units):
                terms[key] = terms[key] / GRAVITY
        total = self.formula(terms) if self.formula else reduce(np.add, terms.values())
        values = np.asarray(total) if size in (None, 1) else np.asarray(total) / (size or 1)
        if len(values) == self.target.levels:
            return values
        if size:
            return np.exp(restagger(np.log(values), 0, self.target.levels, extrapolate=True))
        return restagger(values, 0, self.target.levels, extrapolate=True)

    def _calculated(self, arithmetic: Expression, terms: dict[str, np.ndarray]) -> np.ndarray:
        """Terms on the interfaces of the levels are brought to their middles, and the reverse."""

        def fitted(values: np.ndarray) -> np.ndarray:
            count = self.target.levels
            return values if len(values) == 1 else restagger(values, 0, count, extrapolate=True)

        terms = {name: fitted(values) for name, values in terms.items()}
        sense = self.summed or 1

        def running(h: np.ndarray) -> np.ndarray:
            return np.cumsum(h[::sense], axis=0)[::sense] - h / 2

        return np.asarray(arithmetic(terms, {"sum": running}), float)

    def _stacked(self, thickness: np.ndarray, top: np.ndarray | float = 0.0) -> np.ndarray:
        """The middles of the layers, or their interfaces."""
        thickness = thickness[:: self.summed]
        bottoms = top + np.cumsum(thickness, axis=0)
        if len(thickness) == self.target.levels:
            return (bottoms - thickness / 2)[:: self.summed]
        return np.vstack([top + 0 * thickness[:1], bottoms])[:: self.summed]
