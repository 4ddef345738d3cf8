"""The command line of `letkf impact`."""

import argparse
import logging
from collections.abc import Iterable

from letkf_driver import console
from letkf_driver.config.analysis import Config, add_config_arguments, seconds_of
from letkf_driver.cycling.experiment import Experiment
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.cycling.storage.directory import require_same
from letkf_driver.impact.cases import ImpactCase, from_files, from_run, usable_cycles
from letkf_driver.impact.norm import Norm
from letkf_driver.impact.totals import ImpactTotals, closing_table
from letkf_driver.learning.series import read_any_config
from letkf_driver.results.folder import check_target, staged
from letkf_mpi.cf.time import DAY
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator

log = logging.getLogger("letkf")

_OF_A_RUN, _OF_FILES = ("lead", "cycles", "truth"), ("forecasts", "earlier", "verifying")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser)
    parser.add_argument(
        "--norm",
        nargs="+",
        default=[],
        metavar="VARIABLE[=WEIGHT]",
        help="default: the only variable, or each over its forecast variance",
    )
    parser.add_argument(
        "--region", nargs=4, type=float, metavar=("X0", "X1", "Y0", "Y1"), help="where it counts"
    )
    add = parser.add_argument_group("with the config of `letkf cycle`").add_argument
    add("--lead", metavar="DURATION", help="a whole number of cycles; default: the nearest to 24h")
    add("--cycles", nargs=2, type=int, metavar=("FIRST", "LAST"), help="default: all")
    add("--truth", action="store_true", help="verify against a twin's truth, not its analyses")
    add = parser.add_argument_group("with the config of `letkf analyze`").add_argument
    add("--forecasts", nargs="+", metavar="FILE", help="one from each analysis member")
    add("--earlier", nargs="+", metavar="FILE", help="from the background: members, or their mean")
    add("--verifying", metavar="FILE", help="the analysis at the time for which they are valid")


def run(args: argparse.Namespace, comm: Communicator) -> None:
    config, totals, lead = read_any_config(args), ImpactTotals(), None
    _check_flags(args, config)
    if isinstance(config, CycleConfig):
        require_same(config)
        ahead = _cycles_ahead(args.lead, config)
        cycles = comm.on_root(lambda: usable_cycles(config.output.directory, ahead, args.cycles))
        lead = ahead * config.cycle.interval.seconds
        experiment = Experiment(comm, config, config.output.directory)
        layout = experiment.runner.template.layout
    else:
        only = from_files(comm, config, args.forecasts, args.earlier, args.verifying)
        layout, cycles = only.forecast.layout, [only.cycle]
    norm, target = Norm.parse(args.norm, args.region, layout), config.output.directory / "impact"
    comm.on_root(lambda: check_target(target, args.overwrite, "summary.json"))

    with (
        staged(comm, target, args.overwrite) as folder,
        console.progress(comm, "Impact") as progress,
    ):
        cases: Iterable[ImpactCase] = (
            from_run(experiment, cycles, ahead, args.truth, folder / "scratch") if lead else [only]
        )
        for done, case in enumerate(cases, 1):
            found = case.evaluate(norm, config)
            if comm.rank == 0:
                totals.add(case, *found)
            progress(done / len(cycles))
        text = comm.on_root(lambda: closing_table(totals.write(folder, layout, lead)))
    log.info("%s\n\nWrote %s", text, target)


def _check_flags(args: argparse.Namespace, config: Config | CycleConfig) -> None:
    cycled = isinstance(config, CycleConfig)
    for flag in _OF_FILES if cycled else _OF_A_RUN:
        if getattr(args, flag):
            command = "analyze" if cycled else "cycle"
            raise InputError(f"--{flag} applies only to the config of `letkf {command}`")
    if not (cycled or all(getattr(args, flag) for flag in _OF_FILES)):
        raise InputError("a single analysis needs --forecasts, --earlier and --verifying")
    if args.truth and not getattr(config, "twin", None):
        raise InputError("--truth applies only to a twin experiment")


def _cycles_ahead(lead: str | None, config: CycleConfig) -> int:
    interval = config.cycle.interval
    count = (seconds_of("--lead", lead) if lead else DAY) / interval.seconds
    if lead and (count < 1 or abs(count - round(count)) > 1e-9):
        raise InputError(f"--lead {lead}: give a whole number of cycles of {interval}")
    return max(1, round(count))
