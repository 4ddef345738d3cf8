"""The weight of the noise at each column, from `--region` and `--near`."""

import logging
from collections.abc import Callable
from functools import cache

import numpy as np

from letkf_driver.perturbing.options import PerturbOptions
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.model_error.nearness import nearness, places_above, rows_of, within
from letkf_mpi.grid.base import Grid
from letkf_mpi.observations.read import ObservationFiles
from letkf_mpi.observations.schema.times import TimeContext
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.files.members import FileStore, groups_of, open_groups

log = logging.getLogger("letkf")


def weights_of(
    options: PerturbOptions, places: np.ndarray | None, state: DistributedEnsemble, taper: float
) -> Callable[[Grid], np.ndarray]:
    """Collective: gives the weights at this rank's columns of a grid. With both options, they are
    the product of the two."""

    @cache
    def weight_at(grid: Grid) -> np.ndarray:
        columns = state.subdomains[grid].columns
        weight = np.ones(len(columns))
        if options.region:
            inside = within(grid, options.region[:2], options.region[2:])
            if not inside.any():
                raise InputError(f"--region: no column lies in it. The grid is {grid}")
            outside = ~inside[columns]
            box = np.column_stack([grid.x[inside], grid.y[inside]])
            weight[outside] = nearness(grid, columns[outside], box, taper)
        if places is not None:
            weight *= nearness(grid, columns, places, taper)
            if not any(state.comm.allgather(weight.any())):
                raise InputError(
                    f"--near: no column{' of the region' * bool(options.region)} is within "
                    f"{taper:.4g} of the observations. Check their positions, or raise --taper"
                )
        return weight

    return weight_at


def observed_places(
    comm: Communicator, options: PerturbOptions, settings: EnsembleFiles, state: FileStore
) -> np.ndarray | None:
    """Collective: the (x, y) of the observations of `--near`, whatever their time."""
    if not options.near:
        return None
    layout, sets = state.layout, [ObservationSet(file=options.near, error=1.0)]
    files = ObservationFiles(sets, TimeContext(state.time, layout.calendar, False), comm=comm)
    while names := files.fields.missing(layout):
        layout = open_groups(groups_of(settings), settings, names).layout
    table = files.to_table(layout)
    for name in options.above:
        if not any(comm.allgather(rows_of(table, name).any())):
            there = ", ".join(table.variable.names[:12])
            raise InputError(f"--above: {options.near} has no {name}, but {there or 'nothing'}")
    places = places_above(comm, table, options.above)
    if not len(places):
        which = "is above the threshold" if options.above else "can be used"
        raise InputError(f"--near: no observation in {options.near} {which}")
    log.info("The noise is put near %d observed places", len(places))
    return places
