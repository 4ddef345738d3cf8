"""Compiling the kernels once for a job, rather than once for each of its ranks."""

import logging
import socket
from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np

from letkf_mpi import notices
from letkf_mpi.analysis.features import Feature
from letkf_mpi.analysis.settings import AnalysisSettings, CoreSettings, Inflation, Localization
from letkf_mpi.analysis.task import Task
from letkf_mpi.cf.time import Duration
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.kernels import interpolate, transpose
from letkf_mpi.kernels.compiler import cache_folder, digest, keep
from letkf_mpi.kernels.localize import SITE
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.sums import total
from letkf_mpi.parallel.tiles import Partition, Tiles
from letkf_mpi.stores.arrays import ArrayStore, ArrayWriter

log = logging.getLogger("letkf")


def compile_once(
    comm: Communicator, analyze: Callable[..., object], settings: CoreSettings
) -> None:
    """Collective. Unless the cache has what these settings need, one rank compiles before the rest.

    The first rank goes first. If the cache is not shared, one rank of each node follows.
    """
    if comm.size == 1:
        return
    choices = _choices(settings)
    stamp = cache_folder() / f"ready-{digest(choices)}"
    for scope in "job", "node":
        places = comm.allgather(None if _holds(stamp) else socket.gethostname())
        cold = [rank for rank, place in enumerate(places) if place]
        if not cold:
            return
        first = cold[0] if scope == "job" else places.index(places[comm.rank])
        if comm.rank == first and first in cold:
            with notices.collect():  # they are of a made-up case, and not of the user's
                _analyze_tiny_case(analyze, choices)
            keep(stamp, "\n".join(_compiled()).encode())
        comm.barrier()


def _choices(settings: CoreSettings) -> CoreSettings:
    """The settings that choose kernels, with all others as the rehearsal wants them."""
    analysis, weights = settings.analysis, settings.localization.vertical_weights
    stride = 1 + analysis.interpolates  # a lattice has the same kernels
    vertical = 2.0 if analysis.provides(Feature.VERTICAL_TAPER) else None  # the table has `hx`
    return CoreSettings(
        AnalysisSettings(
            method=analysis.method, precision=analysis.precision, weight_stride=stride
        ),
        Localization(horizontal=1.0, vertical=vertical, time=Duration(1), vertical_weights=weights),
        Inflation(rotate=True),
    )


def _compiled() -> set[str]:
    return {path.name for path in cache_folder().glob("*.nbc")}


def _holds(stamp: Path) -> bool:
    """A stamp lists the files that it vouches for, since a scratch disk purges some of them."""
    try:
        return set(stamp.read_text().split()) <= _compiled()
    except OSError:
        return False


def _analyze_tiny_case(analyze: Callable[..., object], settings: CoreSettings) -> None:
    """The smallest analysis that calls every kernel."""
    log.info("Compiling the kernels. This happens once, and takes about half a minute.")
    line, hx = Rectilinear(np.arange(2.0), None, Space(False)), np.array([[0.0], [1.0]])
    # The type and the levels choose kernels, and a sharp observation calls for double precision.
    verticals = {1: None, 2: Vertical("z", "m", np.arange(2.0))}
    for kind, levels in product(("f4", "f8"), verticals):
        field = Field(kind, line, verticals[levels], levels, np.dtype(kind))
        members = {member: {kind: np.full((levels, 2), member, kind)} for member in range(2)}
        background = ArrayStore(Layout({kind: field}, (kind,)), 2, members, time=0.0)
        table = ObservationTable.of(kind, x=[0], level=[0], value=[0], error=1e-4, hx=hx)
        analyze(Task(Communicator(), background, table, ArrayWriter(background), settings))
    interpolate.warm_up()
    transpose.warm_up()
    total(Communicator(), np.ones(1))
    tiles, sites = Tiles.of(np.zeros((1, 3)), line.space.wrap()), np.zeros(1, SITE)
    tiles.nearest(np.zeros((1, 3)))
    tiles.reached(sites, np.ones(1))
    tiles.routes(Partition.of_tiles(np.array([0, 1])), sites)
