"""Gram sums that are shared by the levels of a column.

Observations of one kind (a vertical radius and a coupling) at one height z_l have the same vertical
taper. So their Gram sums can be taken once, and shared by all the column's points:

    G_l = sum of (horizontal weight * share at l) y y'       Y' W Y at z = sum of taper(z - z_l) G_l

With `vertical_weights = "interpolated"`, the z_l are the column's levels. An observation is split
between the two about it, as H is, and has their tapers in those shares. With exact weights, they
are the heights that many observations have in common, such as the sea's surface.

Any other observation is unshared: it has its exact taper, and is summed at each point.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from letkf_mpi.kernels import localize
from letkf_mpi.kernels.compiler import inner
from letkf_mpi.kernels.gram import blocks, clear, gram, padded, room
from letkf_mpi.kernels.localize import SITE, LocalObservations, Points, SearchScratch, gather
from letkf_mpi.kernels.pointers import allocate, as_blocks, as_lanes, as_scalars, carve, like
from letkf_mpi.kernels.scratch import SolveScratch
from letkf_mpi.kernels.simd import LANES, lanes, largest, minimum, some, where
from letkf_mpi.kernels.taper import EDGE, taper, vertical_radii

SUMS_BYTES = 32e6
"""The most G's that are kept. One that has been pushed out is summed again, to the same bits."""
BELOW, ABOVE, LOWER, SHARE = range(4)
NUMBER, WEIGHT, FACTOR = range(3)


class LevelSums(NamedTuple):
    """A column's levels, and scratch memory. The key of a G is kind * len(levels) + level."""

    interpolated: bool
    """If not, there is one level, which for each kind lies at its own height."""
    levels: np.ndarray
    """(level, column), or (level, 1): each column's distinct levels, rising, and then NaN."""
    kinds: np.ndarray
    """A site of each kind. With none, nothing is shared."""
    kind: np.ndarray
    """That of each site; -1 if it is unshared."""
    heights: np.ndarray
    """The levels of this batch."""
    places: np.ndarray
    """For each near one: the heights BELOW and ABOVE it, the LOWER level, the upper's SHARE."""
    spans: np.ndarray
    """For each near observation: the first of the keys that it enters in any lane, and how many."""
    tallies: np.ndarray
    """For each key: the NUMBER and WEIGHT of its observations, and its FACTOR at this level."""
    unshared: SearchScratch
    unshared_counts: np.ndarray
    """How many of `unshared` are near, and how many chosen."""
    sums: np.ndarray
    held: np.ndarray
    """The key of each G in `sums`."""


def distinct_levels(z: np.ndarray) -> np.ndarray:
    """From (level, column) heights, the array for `LevelSums.levels`."""
    levels = np.sort(z, axis=0)
    levels[1:][levels[1:] == levels[:-1]] = np.nan
    levels.sort(axis=0)
    return np.ascontiguousarray(levels[: max(1, np.count_nonzero(~np.isnan(levels).all(axis=1)))])


def between_levels(sites: np.ndarray, levels: int, k: int, real: Any) -> LevelSums:
    """Scratch memory for interpolated weights, on that many levels. The caller sets `levels`."""
    radii = np.unique(sites["vertical_radius"])
    code = sites["variable"] * len(radii) + np.searchsorted(radii, sites["vertical_radius"])
    _, examples, kind = np.unique(code, return_index=True, return_inverse=True)
    kinds = sites[examples]
    kinds["half_depth"], kind[sites["half_depth"] != 0] = 0, -1
    return _scratch(kinds, kind, levels, k, real)._replace(interpolated=True)


def layer_of(sites: np.ndarray) -> np.ndarray:
    """(site, 4): what decides its weight at any level, beside its horizontal one."""
    z = np.nan_to_num(sites["z"], nan=np.inf)
    return np.column_stack([z, sites["half_depth"], sites["vertical_radius"], sites["variable"]])


def in_layers(sites: np.ndarray, layers: np.ndarray, k: int, real: Any) -> LevelSums:
    """Scratch memory for exact weights, with sums that are shared for these of `layer_of`."""
    own, kind, examples = layer_of(sites), np.full(len(sites), -1), list[int]()
    for layer in layers:
        same = np.flatnonzero(own[:, 0] == layer[0])
        if len(same := same[(own[same] == layer).all(axis=1)]):
            kind[same] = len(examples)
            examples.append(same[0])
    return _scratch(sites[examples], kind, 1, k, real)


@cache
def none(real: Any) -> LevelSums:
    return _scratch(np.empty(0, SITE), np.empty(0, np.int64), 1, 1, real)


def _scratch(kinds: np.ndarray, kind: np.ndarray, levels: int, k: int, real: Any) -> LevelSums:
    n, keys, size = len(kind), levels * len(kinds), padded(k) + room(k)
    slots = max(1, min(keys, int(SUMS_BYTES / (size * LANES * np.dtype(real).itemsize))))
    heights, places, tallies = carve([levels + 1, 4 * n, 3 * keys], np.float64)
    return LevelSums(
        *(False, np.zeros((1, 1)), kinds, kind, heights, places, np.empty((n, 2), np.int32)),
        *(tallies, localize.scratch_for(n), np.zeros(2, np.int64)),
        *(allocate(slots * size, real).reshape(slots, -1), np.empty(slots, np.int64)),
    )


@inner
def bracket(
    by_level: LevelSums, first: int, obs: LocalObservations, nearby: SearchScratch, near: int
) -> None:
    """Place the near observations between the levels of columns first, first + 1, ..."""
    heights, count, others = as_lanes(by_level.heights, 0), len(by_level.levels), 0
    for r in range(count):
        heights[r] = gather(by_level.levels[r], first, nearby)
    heights[count] = np.nan
    for i in range(3 * count * len(by_level.kinds)):
        as_lanes(by_level.tallies, 0)[i] = 0.0
    for slot in range(len(by_level.held)):
        by_level.held[slot] = -1
    for i in range(near):
        site, kind = obs.sites[nearby.near[i]], by_level.kind[nearby.near[i]]
        place, weight = (
            as_lanes(by_level.places, 4 * i * LANES),
            as_lanes(nearby.near_weights, 0)[i],
        )
        low, high = _place(heights, count if kind >= 0 else 0, site.z, place)
        if kind >= 0 and not by_level.interpolated:
            place[LOWER] = 0.0
        by_level.spans[i, 0], by_level.spans[i, 1] = kind * count + low, high + 1 - low
        for r in range(low, high + 1):
            tally = as_lanes(by_level.tallies, 3 * (kind * count + r) * LANES)
            part = _share(place, r) * weight * site.precision
            tally[NUMBER] += where(part > 0.0, _share(place, r), 0.0)
            tally[WEIGHT] += part
        left = where(place[LOWER] > -1.0, 0.0, weight)
        localize.enlist(by_level.unshared, others, nearby.near[i], site, left)
        others += some(left > 0.0)
    by_level.unshared_counts[0] = others


@inner
def _place(heights: Any, count: int, z: float, place: Any) -> tuple[int, int]:
    """Returns the first and last level with a share of z in any lane. LOWER is -2 if none has."""
    under, lower = lanes(0.0), lanes(-2.0)
    below = above = lanes(z)
    for r in range(1, count):
        if not some(z > heights[r]):
            break
        under += where(z > heights[r], 1.0, 0.0)
    low, high = int(-largest(-under)), min(int(largest(under)) + 1, count - 1)
    for r in range(low, high):
        between = where(heights[r] <= z, where(z <= heights[r + 1], under, -1.0), -1.0) == r
        below, above = where(between, heights[r], below), where(between, heights[r + 1], above)
        lower = where(between, r, lower)
    place[BELOW], place[ABOVE], place[LOWER] = below, above, lower
    place[SHARE] = where(above > below, (z - below) / (above - below), 0.0)
    return low, high


@inner
def _share(place: Any, level: int) -> Any:
    upper = where(place[LOWER] == level - 1, place[SHARE], 0.0)
    return where(place[LOWER] == level, 1.0 - place[SHARE], upper)


@inner
def weigh(
    by_level: LevelSums,
    points: Points,
    first: int,
    level: int,
    obs: LocalObservations,
    nearby: SearchScratch,
    near: int,
    scale: Any,
) -> int:
    """As `localize.weigh`, but with any interpolated taper: for solves that take nothing from G."""
    if not by_level.interpolated:
        return localize.weigh(points, first, level, obs, nearby, near, scale)
    z, count = gather(points.z[level], first, nearby), 0
    for i in range(near):
        site, place = obs.sites[nearby.near[i]], as_lanes(by_level.places, 4 * i * LANES)
        below, above = vertical_radii(z, place[BELOW], site), vertical_radii(z, place[ABOVE], site)
        if not some(minimum(below, above) <= EDGE):
            continue
        vertical = (1.0 - place[SHARE]) * taper(obs.taper, below)
        vertical += place[SHARE] * taper(obs.taper, above)
        factor = scale * (site.precision * points.coupling[level, site.variable])
        across = as_lanes(nearby.near_radii, 0)[i]
        up = minimum(vertical_radii(z, site.z, site), 1.0)
        nearby.chosen[count] = nearby.near[i]
        as_lanes(nearby.weights, 0)[count] = factor * as_lanes(nearby.near_weights, 0)[i] * vertical
        as_lanes(nearby.radii, 0)[count] = across * across + up * up
        count += 1
    return localize.cap(obs, nearby, count) if len(obs.caps) else count


@inner
def plan(
    by_level: LevelSums, points: Points, first: int, level: int, obs: LocalObservations, scale: Any
) -> tuple[Any, Any]:
    """Weigh the G's and the unshared observations for `add`.

    Returns, as `localize.tally`, the number of observations (or fewer, but not 0) and their weight.
    """
    unshared, levels = by_level.unshared, len(by_level.levels)
    count = localize.weigh(points, first, level, obs, unshared, by_level.unshared_counts[0], scale)
    by_level.unshared_counts[1], z = count, gather(points.z[level], first, unshared)
    number, total = localize.tally(unshared, count)
    for kind in range(len(by_level.kinds)):
        for r in range(levels):
            tally, site = (
                as_lanes(by_level.tallies, 3 * (kind * levels + r) * LANES),
                by_level.kinds[kind],
            )
            if some(tally[WEIGHT] > 0.0):
                own = as_lanes(by_level.heights, 0)[r] if by_level.interpolated else lanes(site.z)
                up = vertical_radii(z, own, site)
                factor = scale * points.coupling[level, site.variable] * taper(obs.taper, up)
                tally[FACTOR] = where(tally[WEIGHT] > 0.0, factor, 0.0)
                number += where(factor > 0.0, tally[NUMBER], 0.0)
                total += factor * tally[WEIGHT]
    return number, total


@inner
def add(
    by_level: LevelSums,
    work: SolveScratch,
    obs: LocalObservations,
    nearby: SearchScratch,
    near: int,
    wanted: Any,
) -> None:
    """Add to work's Gram sums those of the level that was planned, in the wanted lanes."""
    y, total, unshared = as_scalars(obs.values, 0), as_blocks(work.b, 0), by_level.unshared
    chosen, weights = as_scalars(unshared.chosen, 0), as_lanes(unshared.weights, 0)
    gram(work, work.b, y, chosen, weights, by_level.unshared_counts[1], wanted)
    for key in range(len(by_level.levels) * len(by_level.kinds)):
        factor = like(work.b, wanted * as_lanes(by_level.tallies, 3 * key * LANES)[FACTOR])
        if some(factor > 0.0):
            kind, level = key // len(by_level.levels), key % len(by_level.levels)
            slot = (level * len(by_level.kinds) + kind) % len(
                by_level.held
            )  # neighbours stay together
            g = as_lanes(by_level.sums, slot * by_level.sums.shape[1])
            if by_level.held[slot] != key:
                by_level.held[slot], count = key, _on_level(by_level, key, obs, nearby, near)
                clear(g, work.k, work.k)
                gram(work, g, y, chosen, weights, count, lanes(1.0))
            for i in range(blocks(g, work.k, work.k)):
                total[i] += factor * as_blocks(g, 0)[i]


@inner
def _on_level(
    by_level: LevelSums, key: int, obs: LocalObservations, nearby: SearchScratch, near: int
) -> int:
    """Choose and weigh the observations of one G, in the room of the unshared; returns how many."""
    level = key % len(by_level.levels)
    chosen, weights = (
        as_scalars(by_level.unshared.chosen, 0),
        as_lanes(by_level.unshared.weights, 0),
    )
    spanning = count = 0
    for i in range(near):  # with no branch to mispredict
        span = as_scalars(by_level.spans, 2 * i)
        chosen[spanning] = i
        spanning += int(np.uint32(key - span[0]) < np.uint32(span[1]))
    for c in range(spanning):
        i = chosen[c]
        share = _share(as_lanes(by_level.places, 4 * i * LANES), level)
        weight = share * as_lanes(nearby.near_weights, 0)[i] * obs.sites[nearby.near[i]].precision
        chosen[count], weights[count] = nearby.near[i], weight
        count += some(weight > 0.0)
    return count
