"""Levels from a CF formula, or from an expression in a config or a profile."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.expression import Expression
from letkf_mpi.cf.expression_units import MixedUnits, units_of
from letkf_mpi.cf.units import (
    conversion,
    is_geopotential,
    is_pressure,
    metres,
    pascals,
    standard,
)
from letkf_mpi.cf.vertical_formulas import HYBRID, formula_for
from letkf_mpi.errors import InputError
from letkf_mpi.grid.stagger import restagger, staggered
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.conventions import long_name
from letkf_mpi.stores.files.recognition.storage import Storage
from letkf_mpi.stores.files.recognition.vertical.terms import GRAVITY, ComputedLevels, Term
from letkf_mpi.stores.files.variables import FileVariable

_NAME = r"\s*([^+*()]+?)\s*"
_RUNNING = re.compile(rf"(?:{_NAME}\+)?\s*sum\({_NAME}\)\s*")
_HYBRID = re.compile(rf"{_NAME}(?:\*{_NAME})?\+{_NAME}\*{_NAME}")
_THICKNESS = re.compile(r"(?i)thickness|^(delp|dpres|dz|hz|e3[tuv])\b")
_NCAR_TERMS = {"a": "A_var", "b": "B_var", "p0": "P0_var", "ps": "PS_var"}
_MOST_HPA = 2000
"""A reference pressure with no units is in pascals if it is more than this."""
_SEA_WATER = 1035.0
"""In kg m-3: it turns a layer's mass into a thickness."""


def is_thickness(variable: FileVariable) -> bool:
    words = variable.short, variable.text("standard_name"), long_name(variable)
    return any(map(_THICKNESS.search, words))


def has_formula(variable: FileVariable) -> bool:
    return bool(variable.text("formula_terms") or variable.text("B_var"))


class Expressions:
    """Makes the `ComputedLevels` of a field, which lies in its file as `target`."""

    def __init__(
        self,
        catalog: Catalog,
        place: Callable[..., Storage],
        field: FileVariable,
        target: Storage,
    ) -> None:
        self._catalog, self._place, self._field, self._target = catalog, place, field, target

    def possible(self, expression: str) -> bool:
        """Whether the files have all that it names."""
        if self._catalog.find(expression, self._field):
            return True
        try:
            names = Expression(expression).names
        except ValueError:  # a sum of names that Python cannot spell
            names = tuple(filter(None, map(str.strip, re.split(r"sum\(|[+*)]", expression))))
        return all(self._catalog.find(n, self._field) or self._listed(n) is not None for n in names)

    def __call__(self, expression: str, units: str = "") -> tuple[ComputedLevels, FileVariable]:
        """Also the variable that says which way the levels grow. `units` are the result's."""
        named = self._catalog.find(expression, self._field)
        if units:
            return self._arithmetic(repr(expression) if named else expression, units)
        names = [expression] if named else [name.strip() for name in expression.split("+")]
        if not named:
            if (match := _RUNNING.fullmatch(expression)) and self._is_running(*match.groups()):
                return self._running(match[1], thickness := self._require(match[2])), thickness
            if (match := _HYBRID.fullmatch(expression)) and self._is_hybrid(*match.groups()):
                return self._hybrid(*match.groups()), self._require(match[4])
            if any(not (n.isidentifier() or self._catalog.find(n, self._field)) for n in names):
                return self._arithmetic(expression, "")
        parts = [self._require(name) for name in names]
        if len(parts) == 1 and is_thickness(parts[0]):
            return self._running(None, parts[0]), parts[0]
        units = parts[0].text("units")
        terms = {part.name: self._term(part) for part in parts}
        if metres(units):
            terms = {name: _in_units(term, units) for name, term in terms.items()}
        levels = ComputedLevels(self._target, terms, "m" if is_geopotential(units) else units)
        return levels, parts[0]

    def _is_profile(self, name: str) -> bool:
        """Whether it is one number, or one for each level or interface."""
        if not (variable := self._catalog.find(name, self._field)):
            return self._listed(name) is not None
        long = {dim: size for dim, size in zip(variable.dims, variable.shape) if size > 1}
        # Another file may give a horizontal dimension's name to the levels, as FV3's of ak does.
        counted = {size - self._target.levels for size in long.values()} <= {0, 1}
        return len(long) < 2 and (counted or long.keys().isdisjoint(self._target.placement.dims))

    def _is_running(self, top: str | None, thickness: str) -> bool:
        return self.possible(thickness) and (not top or self._is_profile(top))

    def _is_hybrid(self, a: str, p0: str | None, b: str, ps: str) -> bool:
        if not (all(map(self._is_profile, filter(None, (a, p0, b)))) and self.possible(ps)):
            return False
        units = [v.text("units") for n in (a, ps) if (v := self._catalog.find(n, self._field))]
        surface = self._catalog.find(ps, self._field)
        return bool(surface) and not self._is_profile(ps) and not any(map(metres, units))

    def _arithmetic(self, text: str, units: str) -> tuple[ComputedLevels, FileVariable]:
        try:
            arithmetic = Expression(text, functions=["sum"])
            arithmetic(dict.fromkeys(arithmetic.names, 1.0), {"sum": lambda h: h})
        except ValueError as error:
            raise InputError(f"`ensemble.vertical` for {self._field.name}: {error}") from None
        terms = {
            name: self._coefficients(name)
            if not self._catalog.find(name, self._field)
            else self._term(self._require(name))
            for name in arithmetic.names
        }
        if not units:
            terms, units = self._with_units(arithmetic, terms)
        levels = ComputedLevels(self._target, terms, units, summed=self._sense())
        return replace(levels, arithmetic=arithmetic), self._field

    def _with_units(
        self, arithmetic: Expression, terms: dict[str, Term]
    ) -> tuple[dict[str, Term], str]:
        """The terms, and the units of the result. With no numbers in it to convert them, the
        lengths are all put in one unit, and so are the pressures."""
        if not arithmetic.has_numbers:
            for size in metres, is_pressure:
                alike = {name: term for name, term in terms.items() if size(term.units)}
                for name, term in alike.items():
                    first = next(iter(alike.values())).units
                    factor = (conversion(term.units, first) or (1.0,))[0]
                    terms[name] = replace(term, units=first, factor=factor)
        try:
            return terms, units_of(arithmetic, {name: term.units for name, term in terms.items()})
        except MixedUnits as error:
            raise InputError(
                f"{self._catalog}: the units of {arithmetic} cannot be worked out, for it {error}; "
                "say what it gives in `ensemble.vertical_units`"
            ) from None

    def _require(self, name: str) -> FileVariable:
        return self._catalog.require(name, self._field, f" for the levels of {self._field.name}")

    def _listed(self, name: str) -> np.ndarray | None:
        """Numbers that are a global attribute, as FV3's ak and bk may be; or a number."""
        if name.isdecimal():
            return np.full((1, 1), float(name))
        for file in self._catalog.files + self._catalog.grid_files:
            if (values := np.asarray(file.attribute(name, ""))).dtype.kind in "fiu":
                return values.astype(float).reshape(-1, 1)
        return None

    def _coefficients(self, name: str) -> Term:
        if not self._catalog.find(name, self._field) and (values := self._listed(name)) is not None:
            return Term(name, "", None, values)
        variable = self._require(name)
        values = self._catalog.constant(variable).reshape(-1, 1)
        return Term(name, variable.text("units"), None, values)

    def _hybrid(self, a: str, p0: str | None, b: str, ps: str) -> ComputedLevels:
        """a [* p0] + b * ps. Coefficients of the interfaces give the middles of the layers too."""
        terms = {"a" if p0 else "ap": self._coefficients(a), "b": self._coefficients(b)}
        for key, term in terms.items():
            values = np.asarray(term.constant)
            if len(values) == self._target.levels + 1:
                terms[key] = replace(term, constant=(values[:-1] + values[1:]) / 2)
        if p0:
            terms["p0"] = self._coefficients(p0)
        elif not pascals(terms["ap"].units):
            terms["ap"] = replace(terms["ap"], units="Pa")
        terms["ps"] = self._term(surface := self._require(ps))
        if not pascals(units := surface.text("units") or "Pa"):
            raise InputError(f"{surface} is in {units}, so cannot be the pressure of hybrid levels")
        first, second = (np.asarray(term.constant)[:, 0] for term in list(terms.values())[:2])
        if not len(first) == len(second) == self._target.levels:
            raise InputError(
                f"{self._catalog}: {a} and {b} do not give the {self._target.levels} levels of "
                f"{self._field.name}, nor their interfaces; set `ensemble.vertical`"
            )
        share = 1 if p0 else (pascals(terms["ap"].units) or 1) / 1e5
        return ComputedLevels(
            self._target, terms, units, formula_for(HYBRID, terms), first * share + second
        )

    def _running(self, top: str | None, thickness: FileVariable) -> ComputedLevels:
        """[top +] sum(thickness): a depth, or a pressure."""
        term, units = self._term(thickness), thickness.text("units") or "m"
        if standard(units) == "kg m-2":
            term, units = replace(term, units="m", factor=1 / _SEA_WATER), "m"
        if self._target.levels - term.levels not in (0, 1):
            raise InputError(f"{thickness} has more layers than {self._field.name} has levels")
        terms, sense = {"thickness": term}, self._sense()
        if top:
            given = self._coefficients(top)
            scale = (pascals(given.units) or 1) / (pascals(units) or 1)
            terms["top"] = Term(top, units, None, np.asarray(given.constant)[::sense][:1] * scale)
        elif pascals(units):
            notices.warn(
                "model_top_taken_for_zero",
                "{variable} is summed from a top of 0 Pa; name the file that has ak in "
                '`ensemble.grid`, or set `ensemble.vertical = "TOP + sum({name})"`',
                variable=thickness,
                name=thickness.name,
            )
        return ComputedLevels(self._target, terms, units, summed=sense)

    def _sense(self) -> int:
        """-1 if the levels' own coordinate shows that they are counted from the bottom."""
        axis = self._catalog.find(self._target.level_dim or "", self._field)
        if not axis or not axis.numeric or len(axis.dims) != 1 or axis.shape[0] < 2:
            return 1
        values = axis.numbers()
        rises = values[-1] > values[0]
        if values.max() <= 0:  # heights under the sea
            return -1 if rises else 1
        falling_pressure = not rises and pascals(axis.text("units"))
        return -1 if falling_pressure or (not rises and axis.text("positive") == "down") else 1

    def parametric(self, coordinate: FileVariable) -> ComputedLevels:
        """Those that a coordinate's `formula_terms` give."""
        standard_name = coordinate.text("standard_name")
        pairs = re.findall(r"(\w+)\s*:\s*(\S+)", coordinate.text("formula_terms"))
        names = {key.lower(): name for key, name in pairs}
        if not names:
            names = {key: coordinate.text(attribute) for key, attribute in _NCAR_TERMS.items()}
            standard_name = HYBRID
        instead = f'set `ensemble.vertical`; "{coordinate.name}" gives levels in its own values'
        found = {key: self._catalog.find(name, coordinate) for key, name in names.items()}
        if lost := [names[key] for key, term in found.items() if not term and key != "p0"]:
            raise InputError(
                f"{coordinate} needs {', '.join(lost)}; add the file that has it, or {instead}"
            )
        if not (formula := formula_for(standard_name, names)):
            raise InputError(
                f"{coordinate}: no formula is known for {standard_name or 'a coordinate'} with "
                f"terms {', '.join(names)}; {instead}"
            )
        terms = {key: self._formula_term(term, coordinate) for key, term in found.items() if term}
        if formula.standard_name == HYBRID and "a" in terms and pascals(terms["a"].units):
            terms["ap"] = terms.pop("a")  # as GEOS-Chem's is: a pressure, though p0 is named too
            terms.pop("p0", None)
        for key, (least, most) in formula.ranges.items():
            values = np.asarray(terms[key].constant, float)
            if ((values < least) | (values > most)).any():
                raise InputError(
                    f"{coordinate}: with terms {', '.join(names)}, {key} must lie from {least} to "
                    f"{most}; {instead}"
                )
        if (p0 := terms.get("p0")) and p0.units in ("", "1") and p0.constant is not None:
            terms["p0"] = replace(p0, units="Pa" if p0.constant.max() > _MOST_HPA else "hPa")
        leading = "ps", "p0", "depth", "bedlevel", "orog"
        scale = next((terms[key].units for key in leading if key in terms), "")
        if formula.pressures:
            for term in (terms[k] for k in formula.pressures if k in terms):
                if term.units not in ("", "1") and not pascals(term.units):
                    raise InputError(
                        f"{coordinate}: its pressures are in {term.units}, not Pa or hPa; {instead}"
                    )
            units = scale if pascals(scale) else "Pa"
        else:
            lengths = {key: terms[key] for key in formula.lengths if key in terms}
            mixed = len({metres(term.units) for term in lengths.values()} - {None}) > 1
            units = "m" if mixed or is_geopotential(scale) else scale or "m"
            terms |= {key: _in_units(term, units) for key, term in lengths.items()}
        return ComputedLevels(
            self._target, terms, units, formula, self._catalog.constant(coordinate)
        )

    def _formula_term(self, variable: FileVariable, coordinate: FileVariable) -> Term:
        """With one coefficient for each level, though the file has those of the interfaces; or
        those of all the model's levels, of which the coordinate numbers some, as CDO leaves it."""
        count, levels = variable.shape[0] if len(variable.dims) == 1 else 1, self._target.levels
        if count in (1, levels) or variable.dims[0] in self._target.placement.dims:
            return self._term(variable)
        numbers, term = self._catalog.constant(coordinate), self._coefficients(variable.name)
        values = np.asarray(term.constant)
        numbered = numbers.shape == (levels,) and np.isin(numbers, np.arange(1, count + 1)).all()
        by_cdo = variable.dims[0].startswith("nhy")
        if numbered and by_cdo:
            return replace(term, constant=values[numbers.astype(int) - 1])
        if abs(count - levels) == 1:
            return replace(term, constant=restagger(values, 0, levels, extrapolate=True))
        return self._term(variable)

    def _term(self, variable: FileVariable) -> Term:
        name, units, target = variable.name, variable.text("units"), self._target
        long = [pair for pair in zip(variable.dims, variable.shape) if pair[1] > 1]
        across = zip(target.placement.dims, target.placement.grid.shape)
        # On a mesh, one dimension may also be that of other points, as of the nodes for a face.
        listed = len(target.placement.dims) == 1 and long and abs(long[0][1] - target.levels) > 1
        if (spread := self._broadcast(variable)) is not None:
            return spread
        if len(long) < 2 and not set(long) & set(across) and not listed:
            values = self._catalog.constant(variable).reshape(-1, 1)
            fits = len(values) == 1 or abs(len(values) - target.levels) <= 1
            term = Term(name, units, None, values)
        else:
            storage, constant = self._place(variable, target.placement), None
            if variable.file in self._catalog.grid_files:
                constant = storage.one_copy(storage.from_file(self._catalog.constant(variable)))
            term = Term(name, units, storage, constant)
            fits = staggered(storage.placement.grid, target.placement.grid)
            fits &= not storage.level_dim or abs(storage.levels - target.levels) <= 1
        if not fits:
            raise InputError(
                f"{variable}{variable.outline()} cannot give the levels of a field on "
                f"({', '.join(target.order)}); give `ensemble.vertical` by variable"
            )
        return term

    def _broadcast(self, variable: FileVariable) -> Term | None:
        """A variable that lies along only some of the grid's dimensions, repeated along others."""
        target = self._target
        sizes = {dim: n for dim, n in zip(target.dims, target.shape) if n > 1}
        own = {dim: n for dim, n in zip(variable.dims, variable.shape) if n > 1}
        across = sizes.keys() & set(target.placement.dims)
        if not own.items() <= sizes.items() or own.keys() & set(target.copy_dims):
            return None
        if not own.keys() & across or across <= own.keys():
            return None
        level_dim = target.level_dim if target.level_dim in own else None
        storage = replace(target, level_dim=level_dim, copy_dims=(), current=0)
        values = self._catalog.constant(variable).reshape(list(own.values()))
        values = values.transpose([list(own).index(dim) for dim in storage.order if dim in own])
        values = values.reshape([own.get(dim, 1) for dim in storage.order])
        values = np.broadcast_to(values, [sizes.get(dim, 1) for dim in storage.order])
        return Term(
            variable.name, variable.text("units"), storage, values.reshape(storage.levels, -1)
        )


def _in_units(term: Term, units: str) -> Term:
    """A length, or a geopotential, in the units of the other terms."""
    own = 1 / GRAVITY if is_geopotential(term.units) else metres(term.units)
    wanted = metres(units)
    return (
        replace(term, units=units, factor=own / wanted)
        if own and wanted and own != wanted
        else term
    )
