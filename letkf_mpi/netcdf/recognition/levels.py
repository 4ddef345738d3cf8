"""Finding where a variable's levels are."""

import inspect
import re

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.netcdf.catalog import Catalog
from letkf_mpi.netcdf.conventions import PASCALS, convention, is_vertical
from letkf_mpi.netcdf.files import Variable
from letkf_mpi.netcdf.recognition.formulas import (
    HEIGHTS,
    HYBRID,
    PRESSURES,
    SYNONYMS,
)
from letkf_mpi.netcdf.recognition.horizontal import Horizontal
from letkf_mpi.netcdf.recognition.storage import Storage
from letkf_mpi.netcdf.recognition.terms import GEOPOTENTIAL, Levels, Term
from letkf_mpi.netcdf.settings import EnsembleFiles, for_variable

_NCAR_TERMS = {"a": "A_var", "b": "B_var", "p0": "P0_var", "ps": "PS_var"}


class Verticals:
    """Finds the levels of variables. Those on the same levels are given the same `Vertical`."""

    def __init__(self, catalog: Catalog, settings: EnsembleFiles, horizontal: Horizontal) -> None:
        self._catalog, self._settings, self._horizontal = catalog, settings, horizontal
        self._known: dict[tuple, Vertical] = {}

    def __call__(self, variable: Variable, storage: Storage) -> Vertical:
        assert storage.level_dim
        chosen = for_variable(self._settings.vertical, variable.name)
        names = chosen or self._likeliest(variable, storage.level_dim)
        if names == storage.level_dim and not self._catalog.find(names):
            numbers = np.arange(1.0, storage.levels + 1)
            return self._known.setdefault((names,), Vertical(f"{names} number", "", numbers))
        purpose = f" for the levels of {variable.name}"
        parts = [self._catalog.require(n.strip(), variable.file, purpose) for n in names.split("+")]
        # To name a parametric coordinate is to ask for its own values.
        if not chosen and (levels := self._parametric(parts[0], storage)):
            pressure = levels.formula in PRESSURES
            return self._shared("pressure" if pressure else "height", levels, pressure)
        terms = {part.name: self._term(part, storage) for part in parts}
        units = parts[0].text("units")
        levels = Levels(storage, terms, "m" if GEOPOTENTIAL.fullmatch(units) else units)
        return self._shared(" + ".join(terms), levels, _grows_downward(parts[0]))

    def _likeliest(self, variable: Variable, dim: str) -> str:
        """A variable, a sum of them, or failing those the dimension."""
        listed = [
            self._catalog.find(n, variable.file) for n in variable.text("coordinates").split()
        ]
        for other in filter(None, listed):
            if dim in other.dims and len(other.dims) > 1 and is_vertical(other):
                return other.name
        for names in convention(variable.dims).levels.get(dim, ()):
            if all(map(self._catalog.find, names.split(" + "))):
                return names
        own = self._catalog.find(dim, variable.file)
        if own and own.numeric and (own.text("units") not in ("", "1") or is_vertical(own)):
            return dim
        others = [*filter(None, listed), *self._catalog.variables(variable.file)]
        along = (
            v for v in others if is_vertical(v) and self._catalog.spanned(v, variable) == (dim,)
        )
        return next((other.name for other in along), dim)

    def _parametric(self, coordinate: Variable, storage: Storage) -> Levels | None:
        formula = coordinate.text("standard_name")
        pairs = re.findall(r"(\w+)\s*:\s*(\S+)", coordinate.text("formula_terms"))
        names = {key.lower(): name for key, name in pairs}
        if not names and coordinate.text("B_var"):
            names = {key: coordinate.text(attribute) for key, attribute in _NCAR_TERMS.items()}
            formula = HYBRID
        if not names:
            return None
        formula = SYNONYMS.get(formula, formula)
        instead = f'set `ensemble.vertical`; "{coordinate.name}" gives levels in its own values'
        found = {key: self._catalog.find(name, coordinate.file) for key, name in names.items()}
        if lost := [names[key] for key, term in found.items() if not term and key != "p0"]:
            raise InputError(
                f"{coordinate} needs {', '.join(lost)}; add the file that has it, or {instead}"
            )
        try:
            inspect.signature((PRESSURES | HEIGHTS)[formula]).bind(**found)
        except (KeyError, TypeError):
            raise InputError(
                f"{coordinate}: no formula is known for {formula or 'a coordinate'} with terms "
                f"{', '.join(names)}; {instead}"
            ) from None
        terms = {key: self._term(term, storage) for key, term in found.items() if term}
        scale = next((terms[k].units for k in ("ps", "p0", "depth", "orog") if k in terms), "")
        if formula in PRESSURES and scale and scale.lower() not in PASCALS:
            raise InputError(
                f"{coordinate}: its pressures are in {scale}, not Pa or hPa; {instead}"
            )
        units = scale or ("Pa" if formula in PRESSURES else "m")
        return Levels(storage, terms, units, formula, self._catalog.constant(coordinate))

    def _term(self, variable: Variable, target: Storage) -> Term:
        name, units = variable.name, variable.text("units")
        long = [dim for dim, size in zip(variable.dims, variable.shape) if size > 1]
        if len(long) < 2 and not set(long) & set(target.placement.dims):
            values = self._catalog.constant(variable).reshape(-1, 1)
            fits = len(values) == 1 or abs(len(values) - target.levels) <= 1
            term = Term(name, units, None, values)
        else:
            storage = Storage.of(variable, self._horizontal(variable))
            shared = variable.file in self._catalog.grid_files
            term = Term(
                name, units, storage, storage.from_file(variable.numbers()) if shared else None
            )
            here, there = storage.placement.grid.shape, target.placement.grid.shape
            fits = len(here) == len(there) and np.abs(np.subtract(here, there)).max() <= 1
            fits &= not storage.level_dim or abs(storage.levels - target.levels) <= 1
        if not fits:
            raise InputError(
                f"{variable}{variable.outline()} cannot give the levels of a field on "
                f"({', '.join(target.order)}); give `ensemble.vertical` by variable"
            )
        return term

    def _shared(self, name: str, levels: Levels, down: bool) -> Vertical:
        pascals, target = PASCALS.get(levels.units.lower()), levels.target
        terms = levels.terms.values()
        counts = {term.levels for term in terms} - {1}
        if len(counts) > 1 or (target.levels > 1 and not counts):
            raise InputError(
                f"{self._catalog}: {', '.join(t.name for t in terms)} do not give one value for "
                f"each of the {target.levels} levels of {target.level_dim}; set `ensemble.vertical`"
            )
        if any(term.storage for term in terms):
            key = (name, target.level_dim, target.placement.grid, *levels.terms)
            return self._known.setdefault(key, Vertical(name, levels.units, levels, pascals, down))
        values = levels(np.asarray)[:, 0]  # nothing is read, as every term is a constant
        vertical = Vertical(name, levels.units, values, pascals, down)
        steps = np.diff(z := vertical.z(values))
        if np.isnan(z).any() or not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(
                f"{self._catalog}: the levels in {name} must rise or fall steadily, and pressures "
                "be positive; correct them, or name others in `ensemble.vertical`"
            )
        return self._known.setdefault((name, values.tobytes()), vertical)


def _grows_downward(variable: Variable) -> bool:
    if variable.text("units").lower() in (*PASCALS, "dbar", "decibar"):
        return True
    if positive := variable.text("positive").lower():
        return positive == "down"
    words = f"{variable.name} {variable.text('standard_name')} {variable.text('description')}"
    return "depth" in words.lower()
