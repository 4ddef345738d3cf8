"""The gain form of the ETKF (Bishop, Whitaker and Lei 2017), over a run of columns.

The k perturbations x are expanded by the modes f of the vertical taper, to n values z = f_l x_j.
With Y = H Z, W = horizontal taper / error^2 * rho / (k - 1), S = sqrt(W) Y and A = I + S' S:

    analysis = mean + z . A^-1 Y' W d + sqrt(rho) (x - z . (A + A^1/2)^-1 Y' W H X)

One solve serves all levels. A column with fewer than n observations is solved in their space.
"""

from typing import Any, NamedTuple

import numpy as np

from letkf_mpi.kernels import observation_space
from letkf_mpi.kernels.batch import (
    InflationParameters,
    LevelRows,
    centre,
    faded,
    load,
    relax,
    store,
    wet_lanes,
)
from letkf_mpi.kernels.compiler import inner, kernel
from letkf_mpi.kernels.gram import add_identity, clear, gram, padded
from letkf_mpi.kernels.householder import rotate_out
from letkf_mpi.kernels.localize import (
    LocalObservations,
    Points,
    SearchScratch,
    candidates,
    measure,
    tally,
    weigh,
)
from letkf_mpi.kernels.observation_space import SIZE, ObservationSpace
from letkf_mpi.kernels.pointers import allocate, as_blocks, as_lanes, as_scalars, depth, like, stack
from letkf_mpi.kernels.scratch import SolveScratch, pointers, workspace
from letkf_mpi.kernels.simd import DEEPEST, LANES, lanes, some, where
from letkf_mpi.kernels.solve import factorize, transform


class Modulation(NamedTuple):
    """The modulated ensemble's own inputs. The observations' values are [Y d], with Y = H Z."""

    hx: np.ndarray
    """(observation, padded member): H X."""
    modes: np.ndarray
    """(mode, place in Rows.rows), with a block's room to spare."""
    z: np.ndarray
    """(column, n): for a state of one row whose z is given. Otherwise it has no columns."""


class GetkfScratch(NamedTuple):
    """One thread's scratch."""

    members: SolveScratch
    expanded: SolveScratch
    space: ObservationSpace
    nearby: SearchScratch
    weighted: np.ndarray
    """A block of W H X, for each chosen observation."""
    gains: np.ndarray
    """(n, padded member + 4): what z multiplies, for each member and then for the mean."""


def memory(k: int, n: int, obs: LocalObservations, nearby: SearchScratch) -> GetkfScratch:
    space = observation_space.scratch(n, np.float64)
    weighted, gains = allocate(len(obs.sites) * DEEPEST), allocate(n * (padded(k) + 4))
    return GetkfScratch(workspace(k), workspace(n), space, nearby, weighted, gains)


@kernel
def update(
    state: np.ndarray,
    rows: LevelRows,
    points: Points,
    obs: LocalObservations,
    modulation: Modulation,
    inflation: InflationParameters,
    start: int,
    stop: int,
    memory: GetkfScratch,
) -> tuple[int, int]:
    """Analyse columns start:stop of state[member, column, row], in place.

    The points have no z; their levels are the sets of variables that weigh observations alike.
    Returns (-1, -1), or the column and level of a point whose condition is beyond the limit.
    """
    small, work, nearby = pointers(memory.members), pointers(memory.expanded), memory.nearby
    space, rho = observation_space.pointers(memory.space), inflation.rho[0, 0]
    y, hx, k = as_scalars(obs.values, 0), as_scalars(modulation.hx, 0), small.k
    chosen, weights = as_scalars(nearby.chosen, 0), as_lanes(nearby.weights, 0)
    weighted, gains = as_blocks(memory.weighted, 0), as_lanes(memory.gains, 0)
    for first in range(start, stop, LANES):
        width = min(LANES, stop - first)
        near = measure(points, first, obs, nearby, candidates(points, first, obs, nearby))
        for level in range(len(points.z)):
            begin, end = rows.start[level], rows.start[level + 1]
            wet = wet_lanes(state, first, width, rows.rows[begin:end], small)
            count = weigh(points, first, level, obs, nearby, near, wet * rho / (k - 1))
            number = tally(nearby, count)[0]
            wanted = wet if inflation.unobserved else where(number > 0.0, wet, 0.0)

            for among_observations in True, False:
                mine = where(number <= space.most, wanted, 0.0)
                mine = mine if among_observations else wanted - mine
                if not some(mine > 0.0):
                    continue
                if among_observations:
                    order = observation_space.sums(work, space, y, chosen, weights, count, mine)
                else:
                    order = work.k
                    clear(work.b, order, order)
                    gram(work, work.b, y, chosen, weights, count, mine)
                trace, terms = add_identity(work, order), factorize(work, order, True)
                if terms < 0:
                    return first - 1 - terms, level
                if among_observations:
                    _gains_of_few(work, space, y, hx, k, order, terms, gains)
                else:
                    _gains_of_many(work, y, hx, k, chosen, weights, count, terms, weighted, gains)
                changes = mine if inflation.unobserved else where(trace > 0.0, mine, 0.0)
                growth = faded(lanes(rho), trace, inflation)
                for top in range(begin, end, depth(y)):
                    part = rows.rows[top : min(top + depth(y), end)]
                    load(state, first, width, part, small)
                    mean = centre(small)
                    _expand(work.x, small, modulation, top, first, width)
                    increment = _apply(small, work.x, work.k, gains)
                    relax(small, mean, increment, growth, inflation, changes)
                    store(state, first, width, part, small)
    return -1, -1


@inner
def _gains_of_many(
    work: SolveScratch,
    y: Any,
    hx: Any,
    k: int,
    chosen: Any,
    weights: Any,
    count: int,
    terms: int,
    weighted: Any,
    gains: Any,
) -> None:
    """(A + A^1/2)^-1 Y' W H X, and A^-1 Y' W d."""
    for top in range(0, k, depth(y)):
        for c in range(count):
            weighted[c] = weights[c] * stack(as_scalars(hx, chosen[c] * padded(k) + top))
        _project(work, y, chosen, weighted, count)
        transform(work, work.x, work.k, terms)
        _keep(gains, k, top, work.result, work.k)
    _mean_weights(work, work.k)
    _keep(gains, k, padded(k), work.result, work.k)


@inner
def _gains_of_few(
    work: SolveScratch,
    space: ObservationSpace,
    y: Any,
    hx: Any,
    k: int,
    order: int,
    terms: int,
    gains: Any,
) -> None:
    """The same, as S' (B + B^1/2)^-1 sqrt(W) H X and S' B^-1 sqrt(W) d, with B = I + S S'."""
    size = space.counts[SIZE]
    for top in range(0, padded(k) + 1, depth(y)):
        if top < padded(k):
            for place in range(size):
                space.common[place] = stack(as_scalars(hx, space.union[place] * padded(k) + top))
            for i in range(order):
                space.own[i] = 0.0
            observation_space.copy(space, space.own, False)
            transform(work, space.own, order, terms)
        else:
            _mean_weights(work, order)
        for place in range(size):
            space.common[place] = 0.0
        observation_space.copy(space, work.result, True)
        _project(work, y, space.union, space.common, size)
        _keep(gains, k, top, work.x, work.k)


@inner
def _mean_weights(work: SolveScratch, order: int) -> None:
    """work.result = the solution for the departures, which `factorize` leaves rotated."""
    for i in range(order):
        work.result[i] = work.b[i]
    rotate_out(work.reflectors, work.result, order)


@inner
def _project(work: SolveScratch, y: Any, rows: Any, along: Any, count: int) -> None:
    """work.x = Y' along, over those rows of Y."""
    x, stride = work.x, padded(work.k) + 1
    for j in range(0, work.k, 4):
        x0 = x1 = x2 = x3 = like(x, 0.0)
        for c in range(count):
            yc, one = as_scalars(y, rows[c] * stride + j), along[c]
            x0 += one * yc[0]
            x1 += one * yc[1]
            x2 += one * yc[2]
            x3 += one * yc[3]
        x[j], x[j + 1], x[j + 2], x[j + 3] = x0, x1, x2, x3


@inner
def _keep(gains: Any, k: int, top: int, columns: Any, n: int) -> None:
    for j in range(n):
        as_blocks(gains, j * (padded(k) + 4) + top)[0] = columns[j]


@inner
def _expand(
    z: Any, small: SolveScratch, modulation: Modulation, top: int, first: int, width: int
) -> None:
    """z, for the rows that are loaded."""
    for mode in range(len(modulation.modes)):
        f = stack(as_scalars(modulation.modes, mode * modulation.modes.shape[1] + top))
        for j in range(small.k):
            z[mode * small.k + j] = f * small.x[j]
    for lane in range(width if len(modulation.z) else 0):
        for j in range(modulation.z.shape[1]):
            as_scalars(z, j)[lane] = modulation.z[first + lane, j]


@inner
def _apply(small: SolveScratch, z: Any, n: int, gains: Any) -> Any:
    """small.result = x - z . the members' gains; returns z . the mean's."""
    x, result, stride = small.x, small.result, padded(small.k) + 4
    for i in range(0, small.k, 4):
        r0, r1, r2, r3 = x[i], x[i + 1], x[i + 2], x[i + 3]
        for j in range(n):
            gain, zj = as_lanes(gains, j * stride + i), z[j]
            r0 -= zj * gain[0]
            r1 -= zj * gain[1]
            r2 -= zj * gain[2]
            r3 -= zj * gain[3]
        result[i], result[i + 1], result[i + 2], result[i + 3] = r0, r1, r2, r3
    increment = like(x, 0.0)
    for j in range(n):
        increment += z[j] * gains[j * stride + padded(small.k)]
    return increment
