"""`letkf single`: the increment from one made-up observation."""

import argparse

import numpy as np

from letkf_driver.checking.single import SyntheticObservation, analyze_single
from letkf_driver.config.analysis import Config, add_config_arguments
from letkf_driver.config.document import Document
from letkf_driver.cycling.settings import cycles, read_config
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser)
    parser.add_argument("variable", metavar="VARIABLE", help="what is observed")
    parser.add_argument("x", type=float, metavar="LON", help="or x")
    parser.add_argument("y", type=float, metavar="LAT", help="or y; 0 on a line")
    parser.add_argument("level", type=float, nargs="?", default=np.nan, metavar="LEVEL")
    default = "; by default, the background's spread"
    parser.add_argument("--departure", type=float, help=f"from the background's mean{default}")
    parser.add_argument("--error", type=float, help=f"a standard deviation{default}")


def run(args: argparse.Namespace, comm: Communicator) -> None:
    if not np.isfinite(args.departure or 0) or not (args.error is None or 0 < args.error < np.inf):
        raise InputError("--departure must be finite, and --error finite and above 0")
    synthetic = SyntheticObservation(
        args.variable, args.x, args.y, args.level, args.departure, args.error
    )
    document = Document(args.config, args.set)
    if cycles(document):
        from letkf_driver.checking.first_cycle import as_one_analysis

        with as_one_analysis(comm, read_config(document)) as config:
            analyze_single(comm, config, synthetic, args.overwrite)
    else:
        analyze_single(comm, document.parse(Config), synthetic, args.overwrite)
