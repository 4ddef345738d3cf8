"""What the user sees: a progress bar on a terminal, and plain lines anywhere else."""

import contextlib
import logging
import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from letkf_mpi import notices
from letkf_mpi.parallel.communicator import Communicator

log = logging.getLogger("letkf")

_LAUNCHERS = ("mpiexec", "mpirun", "hydra_pmi_proxy", "prterun", "orterun")
_SECONDS_BETWEEN_LINES = 15


class _Terminal(logging.Handler):
    """Prints plain lines on standard output, and each warning once on standard error."""

    MOST_OF_A_KIND = 3
    """Of one code about one variable at some place: every cycle may find another place."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()
        self._kinds = Counter[str]()

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.levelno < logging.WARNING:
            if not hasattr(record, "notice"):  # notes are for `check`, `init` and summary.json
                print(text, flush=True)
        elif text not in self._said:
            self._said.add(text)
            if (count := self._count(getattr(record, "notice", None))) <= self.MOST_OF_A_KIND:
                more = ". Any more of this kind are in summary.json" * (
                    count == self.MOST_OF_A_KIND
                )
                print(f"warning: {text}{more}", file=sys.stderr, flush=True)

    def _count(self, notice: notices.Notice | None) -> int:
        """How many of its kind there have been, with this one."""
        if not (notice and "place" in notice.values):
            return 1
        self._kinds[kind := repr((notice.code, notice.values.get("variable")))] += 1
        return self._kinds[kind]


@contextlib.contextmanager
def logging_to_terminal(comm: Communicator) -> Iterator[None]:
    """Collective. The first rank prints: the others' warnings with each summary, and at the end."""
    handler = _Terminal() if comm.rank == 0 else logging.NullHandler()
    log.addHandler(handler)
    level = log.level
    log.setLevel(logging.INFO)
    try:
        with notices.journal():
            yield
            notices.so_far(comm.allgather)
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


@contextlib.contextmanager
def progress(comm: Communicator, title: str) -> Iterator[Callable[..., None]]:
    """Yields a function of the fraction done and, optionally, a remark."""
    if comm.rank == 0 and on_terminal():
        from rich import progress as rich
        from rich.console import Console

        remarks = rich.TextColumn("{task.fields[remark]}", markup=False)
        columns = *rich.Progress.get_default_columns(), remarks
        with rich.Progress(*columns, console=Console(force_terminal=True), transient=True) as bar:
            task = bar.add_task(title, total=1, remark="")
            yield lambda done, remark="": bar.update(task, completed=done, remark=remark)
        return
    last = time.monotonic()

    def line(done: float, remark: str = "") -> None:
        nonlocal last
        if time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            log.info("%s: %.0f%% %s", title, 100 * done, remark)

    yield line


def on_terminal() -> bool:
    """mpirun stands between us and the terminal, so it is mpirun's output that counts."""
    process, output = os.getppid(), None
    with contextlib.suppress(OSError):
        while (
            (folder := Path("/proc", str(process)))
            .joinpath("comm")
            .read_text()
            .startswith(_LAUNCHERS)
        ):
            output = str((folder / "fd/1").readlink())
            process = int((folder / "stat").read_text().rpartition(")")[2].split()[1])
    if os.environ.get("TERM") == "dumb":
        return False
    return sys.stdout.isatty() if output is None else output.startswith(("/dev/pts/", "/dev/tty"))


def table(rows: Sequence[Sequence[object]]) -> str:
    """Aligned text: the first column to the left, the rest to the right."""
    cells = [
        [f"{c:.4g}" if isinstance(c, float) else "-" if c is None else str(c) for c in row]
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )
