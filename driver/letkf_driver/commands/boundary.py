"""`letkf boundary`: a regional model's lateral boundary file, brought into line with a state."""

import argparse
import logging
from pathlib import Path

from letkf_driver import boundary
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.settings import Files
from letkf_mpi.stores.files.catalog import Catalog


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "state",
        type=Path,
        metavar="STATE",
        help="what the model will start from, such as wrfinput_d01",
    )
    add("boundary", type=Path, metavar="BOUNDARY", help="the shared file, such as wrfbdy_d01")
    add("--output", type=Path, required=True, metavar="FILE", help="the member's own")
    add("--overwrite", action="store_true", help="replace it, even if it is BOUNDARY")


def run(args: argparse.Namespace, comm: Communicator) -> None:
    if args.output.exists() and args.output.samefile(args.state):
        raise InputError(f"--output {args.output} is the state; name a boundary file")
    if args.output.exists() and not args.overwrite:
        raise InputError(f"{args.output} exists. Add --overwrite to replace it")
    args.output.parent.mkdir(parents=True, exist_ok=True)
    settings = EnsembleFiles(Files(()), ("",))
    with Catalog([args.state], settings) as state:
        boundary.form_of(state.profile, args.state)
        if len(state.all_times) != 1:
            raise InputError(f"{args.state}: must be a state that holds one time")
        time = state.select_time(None)
        assert time is not None
        fields = boundary.write_aligned(state, time, args.boundary, args.output, args.boundary)
    logging.getLogger("letkf").info("Wrote %s, with the state's %s", args.output, ", ".join(fields))
