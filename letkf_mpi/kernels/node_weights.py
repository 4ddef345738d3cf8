"""The k by k weights of a solve, written as `apply_weights` reads them.

Row j of W - I is the increment of an ensemble whose member j is 1, and whose others are 0.
"""

from typing import Any, NamedTuple

import numpy as np

from letkf_mpi.kernels.compiler import inner
from letkf_mpi.kernels.pointers import as_lanes, as_scalars, depth, like
from letkf_mpi.kernels.scratch import SolveScratch
from letkf_mpi.kernels.simd import LANES, sqrt


class WeightSlots(NamedTuple):
    """`Matrices`, with their values in the field of their type, and where each column's go."""

    slots: np.ndarray
    """Empty if the solves are to update a state instead."""
    singles: np.ndarray
    doubles: np.ndarray
    active: np.ndarray


def weight_slots(slots: np.ndarray, values: np.ndarray, active: np.ndarray) -> WeightSlots:
    typed = {"singles" if values.dtype == np.float32 else "doubles": values}
    return NO_WEIGHTS._replace(slots=slots, active=active, **typed)


NO_WEIGHTS = WeightSlots(
    np.empty(0, np.int64),
    np.empty((0, 0, 0, 0), np.float32),
    np.empty((0, 0, 0, 0)),
    np.empty((0, 0), bool),
)


@inner
def load_identity(work: SolveScratch, top: int) -> None:
    """work.x = the perturbations of a block of the identity's rows, from row `top`."""
    for m in range(work.k):
        work.x[m] = -1 / work.k
    for part in range(min(depth(work.x), work.k - top)):
        as_lanes(work.x, top + part)[part] += 1.0


@inner
def store_weights(
    target: WeightSlots,
    first: int,
    level: int,
    top: int,
    work: SolveScratch,
    increment: Any,
    rho: Any,
    changes: Any,
) -> None:
    """Those rows of W - I, from their analysis, in the lanes with `changes`."""
    mean, scale = increment + 1 / work.k, like(work.b, sqrt(rho))
    for m in range(work.k):
        work.result[m] = mean + scale * work.result[m]
    work.members[0] = changes
    for lane in range(min(LANES, len(target.slots) - first)):
        if as_scalars(work.members, 0)[lane] > 0:
            slot = target.slots[first + lane]
            target.active[slot, level] = True
            if len(target.singles):
                _copy_lane(work, lane, top, target.singles[slot, level])
            else:
                _copy_lane(work, lane, top, target.doubles[slot, level])


@inner
def _copy_lane(work: SolveScratch, lane: int, top: int, matrix: np.ndarray) -> None:
    deep = depth(work.x)
    for j in range(top, min(top + deep, work.k)):
        source = as_scalars(as_scalars(work.result, 0), (j - top) * LANES + lane)
        row = as_scalars(matrix, j * matrix.shape[1])
        for m in range(work.k):
            row[m] = source[m * deep * LANES]
        row[j] -= 1
