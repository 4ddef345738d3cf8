"""An inflation for each point (Miyoshi 2011): OMB^2, with each sum localized as the filter is."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from letkf_mpi.analysis.sites import taken
from letkf_mpi.analysis.state.solves import SolveLevel, Solves, moving_terms
from letkf_mpi.analysis.task import Result
from letkf_mpi.analysis.update import Update
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.layout import Field
from letkf_mpi.ensemble.stack import Stack, stacks_of
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.ensemble.subdomain import originals
from letkf_mpi.extensions.adaptive.estimates import FIELD, key
from letkf_mpi.extensions.adaptive.inflation import background_variance, filtered, omb2
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.extensions.settings import Adaptive
from letkf_mpi.kernels import weighted_sums
from letkf_mpi.kernels.localize import scratch
from letkf_mpi.observations.quality.radar import at_floor
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator

DRIFT = 0.04


@dataclass(frozen=True)
class InflationField:
    fields: Mapping[str, np.ndarray]
    """By analysed variable, (level, column); whole on every rank."""
    background: EnsembleStore

    def of_solves(self, solves: Iterable[SolveLevel], columns: np.ndarray) -> np.ndarray:
        """(solve, column)"""
        return np.array([self.fields[one.name][one.level, columns] for one in solves])

    def at_sites(self, comm: Communicator, table: ObservationTable, z: np.ndarray) -> np.ndarray:
        """Collective: for each of these observations, that of its nearest point."""
        layout, values = self.background.layout, np.empty(len(table))
        deepest = max(map(layout.fields.__getitem__, layout.analysed), key=lambda one: one.levels)
        first = partial(self.background.read, 0)
        for code, variable in enumerate(table.variable.names):
            field = layout.fields[variable] if variable in self.fields else deepest
            heights = (
                comm.on_root(partial(field.vertical.heights, first)) if field.vertical else None
            )
            if (rows := table.variable.codes == code).any():
                values[rows] = self._near(field, heights, table.x[rows], table.y[rows], z[rows])
        return values

    def _near(
        self, field: Field, heights: np.ndarray | None, x: np.ndarray, y: np.ndarray, z: np.ndarray
    ) -> np.ndarray:
        rho, (start, corners, shares) = self.fields[field.name], field.grid.stencil(x, y)
        inside, owner = np.diff(start) > 0, np.repeat(np.arange(len(x)), np.diff(start))
        column, level = corners[np.lexsort((-shares, owner))][start[:-1][inside]], 0
        if heights is not None:
            apart = np.abs(
                np.broadcast_to(heights, (len(heights), rho.shape[1]))[:, column] - z[inside]
            )
            level = np.nan_to_num(apart, nan=np.inf).argmin(axis=0)
        values = np.full(len(x), rho.mean())
        values[inside] = rho[level, column]
        return values


def around(analyze: Analyze, task: Task) -> Result:
    layout, first = task.background.layout, float(task.settings.inflation.multiplicative)
    fields = {}
    for name in layout.analysed:
        shape = layout.fields[name].levels, layout.fields[name].grid.x.size
        fields[name] = task.estimates.get(key(FIELD, name), np.broadcast_to(first, shape))
    rho = InflationField(fields, task.background)
    result = analyze(replace(task, rho=rho))

    learnt = {name: np.array(values) for name, values in fields.items()}
    update = _with_terms(result.transformed(), task)
    with task.comm.timer("solve"):
        state = result.load_background(moving_terms(layout))
        for stack in stacks_of(layout, layout.analysed):
            _learn(update, state, stack, rho, task.settings.adaptive, learnt)
    named = {key(FIELD, name): values for name, values in learnt.items()}
    return replace(result, estimates={**result.estimates, **named})


def _with_terms(result: Result, task: Task) -> Update:
    """The update, with the terms of the three sums in place of each observation's row of Y."""
    table, innovations = result.table, result.update.innovations
    squares, variance = (table.value - result.prior.mean) ** 2, table.error**2
    terms = np.column_stack([squares, background_variance(result, task.settings), variance])
    terms[at_floor(table, result.prior.members)] = 0
    values = terms[taken(table, result.sites)]
    return replace(result.update, innovations=replace(innovations, values=values))


def _learn(
    update: Update,
    state: DistributedEnsemble,
    stack: Stack,
    rho: InflationField,
    adaptive: Adaptive,
    learnt: dict[str, np.ndarray],
) -> None:
    """Collective. Each rank updates the points that it holds, and tells all the others."""
    comm, subdomain = update.comm, state.subdomains[stack.grid]
    solves = Solves.of(state, stack, update.settings, originals(stack.grid, subdomain.columns))
    sources = update.observations(subdomain)
    totals = np.zeros((len(solves.levels), len(solves.columns), 3))
    weighted_sums.at_points(solves.points(), sources, totals, scratch(sources))

    values, reached = rho.of_solves(solves.levels, solves.columns), totals[..., 1] > 0
    before = values[reached]
    variance = (before * (adaptive.inflation_drift or DRIFT)) ** 2
    with np.errstate(over="ignore"):  # at the very edge of an observation's reach
        seen, noise = omb2(before, *totals[reached].T)
    values[reached] = filtered(before, variance, seen, noise, adaptive)[0]

    copies = np.tile(values.T, (comm.size, 1))
    everywhere = comm.exchange(copies, np.full(comm.size, values.shape[1])).T
    for field, span in stack.spans.items():
        learnt[field.name][:, subdomain.tiles.order] = everywhere[solves.of_rows[span]]
