"""Sums over all ranks that have the same bits however the terms are shared out."""

import numpy as np

from letkf_mpi.kernels import exact
from letkf_mpi.parallel.team import Team


def sums(team: Team, terms: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """Collective: (group, quantity) sums of terms[quantity, row]; NaN where one is not finite.

    `group` is that of each row, or negative for a row to leave out.
    """
    digits = np.zeros((groups, len(terms), exact.DIGITS), np.int64)
    exact.accumulate(np.ascontiguousarray(terms, float), group.astype(np.int64, copy=False), digits)
    return exact.rounded(team.total(digits))


def total(team: Team, *terms: np.ndarray) -> list[float]:
    """Collective: the number of rows, and then the sum of each of `terms`."""
    group = np.zeros(len(terms[0]), np.int64)
    return sums(team, np.array([group + 1.0, *terms]), group, 1)[0].tolist()
