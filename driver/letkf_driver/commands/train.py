"""`letkf train`: a model's systematic error, from its forecasts and reference analyses."""

import argparse
import logging
from pathlib import Path

import numpy as np

from letkf_driver.config.analysis import add_config_arguments
from letkf_driver.learning.output import check_output, write_trained
from letkf_driver.learning.series import paired, read_any_config, series, training_setup
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.model_error.training import correction
from letkf_mpi.parallel.communicator import Communicator

log = logging.getLogger("letkf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser)
    add = parser.add_argument
    add("--references", nargs="+", required=True, metavar="FILE", help="analyses without the error")
    add(
        "--forecasts",
        nargs="+",
        metavar="FILE",
        help="of one cycle's length, valid at their times; default: run the config's model",
    )
    add("--diurnal-modes", type=int, default=0, metavar="N", help="EOFs of the daily cycle")
    add("--state-modes", type=int, default=0, metavar="N", help="SVD modes that follow the state")
    add("--output", type=Path, required=True, metavar="FILE", help="the NetCDF file to write")


def run(args: argparse.Namespace, comm: Communicator) -> None:
    comm.on_root(lambda: _train(args))


def _train(args: argparse.Namespace) -> None:
    config, modes = read_any_config(args), (args.diurnal_modes, args.state_modes)
    check_output(args.output, "correction", args.overwrite)
    if min(modes) < 0:
        raise InputError("--diurnal-modes and --state-modes must not be negative")
    with training_setup(config, args.output) as setup:
        references, known = setup.states(args.references), {}
        if args.forecasts:
            forecasts = setup.states(args.forecasts)
        else:
            lead = known["lead_seconds"] = setup.experiment.config.cycle.interval.seconds
            verified = {state.time - lead for state in references}
            (forecasts,) = setup.forecasts([s for s in references if s.time in verified], [lead])
        forecasts, references = paired(forecasts, references, "the forecasts and --references")
        trained = correction(
            series(forecasts),
            series(forecasts, references),
            setup.template.layout.analysed,
            np.array([state.time for state in forecasts]),
            *modes,
        )
        write_trained(setup.scratch / "new.nc", "correction", setup.template, trained, **known)
        (setup.scratch / "new.nc").replace(args.output)
    log.info("Wrote %s, from %d forecasts", args.output, len(forecasts))
