"""An MPI communicator whose ranks fail together.

Every collective operation opens with an Allreduce of error flags. A rank that has raised an
exception joins the next one from `guard`, and all ranks then raise it: none is left waiting.
"""

import contextlib
import pickle
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from letkf_mpi.errors import LetkfError
from letkf_mpi.parallel.timer import StageTimer

T = TypeVar("T")


class Communicator:
    """All methods are collective. With no MPI communicator, it is this process alone."""

    message_limit = 2**30
    """Bytes. Longer messages go in pieces, for MPI libraries that count in 32 bits."""

    def __init__(self, communicator: Any = None) -> None:
        self.mpi = communicator
        self.rank: int = 0 if communicator is None else communicator.rank
        self.size: int = 1 if communicator is None else communicator.size
        self.timer = StageTimer()
        self._shared: BaseException | None = None

    @contextlib.contextmanager
    def guard(self) -> Iterator[None]:
        """An exception on any rank inside leaves this block on every rank.

        Handlers inside the block must not be collective.
        """
        try:
            yield
        except Exception as error:
            if error is self._shared or self.size == 1:
                raise
            self._check_errors(error)
        except SystemExit as leaving:  # a user's code; the other ranks would wait for ever
            left = LetkfError(f"sys.exit({leaving.code!r}) was called on rank {self.rank}")
            if self.size == 1:
                raise left from leaving
            self._check_errors(left)
        self.barrier()

    def barrier(self) -> None:
        if self.size > 1:
            self._check_errors()

    def allgather(self, item: T) -> list[T]:
        """A small object from each rank, on every rank."""
        self.barrier()
        return [item] if self.size == 1 else self.mpi.allgather(item)

    def broadcast(self, item: T, root: int = 0) -> T:
        """One rank's small object, on every rank."""
        self.barrier()
        return item if self.size == 1 else self.mpi.bcast(item, root)

    def alltoall(self, items: list[T]) -> list[T]:
        """Send a small object to each rank; returns one from each."""
        self.barrier()
        return items if self.size == 1 else self.mpi.alltoall(items)

    def on_root(self, function: Callable[[], T]) -> T:
        """Call a function on the first rank alone, when all have come; all get its small result."""
        self.barrier()  # it may open files that the others were writing
        result: Any = function() if self.rank == 0 else None
        return self.broadcast(result)

    @contextlib.contextmanager
    def subgroup(self, takes_part: bool) -> Iterator["Communicator | None"]:
        """The ranks that take part; None for the others.

        Its collectives do not learn of an exception, so each must follow one of this one's.
        """
        self.barrier()
        group = self.mpi.Split(int(takes_part), self.rank)
        try:
            yield Communicator(group) if takes_part else None
        finally:
            group.Free()

    def allreduce(self, counts: np.ndarray) -> np.ndarray:
        """The sum over ranks. For integers: a sum of floats would depend on their number."""
        if self.size == 1:
            return counts
        self.barrier()
        result = np.empty_like(counts)
        _await(self.mpi.Iallreduce(counts, result))
        return result

    def counts_coming(self, counts: np.ndarray) -> np.ndarray:
        """Each rank is told its entry of every rank's `counts`."""
        if self.size == 1:
            return counts
        self.barrier()
        coming = np.empty(self.size, np.int64)
        self.mpi.Alltoall(np.ascontiguousarray(counts, np.int64), coming)
        return coming

    def in_turn(self, item: T, take: Callable[[T], None], root: int = 0) -> None:
        """One rank calls `take` on the item of each rank in order, and so holds one at a time."""
        self.barrier()
        if self.rank != root:
            _await(self.mpi.irecv(source=root))  # until it is wanted
            self.mpi.send(item, root)
            return

        def of(rank: int) -> T:
            if rank == root:
                return item
            self.mpi.send(None, rank)
            return self.mpi.recv(source=rank)

        items = map(of, range(self.size))
        try:
            for one in items:
                take(one)
        finally:  # after a failure the others must still get to the error check
            for _ in items:
                pass

    def exchange(self, rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Send the next counts[r] rows to each rank r; returns what came, in order of rank."""
        if self.size == 1:
            return rows
        coming = self.counts_coming(counts)
        received = np.empty((coming.sum(), *rows.shape[1:]), rows.dtype)
        self.exchange_into(received, coming, rows, counts)
        return received

    def exchange_into(
        self, received: np.ndarray, coming: np.ndarray, rows: np.ndarray, counts: np.ndarray
    ) -> None:
        """`exchange`, where each rank knows how many rows are coming from each other."""
        if self.size == 1:
            received[:] = rows
            return
        from mpi4py import MPI

        row_bytes = rows.itemsize * int(np.prod(rows.shape[1:]))
        step = max(1, self.message_limit // max(row_bytes, 1))
        sent, filled = (
            a.reshape(-1).view(np.uint8) for a in (np.ascontiguousarray(rows), received)
        )

        def piece(sizes: np.ndarray, done: int) -> tuple[np.ndarray, np.ndarray]:
            before = np.cumsum(sizes) - sizes
            return np.clip(sizes - done, 0, step), before + np.minimum(done, sizes)

        with self.timer("exchange"):
            longest = self._check_errors(number=int(max(counts)))
            row = MPI.BYTE.Create_contiguous(row_bytes).Commit()
            for done in range(0, longest, step):
                self.mpi.Alltoallv(
                    [sent, piece(counts, done), row], [filled, piece(coming, done), row]
                )
            row.Free()

    def _check_errors(self, error: Exception | None = None, number: int = 0) -> int:
        """The largest of the ranks' numbers; or, on all, the error of the first rank with one."""
        from mpi4py import MPI

        answers = np.array([0 if error is None else self.size - self.rank, number], np.int64)
        with self.timer("wait"):
            _await(self.mpi.Iallreduce(MPI.IN_PLACE, answers, MPI.MAX))
        if answers[0] == 0:
            return int(answers[1])
        first = self.size - int(answers[0])
        copy = self.mpi.bcast(error and _portable(error, self.rank), first)
        self._shared = error if error and self.rank == first else copy
        assert self._shared is not None
        raise self._shared


def _await(request: Any) -> None:
    """MPI's own wait spins, on a core that an external model or another rank may need."""
    start = time.perf_counter()
    while not request.Test():
        if (waited := time.perf_counter() - start) > 5e-4:
            time.sleep(min(waited / 50, 1e-3))


def _portable(error: Exception, rank: int) -> Exception:
    """A copy that can travel; a fault of ours takes its traceback along."""
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(repr(error))
    if not isinstance(error, LetkfError):
        copy.add_note(f"Raised on rank {rank}:\n" + "".join(traceback.format_exception(error)))
    return copy
