"""`letkf cycle`."""

import argparse
import sys

from letkf_driver.config.analysis import add_config_arguments
from letkf_driver.config.document import Document
from letkf_driver.cycling.run import forecast_member, run_cycles
from letkf_driver.cycling.settings import read_config
from letkf_driver.cycling.signals import Stopped
from letkf_driver.report.writing import say_verdict
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.team import Team

RESUMABLE = 75


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser)
    parser.add_argument("--until", type=int, metavar="CYCLE", help="pause after this cycle")
    parser.add_argument(
        "--member",
        type=int,
        metavar="N",
        help="only make the next forecast of this member of an external model, counting from 1",
    )


def run(args: argparse.Namespace, team: Team) -> int:
    config = read_config(Document(args.config, args.set))
    if args.member is not None and args.overwrite:
        raise InputError("--overwrite does not apply beside --member")
    if args.until is not None and args.until < 0:
        raise InputError(f"--until {args.until}: give a cycle, or 0 to pause before the first")
    try:
        with team.guard():
            if args.member is None:
                if run_cycles(team, config, args.overwrite, args.until):
                    team.once(lambda: say_verdict(config.output.directory))
            else:
                team.once(lambda: forecast_member(config, args.member - 1, args.until))
    except Stopped as stopped:
        if team.rank == 0:
            print(
                f"letkf: stopped by {stopped}; the same command resumes",
                file=sys.stderr,
                flush=True,
            )
        team.barrier()
        return RESUMABLE
    return 0
