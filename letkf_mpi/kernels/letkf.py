"""The LETKF of Hunt, Kostelich and Szunyogh (2007), over a run of columns.

With W = taper / error^2 * rho / (k - 1), and x the perturbations of one variable at one point:

    A = I + Y' W Y        analysis = mean + x . A^-1 Y' W d + sqrt(rho) A^-1/2 x
"""

import numpy as np

from letkf_mpi.kernels.batch import Rows, Spread, centre, load, relax, store, wet_lanes
from letkf_mpi.kernels.compiler import kernel
from letkf_mpi.kernels.gram import gram
from letkf_mpi.kernels.localize import Nearby, Points, Sources, candidates, gather, measure, weigh
from letkf_mpi.kernels.solve import Work, factorize, pointers, transform
from letkf_mpi.kernels.vector import DEPTH, LANES, as_lanes, largest, where


@kernel
def update(
    state: np.ndarray,
    rows: Rows,
    points: Points,
    sources: Sources,
    spread: Spread,
    start: int,
    stop: int,
    memory: Work,
    nearby: Nearby,
) -> tuple[int, int]:
    """Analyse columns start:stop of state[member, column, row], in place.

    Returns (-1, -1), or the column and level of a point whose condition is beyond the limit.
    """
    work = pointers(memory)
    for first in range(start, stop, LANES):
        width, near = min(LANES, stop - first), -1
        for level in range(len(points.z)):
            index = rows.rows[rows.start[level] : rows.start[level + 1]]
            wet = wet_lanes(state, first, width, index, work)
            if largest(wet) == 0:
                continue
            if near < 0:
                near = candidates(points, first, sources, nearby)
                near = measure(points, first, sources, nearby, near)
            rho = gather(spread.rho[min(level, len(spread.rho) - 1)], first, nearby)
            count = weigh(points, first, level, sources, nearby, near, wet * rho / (work.k - 1))
            if count == 0 and not spread.unobserved:
                continue
            trace = gram(work, sources.values, nearby.chosen, as_lanes(nearby.weights, 0), count)
            terms = factorize(work)
            if terms < 0:
                return first - 1 - terms, level
            changes = wet if spread.unobserved else where(trace > 0.0, 1.0, 0.0)
            for top in range(0, len(index), DEPTH):
                part = index[top : top + DEPTH]
                load(state, first, width, part, work)
                mean = centre(work)
                relax(work, mean, transform(work, terms), rho, spread, changes)
                store(state, first, width, part, work)
    return -1, -1
