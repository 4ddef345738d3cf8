"""The LETKF of Hunt, Kostelich and Szunyogh (2007), over a run of columns.

With W = taper / error^2 * rho / (k - 1), and x the perturbations of one variable at one point:

    A = I + Y' W Y        analysis = mean + x . A^-1 Y' W d + sqrt(rho) A^-1/2 x

Each point is solved in ensemble space, or, if it has few observations, in theirs. A batch that has
points of both sorts goes through twice.
"""

from typing import Any, NamedTuple

import numpy as np

from letkf_mpi.kernels import level_sums, observation_space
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
from letkf_mpi.kernels.gram import add_identity, clear, gram, rounding
from letkf_mpi.kernels.level_sums import LevelSums
from letkf_mpi.kernels.localize import (
    LocalObservations,
    Points,
    SearchScratch,
    candidates,
    gather,
    measure,
    tally,
)
from letkf_mpi.kernels.node_weights import WeightSlots, load_identity, store_weights
from letkf_mpi.kernels.observation_space import ObservationSpace
from letkf_mpi.kernels.pointers import as_lanes, as_scalars, depth, like
from letkf_mpi.kernels.scratch import SolveScratch, pointers
from letkf_mpi.kernels.simd import LANES, lanes, some, where
from letkf_mpi.kernels.solve import factorize, form_weights, multiply, transform

MANY_ROWS = 2
"""With so many rows for each member it pays to form the k by k weights, and multiply."""
MOST_ROUNDING = 1e-5
"""Of the sums in single precision, in spreads. A point with more is left for double."""


class LetkfScratch(NamedTuple):
    """One thread's scratch, for one set of observations and one precision."""

    work: SolveScratch
    space: ObservationSpace
    nearby: SearchScratch


@kernel
def update(
    target: WeightSlots,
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
    """Analyse columns start:stop of state[member, column, row], in place.

    If the `target` has slots, the columns' weights go there instead, and there is no state.
    pending[batch, level, lane] is 1 for the points to do, and stays so for those that need a higher
    precision. Returns (-1, -1), or the column and level of a point that is too ill-conditioned.
    """
    work, space, nearby = (
        pointers(memory.work),
        observation_space.pointers(memory.space),
        memory.nearby,
    )
    y, k = as_scalars(obs.values, 0), work.k
    chosen, weights = as_scalars(nearby.chosen, 0), as_lanes(nearby.weights, 0)
    forming = len(target.slots) > 0
    for first in range(start, stop, LANES):
        width, near = min(LANES, stop - first), -1
        due = as_lanes(pending, (first - start) * len(points.z))
        for level in range(len(points.z)):
            index = rows.rows[rows.start[level] : rows.start[level + 1]]
            wet = due[level] if forming else due[level] * wet_in(state, first, width, index, work)
            due[level], vectors = 0.0, k if forming else len(index)
            if not some(wet > 0.0):
                continue
            if near < 0:
                near = candidates(points, first, obs, nearby)
                near = measure(points, first, obs, nearby, near)
                if len(by_level.kinds):
                    level_sums.bracket(by_level, first, obs, nearby, near)
            rho = gather(inflation.rho[min(level, len(inflation.rho) - 1)], first, nearby)
            scale, most = wet * rho / (k - 1), _most(space.most, k, vectors)
            count, number, total = _weigh(
                by_level, points, first, level, obs, nearby, near, scale, most
            )
            due[level] = _beyond(total, work.limit)
            wanted = (wet if inflation.unobserved else where(number > 0.0, wet, 0.0)) - due[level]

            for among_observations in True, False:
                mine = where(number <= most, wanted, 0.0)
                mine = mine if among_observations else wanted - mine
                if not some(mine > 0.0):
                    continue
                if among_observations:
                    n = observation_space.sums(work, space, y, chosen, weights, count, mine)
                else:
                    n = _sums(by_level, work, obs, nearby, near, count, mine)
                    if work.limit < np.inf:  # many observations alike round all the same way
                        inexact = where(rounding(work) > MOST_ROUNDING, mine, 0.0)
                        due[level], mine = due[level] + inexact, mine - inexact
                trace, terms = add_identity(work, n), factorize(work, n, among_observations)
                if terms < 0:
                    return first - 1 - terms, level
                changes = mine if inflation.unobserved else where(trace > 0.0, mine, 0.0)
                growth = faded(rho, trace, inflation)
                formed = vectors >= MANY_ROWS * k and not among_observations
                if formed:
                    form_weights(work, terms)
                for top in range(0, vectors, depth(y)):
                    part, mean = index[top : top + depth(y)], like(work.members, 0.0)
                    if forming:
                        load_identity(work, top)
                    else:
                        load_from(state, first, width, part, work)
                        mean = centre(work)
                    if not some(mean == mean):  # all under the sea floor
                        continue
                    if among_observations:
                        increment = observation_space.apply(work, space, y, n, terms)
                    elif formed:
                        multiply(work, work.matrix, k + 1)
                        increment = work.result[k]
                    else:
                        increment = transform(work, work.x, k, terms)
                    if forming:
                        store_weights(target, first, level, top, work, increment, growth, changes)
                    else:
                        relax(work, mean, increment, growth, inflation, changes)
                        store_in(state, first, width, part, work)
    return -1, -1


@inner
def _most(most: int, k: int, rows: int) -> int:
    """The most observations for a solve in observation space, where each row costs more."""
    return most if 2 * rows <= k else most * 2 // 3


@inner
def _beyond(total: Any, limit: float) -> Any:
    """1 where weights of this total are too large for the precision, or would vanish in it."""
    vanishing = where(total > 0.0, where(total * limit <= 1e-20, 1.0, 0.0), 0.0)
    return where(total > limit, 1.0, vanishing)


@inner
def _weigh(
    by_level: LevelSums,
    points: Points,
    first: int,
    level: int,
    obs: LocalObservations,
    nearby: SearchScratch,
    near: int,
    scale: Any,
    most: int,
) -> tuple[int, Any, Any]:
    """The count of nearby.chosen; and each lane's number of observations, and their total weight.

    Where all lanes can share the levels' sums, none is chosen, and the numbers are lower bounds.
    """
    shared, total = len(by_level.kinds) and not len(obs.caps), lanes(0.0)
    if shared:
        number, total = level_sums.plan(by_level, points, first, level, obs, scale)
        if not some(where(number <= most + 0.5, number, 0.0) > 0.0):
            return 0, number, total
    count = level_sums.weigh(by_level, points, first, level, obs, nearby, near, scale)
    number, chosen_total = tally(nearby, count)
    return count, number, total if shared else chosen_total


@inner
def _sums(
    by_level: LevelSums,
    work: SolveScratch,
    obs: LocalObservations,
    nearby: SearchScratch,
    near: int,
    count: int,
    wanted: Any,
) -> int:
    """work.a = Y' W Y and work.b = Y' W d; returns their order, k."""
    clear(work.b, work.k, work.k)
    if len(by_level.kinds) and not len(obs.caps):
        level_sums.add(by_level, work, obs, nearby, near, wanted)
        return work.k
    y, chosen = as_scalars(obs.values, 0), as_scalars(nearby.chosen, 0)
    gram(work, work.b, y, chosen, as_lanes(nearby.weights, 0), count, wanted)
    return work.k
