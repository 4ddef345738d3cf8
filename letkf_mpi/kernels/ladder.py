"""Vertical weights interpolated between a column's levels, the rungs of its ladder.

An observation is split between the two rungs about it, as H is, and has their tapers in those
shares. So the Gram sums can be taken once for each rung l, and shared by all the column's points:

    G_l = sum of (horizontal weight * share at l) y y'       Y' W Y at z = sum of taper(z - z_l) G_l

Each kind of observation (a vertical radius and a coupling) has its own G. What is not between two
rungs, or is a layer, is loose: it has its exact taper, and is summed at each point.
"""

from typing import Any, NamedTuple

import numpy as np

from letkf_mpi.kernels import localize
from letkf_mpi.kernels.compiler import inner
from letkf_mpi.kernels.gram import blocks, clear, gram, padded, room
from letkf_mpi.kernels.localize import Nearby, Points, Sources, gather
from letkf_mpi.kernels.pointers import allocate, as_blocks, as_lanes, as_scalars, carve, like
from letkf_mpi.kernels.taper import EDGE, taper, vertical_radii
from letkf_mpi.kernels.vector import LANES, lanes, largest, minimum, some, where
from letkf_mpi.kernels.work import Work

SUMS_BYTES = 32e6
"""The most G's that are kept. One that has been pushed out is summed again, to the same bits."""
BELOW, ABOVE, RUNG, SHARE = range(4)
NUMBER, WEIGHT, FACTOR = range(3)


class Ladder(NamedTuple):
    """The rungs, and scratch memory. A G's key is kind * len(rungs) + rung."""

    rungs: np.ndarray
    """(rung, column), or (rung, 1): each column's distinct levels, rising, and then NaN."""
    kinds: np.ndarray
    """A site of each kind."""
    kind: np.ndarray
    """That of each site; -1 for a layer."""
    heights: np.ndarray
    """The rungs of this batch."""
    places: np.ndarray
    """For each near one: the heights BELOW and ABOVE it, the lower RUNG, and the upper's SHARE."""
    spans: np.ndarray
    """For each near observation: the first of the keys that it enters in any lane, and how many."""
    tallies: np.ndarray
    """For each key: the NUMBER and WEIGHT of its observations, and its FACTOR at this level."""
    loose: Nearby
    loose_counts: np.ndarray
    """How many of `loose` are near, and how many chosen."""
    sums: np.ndarray
    held: np.ndarray
    """The key of each G in `sums`."""


def rungs_of(z: np.ndarray) -> np.ndarray:
    rungs = np.sort(z, axis=0)
    rungs[1:][rungs[1:] == rungs[:-1]] = np.nan
    rungs.sort(axis=0)
    return np.ascontiguousarray(rungs[: max(1, np.count_nonzero(~np.isnan(rungs).all(axis=1)))])


def scratch(sources: Sources, levels: int, k: int, real: Any) -> Ladder:
    """With no rungs yet, and room for so many."""
    sites, n = sources.sites, len(sources.sites)
    radii = np.unique(sites["vertical_radius"])
    code = sites["variable"] * len(radii) + np.searchsorted(radii, sites["vertical_radius"])
    _, examples, kind = np.unique(code, return_index=True, return_inverse=True)
    kinds, keys, size = sites[examples], levels * len(examples), padded(k) + room(k)
    kinds["half_depth"], kind[sites["half_depth"] != 0] = 0, -1
    slots = max(1, min(keys, int(SUMS_BYTES / (size * LANES * np.dtype(real).itemsize))))
    heights, places, tallies = carve([levels + 1, 4 * n, 3 * keys], np.float64)
    return Ladder(
        *(np.empty((0, 1)), kinds, kind, heights, places, np.empty((n, 2), np.int32), tallies),
        *(localize.scratch(sources), np.zeros(2, np.int64)),
        *(allocate(slots * size, real).reshape(slots, -1), np.empty(slots, np.int64)),
    )


@inner
def climb(ladder: Ladder, first: int, sources: Sources, nearby: Nearby, near: int) -> None:
    """Place the near observations between the rungs of columns first, first + 1, ..."""
    heights, count, loose = as_lanes(ladder.heights, 0), len(ladder.rungs), 0
    for r in range(count):
        heights[r] = gather(ladder.rungs[r], first, nearby)
    heights[count] = np.nan
    for i in range(3 * count * len(ladder.kinds)):
        as_lanes(ladder.tallies, 0)[i] = 0.0
    for slot in range(len(ladder.held)):
        ladder.held[slot] = -1
    for i in range(near):
        site, kind = sources.sites[nearby.near[i]], ladder.kind[nearby.near[i]]
        place, weight = as_lanes(ladder.places, 4 * i * LANES), as_lanes(nearby.near_weights, 0)[i]
        low, high = _place(heights, count if kind >= 0 else 0, site.z, place)
        ladder.spans[i, 0], ladder.spans[i, 1] = kind * count + low, high + 1 - low
        for r in range(low, high + 1):
            tally = as_lanes(ladder.tallies, 3 * (kind * count + r) * LANES)
            part = _share(place, r) * weight * site.precision
            tally[NUMBER] += where(part > 0.0, _share(place, r), 0.0)
            tally[WEIGHT] += part
        left = where(place[RUNG] > -1.0, 0.0, weight)
        ladder.loose.near[loose], as_lanes(ladder.loose.near_weights, 0)[loose] = (
            nearby.near[i],
            left,
        )
        loose += some(left > 0.0)
    ladder.loose_counts[0] = loose


@inner
def _place(heights: Any, count: int, z: float, place: Any) -> tuple[int, int]:
    """Returns the first and last rung with a share of z in any lane. Loose lanes get RUNG -2."""
    under, rung = lanes(0.0), lanes(-2.0)
    below = above = lanes(z)
    for r in range(1, count):
        under += where(z > heights[r], 1.0, 0.0)
    low, high = int(-largest(-under)), min(int(largest(under)) + 1, count - 1)
    for r in range(low, high):
        between = where(heights[r] <= z, where(z <= heights[r + 1], under, -1.0), -1.0) == r
        below, above = where(between, heights[r], below), where(between, heights[r + 1], above)
        rung = where(between, r, rung)
    place[BELOW], place[ABOVE], place[RUNG] = below, above, rung
    place[SHARE] = where(above > below, (z - below) / (above - below), 0.0)
    return low, high


@inner
def _share(place: Any, rung: int) -> Any:
    upper = where(place[RUNG] == rung - 1, place[SHARE], 0.0)
    return where(place[RUNG] == rung, 1.0 - place[SHARE], upper)


@inner
def weigh(
    ladder: Ladder,
    points: Points,
    first: int,
    level: int,
    sources: Sources,
    nearby: Nearby,
    near: int,
    scale: Any,
) -> int:
    """As `localize.weigh`, with the interpolated taper: for solves that take no sums from G."""
    z, count = gather(points.z[level], first, nearby), 0
    for i in range(near):
        site, place = sources.sites[nearby.near[i]], as_lanes(ladder.places, 4 * i * LANES)
        below, above = vertical_radii(z, place[BELOW], site), vertical_radii(z, place[ABOVE], site)
        if not some(minimum(below, above) <= EDGE):
            continue
        vertical = (1.0 - place[SHARE]) * taper(sources.taper, below)
        vertical += place[SHARE] * taper(sources.taper, above)
        factor = scale * (site.precision * points.coupling[level, site.variable])
        across = as_lanes(nearby.near_radii, 0)[i]
        up = minimum(vertical_radii(z, site.z, site), 1.0)
        nearby.chosen[count] = nearby.near[i]
        as_lanes(nearby.weights, 0)[count] = factor * as_lanes(nearby.near_weights, 0)[i] * vertical
        as_lanes(nearby.radii, 0)[count] = across * across + up * up
        count += 1
    return localize.cap(sources, nearby, count) if len(sources.caps) else count


@inner
def plan(
    ladder: Ladder, points: Points, first: int, level: int, sources: Sources, scale: Any
) -> tuple[Any, Any]:
    """Weigh the G's and the loose observations for `add`.

    Returns, as `localize.tally`, the number of observations (or fewer, but not 0) and their weight.
    """
    loose, rungs = ladder.loose, len(ladder.rungs)
    count = localize.weigh(points, first, level, sources, loose, ladder.loose_counts[0], scale)
    ladder.loose_counts[1], z = count, gather(points.z[level], first, loose)
    number, total = localize.tally(loose, count)
    for kind in range(len(ladder.kinds)):
        for r in range(rungs):
            tally, site = (
                as_lanes(ladder.tallies, 3 * (kind * rungs + r) * LANES),
                ladder.kinds[kind],
            )
            if some(tally[WEIGHT] > 0.0):
                up = vertical_radii(z, as_lanes(ladder.heights, 0)[r], site)
                factor = scale * points.coupling[level, site.variable] * taper(sources.taper, up)
                tally[FACTOR] = where(tally[WEIGHT] > 0.0, factor, 0.0)
                number += where(factor > 0.0, tally[NUMBER], 0.0)
                total += factor * tally[WEIGHT]
    return number, total


@inner
def add(
    ladder: Ladder, work: Work, sources: Sources, nearby: Nearby, near: int, wanted: Any
) -> None:
    """Add to work's Gram sums those of the level that was planned, in the wanted lanes."""
    y, total, loose = as_scalars(sources.values, 0), as_blocks(work.b, 0), ladder.loose
    chosen, weights = as_scalars(loose.chosen, 0), as_lanes(loose.weights, 0)
    gram(work, work.b, y, chosen, weights, ladder.loose_counts[1], wanted)
    for key in range(len(ladder.rungs) * len(ladder.kinds)):
        factor = like(work.b, wanted * as_lanes(ladder.tallies, 3 * key * LANES)[FACTOR])
        if some(factor > 0.0):
            kind, rung = key // len(ladder.rungs), key % len(ladder.rungs)
            slot = (rung * len(ladder.kinds) + kind) % len(ladder.held)  # neighbours stay together
            g = as_lanes(ladder.sums, slot * ladder.sums.shape[1])
            if ladder.held[slot] != key:
                ladder.held[slot], count = key, _on_rung(ladder, key, sources, nearby, near)
                clear(g, work.k, work.k)
                gram(work, g, y, chosen, weights, count, lanes(1.0))
            for i in range(blocks(g, work.k, work.k)):
                total[i] += factor * as_blocks(g, 0)[i]


@inner
def _on_rung(ladder: Ladder, key: int, sources: Sources, nearby: Nearby, near: int) -> int:
    """Choose and weigh the observations of one G, in the place of the loose; returns how many."""
    rung = key % len(ladder.rungs)
    chosen, weights = as_scalars(ladder.loose.chosen, 0), as_lanes(ladder.loose.weights, 0)
    spanning = count = 0
    for i in range(near):  # with no branch to mispredict
        span = as_scalars(ladder.spans, 2 * i)
        chosen[spanning] = i
        spanning += int(np.uint32(key - span[0]) < np.uint32(span[1]))
    for c in range(spanning):
        i = chosen[c]
        share = _share(as_lanes(ladder.places, 4 * i * LANES), rung)
        weight = (
            share * as_lanes(nearby.near_weights, 0)[i] * sources.sites[nearby.near[i]].precision
        )
        chosen[count], weights[count] = nearby.near[i], weight
        count += some(weight > 0.0)
    return count
