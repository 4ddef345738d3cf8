"""Sums over all ranks that have the same bits however the terms are shared out."""

import numpy as np

from letkf_mpi.kernels import exact_sums
from letkf_mpi.parallel.communicator import Communicator


class Sums:
    """Of some quantities in some groups, to which a rank adds its rows in any order."""

    def __init__(self, groups: int, quantities: int) -> None:
        self._digits = np.zeros((groups, quantities, exact_sums.DIGITS), np.int64)

    def add(self, terms: np.ndarray, group: np.ndarray) -> None:
        """terms[quantity, row] go to the `group` of each row, or to none if that is negative."""
        terms, group = np.ascontiguousarray(terms, float), group.astype(np.int64, copy=False)
        exact_sums.accumulate(terms, group, self._digits)

    def total(self, comm: Communicator) -> np.ndarray:
        """Collective: (group, quantity); NaN where a term was not finite."""
        return exact_sums.rounded(comm.allreduce(self._digits))


def sums(comm: Communicator, terms: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """Collective: `Sums` of all the terms at once."""
    found = Sums(groups, len(terms))
    found.add(terms, group)
    return found.total(comm)


def total(comm: Communicator, *terms: np.ndarray) -> list[float]:
    """Collective: the number of rows, and then the sum of each of `terms`."""
    group = np.zeros(len(terms[0]), np.int64)
    return sums(comm, np.array([group + 1.0, *terms]), group, 1)[0].tolist()
