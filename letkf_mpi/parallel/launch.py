"""Joining the MPI job that this process was started in, if there is one."""

import os
import shutil
import sys
import time
from pathlib import Path
from typing import Any

from letkf_mpi.errors import InputError

# SLURM_NTASKS is not among these: it describes the allocation, not the launch.
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",
    "PMI_SIZE": "PMI_RANK",
    "SLURM_STEP_NUM_TASKS": "SLURM_PROCID",
}


def launched() -> tuple[int, int]:
    """Our rank and the number of ranks, according to the launcher."""
    if _typed_in_a_step():
        return 0, 1
    for size, rank in _LAUNCHERS.items():
        if os.environ.get(size, "").isdigit():
            return int(os.environ.get(rank, 0)), int(os.environ[size])
    return 0, 1


def _by_mpirun() -> bool:
    return "MPI_LOCALNRANKS" in os.environ or "OMPI_COMM_WORLD_SIZE" in os.environ


def _typed_in_a_step() -> bool:
    """Whether we were started at the prompt of `srun -n 8 --pty bash`, with no launcher.

    We then have the variables of a step whose other tasks have ended, and MPI would wait for them.
    A shell at a terminal gives each command a process group of its own; a task's wrapper does not.
    """
    if "SLURM_PTY_PORT" not in os.environ or _by_mpirun():
        return False
    try:
        task = int(os.environ["SLURM_TASK_PID"])
        terminal = Path(f"/proc/{task}/fd/0").readlink().is_relative_to("/dev/pts")
        return terminal and os.getpgid(task) != os.getpgrp()
    except (KeyError, ValueError, OSError):
        return os.environ.get("SLURM_PROCID") == "0"


def _name_slurm_pmi() -> None:
    """Intel MPI reaches srun only through SLURM's own library, for us and for a model we start."""
    prefix = Path(shutil.which("srun") or "/usr/bin/srun").resolve().parents[1]
    folders = "lib64", "lib", "lib/*-linux-gnu", "lib64/slurm*"
    if found := [path for name in folders for path in sorted(prefix.glob(f"{name}/libpmi2.so*"))]:
        os.environ.setdefault("I_MPI_PMI_LIBRARY", str(found[0]))


def library() -> str | None:
    """The name and version of the MPI library that mpi4py finds. This does not start it."""
    import mpi4py

    mpi4py.rc(initialize=False, finalize=True)
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def world() -> Any:
    """MPI's world communicator; None where there is no MPI library."""
    if _typed_in_a_step():
        return None
    communicator, found = None, library()
    if found and found.startswith("Intel") and "SLURM_JOB_ID" in os.environ and not _by_mpirun():
        _name_slurm_pmi()
    if found:
        from mpi4py import MPI

        if not MPI.Is_initialized():
            MPI.Init_thread(MPI.THREAD_FUNNELED)
        communicator = MPI.COMM_WORLD
        communicator.Set_errhandler(MPI.ERRORS_RETURN)  # so that its errors become exceptions
    size = launched()[1]
    if size > 1 and not found:
        raise InputError(
            f"{size} processes were launched, but mpi4py finds no MPI library. "
            "Load your site's MPI module, or install the [mpich] extra"
        )
    if size > 1 and communicator is not None and communicator.size == 1:
        raise InputError(
            f"{size} processes were launched, but each is alone: the launcher does not belong to "
            f"the MPI library in use, {found}. Use that library's own mpirun, or "
            "`srun --mpi=pmi2` with MPICH and `srun --mpi=pmix` with Open MPI"
            + ". Intel MPI also needs I_MPI_PMI_LIBRARY to name SLURM's libpmi2.so"
            * str(found).startswith("Intel")
        )
    return communicator


def let_first_rank_speak() -> None:
    """Call before failing: launchers kill all ranks once one has failed, even one in mid-message.

    With MPI running there is no need, for MPI_Finalize waits for all.
    """
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.size == 1:
        time.sleep(2)
