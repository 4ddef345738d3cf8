"""`letkf forecast`: an ensemble forecast of any length, from an analysis that a run has stored."""

import argparse
import logging
import shlex
from pathlib import Path

from letkf_driver.config.analysis import add_config_arguments, seconds_of
from letkf_driver.config.document import Document
from letkf_driver.cycling.experiment import Experiment
from letkf_driver.cycling.long_forecast import (
    forecast_folder,
)
from letkf_driver.cycling.settings import read_config
from letkf_driver.cycling.storage.directory import require_same
from letkf_driver.forecasting import forecast
from letkf_driver.results.folder import check_target
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator

log = logging.getLogger("letkf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser)
    parser.add_argument("--length", required=True, metavar="DURATION", help="such as 5d")
    parser.add_argument("--every", metavar="DURATION", help="between outputs; default: one cycle")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--cycle", type=int, help="to start from; default: the last with members")
    add("--cycles", nargs=2, type=int, metavar=("FIRST", "LAST"), help="all of these with members")
    parser.add_argument("--step", type=int, default=1, metavar="N", help="every n-th of --cycles")


def run(args: argparse.Namespace, comm: Communicator) -> None:
    config = read_config(Document(args.config, args.set))
    length = seconds_of("--length", args.length)
    every = seconds_of("--every", args.every) if args.every else config.cycle.interval.seconds
    require_same(config)
    cycles = comm.on_root(lambda: _starts(config.output.directory, args))
    experiment = Experiment(comm, config, config.output.directory)
    for cycle in cycles:
        forecast(experiment, cycle, length, every, args.overwrite)
    log.info("To score the forecasts: letkf verify %s", shlex.quote(str(args.config)))


def _starts(directory: Path, args: argparse.Namespace) -> list[int]:
    """Of many, those that have a forecast already are left, so that the same command resumes."""
    kept = sorted(int(path.parent.name) for path in directory.glob("cycles/[0-9]*/members"))
    if args.step < 1 or (args.step > 1 and not args.cycles):
        raise InputError("--step takes a number of cycles, 1 or more, and applies only to --cycles")
    if args.cycles:
        wanted = range(args.cycles[0], args.cycles[1] + 1, args.step)
        chosen = [cycle for cycle in kept if cycle in wanted]
    else:
        chosen = [cycle for cycle in kept if args.cycle in (None, cycle)][-1:]
    if not chosen:
        which = f"the latest that have are {', '.join(map(str, kept[-5:]))}" if kept else "none has"
        raise InputError(
            f"{directory}: a forecast starts from a cycle that has kept its members, and {which}. "
            "Set output.members_every to keep more"
        )
    if args.cycles and not args.overwrite:
        done = [n for n in chosen if (forecast_folder(directory, n) / "summary.json").is_file()]
        if done:
            log.info(
                "Keeping the forecasts from cycles %s; --overwrite makes them again",
                ", ".join(map(str, done)),
            )
        chosen = [cycle for cycle in chosen if cycle not in done]
    for cycle in chosen:
        check_target(forecast_folder(directory, cycle), args.overwrite, "summary.json")
    return chosen
