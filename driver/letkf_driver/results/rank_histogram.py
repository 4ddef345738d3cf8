"""Each observation's rank among the background members, for the rank histogram."""

import numpy as np

from letkf_mpi.analysis.task import Result
from letkf_mpi.observations.slices import extent
from letkf_mpi.parallel.communicator import Communicator

# Rows this far apart share their noise, which is much cheaper than a draw for every member of each.
_DRAWS = 8191


def background_ranks(comm: Communicator, result: Result) -> np.ndarray:
    """Collective: how many members lie below each observation; NaN where H has no value.

    Each member is given noise of the observation's error, without which even a
    perfect ensemble would seem to have too little spread.
    """
    prior, table = result.prior, result.table
    (first, count), value = extent(comm, len(table)), table.value
    rng = np.random.default_rng(abs(int(result.analysis.time or 0)))
    noise = rng.standard_normal((min(count, _DRAWS), len(prior.members))).T.copy()
    draw, below = np.arange(first, first + len(table)) % _DRAWS, np.zeros(len(table))
    for member, normal in zip(prior.members, noise):
        below += member + table.error * normal[draw] < value
    below[np.isnan(prior.mean + value + table.error)] = np.nan
    return below
