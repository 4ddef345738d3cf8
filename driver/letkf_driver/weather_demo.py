"""What `letkf demo weather` does besides cycling: its dates, its first ensemble, and its scores."""

import math
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from letkf_driver import console
from letkf_driver.cycling.experiment import Experiment
from letkf_driver.cycling.forecasts.models import build_model
from letkf_driver.cycling.long_forecast import forecast_folder
from letkf_driver.cycling.random_streams import stream
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.cycling.storage.cycles import folder_of
from letkf_driver.cycling.twin.first_states import write_first
from letkf_driver.forecasting import forecast
from letkf_driver.learning.output import write_trained
from letkf_driver.report.score_tables import FOLDER
from letkf_driver.results.folder import staged
from letkf_driver.verification.run import VerifyRequest, verify
from letkf_models.protocol import SelfStarting, State
from letkf_mpi.cf.time import DAY, GREGORIAN
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.model_error.training import samples
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.settings import Files
from letkf_mpi.stores.files.members import open_ensemble

MEMBERS = 24
MAPS = {"geopotential_height": [50000.0], "air_pressure_at_mean_sea_level": [math.nan]}


def dated(config: str, observations: Path | None) -> str:
    """The config, with a cycle for every 6 hours that the files cover."""
    if observations is None:
        raise InputError("--observations is missing: name the folder of vobs files")
    times = [time for path in _vobs_files(observations) if (time := _time_of(path)).hour % 6 == 0]
    if not times:
        raise InputError(
            f"{observations}: holds no file such as vobs2019021700, of 00, 06, 12 or 18 UTC"
        )
    step = timedelta(hours=6)
    config = re.sub(r"(?m)^start = .*", f"start = {(min(times) - step).isoformat()}", config)
    return re.sub(r"(?m)^count = .*", f"count = {(max(times) - min(times)) // step + 1}", config)


def prepare(comm: Communicator, config: CycleConfig, folder: Path, observations: Path) -> None:
    """Collective: a link to the observations and the first members, beside the config."""

    def link() -> None:
        path, target = folder / "observations", _vobs_files(observations)[0].parent.resolve()
        if path.resolve() != target:
            if path.exists() or path.is_symlink():
                raise InputError(
                    f"{path} leads elsewhere than {target}. Choose another --directory"
                )
            path.symlink_to(target)

    comm.on_root(link)
    if not comm.on_root((folder / "first").exists):
        with (
            staged(comm, folder / "first") as first,
            console.progress(comm, "Spinning up") as shown,
        ):
            comm.on_root(lambda: _run_freely(config, first, shown))


def forecast_and_verify(comm: Communicator, path: Path, config: CycleConfig) -> None:
    """Collective: score the run's second half, with forecasts of 1 and 2 days that verify in it.

    They start at 00 and 12 UTC, when the sondes report.
    """
    experiment, count = Experiment(comm, config, config.output.directory), config.cycle.count
    time, first = experiment.schedule.time, count // 2 + 1
    for cycle in range(2, count):
        days = min(2, (time(count) - time(cycle)) // DAY)
        with_sondes = time(cycle) % (DAY / 2) == 0
        ends_in_second_half = days > 0 and time(cycle) + days * DAY >= time(first)
        has_members = comm.on_root((folder_of(experiment.folder, cycle) / "members").exists)
        done = comm.on_root(forecast_folder(experiment.folder, cycle).exists)
        if with_sondes and ends_in_second_half and has_members and not done:
            forecast(experiment, cycle, days * DAY, DAY)
    output = config.output.directory / FOLDER
    verify(comm, {path: config}, VerifyRequest(output, True, cycles=(first, count), maps=MAPS))


def _vobs_files(folder: Path) -> list[Path]:
    """In the folder; or in its `vobs`, as an archive unpacks."""
    pattern = "vobs" + "[0-9]" * 10
    return sorted(folder.glob(pattern)) or sorted(folder.glob(f"vobs/{pattern}"))


def _time_of(path: Path) -> datetime:
    try:
        return datetime.strptime(path.name, "vobs%Y%m%d%H")
    except ValueError:
        raise InputError(f"{path}: its name holds no time of the form YYYYMMDDHH") from None


def _run_freely(config: CycleConfig, folder: Path, progress: Callable[[float], None]) -> None:
    """The members are the days of one free run, as many before the start as after it, so that they
    are the model's climate for the season. Its changes in 6 hours stand for the model's error."""
    # The tides change as much in 6 hours, but are known.
    untidal = {key: value for key, value in config.model.items() if key != "tides"}
    model, rng = build_model(untidal, "model"), stream(config.cycle.seed, "first member", 0)
    assert isinstance(model, SelfStarting) and config.cycle.start and config.ensemble
    start, step = config.cycle.start.seconds(GREGORIAN), DAY // 4
    state, changes = model.initial(first := start - MEMBERS // 2 * DAY, rng), []
    for n in range(4 * MEMBERS):
        if n % 4 == 0:
            write_first(folder / f"member{n // 4 + 1:03}.nc", model, state, start)
        before, state = state, model.step(state, first + n * step, step, rng)
        changes.append({name: state[name] - before[name] for name in state})
        progress((n + 1) / (4 * MEMBERS))
    with open_ensemble(replace(config.ensemble, files=Files(("member*.nc",), folder))) as like:
        trained = samples(partial(_series, like.layout, changes), like.layout.analysed, None)
        write_trained(folder / "changes.nc", "samples", like, trained)


def _series(layout: Layout, states: list[State], name: str) -> np.ndarray:
    return np.array([layout.fields[name].from_model(one[name]) for one in states], float)
