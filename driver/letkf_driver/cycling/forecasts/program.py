"""Running a user's program, apart from our own MPI job."""

import contextlib
import os
import re
import signal
import subprocess
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from letkf_driver.cycling.signals import StopRequest
from letkf_mpi.cf.time import Duration

# What would make the program take itself for one of our ranks. SLURM's allocation stays.
_OF_OUR_JOB = (
    "PMI_", "PMIX_", "OMPI_", "OPAL_USER", "PRTE_", "ORTE_", "HYDRA_", "HYDI_", "MPI_LOCAL",
    "MPIR_CVAR_CH3_INTERFACE", "I_MPI_HYDRA", "PALS_", "SLURM_STEP", "SLURM_PMI", "SLURM_PROCID",
    "I_MPI_INFO_", "I_MPI_PIN_INFO", "I_MPI_PIN_MAPPING", "I_MPI_MPIRUN",
    "SLURM_LOCALID", "SLURM_NODEID", "SLURM_GTIDS", "SLURM_TASK_PID", "SLURM_CPU_BIND",
    "SLURM_SRUN_COMM", "SLURM_MPI_TYPE", "SLURM_DISTRIBUTION", "SLURM_OVERLAP",
)  # fmt: skip
_OF_THE_USER = (
    "OMPI_ALLOW_RUN_AS_ROOT", "OMPI_MCA_btl", "OMPI_MCA_coll", "OMPI_MCA_io", "OMPI_MCA_mtl",
    "OMPI_MCA_osc", "OMPI_MCA_pml",
)  # fmt: skip
# Reads the program's process group, and ends it once the pipe from us is closed.
_WATCH = """trap '' HUP INT TERM USR1; read group || exit; read nothing
kill -s TERM -- "-$group" && sleep 2 && kill -s KILL -- "-$group"
"""
# Most telling first. The second leaves out "max error = 0.1" and "ERROR TOLERANCE = 1e-6".
_TROUBLES = (
    re.compile(r"\bFATAL\b(?!_)|(?i:\bfatal(?: error|:)|\bblow(?:s|ing)?[ -]up\b)|E R R O R"),
    re.compile(r"\bERROR\b(?![\w ]*=)|(?i:\berror ?:|forrtl: severe)|^\w+(?:Error|Exception)\b"),
    re.compile(r"(?i)\bABNORMAL (?:END|TERMINATION)|\babort|segmentation fault"),
)


def environment() -> dict[str, str]:
    return {
        name: value
        for name, value in os.environ.items()
        if name.startswith(_OF_THE_USER) or not name.startswith(_OF_OUR_JOB)
    }


def execute(
    command: Sequence[str],
    folder: Path,
    log: Path,
    timeout: Duration | None,
    stop: StopRequest,
    stdin: Path | None = None,
) -> str | None:
    """What went wrong, if anything. Nothing that the program started is left running.

    With no `preexec_fn`, Python starts it by vfork. Some fabrics do not survive a true fork.
    """
    with contextlib.ExitStack() as stack:
        try:
            source = stack.enter_context((stdin or Path(os.devnull)).open("rb"))
        except OSError as error:
            return f"its standard input {stdin} cannot be read: {error.strerror}"
        output, watcher = stack.enter_context(log.open("ab")), stack.enter_context(_watcher())
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env=environment() | {"PWD": str(folder)},
                stdin=source,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        except OSError as error:
            return f"{command[0]} could not be started: {error.strerror}"
        stack.callback(_end, process)
        with contextlib.suppress(BrokenPipeError):  # the signal that stops us got there first
            os.write(watcher, b"%d\n" % process.pid)
        return _wait(process, timeout, stop)


@contextlib.contextmanager
def _watcher() -> Iterator[int]:
    """A pipe to a shell that ends the program if we are killed outright."""
    with subprocess.Popen(
        ["/bin/sh", "-c", _WATCH],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as shell:
        assert shell.stdin
        try:
            yield shell.stdin.fileno()
        finally:
            shell.kill()


def _wait(process: subprocess.Popen, timeout: Duration | None, stop: StopRequest) -> str | None:
    began = time.monotonic()
    while (status := process.poll()) is None:
        stop.check()
        elapsed = time.monotonic() - began
        if timeout and elapsed > timeout.seconds:
            return f"it was still running after model.timeout = {timeout}"
        time.sleep(min(0.001 + elapsed / 50, 0.2))
    if status == 0:
        return None
    if status > 0:
        stop.check()
        return f"it exited with status {status}"
    time.sleep(0.2)  # a scheduler signals every process of a job, in no set order
    stop.check()
    return f"it was ended by signal {-status} ({signal.strsignal(-status)})"


def _end(process: subprocess.Popen) -> None:
    """SIGTERM first, which a launcher passes on to its ranks."""
    for number in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError, PermissionError, subprocess.TimeoutExpired):
            os.killpg(process.pid, number)
            process.wait(3)


def tail(log: Path, since: int, lines: int = 15) -> str:
    """The end of a log, from byte `since` on, led by its error lines if they lie further up."""
    with log.open("rb") as file:
        file.seek(max(since, log.stat().st_size - 4000))
        end = "\n".join(file.read().decode(errors="replace").splitlines()[-lines:])
    errors = error_lines(log, since)
    return end if errors.partition("\n")[0] in end else f"{errors}\n...\n{end}"


def error_lines(log: Path, since: int = 0, lines: int = 4) -> str:
    """The first FATAL line after byte `since`, or else the first ERROR line, with those after it.

    The first is the cause: the other tasks' complaints and the launcher's follow from it.
    """
    found: list[list[str]] = [[] for _ in _TROUBLES]
    with log.open(errors="replace") as file:
        file.seek(since)
        for line in filter(None, (line.strip()[:300] for line in file)):
            for trouble, kept in zip(_TROUBLES, found):
                if len(kept) < lines and (kept or trouble.search(line)):
                    kept.append(line)
            if len(found[0]) == lines:
                break
    return "\n".join(next(filter(None, found), []))
