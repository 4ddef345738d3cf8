"""What the user sees: a progress bar on a terminal, and plain lines anywhere else."""

import contextlib
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from letkf_mpi.parallel.communicator import Communicator

log = logging.getLogger("letkf")

_LAUNCHERS = ("mpiexec", "mpirun", "hydra_pmi_proxy", "prterun", "orterun")
_SECONDS_BETWEEN_LINES = 15


class _Screen(logging.Handler):
    """Says each warning once, however many ranks or cycles repeat it."""

    def __init__(self, speaks: bool) -> None:
        super().__init__()
        self.speaks = speaks
        self.warnings: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno < logging.WARNING:
            if self.speaks and not hasattr(record, "notice"):
                print(message, flush=True)
        elif message not in self.warnings:
            self.warnings[message] = None
            if self.speaks:
                print(f"warning: {message}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def logging_to_screen(comm: Communicator) -> Iterator[None]:
    """The first rank speaks. The warnings of the others wait for `share_warnings`."""
    screen = _Screen(speaks=comm.rank == 0)
    log.addHandler(screen)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(screen)


def share_warnings(comm: Communicator) -> list[str]:
    """Collective: say what other ranks had to warn of. Returns all warnings so far."""
    ours = [text for h in log.handlers if isinstance(h, _Screen) for text in h.warnings]
    everyone = list(dict.fromkeys(text for some in comm.allgather(ours) for text in some))
    for text in everyone:
        if text not in ours:
            log.warning("%s", text)
    return everyone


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
