"""`letkf tune`."""

import argparse
import math
from pathlib import Path

from letkf_driver.config.analysis import add_config_arguments
from letkf_driver.config.document import Document
from letkf_driver.tuning.run import Request, tune
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser)
    parser.add_argument(
        "--output",
        type=Path,
        required=True,
        metavar="FILE",
        help="the config to write, with any surely better settings; the scores are drawn beside it",
    )
    parser.add_argument("--by-type", action="store_true", help="also give each type its own radii")
    parser.add_argument(
        "--variables",
        action="store_true",
        help="also find which variables the observations of each should change",
    )
    parser.add_argument(
        "--folds",
        type=int,
        default=10,
        metavar="N",
        help="withhold one station in N at a time; default: 10",
    )
    parser.add_argument(
        "--block",
        type=float,
        metavar="SIZE",
        help="withhold whole boxes of this side, in km or the grid's units, as a swath needs",
    )
    parser.add_argument(
        "--run",
        type=Path,
        metavar="DIR",
        help="for a cycling config, the run whose backgrounds to use; default: output.directory",
    )


def run(args: argparse.Namespace, comm: Communicator) -> None:
    if not 2 <= args.folds <= 1000:
        raise InputError(f"--folds {args.folds}: give a number from 2 to 1000")
    if args.block is not None and not 0 < args.block < math.inf:
        raise InputError(f"--block {args.block}: give a positive size")
    options = args.folds, args.block, args.by_type, args.variables, args.run
    tune(comm, Document(args.config, args.set), Request(args.output, args.overwrite, *options))
