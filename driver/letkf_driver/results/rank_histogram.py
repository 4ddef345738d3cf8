"""Each observation's rank among the background members, for the rank histogram."""

import numpy as np

from letkf_mpi.analysis.task import Result
from letkf_mpi.parallel.team import Team
from letkf_mpi.parallel.transpose import Share, join_blocks

# Rows this far apart share their noise, which is much cheaper than a draw for every member of each.
_DRAWS = 8191


def background_ranks(team: Team, result: Result) -> np.ndarray:
    """Collective: how many members lie below each observation; NaN where H has no value.

    Each member is given noise of the observation's error, without which even a
    perfect ensemble would seem to have too little spread.
    """
    prior, table = result.prior, result.table
    size, rows = prior.members.shape
    value, error = table.value[prior.rows], table.error[prior.rows]
    rng = np.random.default_rng(abs(int(result.analysis.time or 0)))
    noise = rng.standard_normal((min(len(table), _DRAWS), size)).T.copy()
    draw = np.arange(prior.rows.start, prior.rows.stop) % _DRAWS
    below = np.zeros(rows)
    for member, normal in zip(prior.members, noise):
        below += member + error * normal[draw] < value
    below[np.isnan(prior.mean[prior.rows] + value + error)] = np.nan
    return join_blocks(team, Share(size, team.size), below) if team.size > 1 else below
