"""`letkf boundary`: WRF's lateral boundary file, brought into line with one member's state."""

import argparse
import logging
import shutil
import tempfile
from pathlib import Path

import netCDF4

from letkf_driver import wrf_boundary
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.formats.dataset import reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("state", type=Path, metavar="STATE", help="the wrfinput or wrfrst that WRF will start from")
    add("boundary", type=Path, metavar="BOUNDARY", help="the wrfbdy that real.exe wrote")
    add("--output", type=Path, required=True, metavar="FILE", help="the member's own wrfbdy")
    add("--overwrite", action="store_true", help="replace it, even if it is BOUNDARY")


def run(args: argparse.Namespace, comm: Communicator) -> None:
    if args.output.exists() and args.output.samefile(args.state):
        raise InputError(f"--output {args.output} is the state; name a boundary file")
    if args.output.exists() and not args.overwrite:
        raise InputError(f"{args.output} exists. Add --overwrite to replace it")
    args.output.parent.mkdir(parents=True, exist_ok=True)
    # By way of a copy, which appears whole, and replaces a link and not the file that it shares.
    with tempfile.TemporaryDirectory(prefix=".", dir=args.output.parent) as folder:
        with reading(args.boundary):
            copy = shutil.copyfile(args.boundary, Path(folder) / "wrfbdy")
        with _open(args.state, args.state) as state, _open(copy, args.boundary, "r+") as boundary:
            fields = wrf_boundary.update(state, boundary, args.boundary)
        copy.replace(args.output)
    logging.getLogger("letkf").info("Wrote %s, with the state's %s", args.output, ", ".join(fields))


def _open(path: Path, name: Path, mode: str = "r") -> netCDF4.Dataset:
    with reading(name):
        file = netCDF4.Dataset(path.absolute(), mode)  # type: ignore[arg-type]
    file.set_auto_mask(False)
    file.set_auto_chartostring(False)
    return file
