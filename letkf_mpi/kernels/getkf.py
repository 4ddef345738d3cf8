"""The gain form of the ETKF (Bishop, Whitaker and Lei 2017), over a run of columns.

The k perturbations x are expanded by the modes f of the vertical taper, to n values z = f_l x_j.
With Y = H Z, W = horizontal taper / error^2 * rho / (k - 1), S = sqrt(W) Y and A = I + S' S:

    analysis = mean + z . A^-1 Y' W d + sqrt(rho) (x - z . (A + A^1/2)^-1 Y' W H X)

One solve serves all levels. A column with fewer than n observations is solved in their space.
"""

from typing import Any, NamedTuple

import numpy as np

from letkf_mpi.kernels import few as observation_space
from letkf_mpi.kernels.batch import Rows, Spread, centre, load, relax, store, wet_lanes
from letkf_mpi.kernels.compiler import inner, kernel
from letkf_mpi.kernels.few import SIZE, Few
from letkf_mpi.kernels.gram import add_identity, clear, gram, padded
from letkf_mpi.kernels.householder import rotate_out
from letkf_mpi.kernels.localize import Nearby, Points, Sources, candidates, measure, tally, weigh
from letkf_mpi.kernels.pointers import allocate, as_blocks, as_lanes, as_scalars, depth, like, stack
from letkf_mpi.kernels.solve import factorize, transform
from letkf_mpi.kernels.vector import DEEPEST, LANES, lanes, some, where
from letkf_mpi.kernels.work import Work, pointers, workspace


class Expansion(NamedTuple):
    """What the LETKF does not need. The sources' values are [Y d]."""

    hx: np.ndarray
    """(source, padded member): H X."""
    modes: np.ndarray
    """(mode, place in Rows.rows), with a block's room to spare."""
    z: np.ndarray
    """(column, n): for a state of one row whose z is given. Otherwise it has no columns."""


class Memory(NamedTuple):
    """One thread's scratch."""

    members: Work
    expanded: Work
    few: Few
    nearby: Nearby
    weighted: np.ndarray
    """A block of W H X, for each chosen observation."""
    gains: np.ndarray
    """(n, padded member + 4): what z multiplies, for each member and then for the mean."""


def memory(k: int, n: int, sources: Sources, nearby: Nearby) -> Memory:
    few = observation_space.scratch(n, np.float64)
    weighted, gains = allocate(len(sources.sites) * DEEPEST), allocate(n * (padded(k) + 4))
    return Memory(workspace(k), workspace(n), few, nearby, weighted, gains)


@kernel
def update(
    state: np.ndarray,
    rows: Rows,
    points: Points,
    sources: Sources,
    expansion: Expansion,
    spread: Spread,
    start: int,
    stop: int,
    memory: Memory,
) -> tuple[int, int]:
    """Analyse columns start:stop of state[member, column, row], in place.

    The points have no z; their levels are the sets of variables that weigh observations alike.
    Returns (-1, -1), or the column and level of a point whose condition is beyond the limit.
    """
    small, work, nearby = pointers(memory.members), pointers(memory.expanded), memory.nearby
    few, rho = observation_space.pointers(memory.few), spread.rho[0, 0]
    y, hx, k = as_scalars(sources.values, 0), as_scalars(expansion.hx, 0), small.k
    chosen, weights = as_scalars(nearby.chosen, 0), as_lanes(nearby.weights, 0)
    weighted, gains = as_blocks(memory.weighted, 0), as_lanes(memory.gains, 0)
    for first in range(start, stop, LANES):
        width = min(LANES, stop - first)
        near = measure(points, first, sources, nearby, candidates(points, first, sources, nearby))
        for level in range(len(points.z)):
            begin, end = rows.start[level], rows.start[level + 1]
            wet = wet_lanes(state, first, width, rows.rows[begin:end], small)
            count = weigh(points, first, level, sources, nearby, near, wet * rho / (k - 1))
            number = tally(nearby, count)[0]
            wanted = wet if spread.unobserved else where(number > 0.0, wet, 0.0)

            for among_observations in True, False:
                mine = where(number <= few.most, wanted, 0.0)
                mine = mine if among_observations else wanted - mine
                if not some(mine > 0.0):
                    continue
                if among_observations:
                    order = observation_space.sums(work, few, y, chosen, weights, count, mine)
                else:
                    order = work.k
                    clear(work.b, order, order)
                    gram(work, work.b, y, chosen, weights, count, mine)
                trace, terms = add_identity(work, order), factorize(work, order, True)
                if terms < 0:
                    return first - 1 - terms, level
                if among_observations:
                    _gains_of_few(work, few, y, hx, k, order, terms, gains)
                else:
                    _gains_of_many(work, y, hx, k, chosen, weights, count, terms, weighted, gains)
                changes = mine if spread.unobserved else where(trace > 0.0, mine, 0.0)
                for top in range(begin, end, depth(y)):
                    part = rows.rows[top : min(top + depth(y), end)]
                    load(state, first, width, part, small)
                    mean = centre(small)
                    _expand(work.x, small, expansion, top, first, width)
                    increment = _apply(small, work.x, work.k, gains)
                    relax(small, mean, increment, lanes(rho), spread, changes)
                    store(state, first, width, part, small)
    return -1, -1


@inner
def _gains_of_many(
    work: Work,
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
    work: Work, few: Few, y: Any, hx: Any, k: int, order: int, terms: int, gains: Any
) -> None:
    """The same, as S' (B + B^1/2)^-1 sqrt(W) H X and S' B^-1 sqrt(W) d, with B = I + S S'."""
    size = few.counts[SIZE]
    for top in range(0, padded(k) + 1, depth(y)):
        if top < padded(k):
            for place in range(size):
                few.common[place] = stack(as_scalars(hx, few.union[place] * padded(k) + top))
            for i in range(order):
                few.own[i] = 0.0
            observation_space.copy(few, few.own, False)
            transform(work, few.own, order, terms)
        else:
            _mean_weights(work, order)
        for place in range(size):
            few.common[place] = 0.0
        observation_space.copy(few, work.result, True)
        _project(work, y, few.union, few.common, size)
        _keep(gains, k, top, work.x, work.k)


@inner
def _mean_weights(work: Work, order: int) -> None:
    """work.result = the solution for the departures, which `factorize` leaves rotated."""
    for i in range(order):
        work.result[i] = work.b[i]
    rotate_out(work.reflectors, work.result, order)


@inner
def _project(work: Work, y: Any, rows: Any, along: Any, count: int) -> None:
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
def _expand(z: Any, small: Work, expansion: Expansion, top: int, first: int, width: int) -> None:
    """z, for the rows that are loaded."""
    for mode in range(len(expansion.modes)):
        f = stack(as_scalars(expansion.modes, mode * expansion.modes.shape[1] + top))
        for j in range(small.k):
            z[mode * small.k + j] = f * small.x[j]
    for lane in range(width if len(expansion.z) else 0):
        for j in range(expansion.z.shape[1]):
            as_scalars(z, j)[lane] = expansion.z[first + lane, j]


@inner
def _apply(small: Work, z: Any, n: int, gains: Any) -> Any:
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
