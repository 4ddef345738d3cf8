"""Choosing H for one kind of observation: a field as it stands, or a derivation."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf import standard_names as cf
from letkf_mpi.cf.quantities import Quantity
from letkf_mpi.cf.units import conversion
from letkf_mpi.ensemble.layout import Field, ModelQuantity
from letkf_mpi.errors import InputError
from letkf_mpi.grid.curvilinear import Curvilinear
from letkf_mpi.notices import Notice
from letkf_mpi.observations.operator_spec import (
    AnySpec,
    Derivation,
    Formula,
    Place,
    Read,
    Source,
    fields_of,
)
from letkf_mpi.observations.physics import rules
from letkf_mpi.observations.physics.column import over_column
from letkf_mpi.observations.physics.derive import anchor, at_station, in_medium, turn_of
from letkf_mpi.observations.physics.model_quantities import TO_COMPASS, is_plain
from letkf_mpi.observations.physics.planner import Plan, Planner
from letkf_mpi.observations.physics.radar import seen_by_radar

_SLIGHT_TURN = 1.0  # degree


class ObservedKind(NamedTuple):
    """All that decides how some rows are compared with the model."""

    name: str
    """As the settings rename it."""
    quantity: str = ""
    """Its standard name, if anything gives one."""
    aloft: bool = False
    """Whether it has levels. A sonde's temperature is never taken for the model's at 2 m."""
    renamed: bool = False
    elevation_limit: float | None = None
    """None if the rows give no elevation."""
    mean_topography: str | None = None
    """The model's variable for it; "" if the rows give it; None if neither is said."""
    supplied: Literal["none", "some", "all"] = "none"
    """How many of the rows come with H of the members."""
    topography_column: str = ""


class OperatorMatch(NamedTuple):
    name: str
    """For the table's `variable`."""
    spec: AnySpec | None = None
    units: str = ""
    """Those of H, to which the values are brought; blank to leave them."""
    quantity: str = ""
    notices: tuple[Notice, ...] = ()
    """What was assumed in matching them. Their values still lack `source` and `observed`."""
    offset: float = 0.0
    """If H is a field that holds a quantity less this much."""
    model: Quantity = Quantity()
    """What H gives."""
    declared: str = ""
    """The standard name that the file or the settings give the observations."""


def match(kind: ObservedKind, planner: Planner) -> OperatorMatch:
    if kind.supplied == "none":
        return _described(_match(kind, planner), kind, planner)
    if kind.supplied == "all":  # so no field need be opened, and no station moved
        used = {*planner.layout.analysed, kind.name}
        planner = planner.only(q for q in planner.held if used.intersection(q.fields))
        kind = kind._replace(elevation_limit=None)
    found = _described(_match(kind, planner), kind, planner)
    # Settings know such rows by the file's name for them, whether or not we could derive them.
    derived = found.spec and found.quantity not in cf.WIND
    return found._replace(name=kind.name) if derived and found.name == found.quantity else found


def _described(found: OperatorMatch, kind: ObservedKind, planner: Planner) -> OperatorMatch:
    """With what H gives as a `Quantity`, and with a notice for each facet that was assumed."""
    fields = found.spec.of if found.spec else (found.name,)
    read = [held for held in planner.held if held.fields[0] in fields]
    own = (q for q in (*read, *planner.layout.quantities) if q.fields == (found.name,))
    model = Quantity.described(found.quantity, found.units, found.name)
    if not found.spec and (held := next(own, None)):
        model = held.quantity
    with notices.collect() as raised:
        for held in read if kind.supplied != "all" else ():
            _check_assumed(held, found, kind, planner)
        if not found.spec and kind.supplied != "all":
            _check_unturned(found, model, planner)
    declared = kind.quantity or cf.named(kind.name)
    return found._replace(notices=(*found.notices, *raised), model=model, declared=declared)


def _check_assumed(
    held: ModelQuantity, found: OperatorMatch, kind: ObservedKind, planner: Planner
) -> None:
    name, field = held.fields[0], planner.field_of(held)
    along_grid = bool(field) and held.quantity.frame == "grid"
    to_compass = bool(found.spec) and Quantity.described(found.quantity, "").frame == "compass"
    as_it_is = along_grid and not kind.quantity and kind.name.lower() == name.lower()
    matters = (along_grid and held.guessed and to_compass) or (as_it_is and kind.renamed)
    turn = turn_of(field.grid) if field and matters else 0.0
    if turn > _SLIGHT_TURN and held.guessed and to_compass:
        notices.warn(
            "assumed_frame",
            "the model's {field} has no standard name, so it is taken to follow the grid's axes, "
            "and is turned by up to {turn:.0f} degrees to the compass; say with "
            '`ensemble.standard_names` that it is "{along}", or that it is "{compass}" already',
            field=name,
            turn=turn,
            along=held.standard_name,
            compass=cf.WIND[2 + cf.WIND.index(held.standard_name)],
            settings={"ensemble.standard_names": {name: held.standard_name}},
        )
    elif turn > _SLIGHT_TURN:
        notices.warn(
            "assumed_frame",
            "{source}: of the observations of {observed}: nothing says what they lie along, so "
            "they are taken to follow the grid's axes, as the model's {field} does, which are up "
            "to {turn:.0f} degrees from the compass; say with `standard_names` that they are "
            '"{along}", or eastward or northward',
            field=name,
            turn=turn,
            along=held.standard_name,
            settings={"observations.standard_names": {name: held.standard_name}},
        )
    elif as_it_is and field and isinstance(field.grid, Curvilinear):
        notices.note(
            "assumed_frame",
            "{source}: observations of {observed} are taken to follow the grid's axes, as the "
            "model's {field} does",
            field=name,
        )
    elif held.guessed and kind.name != name:
        notices.note(
            "assumed_standard_name",
            "the model's {field} ({words}) is taken for {standard_name}; "
            "`ensemble.standard_names` says otherwise",
            field=name,
            words=", ".join(filter(None, (held.long_name, held.units))) or "undescribed",
            standard_name=held.standard_name,
        )


def _check_unturned(found: OperatorMatch, model: Quantity, planner: Planner) -> None:
    """For an eastward or northward component that is compared with a field as it stands."""
    field = planner.layout.fields.get(found.name)
    component = any(found.quantity in (vector.east, vector.north) for vector in cf.VECTORS)
    if not (field and component) or field.standard_name or model.frame == "compass":
        return
    own = [held for held in planner.layout.quantities if held.fields == (field.name,)]
    if any(TO_COMPASS.search(held.long_name) for held in own):
        return
    if any(held.on_edges for held in own) or turn_of(field.grid) > _SLIGHT_TURN:
        notices.warn(
            "assumed_frame",
            "the model's {field} has no standard name, and is taken for {quantity}, though its "
            "grid's axes do not follow the compass; say what it is in `ensemble.standard_names`",
            field=field.name,
            quantity=found.quantity,
            settings={"ensemble.standard_names": {field.name: found.quantity}},
        )


def _unmatched(kind: ObservedKind, quantity: str, planner: Planner) -> OperatorMatch:
    """For rows that H cannot compute, with the cause if it is the frame of a vector."""
    edges = [q.fields[0] for q in planner.held if q.standard_name == cf.EDGE_VELOCITY]
    if not (edges and any(quantity in vector for vector in cf.VECTORS)):
        return OperatorMatch(kind.name)
    with notices.collect() as raised:
        notices.warn(
            "vector_cannot_be_turned",
            "{source}: the observations of {observed} are not used: the model gives its wind or "
            "current along tiles or edges ({fields}), which cannot be turned to the compass; add "
            "its eastward and northward components to the members",
            fields=", ".join(edges),
        )
    return OperatorMatch(quantity, notices=tuple(raised))


def _match(kind: ObservedKind, planner: Planner) -> OperatorMatch:
    layout = planner.layout
    alike = [f for name, f in layout.fields.items() if name.lower() == kind.name.lower()]
    field = layout.fields.get(kind.name) or (alike[0] if len(alike) == 1 else None)
    if field:
        return _of_field(kind, field, planner)
    quantity = cf.canonical(kind.name)
    if quantity not in cf.UNITS and not any(q.standard_name == quantity for q in planner.held):
        # A name that the settings give, and the model lacks, is a slip; but winds need none.
        slip = kind.renamed and kind.quantity not in cf.WIND
        quantity = cf.named(kind.name) if slip else kind.quantity or cf.named(kind.name)
    found = _derived(kind._replace(quantity=quantity), planner) if quantity else None
    return found or _unmatched(kind, quantity, planner)


def _of_field(kind: ObservedKind, field: Field, planner: Planner) -> OperatorMatch:
    """For rows that name a field: its value, unless they measure something that follows from it."""
    own = [q for q in planner.held if field.name in q.fields]
    held = min(own, key=lambda q: len(q.fields), default=None)
    quantity = kind.quantity
    direct = OperatorMatch(field.name, None, field.units, quantity)
    if held is None:
        if (
            field.vertical
            and quantity in rules.AT_SEA_SURFACE
            and _has_top(field)
            and not kind.aloft
        ):
            spec = Derivation(quantity, Read((field.name,)), (field.name,), "sea surface")
            return direct._replace(spec=spec)
        return direct
    if not quantity:
        _refuse_a_thermometer(kind, field, held)
        if not is_plain(held):
            return direct._replace(offset=held.offset)
        quantity = held.standard_name
        direct = direct._replace(quantity=quantity)
    same = quantity == held.standard_name and is_plain(held)
    if same and (kind.elevation_limit is None or quantity not in rules.AT_STATIONS):
        return direct
    kind = kind._replace(quantity=quantity, aloft=held.layered)
    found = _derived(kind, replace(planner, named=field.name))
    if found and (field.name in found.spec.of if found.spec else found.name == field.name):
        return found
    if (
        held.standard_name == cf.EDGE_VELOCITY
        and Quantity.described(quantity, "").frame == "compass"
    ):
        return found or _unmatched(kind, quantity, planner)
    guessed = held.standard_name in cf.WIND and not field.standard_name  # u may be a current
    same |= (
        held.standard_name == cf.EDGE_VELOCITY and Quantity.described(quantity, "").frame == "grid"
    )
    same |= quantity == field.name and quantity not in cf.UNITS  # a name, and no quantity
    return direct if same or guessed else _mismatched(direct, field, held)


def _refuse_a_thermometer(kind: ObservedKind, field: Field, held: ModelQuantity) -> None:
    theta = held.standard_name in (cf.THETA, cf.MOIST_THETA)
    if kind.name != field.name and (not is_plain(held) or (theta and kind.name.lower() == "t")):
        meant = cf.T if theta else held.standard_name
        raise InputError(
            f"the model has no {kind.name}, and its {field.name} is {_in_words(held)}. If these "
            f'observations are of {meant}, set `variables = {{ {kind.name} = "{meant}" }}`, with '
            f"their `units`, and the operator for it is chosen; if they are of {field.name} "
            f'itself, set `variables = {{ {kind.name} = "{field.name}" }}`'
        )


def _in_words(held: ModelQuantity) -> str:
    if len(held.fields) > 1:
        return f"only a part of {held.standard_name}"
    return held.standard_name + f" less {held.offset:g}" * bool(held.offset)


def _mismatched(direct: OperatorMatch, field: Field, held: ModelQuantity) -> OperatorMatch:
    advice = "check `variable`, `variables` and `standard_names`, or give them an operator"
    if (direct.quantity, held.standard_name) == (cf.SLA, cf.SSH):
        advice = "give the mean sea level, as `columns.mean_topography` or `mean_topography`"
    with notices.collect() as raised:
        notices.warn(
            "assumed_same_quantity",
            "{source}: of the observations of {observed}: they are {quantity}, but the model's "
            "{field} is {held}, and nothing converts one to the other, so they are compared as "
            "they stand; {advice}",
            quantity=direct.quantity,
            field=field.name,
            held=_in_words(held),
            advice=advice,
            settings={"observations.standard_names": {field.name: held.standard_name}},
        )
    return direct._replace(notices=tuple(raised))


def _derived(kind: ObservedKind, planner: Planner) -> OperatorMatch | None:
    quantity, planner = kind.quantity, in_medium(planner, kind.quantity)
    if quantity in (cf.REFLECTIVITY, cf.RADIAL_WIND, cf.RADIAL_CURRENT):
        seen = seen_by_radar(quantity, planner, kind.aloft)
        return OperatorMatch(quantity, seen, cf.UNITS[quantity], quantity) if seen else None
    if quantity in rules.AT_SEA_SURFACE:
        plan, top = _at_sea_surface(quantity, planner)
        return plan and _meaning(quantity, plan, planner, "sea surface" if top else "level")
    given: dict[str, Source] = {}
    if (topography := kind.mean_topography) is not None:
        given[cf.MDT] = _topography(topography, planner) if topography else "mean_topography"
    plan = planner.plans(layered=False, given=given).get(quantity)
    if kind.aloft and "surface" not in quantity and quantity != cf.ALTIMETER:
        # A field with just one height is as good as one with levels.
        single = plan and plan.held and (f := planner.field_of(plan.held[0])) and f.vertical
        plan = planner.plans(layered=True).get(quantity) or (plan if single else None)
    elif not (plan and plan.held):
        plan = planner.plans(layered=True).get(quantity)
    elif kind.elevation_limit is not None and quantity in rules.AT_STATIONS:
        return _at_station(kind, plan, planner)
    if plan and plan.held:
        return _meaning(quantity, plan, planner)
    integral = over_column(quantity, planner, kind.elevation_limit)
    return OperatorMatch(quantity, integral, cf.UNITS[quantity], quantity) if integral else None


def _topography(name: str, planner: Planner) -> Read:
    field = planner.layout.fields.get(name)
    return Read((name,), (conversion(field.units if field else "", "m") or (1.0,))[0])


def _at_sea_surface(quantity: str, planner: Planner) -> tuple[Plan | None, bool]:
    """The best way, and whether it is by the top level."""
    flat, deep = planner.plans(layered=False), planner.plans(layered=True)
    beneath = rules.AT_SEA_SURFACE[quantity]
    plans = [(flat[quantity], False)] if quantity in flat else []
    plans += [(deep[name], True) for name in beneath if name in deep]
    # With no levels such a field may be of the sea floor, unless the user says that it is meant.
    plans += [(flat[n], False) for n in beneath if n in flat and flat[n].field == planner.named]

    def usable(plan: Plan, top: bool) -> bool:
        field = planner.field_of(plan.held[0]) if plan.held else None
        return bool(plan.held) and not (top and field and not _has_top(field))

    return min((w for w in plans if usable(*w)), key=lambda w: w[0].cost, default=(None, False))


def _has_top(field: Field) -> bool:
    """Whether its levels tell which is the highest: numbers alone do not."""
    return bool(field.vertical and (field.vertical.down or field.vertical.metres_up))


def _at_station(kind: ObservedKind, at_ground: Plan, planner: Planner) -> OperatorMatch:
    plain = _meaning(kind.quantity, at_ground, planner)
    assert kind.elevation_limit is not None
    if plan := at_station(planner, kind.quantity, kind.elevation_limit):
        moved = _meaning(kind.quantity, plan, planner, "station")
        return moved._replace(name=plain.name) if moved.units == plain.units else moved
    with notices.collect() as raised:
        notices.warn(
            "elevation_unused",
            "{source}: of the observations of {observed}: they give an elevation, but the model "
            "gives no surface_altitude, so they are compared at the model's own ground; add its "
            'terrain to the members or to `ensemble.grid`, or set `columns.elevation = ""`',
        )
    return plain._replace(notices=tuple(raised))


def _meaning(quantity: str, plan: Plan, planner: Planner, place: Place = "level") -> OperatorMatch:
    """In the units of the field most like it, and under that field's name if the user gave it."""
    if plan.field and place == "level":
        return OperatorMatch(plan.field, None, plan.held[0].units, quantity)
    wanted, source = cf.UNITS.get(quantity), plan.source()
    held = sorted(plan.held, key=lambda q: planner.named not in q.fields)
    like = next((q for q in held if cf.UNITS.get(q.standard_name) == wanted), None)
    units = like.units if like and like.units else wanted or ""
    if (factors := conversion(wanted or "", units)) and factors != (1, 0):
        source = Formula(rescaled, (source, *factors))
    first = anchor(held[0].fields[0], planner.layout)
    spec = Derivation(quantity, source, tuple(dict.fromkeys([first, *fields_of(source)])), place)
    named = (
        like
        and planner.named in like.fields
        and quantity not in (*cf.WIND, *cf.CURRENT, *cf.SURFACE_CURRENT)
    )
    return OperatorMatch(planner.named if named else quantity, spec, units, quantity)


def rescaled(values: np.ndarray, scale: float, offset: float) -> np.ndarray:
    return scale * values + offset
