"""Finding a variable's vertical coordinate: an axis, a CF formula or an expression."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.levels import Level
from letkf_mpi.cf.names import LEVEL_NAMES
from letkf_mpi.cf.units import is_number, is_pressure, metres, pascals, standard
from letkf_mpi.ensemble.settings import EnsembleFiles, for_variable
from letkf_mpi.errors import InputError
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.conventions import is_vertical, long_name
from letkf_mpi.stores.files.recognition.storage import Storage
from letkf_mpi.stores.files.recognition.vertical.expressions import (
    Expressions,
    has_formula,
    is_thickness,
)
from letkf_mpi.stores.files.recognition.vertical.terms import ComputedLevels
from letkf_mpi.stores.files.variables import FileVariable

_TRUE_LEVELS = re.compile(
    r"(air.)?pressure( (at|on) .*)?|(geopotential.)?height|altitude|depth"
    r"|(height.above|depth.below).(mean.sea.level|sea.surface|geoid|reference.ellipsoid)",
    re.IGNORECASE,
)
"""The standard names, or the long names, of fields that say where levels are."""
_USUAL = ("hyam * P0 + hybm * PS", "hyam + hybm * aps", "ak + bk * ps", "ap + b * ps")
_UNDER_WATER = re.compile(r"(?i)depth|bathy|thickness")
_NEARLY = 0.05
"""The share by which true levels must differ from an axis for that to be called nominal."""


class Verticals:
    """Finds the levels of variables. Those on the same levels are given the same `Vertical`."""

    truer: dict[Vertical, str]
    """For an axis that is only nominal, the `ensemble.vertical` that would do better."""

    def __init__(
        self, catalog: Catalog, settings: EnsembleFiles, place: Callable[..., Storage]
    ) -> None:
        self._catalog, self._settings, self._place = catalog, settings, place
        self._known: dict[tuple, Vertical] = {}
        self._examined: set[Vertical] = set()
        self.truer = {}

    def __call__(self, variable: FileVariable, storage: Storage) -> Vertical:
        chosen = for_variable(self._settings.vertical, variable.name)
        vertical = self._find(variable, storage, chosen)
        nominal = is_number(vertical.units) and not callable(vertical.levels)
        if not chosen and nominal and (chosen := self._inherited(variable)):
            vertical = self._find(variable, storage, chosen)
        if vertical not in self._examined and storage.levels > 1 and not self._only_gives(variable):
            self._examined.add(vertical)
            if isinstance(vertical.levels, ComputedLevels):
                self._check_order(vertical.levels, vertical.name, bool(chosen))
            elif not chosen:
                self._look_further(variable, storage, vertical)
        return vertical

    def _inherited(self, variable: FileVariable) -> str | None:
        """For a field that H only reads: the levels given to an analysed one of its dimensions."""
        analysed = self._settings.variables
        if variable.name in analysed or self._only_gives(variable):
            return None
        alike = (
            v for name in analysed if (v := self._catalog.find(name)) and v.dims == variable.dims
        )
        return next(
            filter(None, (for_variable(self._settings.vertical, v.name) for v in alike)), None
        )

    def _only_gives(self, variable: FileVariable) -> bool:
        """Whether it is read for the levels of others, so that its own do not matter."""
        known = (v.levels for v in self._known.values() if isinstance(v.levels, ComputedLevels))
        gives = any(t.name == variable.name for levels in known for t in levels.terms.values())
        return gives and variable.name not in self._settings.variables

    def _find(self, variable: FileVariable, storage: Storage, chosen: str | None) -> Vertical:
        dim, make = storage.level_dim, Expressions(self._catalog, self._place, variable, storage)
        assert dim
        expression = chosen or self._likeliest(variable, dim, make)
        coordinate = self._catalog.find(expression, variable)
        if expression == dim and not coordinate:
            numbers = np.arange(1.0, storage.levels + 1)
            return self._known.setdefault((dim,), Vertical(f"{dim} number", "", numbers))
        # To name a parametric coordinate is to ask for its own values.
        if not chosen and coordinate and has_formula(coordinate):
            levels = make.parametric(coordinate)
        else:
            units = for_variable(self._settings.vertical_units, variable.name) if chosen else ""
            if not chosen and expression in (variable.profile.levels or ()):
                units = variable.profile.level_units
            levels, first = make(expression, units or "")
        if levels.arithmetic:
            down = self._is_downward(levels, variable)
            return self._shared(
                str(levels.arithmetic), replace(levels, units=standard(levels.units)), down
            )
        if levels.formula or levels.summed:
            pressure = pascals(levels.units)
            name = "pressure" if pressure else "depth" if levels.summed else "height"
            return self._shared(name, levels, name != "height")
        return self._shared(" + ".join(levels.terms), levels, _grows_downward(first), _datum(first))

    def _is_downward(self, levels: ComputedLevels, field: FileVariable) -> bool:
        """Whether arithmetic gives a pressure or a depth, rather than a height."""
        if said := re.search(r"(?i)positive (up|down)", levels.units):
            return said[1].lower() == "down"
        if is_pressure(levels.units):
            return True
        terms = (self._catalog.find(name, field) for name in levels.terms)
        words = " ".join(f"{v.name} {v.text('standard_name')} {long_name(v)}" for v in terms if v)
        down = bool(_UNDER_WATER.search(words) and np.nansum(self._sample(levels)) > 0)
        notices.note(
            "assumed_vertical_units",
            'the levels {expression} are taken to be in "{units}"; `ensemble.vertical_units` says '
            "otherwise",
            expression=levels.arithmetic,
            units=f"{levels.units or 1}, positive {'down' if down else 'up'}",
        )
        return down

    def _likeliest(self, variable: FileVariable, dim: str, make: Expressions) -> str:
        """An expression, or failing that the dimension."""
        listed = [
            v
            for n in variable.text("coordinates").split()
            if (v := self._catalog.find(n, variable))
        ]
        for other in listed:
            if dim in other.dims and len(other.dims) > 1 and is_vertical(other):
                return other.name
        own = self._catalog.find(dim, variable)
        if expression := next(filter(make.possible, variable.profile.levels or ()), None):
            return expression
        others = [*listed, *self._catalog.variables(variable.file)]
        along = [
            v
            for v in others
            if v.numeric and len(v.dims) == 1 and self._catalog.spanned(v, variable) == (dim,)
        ]
        for other in () if own and has_formula(own) else filter(has_formula, along):
            try:
                make.parametric(other)
                return other.name
            except InputError as error:
                notices.warn("vertical_formula_unused", "{cause}", cause=error)
        if own and own.numeric and (own.text("units") not in ("", "1") or is_vertical(own)):
            return dim
        return next((v.name for v in along if is_vertical(v) and not has_formula(v)), dim)

    def _shared(self, name: str, levels: ComputedLevels, down: bool, datum: str = "") -> Vertical:
        size, target = pascals(levels.units), levels.target
        terms, top_cell = levels.terms.values(), self._settings.top_cell
        counts = {term.levels for term in terms} - {1}
        if (len(counts) > 1 and not levels.arithmetic) or (target.levels > 1 and not counts):
            raise InputError(
                f"{self._catalog}: {', '.join(t.name for t in terms)} do not give one value for "
                f"each of the {target.levels} levels of {target.level_dim}; set `ensemble.vertical`"
            )
        if any(term.storage for term in terms):
            key = (name, target.level_dim, target.placement.grid, *(term.name for term in terms))
            return self._known.setdefault(
                key, Vertical(name, levels.units, levels, size, down, top_cell, datum)
            )
        values = levels(np.asarray)[:, 0]  # nothing is read, as every term is a constant
        vertical = Vertical(name, levels.units, values, size, down, top_cell, datum)
        steps = np.diff(z := vertical.z(values))
        if np.isnan(z).any() or not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(
                f"{self._catalog}: the levels in {name} must rise or fall steadily, and pressures "
                "be positive; correct them, or name others in `ensemble.vertical`"
            )
        return self._known.setdefault((name, values.tobytes()), vertical)

    def _sample(self, levels: ComputedLevels) -> np.ndarray:
        """The first member's levels in the middle row of the grid, or in some points of a mesh."""
        grid = levels.target.placement.grid
        middle = grid.shape[0] // 2
        columns = grid.columns(slice(middle, middle + (1 if len(grid.shape) > 1 else 100)))
        part, needs = levels.at(np.arange(columns.start, columns.stop))

        def read(name: str) -> np.ndarray:
            variable = self._catalog.require(name)
            storage = self._place(variable)
            shape = storage.placement.grid.shape
            width = storage.placement.grid.x.size // shape[0]
            rows = slice(needs[name].min() // width, needs[name].max() // width + 1)
            values = variable.packing(self._settings.missing).decode(
                variable.raw(storage.window(rows))
            )
            return storage.from_file(values)[:, needs[name] - rows.start * width]

        return part(read)

    def _check_order(self, levels: ComputedLevels, name: str, chosen: bool) -> None:
        if not chosen or levels.formula:
            return
        z = self._sample(levels)
        negative = not levels.arithmetic and levels.summed * np.nansum(np.diff(z, axis=0)) < 0
        if negative or _turns(z):
            raise InputError(
                f"{self._catalog}: the levels in {name} do not rise or fall steadily; for a "
                'positive thickness h, set `ensemble.vertical = "sum(h)"`'
            )

    def _look_further(self, field: FileVariable, storage: Storage, axis: Vertical) -> None:
        """Say so if the files hold true levels that differ from an axis."""
        make = Expressions(self._catalog, self._place, field, storage)
        own = _kind(axis.units)
        for expression in self._rivals(field, storage, make, unknown=not own):
            try:
                levels, first = make(expression)
                if (kind := _kind(levels.units)) is None or (own and own[0] != kind[0]):
                    continue
                true = self._sample(levels)
            except (InputError, ValueError):
                continue
            if len(true) != storage.levels or _turns(true):
                continue
            if kind[0] == "pressure" and np.nanmin(true, initial=0) < 0:  # a perturbation
                continue
            if own:
                nominal = np.abs(np.asarray(axis.levels))[:, None] * own[1]
                true = np.where(true == 0, np.nan, np.abs(true) * kind[1])
                if not (np.abs(true - nominal) > _NEARLY * nominal).any():
                    continue
            self.truer[axis] = expression
            notices.warn(
                "levels_are_nominal",
                "{field}: its levels are taken from {axis}, though {variable} gives the true ones; "
                'set `ensemble.vertical` to "{expression}", or to "{kept}" to keep them',
                field=field,
                axis=axis.name,
                variable=first.name,
                expression=expression,
                settings={"ensemble.vertical": {field.name: expression}},
                kept=axis.name.removesuffix(" number"),
            )
            return

    def _rivals(
        self, field: FileVariable, storage: Storage, make: Expressions, unknown: bool
    ) -> list[str]:
        """Expressions of the fields in the files that may hold another's levels.

        If its own are of `unknown` units, so may the only pressure that has no description.
        """
        found, layers, pressures = list[str](), list[str](), list[str]()
        for other in self._catalog.variables(field.file):
            if len(other.dims) <= len(storage.placement.dims) or not other.real:
                continue
            words = other.text("standard_name") or long_name(other)
            named = _TRUE_LEVELS.fullmatch(words) or LEVEL_NAMES.fullmatch(other.short)
            in_pascals = unknown and pascals(other.text("units")) and not is_thickness(other)
            if in_pascals and not (named or words) and other.dims == field.dims:
                pressures.append(other.name)
            spanned = (named or is_thickness(other)) and self._catalog.spanned(other, field)
            if spanned and storage.level_dim in spanned:
                (found if named else layers).append(other.name if named else f"sum({other.name})")
        return [
            *found,
            *filter(make.possible, _USUAL),
            *(pressures if len(pressures) == 1 else []),
            *layers,
        ]


def _turns(z: np.ndarray) -> bool:
    """Whether most columns of (level, column) both rise and fall. Land may be 0."""
    steps = np.diff(np.where(z == 0, np.nan, z), axis=0)
    return bool(((steps > 0).any(axis=0) & (steps < 0).any(axis=0)).mean() > 0.5)


def _kind(units: str) -> tuple[str, float] | None:
    """Whether units are of pressure or of length, and their size."""
    if size := pascals(units):
        return "pressure", size
    return ("length", length) if (length := metres(units)) else None


def _datum(variable: FileVariable) -> str:
    """CF's "height" is above the ground, and its "altitude" above the sea."""
    name = variable.text("standard_name")
    said = Level.described("", variable.text("units"), f"{name} {long_name(variable)}").datum
    return said or ("ground" if name == "height" else "")


def _grows_downward(variable: FileVariable) -> bool:
    if is_pressure(variable.text("units")):
        return True
    words = f"{variable.name} {variable.text('standard_name')} {variable.text('description')}"
    positive, depth = variable.text("positive").lower(), "depth" in words.lower()
    if positive == "down" or (depth and not positive):
        return True
    # MOM6 writes positive depths, and calls them positive up.
    depth |= "depth" in long_name(variable).lower()
    return depth and len(variable.dims) == 1 and bool((variable.numbers() >= 0).all())
