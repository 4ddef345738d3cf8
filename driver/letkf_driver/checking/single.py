"""The increment from one made-up observation, which shows whether a model is wired well."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import msgspec
import netCDF4
import numpy as np

from letkf_driver import console
from letkf_driver.config.analysis import Config
from letkf_driver.single_analysis import analyze_files
from letkf_mpi.analysis.step import first_guess
from letkf_mpi.analysis.task import Task
from letkf_mpi.analysis.window import Window
from letkf_mpi.ensemble.layout import Field
from letkf_mpi.errors import InputError
from letkf_mpi.observations.quality.settings import Quality
from letkf_mpi.observations.read import ObservationFiles
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.slices import cut
from letkf_mpi.observations.table import ObservationTable, Status
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.settings import Files
from letkf_mpi.stores.arrays import ArrayWriter
from letkf_mpi.stores.files.members import FileStore, open_ensemble

log = logging.getLogger("letkf")


@dataclass(frozen=True)
class SyntheticObservation:
    variable: str
    x: float
    y: float
    level: float
    departure: float | None
    """From the background's mean. None, here and for `error`, is the background's spread."""
    error: float | None


def analyze_single(
    comm: Communicator, config: Config, synthetic: SyntheticObservation, overwrite: bool
) -> None:
    """Collective."""
    directory = config.output.directory.resolve()
    target = directory.with_name(f"{directory.name}-single")
    background, table = _place(synthetic, config)
    output = msgspec.structs.replace(config.output, directory=target)
    exact = msgspec.structs.replace(config.analysis, weight_spacing=0)  # to show the true reach
    config = msgspec.structs.replace(
        config, analysis=exact, observations=(), quality=Quality(), control=None, output=output
    )
    table = _against_background(comm, background, table, config, synthetic)
    analyze_files(comm, config, overwrite, (background, cut(comm, table), Window()))
    if comm.rank == 0:
        log.info("\n%s", _response(target / "increment.nc", table, background))


def _place(synthetic: SyntheticObservation, config: Config) -> tuple[FileStore, ObservationTable]:
    operators = {name: r for one in config.observations for name, r in one.operators.items()}
    row = {name: [getattr(synthetic, name)] for name in ("variable", "x", "y", "level")}
    # The value and the error are set later, and no check may take them for a gross error.
    settings = ObservationSet(Files(()), error=1e15, operators=operators)
    observed = ObservationFiles([settings], frames={0: row | {"value": [0.0]}})
    files = config.ensemble.for_radius(config.localization.horizontal_km)
    background = open_ensemble(files)
    while names := observed.fields.missing(background.layout):
        background = open_ensemble(files, also=names)
    return background, observed.to_table(background.layout)


def _against_background(
    comm: Communicator,
    background: FileStore,
    table: ObservationTable,
    config: Config,
    synthetic: SyntheticObservation,
) -> ObservationTable:
    """Collective: the one row, with its value and error."""
    guess = first_guess(Task(comm, background, cut(comm, table), ArrayWriter(background), config))
    ours = list(zip(guess.prior.mean, guess.prior.spread, guess.table.status))
    ((mean, spread, code),) = (row for some in comm.allgather(ours) for row in some)
    if np.isnan(mean):
        status = Status(code)
        raise InputError(
            f"the observation would be rejected: {status.name.lower().replace('_', ' ')}. "
            "`letkf check` shows the variables, their grids and their levels"
        )
    if spread == 0:
        raise InputError("the members are all alike there, so nothing would change. Try elsewhere")
    value = mean + (spread if synthetic.departure is None else synthetic.departure)
    return replace(table, value=np.array([value]), error=np.array([synthetic.error or spread]))


def _response(path: Path, table: ObservationTable, background: FileStore) -> str:
    """For each variable, where the increment is largest and how far it reaches."""
    layout = background.layout
    x, y, unit = ("lon", "lat", " (km)") if layout.space.spherical else ("x", "y", "")
    header = "increment", "largest", x, y, "level", f"distance{unit}", f"reach{unit}", "points"
    with netCDF4.Dataset(path) as file:
        fields = (layout.fields[name] for name in layout.analysed)
        rows = [_row(f, np.ma.filled(file[f.name][...], 0), table, background) for f in fields]
    return console.table([header, *rows])


def _row(
    field: Field, increment: np.ndarray, table: ObservationTable, background: FileStore
) -> tuple:
    increment, grid = increment.reshape(field.levels, -1), field.grid
    if not increment.any():
        return field.name, 0.0, *[None] * 5, 0
    level, column = np.unravel_index(np.abs(increment).argmax(), increment.shape)
    space = grid.space
    distance = space.distance(space.embed(grid.x, grid.y), space.embed(table.x, table.y))
    height = None
    if vertical := field.vertical:
        own = vertical.levels
        height = float(
            own(partial(background.read, 0))[level, column] if callable(own) else own[level]
        )
    numbers = increment[level, column], grid.x[column], grid.y[column]
    reach = distance[column], distance[increment.any(axis=0)].max()
    return field.name, *map(float, numbers), height, *map(float, reach), np.count_nonzero(increment)
