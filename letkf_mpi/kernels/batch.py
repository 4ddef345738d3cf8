"""Loading, centring, relaxing and storing a batch of the state: LANES columns by `depth` rows."""

from typing import Any, NamedTuple

import numpy as np

from letkf_mpi.kernels.compiler import inner
from letkf_mpi.kernels.pointers import as_lanes, as_scalars, depth, like
from letkf_mpi.kernels.scratch import SolveScratch
from letkf_mpi.kernels.simd import LANES, lanes, maximum, minimum, sqrt, where


class InflationParameters(NamedTuple):
    """Inflation and relaxation, as the kernels take them. See `analysis.settings.Inflation`."""

    rho: np.ndarray
    """(level, column), either of which may be 1: the inflation of the background covariance."""
    unobserved: bool
    rtpp: float
    rtps: float
    posterior: float
    fade: bool = False


class LevelRows(NamedTuple):
    """The rows of the state that each level's solve updates: rows[start[l] : start[l + 1]]."""

    start: np.ndarray
    rows: np.ndarray


class TypedState(NamedTuple):
    """A (member, column, row) state in the field of its type, so one compilation serves both."""

    singles: np.ndarray
    doubles: np.ndarray


def typed_state(state: np.ndarray) -> TypedState:
    return (
        TypedState(state, _NO_DOUBLES)
        if state.dtype == np.float32
        else TypedState(_NO_SINGLES, state)
    )


_NO_SINGLES, _NO_DOUBLES = np.empty((0, 0, 0), np.float32), np.empty((0, 0, 0))


@inner
def wet_in(state: TypedState, first: int, width: int, rows: np.ndarray, work: SolveScratch) -> Any:
    if len(state.singles):
        return wet_lanes(state.singles, first, width, rows, work)
    return wet_lanes(state.doubles, first, width, rows, work)


@inner
def load_from(
    state: TypedState, first: int, width: int, rows: np.ndarray, work: SolveScratch
) -> None:
    if len(state.singles):
        load(state.singles, first, width, rows, work)
    else:
        load(state.doubles, first, width, rows, work)


@inner
def store_in(
    state: TypedState, first: int, width: int, rows: np.ndarray, work: SolveScratch
) -> None:
    if len(state.singles):
        store(state.singles, first, width, rows, work)
    else:
        store(state.doubles, first, width, rows, work)


@inner
def wet_lanes(
    state: np.ndarray, first: int, width: int, rows: np.ndarray, work: SolveScratch
) -> Any:
    """1 in the lanes that have something to analyse."""
    work.members[0] = 0.0
    for lane in range(width):
        for row in rows:
            if not np.isnan(state[0, first + lane, row]):
                as_scalars(work.members, 0)[lane] = 1.0
                break
    return as_lanes(work.members, 0)[0]


@inner
def load(state: np.ndarray, first: int, width: int, rows: np.ndarray, work: SolveScratch) -> None:
    """work.members = state[:, first : first + width, rows]."""
    if width < LANES or len(rows) < depth(work.x):
        for member in range(work.k):
            work.members[member] = 0.0
    for member in range(work.k):
        for r in range(len(rows)):
            values, row = as_scalars(work.members, member), np.uint64(rows[r])
            for lane in range(LANES):
                if lane < width:
                    values[r * LANES + lane] = state[member, np.uint64(first + lane), row]


@inner
def store(state: np.ndarray, first: int, width: int, rows: np.ndarray, work: SolveScratch) -> None:
    for member in range(work.k):
        for r in range(len(rows)):
            values, row = as_scalars(work.members, member), np.uint64(rows[r])
            for lane in range(LANES):
                if lane < width:
                    state[member, np.uint64(first + lane), row] = values[r * LANES + lane]


@inner
def centre(work: SolveScratch) -> Any:
    """work.x = the perturbations; returns the mean."""
    members, offset = work.members, like(work.members, 0.0)
    for i in range(work.k):
        offset += members[i] - members[0]  # so that equal members have no perturbation at all
    mean = members[0] + offset / work.k
    for i in range(work.k):
        work.x[i] = members[i] - mean
    return mean


@inner
def faded(rho: Any, trace: Any, inflation: InflationParameters) -> Any:
    """The inflation of the perturbations. If it fades, it tends to 1 as Y' W Y's trace does to 0.

    The gain has all of rho regardless: its increments fade with the weights anyway.
    """
    if not inflation.fade:
        return rho
    most = sqrt(1.0 + 2.0 * (lanes(0.0) + trace))
    return maximum(minimum(rho, most), 1.0 / most)


@inner
def relax(
    work: SolveScratch,
    mean: Any,
    increment: Any,
    rho: Any,
    inflation: InflationParameters,
    changes: Any,
) -> None:
    """work.members = the analysis with perturbations sqrt(rho) * work.result, where `changes`.

    RTPP (Zhang, Snyder and Sun 2004), then RTPS (Whitaker and Hamill 2012).
    """
    members, kept = work.members, (1 - inflation.rtpp) * sqrt(rho)
    factor = like(members, inflation.posterior)
    if inflation.rtps:
        before = after = like(members, 0.0)
        for i in range(work.k):
            background = members[i] - mean
            analysis = kept * work.result[i] + inflation.rtpp * background
            before += background * background
            after += analysis * analysis
        factor *= where(
            after > 0.0, 1 - inflation.rtps + inflation.rtps * sqrt(before / after), 1.0
        )
    centred, scale, restored = mean + increment, factor * kept, factor * inflation.rtpp
    for i in range(work.k):
        analysis = centred + scale * work.result[i] + restored * (members[i] - mean)
        members[i] = where(changes > 0.0, analysis, members[i])
