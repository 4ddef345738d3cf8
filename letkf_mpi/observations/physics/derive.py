"""Plans that need more than a point: a station's height, and heights against pressures."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from letkf_mpi.ensemble.layout import Field, Layout, ModelQuantity
from letkf_mpi.grid.base import Grid
from letkf_mpi.observations.physics import air, rules, standard_atmosphere
from letkf_mpi.observations.physics.model_quantities import model_quantities
from letkf_mpi.observations.physics.planner import Plan, Planner, closure
from letkf_mpi.observations.recipe import Formula, Source, VerticalProfile, fields_of


def planner_of(layout: Layout, unopened: bool = False) -> Planner:
    """With `unopened`, it may also use variables that the files hold and the layout lacks."""
    fields = layout.fields.keys()
    return Planner(
        layout, [q for q in model_quantities(layout) if unopened or set(q.fields) <= fields]
    )


def in_medium(planner: Planner, quantity: str) -> Planner:
    """For just the air or just the sea: a coupled model has levels of both."""
    if quantity not in rules.UNITS:
        return planner.only(q for q in planner.held if q.standard_name == quantity)
    at_sea = quantity in rules.OF_THE_SEA
    known = (q for q in planner.held if q.standard_name in rules.UNITS)
    planner = planner.only(q for q in known if (q.standard_name in rules.OF_THE_SEA) == at_sea)
    vector = rules.CURRENT if at_sea else rules.WIND
    return (
        planner.only([*planner.held, *_unturned(planner, vector)])
        if quantity in vector
        else planner
    )


def _unturned(planner: Planner, vector: rules.VectorNames) -> list[ModelQuantity]:
    """Components under their other names, where the grid's axes point east and north."""
    other = dict(zip(vector[:4], (*vector[2:4], *vector[:2])))
    return [
        held._replace(standard_name=other[held.standard_name])
        for held in planner.held
        if held.standard_name in other
        and (field := planner.field_of(held))
        and not _is_turned(field.grid)
    ]


@lru_cache(maxsize=8)
def _is_turned(grid: Grid) -> bool:
    return bool(grid.angle().any())


def at_station(planner: Planner, quantity: str, limit: float) -> Plan | None:
    """The way to a quantity at the rows' `elevation`, if the model gives its ground's height."""
    flat = planner.plans(layered=False)
    if rules.GROUND not in flat:
        return None
    rise = _step(air.rise, Plan(0, "elevation"), flat[rules.GROUND], Plan(0, limit))
    moved = {rules.GROUND: _step(np.add, flat[rules.GROUND], rise)}
    if rules.T in flat:
        moved[rules.T] = _step(air.temperature_above, flat[rules.T], rise)
    if rules.PS in flat:
        warmth = _air_at_ground(planner, flat)
        moved[rules.P] = moved[rules.PS] = _step(air.pressure_above, flat[rules.PS], warmth, rise)
    if rules.R in flat:
        moved[rules.R] = flat[rules.R]
    return closure(moved).get(quantity)


def _air_at_ground(planner: Planner, flat: dict[str, Plan]) -> Plan:
    """Its virtual temperature, or the nearest to that which the model has."""
    if plan := flat.get(rules.TV) or flat.get(rules.T):
        return plan
    if (column := _column(planner)) and rules.P in column.plans:
        profiles = column.warmth, VerticalProfile(column.plans[rules.P].source(), column.on)
        return _step(air.temperature_at_ground, *(Plan(0, p) for p in profiles), flat[rules.PS])
    return _step(standard_atmosphere.temperature, flat[rules.GROUND])


def _step(function: Callable[..., np.ndarray], *inputs: Plan) -> Plan:
    """At no cost, so that no rule goes round it."""
    return Plan(0, rules.Rule("", function, ()), inputs)


class _Column(NamedTuple):
    """The quantities that lie on the levels of the model's temperature."""

    on: str
    plans: dict[str, Plan]
    warmth: VerticalProfile


def _column(planner: Planner) -> _Column | None:
    if not (plan := planner.plans(layered=True).get(rules.T)):
        return None
    on = plan.held[0].fields[0]
    fields = ((q, planner.field_of(q)) for q in planner.held)
    alike = planner.only(q for q, f in fields if _alike(f, planner.layout.fields.get(on)))
    plans = alike.plans(layered=True)
    warmth = plans.get(rules.TV) or plans.get(rules.T)
    return _Column(on, plans, VerticalProfile(warmth.source(), on)) if warmth else None


def _alike(one: Field | None, other: Field | None) -> bool:
    """Whether they share their levels, or may, not being open."""
    return one is None or other is None or one.vertical is other.vertical


class LevelRelation(NamedTuple):
    """Two profiles that convert a height to the model's ln(p), or a pressure to its height."""

    given: Source
    """Heights in m, or ln(p)."""
    z: VerticalProfile

    @property
    def fields(self) -> tuple[str, ...]:
        return (*fields_of(self.z), *fields_of(self.given))


def crossing(planner: Planner, pressures: bool) -> LevelRelation | None:
    """For a model whose levels are pressures, or else heights. None if it says too little."""
    planner = in_medium(planner, rules.T)
    vertical, wanted = planner.vertical, rules.Z if pressures else rules.P
    if (
        vertical is None
        or pressures != bool(vertical.pascals)
        or not (pressures or vertical.metres_up)
    ):
        return None
    given: Source
    if plan := planner.plans(layered=True).get(wanted):
        on = anchor(plan.held[0].fields[0], planner.layout)
        given = VerticalProfile(plan.source(), on)
    else:
        flat, column = planner.plans(layered=False), _column(planner)
        if not (column and rules.PS in flat and rules.GROUND in flat):
            return None
        on, surface = column.on, (flat[rules.PS].source(), flat[rules.GROUND].source())
        if pressures:
            function, levels = air.hydrostatic_heights, Formula(np.exp, ("z",))
        else:
            function = air.hydrostatic_pressures  # type: ignore[assignment]
            levels = Formula(np.multiply, ("z", vertical.metres_up or 1.0))
        given = Formula(function, (column.warmth, VerticalProfile(levels, on), *surface))
    return LevelRelation(
        given if pressures else Formula(np.log, (given,)), VerticalProfile("z", on)
    )


def anchor(name: str, layout: Layout) -> str:
    """The field by whose levels another is placed: itself, unless it lies between some field's.

    The pressures of WRF's geopotential are only interpolated from those of its temperature.
    """
    field = layout.fields.get(name)
    for other in layout.fields.values() if field else ():
        if field and other.grid is field.grid and is_between(field, other):
            return other.name
    return name


def is_between(field: Field, other: Field) -> bool:
    """Whether a field's levels are the interfaces of another's."""
    ours, theirs = field.vertical, other.vertical
    if not (ours and theirs and callable(ours.levels) and ours.name == theirs.name):
        return False
    return field.levels // field.copies == other.levels // other.copies + 1
