"""What the ranks log while they read, said once and in the order of the files."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from letkf_mpi.parallel.communicator import Communicator

log = logging.getLogger("letkf")


class Count(int):
    """A number of rows, as an argument of a message: those of a file's slices are added up."""


class Remarks:
    def __init__(self, comm: Communicator) -> None:
        self._comm = comm
        self._held: list[tuple[int, int, str, tuple]] = []

    @contextmanager
    def about(self, file: int) -> Iterator[None]:
        """Hold back what is logged inside, about the file of this number."""

        def hold(record: logging.LogRecord) -> bool:
            plain = (a if isinstance(a, int | float) else _plain(a) for a in record.args or ())
            self._held.append((file, record.levelno, str(record.msg), tuple(plain)))
            return False

        if self._comm.size > 1:
            log.addFilter(hold)
        try:
            yield
        finally:
            log.removeFilter(hold)

    def say(self) -> None:
        """Collective. Messages that differ only in their `Count`s become one."""
        merged: dict[tuple, tuple] = {}
        held = [one for some in self._comm.allgather(self._held) for one in some]
        for *about, args in sorted(held, key=lambda one: one[0]):
            key = *about, tuple(None if isinstance(a, Count) else a for a in args)
            if before := merged.get(key):
                args = tuple(
                    Count(a + b) if isinstance(a, Count) else a for a, b in zip(args, before)
                )
            merged[key] = args
        if self._comm.rank == 0:
            for (_, level, message, _), args in merged.items():
                log.log(level, message, *args)


def _plain(argument: object) -> object:
    """As it can travel and be compared: NumPy's scalars as Python's, and the rest as text."""
    return argument.item() if getattr(argument, "ndim", None) == 0 else str(argument)  # type: ignore[attr-defined]
