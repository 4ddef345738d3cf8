"""The files that a twin experiment starts from, if the user brings none."""

from pathlib import Path

import netCDF4
import numpy as np

from letkf_driver.cycling.forecasts.in_process import as_array
from letkf_driver.cycling.random_streams import stream
from letkf_driver.cycling.settings import Twin
from letkf_driver.results.folder import staged
from letkf_models.protocol import Model, SelfStarting, State, Variable
from letkf_mpi.cf.time import GREGORIAN, to_text
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.round_robin import RoundRobin
from letkf_mpi.settings import Files
from letkf_mpi.stores.formats.dataset import writing


def first_files(
    comm: Communicator,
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
    names = tuple(name for name, one in maker.variables().items() if one.values is None)
    if not names:
        raise InputError("the model's `variables` has no state: give one Variable no `values`")
    if not comm.on_root(folder.exists):
        with staged(comm, folder) as partial:
            _make(comm, partial, maker, truth, twin, time, seed)
    return EnsembleFiles(Files(("member*.nc",), folder), names), folder / "truth.nc"


def _make(
    comm: Communicator,
    folder: Path,
    model: SelfStarting,
    truth: SelfStarting,
    twin: Twin,
    time: float,
    seed: int,
) -> None:
    nature: State = {}
    if twin.initial_spread < 1 or comm.rank == comm.size - 1:
        nature = _initial(truth, time, stream(seed, "first truth", 0))
    if comm.rank == comm.size - 1:
        write_first(folder / "truth.nc", truth, nature, time)
    for member in RoundRobin(twin.members or 0, comm.size).of(comm.rank):
        state = _initial(model, time, stream(seed, "first member", member))
        for name, true in nature.items() if twin.initial_spread < 1 else ():
            if name in state and np.shape(state[name]) == np.shape(true):
                state[name] = true + twin.initial_spread * (state[name] - true)
        write_first(folder / f"member{member + 1:03}.nc", model, state, time)


def _initial(model: SelfStarting, time: float, rng: np.random.Generator) -> State:
    state = model.initial(time, rng)
    if not isinstance(state, dict):
        raise InputError(f"the model's `initial` must return a dict, not {type(state).__name__}")
    state = {name: as_array(values) for name, values in state.items()}
    for name, values in state.items():
        if values.dtype.kind == "f" and not np.isfinite(values).any():
            raise InputError(
                f"the model's first {name} is all NaN or infinite, as if it had blown up while "
                "spinning up. Check the settings in [model], above all the time step"
            )
    return state


def write_first(path: Path, model: SelfStarting, state: State, time: float) -> None:
    with writing(path), netCDF4.Dataset(path, "w") as file:
        file.Conventions = "CF-1.8"
        clock = file.createVariable("time", "f8")
        units = f"seconds since {to_text(time, GREGORIAN).replace('T', ' ')}"
        clock.setncatts({"standard_name": "time", "units": units, "calendar": GREGORIAN})
        clock[...] = 0
        for name, variable in model.variables().items():
            _write_variable(file, name, variable, state)


def _write_variable(file: netCDF4.Dataset, name: str, variable: Variable, state: State) -> None:
    given = state.get(name) if variable.values is None else variable.values
    dimensions = variable.dimensions
    if name == "time":
        raise InputError("the model's `variables` must leave out time: it is added to each file")
    if given is None or np.ndim(given) != len(dimensions):
        raise InputError(f"the model's `initial` gives no {name} on the dimensions {dimensions}")
    values = np.asarray(given)
    for dimension, size in zip(dimensions, values.shape):
        if dimension not in file.dimensions:
            file.createDimension(dimension, size)
        elif size != (known := len(file.dimensions[dimension])):
            raise InputError(
                f"the model's {name} has {size} values along {dimension}, and its other "
                f"variables have {known}. Make `variables` and `initial` agree"
            )
    # Whole numbers in a first state are an accident of `np.full` or `np.arange`.
    kind = float if variable.values is None and values.dtype.kind != "f" else values.dtype
    stored = file.createVariable(name, kind, dimensions)
    stored.setncatts(variable.attributes)
    stored[...] = values
