"""`letkf cycle`: forecast, analyse and repeat; the same command resumes."""

import argparse
from functools import partial

from letkf_driver.config.analysis import add_config_arguments
from letkf_driver.config.document import Document
from letkf_driver.cycling.run import forecast_member
from letkf_driver.cycling.settings import read_config
from letkf_driver.resumable import cycle, until_stopped
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser)
    parser.add_argument("--until", type=int, metavar="CYCLE", help="pause after this cycle")
    parser.add_argument(
        "--member",
        type=int,
        metavar="N",
        help="only make the next forecast of this member of an external model, counting from 1",
    )


def run(args: argparse.Namespace, comm: Communicator) -> int:
    config = read_config(Document(args.config, args.set))
    if args.member is not None and args.overwrite:
        raise InputError("--overwrite does not apply beside --member")
    if args.until is not None and args.until < 0:
        raise InputError(f"--until {args.until}: give a cycle, or 0 to pause before the first")
    if args.member is None:
        return cycle(comm, config, args.overwrite, args.until)
    member = partial(forecast_member, config, args.member - 1, args.until)
    return until_stopped(comm, lambda: comm.on_root(member))
