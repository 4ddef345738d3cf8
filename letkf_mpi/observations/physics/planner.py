"""Planning H: the cheapest chain of rules from the model's quantities to an observed one."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from letkf_mpi.cf import standard_names as cf
from letkf_mpi.cf.units import conversion, standard
from letkf_mpi.ensemble.layout import Field, Layout, ModelQuantity
from letkf_mpi.errors import InputError
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.operator_spec import Formula, Read, Source
from letkf_mpi.observations.physics import rules, sea
from letkf_mpi.observations.physics.model_quantities import choose, is_plain

# What each source costs, beside 1 for a rule. H of the analysis should read what was analysed.
_NAMED, _ANALYSED, _OTHER, _ASSUMED = 0, 10, 100, 1000


class Plan(NamedTuple):
    """How to compute a quantity: read it, or apply a rule to the results of other plans."""

    cost: int
    start: ModelQuantity | Source | rules.Rule
    inputs: tuple["Plan", ...] = ()

    @property
    def held(self) -> list[ModelQuantity]:
        """The model's quantities that it reads."""
        own = [self.start] if isinstance(self.start, ModelQuantity) else []
        return own + [held for plan in self.inputs for held in plan.held]

    @property
    def field(self) -> str | None:
        """The field, if it is nothing but one."""
        plain = isinstance(self.start, ModelQuantity) and is_plain(self.start)
        return self.held[0].fields[0] if plain else None

    def source(self) -> Source:
        if isinstance(self.start, rules.Rule):
            return Formula(self.start.function, tuple(plan.source() for plan in self.inputs))
        return _read(self.start) if isinstance(self.start, ModelQuantity) else self.start


@dataclass(frozen=True)
class Planner:
    """Plans derivations from the fields of one model."""

    layout: Layout
    held: list[ModelQuantity]
    """The model's quantities that plans may read."""
    named: str = ""
    """The field that the user named, which is used if it can be."""
    unopened: bool = False
    """Whether it may read variables that the files hold and the layout lacks."""
    levels_until_open: Vertical | None = None
    """Those to plan on while none of `held` is open."""

    def plans(self, layered: bool, given: dict[str, Source] | None = None) -> dict[str, Plan]:
        """By standard name, a plan for each quantity that can be had on levels, or without."""
        known = {name: Plan(0, name) for name in ("value", "angle")}
        # Off the sphere, the composition of sea water is that of the North Atlantic.
        place = ("x", "y") if self.layout.space.spherical else (-30.0, 45.0)
        known |= {"longitude": Plan(0, place[0]), "latitude": Plan(0, place[1])}
        known[cf.SA] = Plan(_ASSUMED, sea.STANDARD_SALINITY)
        known |= self._sources(held for held in self._usable if held.layered == layered)
        if layered:
            known |= {name: Plan(0, level) for name, level in self._levels(place[1]).items()}
        elif cf.PS in known:
            known.setdefault(cf.P, known[cf.PS])
        return closure(known | {name: Plan(0, source) for name, source in (given or {}).items()})

    def only(self, held: Iterable[ModelQuantity]) -> "Planner":
        return replace(self, held=list(held))

    def field_of(self, held: ModelQuantity) -> Field | None:
        """None if it is not yet open."""
        return self.layout.fields.get(held.fields[0])

    def _cost(self, held: ModelQuantity) -> int:
        if self.named in held.fields:
            return _NAMED
        return _ANALYSED if set(held.fields) & set(self.layout.analysed) else _OTHER

    def _sources(self, candidates: Iterable[ModelQuantity]) -> dict[str, Plan]:
        best: dict[str, list[ModelQuantity]] = {}
        for held in sorted(candidates, key=self._cost):
            alike = best.setdefault(held.standard_name, [])
            if not alike or self._cost(held) == self._cost(alike[0]):
                alike.append(held)
        chosen = filter(None, map(choose, best.values()))
        return {held.standard_name: Plan(self._cost(held), held) for held in chosen}

    @cached_property
    def vertical(self) -> Vertical | None:
        """The levels of the likeliest field that is open."""
        layered = (held for held in sorted(self.held, key=self._cost) if held.layered)
        return next((f.vertical for f in map(self.field_of, layered) if f), self.levels_until_open)

    @property
    def _usable(self) -> list[ModelQuantity]:
        """All that lie on levels of one kind, so that one level places an observation in each."""
        fields = ((held, self.field_of(held)) for held in self.held)
        return [
            h
            for h, f in fields
            if not (f and h.layered) or _kind(f.vertical) == _kind(self.vertical)
        ]

    def _levels(self, latitude: Source) -> dict[str, Source]:
        """What follows from an observation's level alone."""
        vertical = self.vertical
        if vertical is None:  # nothing is open yet, so hope for the best
            return {cf.P: "z", cf.SEA_P: "z"}
        if vertical.pascals:
            pascals = Formula(np.exp, ("z",))
            return {cf.P: pascals, cf.SEA_P: Formula(np.divide, (pascals, 1e4))}
        if standard(vertical.units) == "dbar":
            return {cf.SEA_P: "z"}
        if scale := vertical.metres_up:
            height = Formula(np.multiply, ("z", scale))
            return {cf.SEA_P: Formula(sea.pressure, (height, latitude))}
        return {}


def closure(known: dict[str, Plan]) -> dict[str, Plan]:
    """`known`, with the cheapest plan for every quantity that the rules can derive from it."""
    known, improved = dict(known), True
    while improved:
        improved = False
        for rule in rules.RULES:
            if all(name in known for name in rule.takes):
                inputs = tuple(known[name] for name in rule.takes)
                cost = 1 + sum(plan.cost for plan in inputs)
                if rule.gives not in known or cost < known[rule.gives].cost:
                    known[rule.gives], improved = Plan(cost, rule, inputs), True
    return known


def _kind(vertical: Vertical | None) -> object:
    return vertical and (bool(vertical.pascals) or (standard(vertical.units), vertical.down))


def _read(held: ModelQuantity) -> Read:
    """In the units of the rules."""
    wanted = cf.UNITS.get(held.standard_name, "")
    if (factors := conversion(held.units, wanted)) is None:
        raise InputError(
            f"the model's {' + '.join(held.fields)} is taken for {held.standard_name}, but its "
            f"units, {held.units!r}, cannot be converted to {wanted}; correct its attributes"
        )
    scale, offset = factors
    logarithmic = held.layered and held.standard_name == cf.P
    return Read(held.fields, scale * held.scale, scale * held.offset + offset, logarithmic)
