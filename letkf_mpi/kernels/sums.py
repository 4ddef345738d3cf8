"""Sums under the filter's own weights, taper / error^2: at each point, or for each observation."""

import numpy as np

from letkf_mpi.kernels.compiler import kernel
from letkf_mpi.kernels.localize import Nearby, Points, Sources, candidates, measure, weigh
from letkf_mpi.kernels.vector import LANES, lanes


@kernel
def at_points(points: Points, sources: Sources, sums: np.ndarray, nearby: Nearby) -> None:
    """sums[level, column, :] += the sum over observations o of weight * sources.values[o, :]"""
    levels, columns, terms = sums.shape
    for first in range(0, columns, LANES):
        near = measure(points, first, sources, nearby, candidates(points, first, sources, nearby))
        for level in range(levels):
            for c in range(weigh(points, first, level, sources, nearby, near, lanes(1.0))):
                for lane in range(min(LANES, columns - first)):
                    for j in range(terms):
                        term = nearby.weights[c, lane] * sources.values[nearby.chosen[c], j]
                        sums[level, first + lane, j] += term


@kernel
def at_sites(
    points: Points, sources: Sources, field: np.ndarray, sums: np.ndarray, nearby: Nearby
) -> None:
    """sums[o] += the sum over points of weight * field[level, column]"""
    levels, columns = field.shape
    for first in range(0, columns, LANES):
        near = measure(points, first, sources, nearby, candidates(points, first, sources, nearby))
        for level in range(levels):
            for c in range(weigh(points, first, level, sources, nearby, near, lanes(1.0))):
                total = 0.0
                for lane in range(min(LANES, columns - first)):
                    total += nearby.weights[c, lane] * field[level, first + lane]
                sums[nearby.chosen[c]] += total
