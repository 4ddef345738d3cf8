"""A batch of the state, LANES columns by DEPTH rows, on its way through a filter."""

from typing import Any, NamedTuple

import numpy as np

from letkf_mpi.kernels.compiler import inner
from letkf_mpi.kernels.solve import Work
from letkf_mpi.kernels.vector import DEPTH, LANES, as_scalars, block, lanes, sqrt, where


class Spread(NamedTuple):
    """What is done about the ensemble's spread."""

    rho: np.ndarray
    """(level, column), either of which may be 1: the inflation of the background covariance."""
    unobserved: bool
    rtpp: float
    rtps: float
    posterior: float


class Rows(NamedTuple):
    """The rows of the state that each level's solve updates: rows[start[l] : start[l + 1]]."""

    start: np.ndarray
    rows: np.ndarray


@inner
def wet_lanes(state: np.ndarray, first: int, width: int, rows: np.ndarray, work: Work) -> Any:
    """1 in the lanes that have something to analyse."""
    work.product[0] = lanes(0.0)
    for lane in range(width):
        for row in rows:
            if not np.isnan(state[0, first + lane, row]):
                as_scalars(work.product, 0)[lane] = 1.0
                break
    return work.product[0]


@inner
def load(state: np.ndarray, first: int, width: int, rows: np.ndarray, work: Work) -> None:
    """work.members = state[:, first : first + width, rows]."""
    if width < LANES or len(rows) < DEPTH:
        for member in range(work.k):
            work.members[member] = block(0.0)
    for member in range(work.k):
        for r in range(len(rows)):
            values, row = as_scalars(work.members, member), np.uint64(rows[r])
            for lane in range(LANES):
                if lane < width:
                    values[r * LANES + lane] = state[member, np.uint64(first + lane), row]


@inner
def store(state: np.ndarray, first: int, width: int, rows: np.ndarray, work: Work) -> None:
    for member in range(work.k):
        for r in range(len(rows)):
            values, row = as_scalars(work.members, member), np.uint64(rows[r])
            for lane in range(LANES):
                if lane < width:
                    state[member, np.uint64(first + lane), row] = values[r * LANES + lane]


@inner
def centre(work: Work) -> Any:
    """work.x = the perturbations; returns the mean."""
    members, offset = work.members, block(0.0)
    for i in range(work.k):
        offset += members[i] - members[0]  # so that equal members have no perturbation at all
    mean = members[0] + offset / work.k
    for i in range(work.k):
        work.x[i] = members[i] - mean
    return mean


@inner
def relax(work: Work, mean: Any, increment: Any, rho: Any, spread: Spread, changes: Any) -> None:
    """work.members = the analysis with perturbations sqrt(rho) * work.result, where `changes`.

    RTPP (Zhang, Snyder and Sun 2004), then RTPS (Whitaker and Hamill 2012).
    """
    members, analysis = work.members, work.result
    kept = (1 - spread.rtpp) * sqrt(rho)
    before = after = block(0.0)
    for i in range(work.k):
        background = members[i] - mean
        analysis[i] = kept * analysis[i] + spread.rtpp * background
        before += background * background
        after += analysis[i] * analysis[i]
    factor = block(spread.posterior)
    if spread.rtps:
        factor *= where(after > 0.0, 1 - spread.rtps + spread.rtps * sqrt(before / after), 1.0)
    for i in range(work.k):
        members[i] = where(changes > 0.0, mean + increment + factor * analysis[i], members[i])
