"""The command line. Each command has a file of its name in `commands`."""

import argparse
import gc
import os
import sys
import traceback
from importlib import import_module
from typing import NamedTuple, NoReturn


class Command(NamedTuple):
    help: str
    parallel: bool | None = True
    """If not, it runs on the first rank alone and never starts MPI, which a login node may lack.
    With None, it starts MPI only under a launcher."""


COMMANDS = {
    "init": Command("look at your files and print a config that runs", parallel=False),
    "check": Command("a dry run: what was recognised, and the memory", parallel=False),
    "single": Command("the increment from one made-up observation"),
    "analyze": Command("one analysis: member files and observations in, members out"),
    "tune": Command("find the radii and the inflation, by cross-validation"),
    "perturb": Command("a first ensemble, from one state or a series", parallel=None),
    "boundary": Command("bring a lateral boundary file into line with a member", parallel=False),
    "cycle": Command("forecast, analyse, repeat; the same command resumes"),
    "forecast": Command("an ensemble forecast from a cycle's analysis"),
    "demo": Command("a complete experiment with a built-in model"),
    "report": Command("one HTML page about a result", parallel=False),
    "verify": Command("score backgrounds, analyses and forecasts, and compare runs"),
    "submit": Command("run a config as SLURM jobs, to its end", parallel=False),
    "status": Command("how far a run is, and its jobs", parallel=False),
    "cancel": Command("stop a run's SLURM jobs", parallel=False),
    "sweep": Command("a cycling config over a grid of settings and seeds"),
    "impact": Command("what each observation did to the forecast"),
    "apply": Command("apply an analysis's weights to other files"),
    "covariance": Command("make samples for a hybrid or for additive inflation"),
    "train": Command("learn a model's systematic error from its forecasts"),
    "reproduce": Command("published results, beside ours"),
    "bench": Command("measure speed, scaling and memory here", parallel=False),
}

_NEXT = "New here? Run `letkf demo`, or `letkf init member*.nc > letkf.toml` on your own files."
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def main() -> NoReturn:
    # Before numpy loads: ranks already fill the cores.
    for name in _THREADS:
        os.environ.setdefault(name, os.environ.get("OMP_NUM_THREADS", "1"))
    # HDF5 refuses a file that it cannot lock, as on some Lustre and NFS. No two of us write one.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    gc.disable()  # until the imports are done: all that they make is kept
    _reuse_freed_memory()
    status = run(sys.argv[1:])
    gc.freeze()  # and nor need it be taken apart at exit
    sys.exit(status)


def _reuse_freed_memory() -> None:
    """glibc keeps freed blocks up to the largest that it has seen, or 32 MB; see mallopt(3).

    Larger ones go back to the system, and each field and each opened file would fault in anew.
    """
    bytes(31 << 20)


def run(arguments: list[str]) -> int:
    """Run a command; returns its exit status."""
    from letkf_driver import console
    from letkf_mpi.errors import InputError, LetkfError
    from letkf_mpi.parallel import launch
    from letkf_mpi.parallel.communicator import Communicator

    rank, ranks = launch.launched()
    try:
        args = _parser(arguments, rank).parse_args(arguments)
        gc.freeze()
        gc.enable()
        command = COMMANDS[args.command]
        parallel = ranks > 1 if command.parallel is None else command.parallel
        if rank and not parallel:
            return 0
        comm = Communicator(launch.world() if parallel else None)
        rank = comm.rank if comm.size > 1 else rank
        with console.logging_to_terminal(comm), comm.guard():
            return import_module(f"letkf_driver.commands.{args.command}").run(args, comm) or 0
    except KeyboardInterrupt:
        return 130
    except InputError as error:
        status, message = 2, f"letkf: {error}"
    except (LetkfError, OSError) as error:
        status, message = 1, f"letkf: failed: {error}"
    except MemoryError:
        status, message = 1, "letkf: out of memory. Use more nodes, or set analysis.memory_mb"
    except Exception:
        status, message = 1, traceback.format_exc()
    if rank == 0:
        print(message, file=sys.stderr, flush=True)
    else:
        launch.let_first_rank_speak()
    return status


def _parser(arguments: list[str], rank: int) -> argparse.ArgumentParser:
    class Parser(argparse.ArgumentParser):
        def _print_message(self, message: str, file: object = None) -> None:
            if rank == 0:
                super()._print_message(message, file)  # type: ignore[arg-type]

        def error(self, message: str) -> NoReturn:
            from letkf_mpi.errors import InputError

            raise InputError(f"{message}. See `{self.prog} --help`")

    from letkf_mpi import __version__

    description = "A parallel local ensemble transform Kalman filter. Use it alone or under mpirun."
    parser = Parser(prog="letkf", description=description, epilog=_NEXT, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"letkf-mpi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        one = commands.add_parser(
            name, help=command.help, description=command.help, allow_abbrev=False
        )
        if arguments[:1] == [name]:  # so that no command pays for another's imports
            import_module(f"letkf_driver.commands.{name}").add_arguments(one)
    return parser
