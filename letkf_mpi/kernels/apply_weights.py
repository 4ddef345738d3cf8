"""The analysis from weights interpolated between columns (Yang, Kalnay, Hunt and Bowler 2009)."""

import numpy as np

from letkf_mpi.kernels.batch import InflationParameters, LevelRows, centre, load, relax, store
from letkf_mpi.kernels.compiler import inner, kernel
from letkf_mpi.kernels.pointers import as_lanes, like
from letkf_mpi.kernels.scratch import SolveScratch, pointers
from letkf_mpi.kernels.simd import DEPTH, LANES, lanes
from letkf_mpi.kernels.solve import multiply


@kernel
def apply(
    state: np.ndarray,
    rows: LevelRows,
    weights: np.ndarray,
    corners: np.ndarray,
    shares: np.ndarray,
    inflation: InflationParameters,
    start: int,
    memory: SolveScratch,
    blend: np.ndarray,
) -> None:
    """Analyse columns start, start + 1, ... of the state, one for each row of `corners`.

    At a node, analysis member m is the sum over j of weights[m, node, level * k + j] times
    background member j. A column has shares[column, :] of the nodes corners[column, :].
    """
    work, k = pointers(memory), memory.k
    matrix = as_lanes(blend, 0)
    for first in range(0, len(corners), LANES):
        width = min(LANES, len(corners) - first)
        for level in range(len(rows.start) - 1):
            for lane in range(width):
                _blend(weights, corners[first + lane], shares[first + lane], level, blend, lane)
            changes = lanes(0.0)
            for j in range(1, k):  # where nothing is observed the matrix is the identity
                changes += abs(matrix[j]) + abs(matrix[j * k])
            index = rows.rows[rows.start[level] : rows.start[level + 1]]
            for top in range(0, len(index), DEPTH):
                part = index[top : top + DEPTH]
                load(state, start + first, width, part, work)
                mean, increment = centre(work), like(work.x, 0.0)
                multiply(work, matrix, k)
                for m in range(k):
                    increment += work.result[m] * (1 / k)
                for m in range(k):
                    work.result[m] -= increment
                relax(work, mean, increment, lanes(1.0), inflation, changes)
                store(state, start + first, width, part, work)


@inner
def _blend(
    weights: np.ndarray,
    corners: np.ndarray,
    shares: np.ndarray,
    level: int,
    blend: np.ndarray,
    lane: int,
) -> None:
    k = len(weights)
    s0, s1, s2, s3 = shares[0], shares[1], shares[2], shares[3]
    for m in range(k):
        w0, w1 = weights[m, corners[0], level * k :], weights[m, corners[1], level * k :]
        w2, w3 = weights[m, corners[2], level * k :], weights[m, corners[3], level * k :]
        target = blend[m * k :]
        for j in range(k):
            target[j, np.uint64(lane)] = s0 * w0[j] + s1 * w1[j] + s2 * w2[j] + s3 * w3[j]
