"""`letkf covariance`: samples of a static covariance, for [hybrid] or for additive inflation."""

import argparse
import logging
from pathlib import Path

from letkf_driver.config.analysis import add_config_arguments, seconds_of
from letkf_driver.learning.output import check_output, write_trained
from letkf_driver.learning.series import (
    Snapshot,
    TrainingSetup,
    paired,
    read_any_config,
    series,
    training_setup,
)
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.model_error.training import samples
from letkf_mpi.parallel.communicator import Communicator

log = logging.getLogger("letkf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser)
    add, kind = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("--states", nargs="+", required=True, metavar="FILE", help="alone, they are a climatology")
    kind("--minus", nargs="+", metavar="FILE", help="take off these, valid at the same times (NMC)")
    kind("--tendencies", action="store_true", help="take the change from each state to the next")
    kind(
        "--leads",
        nargs=2,
        metavar=("LONG", "SHORT"),
        help="forecast from the states with the config's model, as in 48h 24h, and subtract (NMC)",
    )
    add("--modes", type=int, metavar="N", help="keep the N leading EOFs, as N + 1 samples")
    add("--output", type=Path, required=True, metavar="FILE", help="the NetCDF file to write")


def run(args: argparse.Namespace, comm: Communicator) -> None:
    comm.on_root(lambda: _make(args))


def _make(args: argparse.Namespace) -> None:
    config = read_any_config(args)
    check_output(args.output, "samples", args.overwrite)
    if args.modes is not None and args.modes < 1:
        raise InputError("--modes must be at least 1")
    with training_setup(config, args.output) as setup:
        states, minus = _terms(setup, args)
        if len(states) < 2:
            raise InputError(
                f"--states: a covariance needs 2 samples, and these give {len(states)}"
            )
        trained = samples(series(states, minus), setup.template.layout.analysed, args.modes)
        write_trained(setup.scratch / "new.nc", "samples", setup.template, trained)
        (setup.scratch / "new.nc").replace(args.output)
    kept = args.modes + 1 if args.modes else len(states)
    log.info("Wrote %s: %d samples, from %d", args.output, kept, len(states))


def _terms(setup: TrainingSetup, args: argparse.Namespace) -> tuple[list[Snapshot], list[Snapshot]]:
    states = setup.states(args.states)
    if args.minus:
        return paired(states, setup.states(args.minus), "--states and --minus")
    if args.tendencies:
        states.sort(key=lambda state: state.time)
        if len({state.time for state in states}) < len(states):
            raise InputError("--tendencies: some states share a time. Give one run's states")
        return states[1:], states[:-1]
    if args.leads:
        long, short = (seconds_of("--leads", lead) for lead in args.leads)
        if long <= short:
            raise InputError("--leads: give the longer first, as in 48h 24h")
        later, earlier = setup.forecasts(states, [short, long])
        return paired(earlier, later, f"the forecasts of {' and '.join(args.leads)}")
    return states, []
