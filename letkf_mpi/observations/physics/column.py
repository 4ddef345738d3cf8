"""Operators that integrate over a column of air: height, sea-level pressure, water, bending.

Profiles are (level, observation), in either order, in K, Pa, m and kg/kg.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from letkf_mpi.cf import standard_names as cf
from letkf_mpi.observations.operator_spec import (
    Derivation,
    Formula,
    Source,
    VerticalProfile,
    fields_of,
)
from letkf_mpi.observations.physics import air
from letkf_mpi.observations.physics.derive import (
    air_at_ground,
    anchor,
    at_station,
    column_of,
    crossing,
)
from letkf_mpi.observations.physics.planner import Plan, Planner

OCCULTATION = ("impact_parameter", "radius_of_curvature", "geoid_undulation")
"""The columns that a row of bending angle needs, in m."""


def height_at(pressure: Array, Tv: Array, p: Array, ps: Array, ground: Array) -> Array:
    """Geopotential height by the hypsometric equation, with Tv linear in ln(p) between levels.

    NaN under the ground and above the top level.
    """
    if pressure.ndim > 1:  # for the mean over a layer
        return np.array([height_at(one, Tv, p, ps[0], ground[0]) for one in pressure])
    p, Tv = _from_ground(p, Tv, ps, air.temperature_at_ground(Tv, p, ps))
    log_p = np.log(p)
    cut = np.maximum(log_p, np.log(pressure))  # each layer's part below the observation
    thickness, whole = -np.diff(cut, axis=0), -np.diff(log_p, axis=0)
    midway = Tv[:-1] + np.diff(Tv, axis=0) * thickness / whole / 2
    height = ground + air.R_DRY / air.GRAVITY * sum(np.nan_to_num(thickness * midway))
    inside = (pressure <= ps * (1 + 1e-9)) & (pressure >= np.fmin.reduce(p) * (1 - 1e-9))
    return np.where(inside & ~np.isnan(Tv[0]), height, np.nan)


def sea_level_pressure(ps: Array, Tv: Array, ground: Array) -> Array:
    """Under a column of air that continues downward from the ground at the standard lapse rate."""
    return air.pressure_above(ps, Tv, -ground)


def precipitable_water(ps: Array, q: Array, p: Array) -> Array:
    """The integral of q dp / g from the top level to `ps`, in kg/m2. Below the lowest level that
    is above the ground, q is that level's."""
    p, q = _from_ground(p, q, ps, np.full_like(ps, np.nan))
    q[0] = q[1]
    layers = np.nan_to_num((q[1:] + q[:-1]) / 2 * -np.diff(p, axis=0))
    return np.where(np.isnan(q[0]), np.nan, sum(layers) / air.GRAVITY)


def bending_angle(
    T: Array,
    r: Array,
    p: Array,
    height: Array,
    latitude: Array,
    impact: Array,
    radius: Array,
    undulation: Array,
) -> Array:
    """The Abel integral in one dimension (Healy and Thepaut 2006), in radians.

    With x = n r and the refractivity N exponential in x between levels, at the rate k, a ray of
    impact parameter a is bent in each layer by 1e-6 sqrt(2 pi a k) N(a) [erf sqrt(k (x - a))].
    The top layer goes on to infinity. NaN outside the levels, and under a layer that traps rays.
    """
    from scipy.special import erfcx

    N = air.refractivity(p, T, air.vapour_pressure(np.maximum(r, 0), p))
    x = (1 + 1e-6 * N) * (radius + undulation + air.geometric_height(height, latitude))
    order = np.argsort(np.where(np.isnan(x), -np.inf, height), axis=0)
    N, x = np.take_along_axis(N, order, 0), np.take_along_axis(x, order, 0)
    k = np.maximum(np.log(N[:-1] / N[1:]) / np.diff(x, axis=0), 1e-6)

    def beyond(edge: Array) -> Array:
        """N(a) erfc sqrt(k (x - a)) at x = edge, in a form that does not overflow."""
        edge = np.maximum(edge, impact)
        return N[:-1] * np.exp(k * (x[:-1] - edge)) * erfcx(np.sqrt(k * (edge - impact)))

    upper = beyond(x[1:])
    upper[-1] = 0
    layers = np.where(x[1:] > impact, np.sqrt(2 * np.pi * impact * k) * (beyond(x[:-1]) - upper), 0)
    trapped = ((np.diff(x, axis=0) <= 0) & (x[:-1] >= impact)).any(axis=0)
    inside = (impact >= np.fmin.reduce(x)) & (impact < x[-1]) & ~trapped
    return np.where(inside, 1e-6 * sum(layers), np.nan)


def _from_ground(p: Array, values: Array, ps: Array, at_ground: Array) -> tuple[Array, Array]:
    """Profiles upward from the ground. Buried and missing levels become NaN, at the end."""
    kept = (p <= ps * (1 + 1e-9)) & ~np.isnan(values)
    order = np.argsort(np.where(kept, -p, np.inf), axis=0)
    p, values = (np.take_along_axis(np.where(kept, one, np.nan), order, 0) for one in (p, values))
    return np.vstack([ps, p]), np.vstack([at_ground, values])


def over_column(
    quantity: str, planner: Planner, elevation_limit: float | None
) -> Derivation | None:
    """How H makes one of these quantities; None if it is another, or the model holds too little."""
    if quantity not in (cf.Z, cf.MSLP, cf.WATER, cf.WATER_DEPTH, cf.BENDING):
        return None
    flat, column = planner.plans(layered=False), _profiles(planner)
    ps, ground = flat.get(cf.PS), flat.get(cf.GROUND)
    if quantity == cf.MSLP:
        if not (ps and ground and (column or cf.T in flat)):
            return None
        inputs = ps.source(), air_at_ground(planner, flat).source(), ground.source()
        return _derivation(quantity, Formula(sea_level_pressure, inputs), ps.held[0].fields[0])
    if column is None:
        return None
    if quantity == cf.Z:
        if (vertical := planner.vertical) and vertical.metres_up and not vertical.down:
            return _derivation(quantity, Formula(np.multiply, ("z", vertical.metres_up)), column.on)
        if not (ps and ground and column.p):
            return None
        given = Formula(np.exp, ("z",)), column.warmth, column.p, ps.source(), ground.source()
        return _derivation(quantity, Formula(height_at, given), column.on)
    if quantity == cf.BENDING:
        if not (column.p and column.height and (moisture := column.of(cf.R))):
            return None
        profiles = column.of(cf.T) or column.warmth, moisture, column.p, column.height
        source = Formula(bending_angle, (*profiles, "y", *OCCULTATION))
        return _derivation(quantity, source, column.on)
    if not (ps and column.p and (moisture := column.of(cf.Q))):
        return None
    # A receiver sees the water above its own elevation.
    moved = at_station(planner, cf.PS, elevation_limit) if elevation_limit else None
    source = Formula(precipitable_water, ((moved or ps).source(), moisture, column.p))
    if quantity == cf.WATER_DEPTH:
        source = Formula(air.depth_of_water, (source,))
    of = tuple(dict.fromkeys([ps.held[0].fields[0], *fields_of(source)]))
    return Derivation(quantity, source, of, "station" if moved else "level")


def _derivation(quantity: str, source: Source, first: str) -> Derivation:
    """`first` is the field whose levels, if it has any, place the rows."""
    return Derivation(quantity, source, tuple(dict.fromkeys([first, *fields_of(source)])))


class _Profiles(NamedTuple):
    """The model's air on the levels of its temperature, the field `on`."""

    on: str
    plans: dict[str, Plan]
    warmth: Source
    """Virtual temperature; or temperature, in a dry model."""
    p: Source | None
    height: Source | None

    def of(self, quantity: str) -> Source | None:
        plan = self.plans.get(quantity)
        return plan and VerticalProfile(plan.source(), self.on)


def _profiles(planner: Planner) -> _Profiles | None:
    if not (column := column_of(planner)):
        return None
    found = _Profiles(anchor(column.on, planner.layout), column.plans, column.warmth, None, None)
    found, vertical = found._replace(p=found.of(cf.P)), planner.vertical
    if not (vertical and (relation := crossing(planner, bool(vertical.pascals)))):
        return found
    if vertical.pascals:
        return found._replace(height=relation.given)
    height = Formula(np.multiply, (relation.z, vertical.metres_up or 1.0))
    return found._replace(p=Formula(np.exp, (relation.given,)), height=height)
