"""Sums under the filter's own weights, taper / error^2: at each point, or for each observation."""

import numpy as np

from letkf_mpi.kernels.compiler import kernel
from letkf_mpi.kernels.localize import (
    LocalObservations,
    Points,
    SearchScratch,
    candidates,
    measure,
    weigh,
)
from letkf_mpi.kernels.simd import LANES, lanes


@kernel
def at_points(
    points: Points, obs: LocalObservations, sums: np.ndarray, nearby: SearchScratch
) -> None:
    """sums[level, column, :] += the sum over observations o of weight * obs.values[o, :]"""
    levels, columns, terms = sums.shape
    for first in range(0, columns, LANES):
        near = measure(points, first, obs, nearby, candidates(points, first, obs, nearby))
        for level in range(levels):
            for c in range(weigh(points, first, level, obs, nearby, near, lanes(1.0))):
                for lane in range(min(LANES, columns - first)):
                    for j in range(terms):
                        term = nearby.weights[c, lane] * obs.values[nearby.chosen[c], j]
                        sums[level, first + lane, j] += term


@kernel
def at_sites(
    points: Points,
    obs: LocalObservations,
    field: np.ndarray,
    sums: np.ndarray,
    nearby: SearchScratch,
) -> None:
    """sums[o] += the sum over points of weight * field[level, column]"""
    levels, columns = field.shape
    for first in range(0, columns, LANES):
        near = measure(points, first, obs, nearby, candidates(points, first, obs, nearby))
        for level in range(levels):
            for c in range(weigh(points, first, level, obs, nearby, near, lanes(1.0))):
                total = 0.0
                for lane in range(min(LANES, columns - first)):
                    total += nearby.weights[c, lane] * field[level, first + lane]
                sums[nearby.chosen[c]] += total
