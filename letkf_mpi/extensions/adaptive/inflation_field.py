"""An inflation for each point (Miyoshi 2011): OMB^2, with each sum localized as the filter is."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from letkf_mpi.analysis import part
from letkf_mpi.analysis.slab import Slab
from letkf_mpi.analysis.task import Result
from letkf_mpi.analysis.update import Update
from letkf_mpi.ensemble import Field, Source
from letkf_mpi.extensions.adaptive.estimates import FIELD, key
from letkf_mpi.extensions.adaptive.inflation import background_variance, filtered, omb2
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.extensions.settings import Adaptive
from letkf_mpi.kernels import sums
from letkf_mpi.kernels.localize import scratch
from letkf_mpi.observations.table import Table
from letkf_mpi.parallel.team import Team

DRIFT = 0.04


@dataclass(frozen=True)
class Rho:
    fields: Mapping[str, np.ndarray]
    """By analysed variable, (level, column); whole on every rank."""
    background: Source

    def of_solves(self, solves: Iterable[part.Level], columns: np.ndarray) -> np.ndarray:
        """(solve, column)"""
        return np.array([self.fields[one.name][one.level, columns] for one in solves])

    def at_sites(self, team: Team, name: str, table: Table, z: np.ndarray) -> "Rho":
        """Collective: for a field `name` of these observations, each from its nearest point."""

        def look_up() -> np.ndarray:
            layout, values = self.background.layout, np.empty(len(table))
            fields = [layout.fields[analysed] for analysed in layout.analysed]
            deepest = max(fields, key=lambda field: field.levels)
            for code, variable in enumerate(table.variable.names):
                if (rows := table.variable.codes == code).any():
                    field = layout.fields[variable] if variable in self.fields else deepest
                    values[rows] = self._near(field, table.x[rows], table.y[rows], z[rows])
            return values

        return replace(self, fields={name: team.once(look_up)[None]})

    def _near(self, field: Field, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        rho, (start, corners, shares) = self.fields[field.name], field.grid.stencil(x, y)
        inside, owner = np.diff(start) > 0, np.repeat(np.arange(len(x)), np.diff(start))
        column, level = corners[np.lexsort((-shares, owner))][start[:-1][inside]], 0
        if field.vertical:
            heights = field.vertical.heights(partial(self.background.read, 0))
            apart = np.abs(np.broadcast_to(heights, rho.shape)[:, column] - z[inside])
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
    rho = Rho(fields, task.background)
    amendments = (*task.amendments, lambda update, *_: replace(update, rho=rho))
    result = analyze(replace(task, amendments=amendments))

    learnt = {name: np.array(values) for name, values in fields.items()}
    update = _with_terms(result, task)
    with task.team.clock("solve"):
        for slab in update.slabs(task.background):
            _learn(update, slab, rho, task.settings.adaptive, learnt)
    named = {key(FIELD, name): values for name, values in learnt.items()}
    return replace(result, estimates={**result.estimates, **named})


def _with_terms(result: Result, task: Task) -> Update:
    """The update, with the terms of the three sums in place of each observation's row of Y."""
    table, innovations = result.table, result.update.innovations
    squares, variance = (table.value - result.prior.mean) ** 2, table.error**2
    terms = np.column_stack([squares, background_variance(result, task.settings), variance])
    values = terms[innovations.sites["row"]]
    return replace(result.update, innovations=replace(innovations, values=values))


def _learn(
    update: Update, slab: Slab, rho: Rho, adaptive: Adaptive, learnt: dict[str, np.ndarray]
) -> None:
    """Collective. Each rank updates the points that it solved for, and tells all the others."""
    team, background = update.team, rho.background
    solves = part.levels(slab, background, update.settings)
    bounds = part.share_out(team, slab, background, solves, update.innovations.sites)
    columns, sources = slab.split(bounds), update.solver(slab, bounds).sources
    points = part.points(team, background, slab, list(solves), columns)
    totals = np.zeros((len(solves), len(columns[team.rank]), 3))
    sums.at_points(points, sources, totals, scratch(sources))

    values, reached = rho.of_solves(solves, columns[team.rank]), totals[..., 1] > 0
    before = values[reached]
    variance = (before * (adaptive.inflation_drift or DRIFT)) ** 2
    with np.errstate(over="ignore"):  # at the very edge of an observation's reach
        seen, noise = omb2(before, *totals[reached].T)
    values[reached] = filtered(before, variance, seen, noise, adaptive)[0]

    copies = np.tile(values.T, (team.size, 1))
    everywhere = team.exchange(copies, np.full(team.size, values.shape[1])).T
    solve_of, order = part.solve_of_rows(solves), np.concatenate(columns)
    for field, span in slab.spans.items():
        learnt[field.name][:, order] = everywhere[solve_of[span]]
