"""A reusable Alltoallv pattern: rows go to other ranks, and answers to them come back."""

from typing import Self

import numpy as np

from letkf_mpi.parallel.communicator import Communicator


class Route:
    """The next counts[r] of `rows` go to each rank r. All methods are collective."""

    def __init__(self, comm: Communicator, rows: np.ndarray, counts: np.ndarray) -> None:
        self.comm, self.rows, self.counts = comm, rows, np.asarray(counts, np.int64)
        self.coming = comm.counts_coming(self.counts)
        """How many rows arrive from each rank."""

    @classmethod
    def to(cls, comm: Communicator, rank: np.ndarray) -> Self:
        """Each row goes to its `rank`; or nowhere, where that is negative."""
        rows = np.flatnonzero(rank >= 0)
        rows = rows[np.argsort(rank[rows], kind="stable")]
        return cls(comm, rows, np.bincount(rank[rows], minlength=comm.size))

    @classmethod
    def staying(cls, comm: Communicator) -> Self:
        """For a single rank: all rows stay where they are, and are not copied."""
        return cls(comm, slice(None), np.zeros(1))  # type: ignore[arg-type]

    def there(self, values: np.ndarray) -> np.ndarray:
        """What arrives of values[row], in order of the sender's rank and then of its rows."""
        return self._move(values[self.rows], self.counts, self.coming)

    def back(self, answers: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """An answer for each row that arrived, to its sender: as out[row], or else as `rows`."""
        returned = self._move(answers, self.coming, self.counts)
        if out is None:
            return returned
        out[self.rows] = returned
        return out

    def _move(self, values: np.ndarray, going: np.ndarray, coming: np.ndarray) -> np.ndarray:
        if self.comm.size == 1:
            return values
        received = np.empty((coming.sum(), *values.shape[1:]), values.dtype)
        self.comm.exchange_into(received, coming, values, going)
        return received
