"""Compiling the kernels once for a job, rather than once for each of its ranks."""

import contextlib
import hashlib
import logging
import os
import socket
import sys
from collections.abc import Callable

import llvmlite.binding
import numba
import numpy as np

from letkf_mpi.analysis.at_sites import Cloud
from letkf_mpi.analysis.settings import Analysis, Core, Inflation, Localization
from letkf_mpi.analysis.task import Task
from letkf_mpi.ensemble import Field, Layout
from letkf_mpi.grid.space import Space
from letkf_mpi.in_memory import InMemory, ToMemory
from letkf_mpi.kernels import interpolate
from letkf_mpi.kernels.compiler import cache_folder
from letkf_mpi.kernels.localize import SITE
from letkf_mpi.observations.table import Table
from letkf_mpi.parallel.team import Team
from letkf_mpi.parallel.tiles import Tiles
from letkf_mpi.times import Duration

log = logging.getLogger("letkf")


def compile_once(team: Team, analyze: Callable[..., object], settings: Core) -> None:
    """Collective. Unless the cache has what these settings need, one rank compiles before the rest.

    The first rank goes first. If the cache is not shared, one rank of each node follows.
    """
    if team.size == 1:
        return
    name = settings.analysis.method, settings.analysis.weight_stride > 1
    target = os.environ.get("NUMBA_CPU_NAME") or llvmlite.binding.get_host_cpu_name()
    digest = hashlib.sha256(repr((name, target, numba.__version__, sys.version)).encode())
    stamp = cache_folder() / f"ready-{digest.hexdigest()[:16]}"
    for scope in "job", "node":
        places = team.gather(None if stamp.exists() else socket.gethostname())
        cold = [rank for rank, place in enumerate(places) if place]
        if not cold:
            return
        first = cold[0] if scope == "job" else places.index(places[team.rank])
        if team.rank == first and first in cold:
            _rehearse(analyze, Analysis(name[0], weight_stride=settings.analysis.weight_stride))
            with contextlib.suppress(OSError):
                stamp.touch()
        team.barrier()


def _rehearse(analyze: Callable[..., object], analysis: Analysis) -> None:
    """The smallest analysis that calls every kernel."""
    log.info("Compiling the kernels. This happens once, and takes about half a minute.")
    line, hx = Cloud(np.arange(2.0), np.zeros(2), Space(False)), np.array([[0.0], [1.0]])
    fields = {kind: Field(kind, line, None, 1, np.dtype(kind)) for kind in ("f4", "f8")}
    settings = Core(
        analysis, Localization(horizontal=1.0, time=Duration(1)), Inflation(rotate=True)
    )
    for kind in fields:
        members = {member: {kind: np.full((1, 2), member, kind)} for member in range(2)}
        background = InMemory(Layout(fields, (kind,)), 2, members, time=0.0)
        table = Table.of(kind, x=[0], value=[0], error=1, hx=hx)
        analyze(Task(Team(), background, table, ToMemory(background), settings))
    interpolate.warm_up()
    tiles, sites = Tiles.of(np.zeros((1, 3)), np.zeros(3)), np.zeros(1, SITE)
    tiles.reached(sites, np.ones(1))
    tiles.routes(np.array([0, 1]), sites)
