"""`letkf report`: one HTML page about a result."""

import argparse
import logging
from pathlib import Path

from letkf_driver.report.writing import write_report
from letkf_mpi.parallel.communicator import Communicator

log = logging.getLogger("letkf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "directory",
        type=Path,
        metavar="DIR",
        help="the output.directory of an analysis or of a run, finished or not",
    )
    parser.add_argument(
        "--output", type=Path, metavar="FILE", help="the page to write; default: DIR/report.html"
    )
    parser.add_argument(
        "--truth",
        type=Path,
        metavar="FILE",
        help="a true state, to map the error against; a twin experiment has its own",
    )


def run(args: argparse.Namespace, comm: Communicator) -> None:
    page = write_report(args.directory, args.output, args.truth)
    log.info("Wrote %s; open it in a browser", page)
