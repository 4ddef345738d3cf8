"""The serial square-root filter of Whitaker and Hamill (2002).

For each observation in turn, with y its perturbations and x those of anything else:

    K = taper * x . y / (y . y + (k - 1) R)       mean += K d       x -= alpha K y

The order of the loops is that of Anderson and Collins (2007). `sweep` updates the observations'
priors, which never depend on the state. `update` then replays the sequence at each grid point,
which stays in cache meanwhile.
"""

from typing import Any

import numpy as np

from letkf_mpi.kernels import level_sums
from letkf_mpi.kernels.batch import (
    InflationParameters,
    LevelRows,
    TypedState,
    centre,
    faded,
    load_from,
    relax,
    store_in,
    wet_in,
)
from letkf_mpi.kernels.compiler import inner, kernel
from letkf_mpi.kernels.householder import reflect
from letkf_mpi.kernels.letkf import LetkfScratch
from letkf_mpi.kernels.level_sums import LevelSums
from letkf_mpi.kernels.localize import (
    LocalObservations,
    Points,
    SearchScratch,
    candidates,
    gather,
    measure,
    positions,
    tally,
)
from letkf_mpi.kernels.pointers import as_lanes, as_scalars, depth, dot, like
from letkf_mpi.kernels.scratch import SolveScratch, pointers
from letkf_mpi.kernels.simd import LANES, lanes, maximum, some, where
from letkf_mpi.kernels.taper import distance, taper, vertical_radii
from letkf_mpi.kernels.tree import LEAF, REACH, next_leaf

MOST_IN_SINGLE = 2000
"""Observations of one point: each adds its rounding, and if they are alike that does not cancel."""


@kernel
def sweep(
    obs: LocalObservations,
    points: Points,
    variable: np.ndarray,
    turns: np.ndarray,
    k: int,
    rho: float,
    nearby: SearchScratch,
) -> None:
    """Leave in each observation its prior at its own turn, scaled for `update`.

    `points` are the observations again, with a row of `coupling` for each `variable`.
    """
    sites, values, box = obs.sites, obs.values, np.zeros(7)
    width = values.shape[1] - 1
    for o in turns:
        site, y = sites[o], as_scalars(values, o * (width + 1))
        noise, signal = (k - 1) / (rho * site.precision), dot(y, y, width)
        root_alpha = (1 + (noise / (signal + noise)) ** 0.5) ** -0.5
        for i in range(width):
            y[i] *= root_alpha
        y[width] /= root_alpha
        site.precision = 1 / (signal + noise) if signal > 0 else 0.0

        for axis in range(3):
            box[axis] = site.position[axis]
        box[REACH] = site.radius
        leaf = next_leaf(points.tree, box, obs.period, -1)
        while leaf >= 0:
            for first in range(leaf * LEAF, min((leaf + 1) * LEAF, len(sites)), LANES):
                here = positions(points.position, first, nearby)
                across = distance(here, site, obs.period, obs.sphere) * (1 / site.radius)
                up = vertical_radii(gather(points.z[0], first, nearby), site.z, site)
                weights = taper(obs.taper, across) * taper(obs.taper, up)
                as_lanes(nearby.weights, 0)[0] = weights
                for later in range(first, min(first + LANES, len(sites))):
                    weight = as_scalars(nearby.weights, 0)[later - first]
                    if weight > 0 and sites[later].row > site.row:
                        weight *= points.coupling[variable[later], site.variable]
                        x = as_scalars(values, later * (width + 1))
                        gain = weight * site.precision * dot(x, y, width)
                        for i in range(width + 1):  # the departure shrinks as the mean moves
                            x[i] -= gain * y[i]
            leaf = next_leaf(points.tree, box, obs.period, leaf)


@kernel
def update(
    state: TypedState,
    rows: LevelRows,
    points: Points,
    obs: LocalObservations,
    inflation: InflationParameters,
    start: int,
    stop: int,
    pending: np.ndarray,
    memory: LetkfScratch,
    by_level: LevelSums,
) -> tuple[int, int]:
    """As `letkf.update`, for observations that have been through `sweep`. It always succeeds."""
    work, nearby = pointers(memory.work), memory.nearby
    # In single precision a weight is the part of the spread that its observation takes away.
    heaviest = np.inf if work.limit == np.inf else 1 - work.limit**-0.5
    most = np.inf if work.limit == np.inf else MOST_IN_SINGLE
    for first in range(start, stop, LANES):
        width, near = min(LANES, stop - first), -1
        due = as_lanes(pending, (first - start) * len(points.z))
        for level in range(len(points.z)):
            index = rows.rows[rows.start[level] : rows.start[level + 1]]
            wet, due[level] = due[level] * wet_in(state, first, width, index, work), 0.0
            if not some(wet > 0.0):
                continue
            if near < 0:
                near = candidates(points, first, obs, nearby)
                _sort_by_turn(nearby.near, near, obs.sites)
                near = measure(points, first, obs, nearby, near)
                if len(by_level.kinds):
                    level_sums.bracket(by_level, first, obs, nearby, near)
            count = level_sums.weigh(by_level, points, first, level, obs, nearby, near, wet)
            weight = lanes(0.0)
            for c in range(count):
                weight = maximum(as_lanes(nearby.weights, 0)[c], weight)
            due[level] = where(weight > heaviest, 1.0, 0.0)
            if count > most:
                due[level] = where(tally(nearby, count)[0] > most, 1.0, due[level])
            changes = (wet if inflation.unobserved else where(weight > 0.0, 1.0, 0.0)) - due[level]
            signal = _signal(obs.values, nearby, count if inflation.fade else 0)
            growth = faded(lanes(inflation.rho[0, 0]), signal, inflation)
            for top in range(0, len(index) if some(changes > 0.0) else 0, depth(work.x)):
                part = index[top : top + depth(work.x)]
                load_from(state, first, width, part, work)
                mean = centre(work)
                increment = _replay(work, obs.values, nearby, count)
                relax(work, mean, increment, growth, inflation, changes)
                store_in(state, first, width, part, work)
    return -1, -1


@inner
def _signal(values: np.ndarray, nearby: SearchScratch, count: int) -> Any:
    """What stands for the LETKF's trace of Y' W Y, and equals it for one observation at a point."""
    total, stride = lanes(0.0), values.shape[1]
    for c in range(count):
        y = as_scalars(values, nearby.chosen[c] * stride)
        left = 1.0 - as_lanes(nearby.weights, 0)[c] * dot(y, y, stride - 1)  # of the spread
        total += 1.0 / (left * left) - 1.0
    return total


@inner
def _replay(work: SolveScratch, values: np.ndarray, nearby: SearchScratch, count: int) -> Any:
    """work.result = the analysis perturbations. Each pass takes the next covariance as well."""
    x, stride = work.result, values.shape[1]
    for i in range(work.k):
        x[i] = work.x[i]
    increment = gain = like(x, 0.0)
    y = as_scalars(work.b, 0)  # zeros
    for c in range(count):
        following = as_scalars(values, nearby.chosen[c] * stride)
        weight = like(work.b, as_lanes(nearby.weights, 0)[c])
        y, gain = following, weight * reflect(x, work.k, y, gain, following)
        increment += gain * y[stride - 1]
    reflect(x, work.k, y, gain, y)
    return increment


@inner
def _sort_by_turn(near: np.ndarray, count: int, sites: np.ndarray) -> None:
    """Shell's sort, in place, with each turn packed above its index."""
    for i in range(count):
        near[i] += sites[near[i]].row << 32
    gap = count
    while gap > 1:
        gap = max(1, gap * 3 // 8) | 1
        for i in range(gap, count):
            item, j = near[i], i
            while j >= gap and near[j - gap] > item:
                near[j] = near[j - gap]
                j -= gap
            near[j] = item
    for i in range(count):
        near[i] &= 0xFFFFFFFF
