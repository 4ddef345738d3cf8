"""`letkf check`: a dry run of an analysis, or of a run's first cycle."""

import argparse
import logging

from letkf_driver.checking.dry_run import dry_run
from letkf_driver.config.analysis import Config, add_config_arguments
from letkf_driver.config.document import Document
from letkf_driver.cycling.settings import cycles, read_config
from letkf_driver.single_analysis import read_inputs
from letkf_mpi import notices
from letkf_mpi.errors import InputError
from letkf_mpi.parallel import launch
from letkf_mpi.parallel.communicator import Communicator

log = logging.getLogger("letkf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser, overwrite=False)
    parser.add_argument(
        "--ranks", type=int, metavar="N", help="estimate the memory for this many ranks"
    )
    parser.add_argument(
        "--forecast", action="store_true", help="for cycling: also try the first member's forecast"
    )
    parser.add_argument(
        "--restart",
        action="store_true",
        help="for cycling: run the model briefly, to see how much of each increment it keeps",
    )


def run(args: argparse.Namespace, comm: Communicator) -> None:
    ranks = launch.launched()[1] if args.ranks is None else args.ranks
    if ranks < 1:
        raise InputError(f"--ranks must be at least 1, not {ranks}")
    raised: list[notices.Notice] = []
    with notices.listen(raised.append):
        _check(args, comm, ranks)
    for text in dict.fromkeys(one.text for one in raised if one.severity == "info"):
        log.info("note: %s", text)


def _check(args: argparse.Namespace, comm: Communicator, ranks: int) -> None:
    document = Document(args.config, args.set)
    if cycles(document):
        from letkf_driver.checking.first_cycle import check_first_cycle

        check_first_cycle(comm, read_config(document), ranks, args.forecast, args.restart)
    elif args.forecast or args.restart:
        flag = "--forecast" if args.forecast else "--restart"
        raise InputError(f"{flag}: {args.config} has no [model] to forecast with")
    else:
        config = document.parse(Config)
        dry_run(config, *read_inputs(comm, config), ranks)
