"""The files that a twin experiment starts from, if the user brings none."""

from pathlib import Path

import netCDF4
import numpy as np

from letkf_driver.cycling.settings import Twin
from letkf_driver.cycling.streams import stream
from letkf_driver.folder import staged
from letkf_models.protocol import Model, SelfStarting, State
from letkf_mpi.errors import InputError
from letkf_mpi.netcdf.files import writing
from letkf_mpi.netcdf.settings import EnsembleFiles
from letkf_mpi.parallel.team import Team
from letkf_mpi.parallel.transpose import Share
from letkf_mpi.settings import Files
from letkf_mpi.times import GREGORIAN, to_text


def first_files(
    team: Team,
    folder: Path,
    model: Model | None,
    truth: Model | None,
    twin: Twin,
    time: float,
    seed: int,
) -> tuple[EnsembleFiles, Path]:
    """Collective. The members' files and the truth's, which are made unless they are there."""
    if not isinstance(truth, SelfStarting):
        raise InputError(
            "the model has no `variables` and `initial` with which to make its first states. "
            "Give [ensemble] files and twin.truth, or a twin.model that has them"
        )
    maker = model if isinstance(model, SelfStarting) else truth
    if not team.once(folder.exists):
        with staged(team, folder) as partial:
            _make(team, partial, maker, truth, twin, time, seed)
    names = tuple(name for name, one in maker.variables().items() if one.values is None)
    return EnsembleFiles(Files(("member*.nc",), folder), names), folder / "truth.nc"


def _make(
    team: Team,
    folder: Path,
    model: SelfStarting,
    truth: SelfStarting,
    twin: Twin,
    time: float,
    seed: int,
) -> None:
    nature: State = {}
    if twin.initial_spread < 1 or team.rank == team.size - 1:
        nature = truth.initial(time, stream(seed, "first truth", 0))
    if team.rank == team.size - 1:
        write_first(folder / "truth.nc", truth, nature, time)
    for member in Share(twin.members or 0, team.size).of(team.rank):
        state = model.initial(time, stream(seed, "first member", member))
        for name, true in nature.items() if twin.initial_spread < 1 else ():
            if name in state and np.shape(state[name]) == np.shape(true):
                state[name] = true + twin.initial_spread * (state[name] - true)
        write_first(folder / f"member{member + 1:03}.nc", model, state, time)


def write_first(path: Path, model: SelfStarting, state: State, time: float) -> None:
    with writing(path), netCDF4.Dataset(path, "w") as file:
        file.Conventions = "CF-1.8"
        clock = file.createVariable("time", "f8")
        units = f"seconds since {to_text(time, GREGORIAN).replace('T', ' ')}"
        clock.setncatts({"standard_name": "time", "units": units, "calendar": GREGORIAN})
        clock[...] = 0
        for name, variable in model.variables().items():
            values = state.get(name) if variable.values is None else variable.values
            if values is None or np.ndim(values) != len(variable.dimensions):
                raise InputError(f"the model's `initial` gives no {name} on {variable.dimensions}")
            values = np.asarray(values)
            for dimension, size in zip(variable.dimensions, values.shape):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            stored = file.createVariable(name, values.dtype, variable.dimensions)
            stored.setncatts(variable.attributes)
            stored[...] = values
