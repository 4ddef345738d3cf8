"""Scores of an ensemble at each observation that need all its members: the rank and the CRPS."""

import numpy as np

from letkf_mpi.analysis.task import Result
from letkf_mpi.observations.slices import extent
from letkf_mpi.parallel.communicator import Communicator

# Rows this far apart share their noise, which is much cheaper than a draw for every member of each.
_DRAWS = 8191
_CACHED_VALUES = 100_000


def score_columns(comm: Communicator, result: Result) -> dict[str, np.ndarray]:
    """Collective: for observations.nc, which does not keep the members."""
    table, columns = result.table, {}
    (first, count), time = extent(comm, len(table)), result.analysis.time
    for state, members in (
        ("background", result.prior.members),
        ("analysis", result.posterior.members),
    ):
        columns[f"{state}_rank"] = ranks(members, table.value, table.error, time, first, count)
        columns[f"{state}_crps"] = crps(members, table.value)
    return columns


def ranks(
    members: np.ndarray,
    value: np.ndarray,
    error: np.ndarray,
    time: float | None,
    first: int = 0,
    count: int = _DRAWS,
) -> np.ndarray:
    """How many of the (member, row) values lie below each observation; NaN where H has no value.

    Each member is given noise of the observation's error, without which even a perfect ensemble
    would seem to have too little spread. The rows are from `first` on, of `count` in all.
    """
    rng = np.random.default_rng(abs(int(time or 0)))
    noise = rng.standard_normal((min(count, _DRAWS), len(members))).T.copy()
    draw, below = np.arange(first, first + len(value)) % _DRAWS, np.zeros(len(value))
    for member, normal in zip(members, noise):
        below += member + error * normal[draw] < value
    below[np.isnan(members.sum(axis=0) + value + error)] = np.nan
    return below


def crps(members: np.ndarray, value: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of (member, row) values: E|x - y| - E|x - x'| / 2."""
    k, found = len(members), np.empty(len(value))
    weights = (2 * np.arange(k) + 1 - k) / k**2  # E|x - x'| / 2, from the members in order
    step = max(1, _CACHED_VALUES // k)
    for rows in (slice(start, start + step) for start in range(0, len(value), step)):
        errors = np.subtract(members[:, rows].T, value[rows, None], order="C")
        errors.sort(axis=1)
        found[rows] = (np.abs(errors) / k - weights * errors).sum(axis=1)
    return found
