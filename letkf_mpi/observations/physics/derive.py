"""Plans that need more than a point: a station's height, and heights against pressures."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from letkf_mpi.cf import standard_names as cf
from letkf_mpi.ensemble.layout import Field, Layout, ModelQuantity
from letkf_mpi.grid.base import Grid
from letkf_mpi.observations.operator_spec import Formula, Source, VerticalProfile, fields_of
from letkf_mpi.observations.physics import air, rules, standard_atmosphere
from letkf_mpi.observations.physics.model_quantities import described_levels, model_quantities
from letkf_mpi.observations.physics.planner import Plan, Planner, closure


def planner_of(layout: Layout, unopened: bool = False) -> Planner:
    """With `unopened`, it may also use variables that the files hold and the layout lacks."""
    fields = layout.fields.keys()
    held = [q for q in model_quantities(layout) if unopened or set(q.fields) <= fields]
    return Planner(layout, held, unopened=unopened)


def in_medium(planner: Planner, quantity: str) -> Planner:
    """For just the air or just the sea: a coupled model has levels of both."""
    if quantity not in cf.UNITS:
        return planner.only(q for q in planner.held if q.standard_name == quantity)
    at_sea = quantity in cf.OF_THE_SEA
    known = (q for q in planner.held if q.standard_name in cf.UNITS)
    planner = planner.only(q for q in known if (q.standard_name in cf.OF_THE_SEA) == at_sea)
    turnable = (cf.CURRENT, cf.SURFACE_CURRENT) if at_sea else (cf.WIND,)
    if not any(quantity in vector for vector in turnable):
        return planner
    return planner.only([*planner.held, *(q for one in turnable for q in _unturned(planner, one))])


def _unturned(planner: Planner, vector: cf.VectorNames) -> list[ModelQuantity]:
    """Components under their other names, where the grid's axes point east and north."""
    other = dict(zip(vector[:4], (*vector[2:4], *vector[:2])))
    fields = planner.layout.fields
    return [
        held._replace(standard_name=other[held.standard_name])
        for held in planner.held
        if held.standard_name in other
        and planner.field_of(held)
        and not any(turn_of(fields[n].grid) for n in planner.layout.with_nests({held.fields[0]: 0}))
    ]


@lru_cache(maxsize=8)
def turn_of(grid: Grid) -> float:
    """The greatest angle between east and the grid's x axis, in degrees."""
    parts = np.linspace(0, grid.x.size, 2 + grid.x.size // 2**16).astype(int)
    turns = [np.abs(grid.angle(np.arange(*ends))).max() for ends in pairwise(parts)]
    return float(np.degrees(np.max(turns)))


def at_station(planner: Planner, quantity: str, limit: float) -> Plan | None:
    """The way to a quantity at the rows' `elevation`, if the model gives its ground's height."""
    flat = planner.plans(layered=False)
    if cf.GROUND not in flat:
        return None
    rise = _step(air.rise, Plan(0, "elevation"), flat[cf.GROUND], Plan(0, limit))
    moved = {cf.GROUND: _step(np.add, flat[cf.GROUND], rise)}
    if cf.T in flat:
        moved[cf.T] = _step(air.temperature_above, flat[cf.T], rise)
    if cf.PS in flat:
        warmth = air_at_ground(planner, flat)
        moved[cf.P] = moved[cf.PS] = _step(air.pressure_above, flat[cf.PS], warmth, rise)
    if cf.R in flat:
        moved[cf.R] = flat[cf.R]
    return closure(moved).get(quantity)


def air_at_ground(planner: Planner, flat: dict[str, Plan]) -> Plan:
    """Its virtual temperature, or the nearest to that which the model has."""
    if plan := flat.get(cf.TV) or flat.get(cf.T):
        return plan
    if (column := column_of(planner)) and cf.P in column.plans:
        profiles = column.warmth, VerticalProfile(column.plans[cf.P].source(), column.on)
        return _step(air.temperature_at_ground, *(Plan(0, p) for p in profiles), flat[cf.PS])
    return _step(standard_atmosphere.temperature, flat[cf.GROUND])


def _step(function: Callable[..., np.ndarray], *inputs: Plan) -> Plan:
    """At no cost, so that no rule goes round it."""
    return Plan(0, rules.Rule("", function, ()), inputs)


class AirColumn(NamedTuple):
    """The quantities that lie on the levels of the model's temperature."""

    on: str
    plans: dict[str, Plan]
    warmth: VerticalProfile


def column_of(planner: Planner) -> AirColumn | None:
    if not (plan := planner.plans(layered=True).get(cf.T)):
        return None
    on = plan.held[0].fields[0]
    fields = ((q, planner.field_of(q)) for q in planner.held)
    alike = planner.only(q for q, f in fields if _alike(f, planner.layout.fields.get(on)))
    plans = alike.plans(layered=True)
    warmth = plans.get(cf.TV) or plans.get(cf.T)
    return AirColumn(on, plans, VerticalProfile(warmth.source(), on)) if warmth else None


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
    planner, fields = in_medium(planner, cf.T), planner.layout.fields
    if found := _crossing(planner, pressures):
        return found
    described = described_levels(planner.layout, not pressures)
    usable = [held for held in described if planner.unopened or held.fields[0] in fields]
    return _crossing(planner.only(usable), pressures) if len(described) == 1 else None


def _crossing(planner: Planner, pressures: bool) -> LevelRelation | None:
    # A tracer may be all that is open so far.
    in_air = (f.vertical for f in planner.layout.fields.values() if f.vertical)
    first = next((v for v in in_air if v.pascals or not v.down), None)
    planner = replace(planner, levels_until_open=first)
    vertical, wanted = planner.vertical, cf.Z if pressures else cf.P
    if (
        vertical is None
        or pressures != bool(vertical.pascals)
        or not (pressures or vertical.metres_up)
    ):
        return None
    given: Source
    if (plan := planner.plans(layered=True).get(wanted)) and plan.held:
        on = anchor(plan.held[0].fields[0], planner.layout)
        given = VerticalProfile(plan.source(), on)
    else:
        flat, column = planner.plans(layered=False), column_of(planner)
        if not (column and cf.PS in flat and cf.GROUND in flat):
            return None
        on, surface = column.on, (flat[cf.PS].source(), flat[cf.GROUND].source())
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
