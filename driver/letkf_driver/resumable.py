"""Runs cycles for a command: prints the verdict, or returns the status that asks to resume."""

import sys
from collections.abc import Callable

from letkf_driver.cycling.run import run_cycles
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.cycling.signals import Stopped
from letkf_driver.experiments import kind_of
from letkf_driver.report.writing import say_verdict
from letkf_mpi.parallel.communicator import Communicator

RESUMABLE = 75


def cycle(
    comm: Communicator, config: CycleConfig, overwrite: bool, until: int | None = None
) -> int:
    """Collective. Returns the exit status."""

    def work() -> None:
        if run_cycles(comm, config, overwrite, until, kind_of(config)):
            comm.on_root(lambda: say_verdict(config.output.directory))

    return until_stopped(comm, work)


def until_stopped(comm: Communicator, work: Callable[[], object]) -> int:
    try:
        with comm.guard():
            work()
    except Stopped as stopped:
        if comm.rank == 0:
            print(
                f"letkf: stopped by {stopped}; the same command resumes",
                file=sys.stderr,
                flush=True,
            )
        comm.barrier()
        return RESUMABLE
    return 0
