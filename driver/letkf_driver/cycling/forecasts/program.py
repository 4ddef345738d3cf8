"""Running a user's program, apart from our own MPI job."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from letkf_driver.cycling.signals import StopRequest
from letkf_mpi.times import Duration

# What would make the program take itself for one of our ranks. SLURM's allocation stays.
_OF_OUR_JOB = (
    "PMI_", "PMIX_", "OMPI_", "OPAL_USER", "PRTE_", "ORTE_", "HYDRA_", "HYDI_", "MPI_LOCAL",
    "MPIR_CVAR_CH3_INTERFACE", "I_MPI_HYDRA", "PALS_", "SLURM_STEP", "SLURM_PMI", "SLURM_PROCID",
    "SLURM_LOCALID", "SLURM_NODEID", "SLURM_GTIDS", "SLURM_TASK_PID", "SLURM_CPU_BIND",
    "SLURM_SRUN_COMM", "SLURM_MPI_TYPE", "SLURM_DISTRIBUTION", "SLURM_OVERLAP",
)  # fmt: skip
_OF_THE_USER = (
    "OMPI_ALLOW_RUN_AS_ROOT", "OMPI_MCA_btl", "OMPI_MCA_coll", "OMPI_MCA_io", "OMPI_MCA_mtl",
    "OMPI_MCA_osc", "OMPI_MCA_pml",
)  # fmt: skip
_PR_SET_PDEATHSIG = 1


def environment() -> dict[str, str]:
    return {
        name: value
        for name, value in os.environ.items()
        if name.startswith(_OF_THE_USER) or not name.startswith(_OF_OUR_JOB)
    }


def execute(
    command: Sequence[str], folder: Path, log: Path, timeout: Duration | None, stop: StopRequest
) -> str | None:
    """What went wrong, if anything. Nothing that the program started is left running."""
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
    with log.open("ab") as output:
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env=environment() | {"PWD": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                # So that it ends even if we are killed outright.
                preexec_fn=prctl and (lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)),
            )
        except OSError as error:
            return f"{command[0]} could not be started: {error.strerror}"
    try:
        return _wait(process, timeout, stop)
    finally:
        _end(process)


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
    with log.open("rb") as file:
        file.seek(max(since, log.stat().st_size - 4000))
        return "\n".join(file.read().decode(errors="replace").splitlines()[-lines:])
