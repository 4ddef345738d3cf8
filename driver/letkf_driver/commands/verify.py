"""The command line of `letkf verify`."""

import argparse
import math
from functools import partial
from pathlib import Path

from letkf_driver.config.analysis import add_overrides, seconds_of
from letkf_driver.learning.series import read_any_config
from letkf_driver.report.score_tables import FOLDER
from letkf_driver.verification.run import VerifyRequest, verify
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "configs", nargs="+", type=Path, metavar="CONFIG", help="others are compared with the first"
    )
    add("--output", type=Path, metavar="DIR", help="default: verification, in the first's results")
    add(
        "--truth",
        nargs="?",
        type=Path,
        const=True,
        default=False,
        metavar="PATH",
        help="score the fields: against a twin's truth, a file, or another result's analyses",
    )
    add("--cycles", nargs=2, type=int, metavar=("FIRST", "LAST"), help="that verify; default: all")
    add(
        "--within",
        metavar="DURATION",
        help="how near to a forecast's time its observations lie; default: a twelfth of a cycle",
    )
    add("--levels", nargs="+", type=float, default=[], help="observations count at the nearest")
    several = partial(add, action="append", default=[])
    several("--region", metavar="NAME=X0,X1,Y0,Y1", help="default, on a globe: three bands")
    several("--threshold", metavar="VARIABLE=VALUE,...", help="for the Brier score")
    add(
        "--scales",
        nargs="+",
        type=int,
        default=[1, 3, 9],
        metavar="POINTS",
        help="odd widths for the fractions skill score of fields; default: 1 3 9",
    )
    several(
        "--map",
        metavar="VARIABLE[=LEVEL,...]",
        help="draw each analysis as these observations see it",
    )
    add("--confidence", type=float, default=0.95, help="of the scorecard; default: 0.95")
    add_overrides(parser)


def run(args: argparse.Namespace, comm: Communicator) -> None:
    if len({path.resolve() for path in args.configs}) < len(args.configs):
        raise InputError("a config is named twice")
    if not 0.5 <= args.confidence < 1:
        raise InputError(f"--confidence {args.confidence}: give a fraction, such as 0.95")
    if any(scale < 1 or scale % 2 == 0 for scale in args.scales):
        raise InputError("--scales: give odd numbers of grid points, such as 1 3 9")
    regions = _named_numbers("--region", args.region, "europe=-10,30,35,70", 4)
    thresholds = _named_numbers("--threshold", args.threshold, "rain=1,10")
    configs = {
        path: read_any_config(argparse.Namespace(config=path, set=args.set))
        for path in args.configs
    }
    request = VerifyRequest(
        output=args.output or configs[args.configs[0]].output.directory / FOLDER,
        overwrite=args.overwrite,
        truth=args.truth,
        cycles=args.cycles,
        within=args.within and seconds_of("--within", args.within),
        regions=regions,
        levels=args.levels,
        thresholds=thresholds,
        scales=args.scales,
        maps=_named_numbers("--map", [one for one in args.map if "=" in one], "t=500")
        | {name: [math.nan] for name in args.map if "=" not in name},
        confidence=args.confidence,
    )
    verify(comm, configs, request)


def _named_numbers(
    flag: str, texts: list[str], example: str, count: int = 0
) -> dict[str, list[float]]:
    found: dict[str, list[float]] = {}
    for text in texts:
        name, _, numbers = text.rpartition("=")
        try:
            values = found[name] = found.get(name, []) + [float(one) for one in numbers.split(",")]
        except ValueError:
            values = []
        if not (name and values and all(map(math.isfinite, values))) or count not in (
            0,
            len(values),
        ):
            raise InputError(f"{flag} {text}: write it as in {example}")
    return found
