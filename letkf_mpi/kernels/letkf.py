"""The LETKF of Hunt, Kostelich and Szunyogh (2007), over a run of columns.

With W = taper / error^2 * rho / (k - 1), and x the perturbations of one variable at one point:

    A = I + Y' W Y        analysis = mean + x . A^-1 Y' W d + sqrt(rho) A^-1/2 x

Each point is solved in ensemble space, or, if it has few observations, in theirs. A batch that has
points of both sorts goes through twice.
"""

from typing import Any, NamedTuple

import numpy as np

from letkf_mpi.kernels import few as observation_space
from letkf_mpi.kernels import ladder as rungs
from letkf_mpi.kernels.batch import Rows, Spread, Stored, centre, load_from, relax, store_in, wet_in
from letkf_mpi.kernels.compiler import inner, kernel
from letkf_mpi.kernels.few import Few
from letkf_mpi.kernels.gram import add_identity, clear, gram, rounding
from letkf_mpi.kernels.ladder import Ladder
from letkf_mpi.kernels.localize import (
    Nearby,
    Points,
    Sources,
    candidates,
    gather,
    measure,
    tally,
    weigh,
)
from letkf_mpi.kernels.pointers import as_lanes, as_scalars, depth
from letkf_mpi.kernels.solve import factorize, form_weights, multiply, transform
from letkf_mpi.kernels.vector import LANES, some, where
from letkf_mpi.kernels.work import Work, pointers

MANY_ROWS = 2
"""With so many rows for each member it pays to form the k by k weights, and multiply."""
MOST_ROUNDING = 1e-5
"""Of the sums in single precision, in spreads. A point with more is left for double."""


class Memory(NamedTuple):
    """One thread's scratch, for one set of sources and one precision."""

    work: Work
    few: Few
    nearby: Nearby


@kernel
def update(
    state: Stored,
    rows: Rows,
    points: Points,
    sources: Sources,
    spread: Spread,
    start: int,
    stop: int,
    owed: np.ndarray,
    memory: Memory,
    ladder: Ladder | None,
) -> tuple[int, int]:
    """Analyse columns start:stop of state[member, column, row], in place.

    owed[batch, level, lane] is 1 for the points to do, and stays so where this precision will not
    serve. Returns (-1, -1), or the column and level of a point whose condition is beyond the limit.
    """
    work, few, nearby = pointers(memory.work), observation_space.pointers(memory.few), memory.nearby
    y, k = as_scalars(sources.values, 0), work.k
    chosen, weights = as_scalars(nearby.chosen, 0), as_lanes(nearby.weights, 0)
    for first in range(start, stop, LANES):
        width, near = min(LANES, stop - first), -1
        due = as_lanes(owed, (first - start) * len(points.z))
        for level in range(len(points.z)):
            index = rows.rows[rows.start[level] : rows.start[level + 1]]
            wet, due[level] = due[level] * wet_in(state, first, width, index, work), 0.0
            if not some(wet > 0.0):
                continue
            if near < 0:
                near = candidates(points, first, sources, nearby)
                near = measure(points, first, sources, nearby, near)
                if ladder is not None:
                    rungs.climb(ladder, first, sources, nearby, near)
            rho = gather(spread.rho[min(level, len(spread.rho) - 1)], first, nearby)
            scale, most = wet * rho / (k - 1), _most(few.most, k, len(index))
            count, number, total = _weigh(
                ladder, points, first, level, sources, nearby, near, scale, most
            )
            due[level] = _beyond(total, work.limit)
            wanted = (wet if spread.unobserved else where(number > 0.0, wet, 0.0)) - due[level]

            for among_observations in True, False:
                mine = where(number <= most, wanted, 0.0)
                mine = mine if among_observations else wanted - mine
                if not some(mine > 0.0):
                    continue
                if among_observations:
                    n = observation_space.sums(work, few, y, chosen, weights, count, mine)
                else:
                    n = _sums(ladder, work, sources, nearby, near, count, mine)
                    if work.limit < np.inf:  # many observations alike round all the same way
                        spoilt = where(rounding(work) > MOST_ROUNDING, mine, 0.0)
                        due[level], mine = due[level] + spoilt, mine - spoilt
                trace, terms = add_identity(work, n), factorize(work, n, among_observations)
                if terms < 0:
                    return first - 1 - terms, level
                changes = mine if spread.unobserved else where(trace > 0.0, mine, 0.0)
                formed = len(index) >= MANY_ROWS * k and not among_observations
                if formed:
                    form_weights(work, terms)
                for top in range(0, len(index), depth(y)):
                    part = index[top : top + depth(y)]
                    load_from(state, first, width, part, work)
                    mean = centre(work)
                    if not some(mean == mean):  # all under the sea floor
                        continue
                    if among_observations:
                        increment = observation_space.apply(work, few, y, n, terms)
                    elif formed:
                        multiply(work, work.matrix, k + 1)
                        increment = work.result[k]
                    else:
                        increment = transform(work, work.x, k, terms)
                    relax(work, mean, increment, rho, spread, changes)
                    store_in(state, first, width, part, work)
    return -1, -1


@inner
def _most(most: int, k: int, rows: int) -> int:
    """The most observations for which their space is the cheaper; each row costs more there."""
    return most if 2 * rows <= k else most * 2 // 3


@inner
def _beyond(total: Any, limit: float) -> Any:
    """1 where weights of this total are too large for the precision, or would vanish in it."""
    vanishing = where(total > 0.0, where(total * limit <= 1e-20, 1.0, 0.0), 0.0)
    return where(total > limit, 1.0, vanishing)


@inner
def _weigh(
    ladder: Ladder | None,
    points: Points,
    first: int,
    level: int,
    sources: Sources,
    nearby: Nearby,
    near: int,
    scale: Any,
    most: int,
) -> tuple[int, Any, Any]:
    """The count of nearby.chosen; and each lane's number of observations, and their total weight.

    Where all lanes can share the ladder's sums, none is chosen, and the numbers are lower bounds.
    """
    if ladder is None:
        count = weigh(points, first, level, sources, nearby, near, scale)
    elif len(sources.caps):
        count = rungs.weigh(ladder, points, first, level, sources, nearby, near, scale)
    else:
        count, (number, total) = 0, rungs.plan(ladder, points, first, level, sources, scale)
        if some(where(number <= most + 0.5, scale, 0.0) > 0.0):
            count = rungs.weigh(ladder, points, first, level, sources, nearby, near, scale)
            number = tally(nearby, count)[0]
        return count, number, total
    return (count, *tally(nearby, count))


@inner
def _sums(
    ladder: Ladder | None,
    work: Work,
    sources: Sources,
    nearby: Nearby,
    near: int,
    count: int,
    wanted: Any,
) -> int:
    """work.a = Y' W Y and work.b = Y' W d; returns their order, k."""
    clear(work.b, work.k, work.k)
    if ladder is not None:  # noqa: SIM102  (Numba drops a branch only on this test alone)
        if not len(sources.caps):
            rungs.add(ladder, work, sources, nearby, near, wanted)
            return work.k
    y, chosen = as_scalars(sources.values, 0), as_scalars(nearby.chosen, 0)
    gram(work, work.b, y, chosen, as_lanes(nearby.weights, 0), count, wanted)
    return work.k
