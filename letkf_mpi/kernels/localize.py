"""Localization: the observations that reach LANES columns, and their weights at each level."""

from typing import Any, NamedTuple

import numpy as np

from letkf_mpi.kernels.compiler import inner
from letkf_mpi.kernels.pointers import allocate, as_lanes, as_scalars
from letkf_mpi.kernels.simd import LANES, lanes, largest, some, where
from letkf_mpi.kernels.taper import EDGE, distance, taper, vertical_radii
from letkf_mpi.kernels.tree import LEAF, next_leaf

SITE = np.dtype(
    [
        ("position", "f8", (3,)),
        ("radius", "f8"),
        ("z", "f8"),  # NaN: no level, so no vertical localization
        ("half_depth", "f8"),
        ("vertical_radius", "f8"),
        ("precision", "f8"),  # 1 / error ** 2, times the weight in time
        ("row", "i8"),  # in the observation table
        ("variable", "i4"),  # a column of Points.coupling
        ("cap", "i4"),  # an index of LocalObservations.caps
    ]
)


class LocalObservations(NamedTuple):
    """The observations within reach of a rank's columns, in the order in which they are summed."""

    sites: np.ndarray
    """A SITE for each: its position, radii and precision."""
    values: np.ndarray
    """(observation, padded members + 1): rows of [Y d]."""
    tree: np.ndarray
    caps: np.ndarray
    """The most that a point takes of each type; empty for no limit."""
    taper: int
    """An index of `taper.TAPERS`."""
    period: np.ndarray
    """See `Space.wrap`."""
    sphere: float
    """The radius of the earth in km, or 0 on a plane."""


class Points(NamedTuple):
    """Where to solve: each column has one point for each level."""

    position: np.ndarray
    """(column, 3)"""
    tree: np.ndarray
    z: np.ndarray
    """(level, column), or (level, 1); NaN for no vertical localization."""
    coupling: np.ndarray
    """(level, variable): a factor on the weight of each observed variable."""


class SearchScratch(NamedTuple):
    """Scratch memory. `near` observations reach the columns, and `chosen` ones a level."""

    near: np.ndarray
    near_radii: np.ndarray
    near_weights: np.ndarray
    near_spans: np.ndarray
    """(observation, 2): the least and greatest z that it may reach."""
    chosen: np.ndarray
    radii: np.ndarray
    weights: np.ndarray
    gathered: np.ndarray


def scratch(obs: LocalObservations) -> SearchScratch:
    return scratch_for(len(obs.sites))


def scratch_for(n: int) -> SearchScratch:
    """For so many observations. Untouched pages cost nothing."""
    (near, chosen), spans = np.empty((2, n), np.int64), np.empty((n, 2))
    radii = allocate(2 * n)  # and, after them, those of one type
    return SearchScratch(
        near, allocate(n), allocate(n), spans, chosen, radii, allocate(n), allocate(4)
    )


@inner
def gather(values: np.ndarray, first: int, nearby: SearchScratch) -> Any:
    """values[first : first + LANES] as a vector, the last one repeated past the end."""
    for lane in range(LANES):
        as_scalars(nearby.gathered, 3 * LANES)[lane] = values[min(first + lane, len(values) - 1)]
    return as_lanes(nearby.gathered, 0)[3]


@inner
def candidates(points: Points, first: int, obs: LocalObservations, nearby: SearchScratch) -> int:
    """List the observations that may reach columns first, first + 1, ...; returns how many."""
    box, count = points.tree[len(points.tree) // 2 + first // LEAF], 0
    leaf = next_leaf(obs.tree, box, obs.period, np.int64(-1))
    while leaf >= 0:
        for o in range(leaf * LEAF, min((leaf + 1) * LEAF, len(obs.sites))):
            nearby.near[count] = o
            count += 1
        leaf = next_leaf(obs.tree, box, obs.period, leaf)
    return count


@inner
def positions(position: np.ndarray, first: int, nearby: SearchScratch) -> Any:
    """`gather`, for each of the three coordinates."""
    for lane in range(LANES):
        for axis in range(3):
            nearby.gathered[axis, lane] = position[min(first + lane, len(position) - 1), axis]
    return as_lanes(nearby.gathered, 0)


@inner
def measure(
    points: Points, first: int, obs: LocalObservations, nearby: SearchScratch, count: int
) -> int:
    """Keep the candidates that do reach, with their horizontal weights; returns how many."""
    here, radii = positions(points.position, first, nearby), as_lanes(nearby.near_radii, 0)
    for i in range(count):
        site = obs.sites[nearby.near[i]]
        radii[i] = distance(here, site, obs.period, obs.sphere) * (1 / site.radius)
    near = 0
    for i in range(count):
        across = radii[i]
        radii[near], nearby.near[near] = across, nearby.near[i]
        near += some(across <= EDGE)
    for i in range(near):
        enlist(nearby, i, nearby.near[i], obs.sites[nearby.near[i]], taper(obs.taper, radii[i]))
    return near


@inner
def enlist(nearby: SearchScratch, i: int, number: int, site: Any, weight: Any) -> None:
    """Make the site of this number near observation i, with this horizontal weight."""
    reach = site.half_depth + 1.000001 * site.vertical_radius
    as_scalars(nearby.near, 0)[i], as_lanes(nearby.near_weights, 0)[i] = number, weight
    spans = as_scalars(nearby.near_spans, 0)
    spans[2 * i], spans[2 * i + 1] = site.z - reach, site.z + reach


@inner
def weigh(
    points: Points,
    first: int,
    level: int,
    obs: LocalObservations,
    nearby: SearchScratch,
    near: int,
    scale: Any,
) -> int:
    """Choose, of the near observations, those that reach this level; returns how many.

    A weight is scale * precision * the horizontal, vertical and variable tapers.
    """
    z = gather(points.z[level], first, nearby)
    everywhere = largest(where(z <= np.inf, 0.0, np.inf))  # some lane has no level
    low, high = -largest(-z) - everywhere, largest(z) + everywhere
    chosen, spans, within = as_scalars(nearby.chosen, 0), as_scalars(nearby.near_spans, 0), 0
    for i in range(near):  # with no branch to mispredict
        chosen[within] = i
        within += not (spans[2 * i + 1] < low) | (spans[2 * i] > high)
    weights, radii = as_lanes(nearby.weights, 0), as_lanes(nearby.radii, 0)
    count: Any = np.int64(0)  # not a literal 0, for which Numba would compile `cap` again
    for c in range(within):
        i = chosen[c]
        number = as_scalars(nearby.near, 0)[i]
        site = obs.sites[np.uint64(number)]
        coupling = points.coupling[level, np.uint32(site.variable)]
        if coupling == 0:
            continue
        across, up = as_lanes(nearby.near_radii, 0)[i], vertical_radii(z, site.z, site)
        factor = scale * (site.precision * coupling)
        weights[count] = factor * as_lanes(nearby.near_weights, 0)[i] * taper(obs.taper, up)
        chosen[count], radii[count] = number, across * across + up * up
        count += 1
    return cap(obs, nearby, count) if len(obs.caps) else count


@inner
def tally(nearby: SearchScratch, count: int) -> tuple[Any, Any]:
    """For each lane, how many of the chosen observations reach it, and their total weight."""
    number = total = lanes(0.0)
    for c in range(count):
        weight = as_lanes(nearby.weights, 0)[c]
        number += where(weight > 0.0, 1.0, 0.0)
        total += weight
    return number, total


@inner
def cap(obs: LocalObservations, nearby: SearchScratch, count: int) -> int:
    """Keep in each lane the nearest of each type; ties go to the earlier."""
    chosen, weights, radii = nearby.chosen, as_lanes(nearby.weights, 0), as_lanes(nearby.radii, 0)
    keys = as_lanes(nearby.radii, count * LANES)
    for group in range(len(obs.caps)):
        most, size = obs.caps[group], 0
        for c in range(count):
            if obs.sites[chosen[c]].cap == group:
                keys[size] = where(weights[c] > 0.0, radii[c], np.inf)
                size += 1
        if size <= most:
            continue
        low, high, below = lanes(-1e-9), lanes(2.001), lanes(0.0)
        for _ in range(32):  # bisect: `below` <= most lie within `low`, and more within `high`
            middle, within = 0.5 * (low + high), lanes(0.0)
            for i in range(size):
                within += where(keys[i] <= middle, 1.0, 0.0)
            fits = within <= most
            low, high = where(fits, middle, low), where(fits, high, middle)
            below = where(fits, within, below)
        for c in range(count):
            if obs.sites[chosen[c]].cap == group:
                key = where(weights[c] > 0.0, radii[c], np.inf)
                tied = where(key > low, where(key <= high, 1.0, 0.0), 0.0)
                below += tied
                weights[c] *= where(key <= low, 1.0, where(below <= most, tied, 0.0))
    kept = 0
    for c in range(count):
        chosen[kept], weights[kept] = chosen[c], weights[c]
        kept += some(weights[c] > 0.0)
    return kept
