"""`letkf perturb`: a first ensemble, from one state with noise or from a series of states."""

import argparse
import math
from functools import partial
from pathlib import Path

from letkf_driver.config.analysis import add_overrides
from letkf_driver.perturbing.ensemble import make_ensemble
from letkf_driver.perturbing.methods import DEPTH, STEPS
from letkf_driver.perturbing.options import PerturbOptions, sizes_of, thresholds_of
from letkf_mpi.cf.time import Date
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.model_error.nearness import TAPER
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.settings import Files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    several = partial(add, nargs="+", action="extend", default=[])
    add("files", nargs="+", metavar="FILE", help="one state or a series, and any grid files")
    add("--members", type=int, required=True, metavar="K", help="how many to make")
    add("--output", type=Path, required=True, metavar="DIR", help="the folder to make them in")
    several("--variables", metavar="NAME", help="those to perturb (default: the state)")
    several(
        "--size",
        metavar="[NAME=]SIZE",
        help="the standard deviation: 0.5 in the variable's units, or 10%% of its own on each "
        "level (the default). For a series, a share of the states' departures (default: 100%%)",
    )
    add(
        "--length",
        type=float,
        metavar="L",
        help="the noise's correlation length, in km or on an x/y grid in its units "
        f"(default: {STEPS} grid steps)",
    )
    add("--vertical", type=float, metavar="LEVELS", help=f"the same in levels (default: {DEPTH})")
    add(
        "--region",
        type=float,
        nargs=4,
        default=[],
        metavar=("WEST", "EAST", "SOUTH", "NORTH"),
        help="put the noise only in this box, in degrees or in x and y",
    )
    several("--near", metavar="FILE", help="put the noise only near these files' observations")
    several("--above", metavar="NAME=VALUE", help="and only near those of NAME above VALUE")
    add(
        "--taper",
        type=float,
        metavar="D",
        help=f"the distance from those at which the noise has faded out (default: {TAPER} L)",
    )
    add(
        "--boundary",
        type=Path,
        metavar="FILE",
        help="a regional model's lateral boundary file, of which each member gets its own",
    )
    add("--time", metavar="DATE", help="take the state of this date alone")
    add("--recentre", action="store_true", help="move a series to lie about its last state")
    add("--seed", type=int, default=0, metavar="N", help="another gives other members")
    add("--config", type=Path, metavar="CONFIG", help="take [ensemble] and [variables] from this")
    add_overrides(parser)


def run(args: argparse.Namespace, comm: Communicator) -> None:
    for wrong, message in (
        (args.members < 2, "--members: an ensemble needs at least 2"),
        (args.seed < 0, "--seed must not be negative"),
        (not (args.length is None or args.length > 0), "--length must be above 0"),
        (not (args.vertical is None or args.vertical > 0), "--vertical must be above 0"),
        (
            not (args.taper is None or 0 < args.taper < math.inf),
            "--taper must be finite, above 0",
        ),
        (not all(map(math.isfinite, args.region)), "--region must be finite"),
        (args.taper and not (args.region or args.near), "--taper needs --region or --near"),
        (args.above and not args.near, "--above needs --near"),
    ):
        if wrong:
            raise InputError(message)
    try:
        time = None if args.time is None else Date.parse(args.time)
    except ValueError as error:
        raise InputError(f"--time: {error}") from None
    options = PerturbOptions(
        files=Files(tuple(args.files)),
        members=args.members,
        variables=tuple(args.variables),
        sizes=sizes_of(args.size),
        length=args.length,
        depth=args.vertical,
        region=tuple(args.region),
        near=Files(tuple(args.near)) if args.near else None,
        above=thresholds_of(args.above),
        taper=args.taper,
        time=time,
        boundary=args.boundary,
        recentre=args.recentre,
        seed=args.seed,
        config=args.config,
        overrides=tuple(args.set),
    )
    make_ensemble(comm, options, args.output, args.overwrite)
