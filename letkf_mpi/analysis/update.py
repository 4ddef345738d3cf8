"""The update of a rank's columns: a run of them at a time, through the solve and its rules."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Protocol

import msgspec
import numpy as np

from letkf_mpi.analysis.expansion import Expansion
from letkf_mpi.analysis.observation_transform import ObservationTransform
from letkf_mpi.analysis.settings import CoreSettings
from letkf_mpi.analysis.sites import Innovations, searchable
from letkf_mpi.analysis.solvers.getkf import GainSolver
from letkf_mpi.analysis.solvers.letkf import Progress, Solver, silent, spread_of
from letkf_mpi.analysis.solvers.strided import Coarse
from letkf_mpi.analysis.state.column_block import ColumnBlock, rules_of
from letkf_mpi.analysis.state.memory import run_length
from letkf_mpi.analysis.state.solves import Level, Solves
from letkf_mpi.analysis.state.workload import Solve, distribute, lending
from letkf_mpi.ensemble.distributed import DistributedEnsemble, Product
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.ensemble.stack import Stack
from letkf_mpi.ensemble.store import EnsembleStore, EnsembleWriter
from letkf_mpi.ensemble.subdomain import Subdomain, originals
from letkf_mpi.kernels import arrays
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.route import Route
from letkf_mpi.parallel.tiles import halo

PRODUCTS = ("mean", "spread", "increment")
BY_PRODUCTS = (*PRODUCTS, "background_mean", "background_spread")

Within = Callable[[Stack, slice, np.ndarray], AbstractContextManager[np.ndarray]]
"""For the (member, column, row) values of some of a rank's columns: inside the block, the values
to solve for; after it, their result has gone into the first."""


class Inflating(Protocol):
    """An inflation for each point."""

    def of_solves(self, solves: Iterable[Level], columns: np.ndarray) -> np.ndarray:
        """(solve, column)"""

    def at_sites(self, comm: Communicator, table: ObservationTable, z: np.ndarray) -> np.ndarray:
        """Collective: for each row of this rank's table."""


class SolveHook(Protocol):
    """What stands round each solve, such as more members that are there for it alone."""

    def of_state(self, state: DistributedEnsemble) -> Within:
        """Collective."""

    def of_sites(
        self, chosen: np.ndarray, values: np.ndarray
    ) -> AbstractContextManager[np.ndarray]:
        """Likewise, for (member, row) values at the chosen rows of this rank's table."""


@dataclass(frozen=True)
class Update:
    """An analysis's weights, as the observations and settings that they follow from."""

    comm: Communicator
    layout: Layout
    innovations: Innovations
    settings: CoreSettings
    scratch: Path | None = None
    rotation: np.ndarray | None = None
    rho: Inflating | None = None
    solve_hooks: tuple[SolveHook, ...] = ()
    """The first is the outermost."""
    transform: ObservationTransform = field(default_factory=ObservationTransform)
    expansion: Expansion | None = None
    """For the GETKF."""
    clipped: Counter[str] = field(default_factory=Counter)
    tallies: dict[str, np.ndarray] = field(default_factory=dict)
    """By variable, this rank's counts of values: all, alike in every member, and changed."""

    def apply(
        self,
        background: EnsembleStore,
        analysis: EnsembleWriter,
        products: Mapping[str, Product] = {},
        progress: Progress = silent,
    ) -> EnsembleStore:
        """Collective: another ensemble. Given an earlier one, this is the no-cost smoother."""
        state = self.load(background)
        self(state, products, progress)
        return state.write(analysis)

    def unrelaxed(self) -> "Update":
        """The solve alone: with no relaxation, posterior inflation or rotation."""
        return replace(self.inflated(rtps=0, rtpp=0, posterior=1), rotation=None)

    def inflated(self, **changes: float) -> "Update":
        """With other settings of `[inflation]`."""
        inflation = msgspec.structs.replace(self.settings.inflation, **changes)
        return replace(self, settings=msgspec.structs.replace(self.settings, inflation=inflation))

    def load(
        self, source: EnsembleStore, names: Iterable[str] | None = None
    ) -> DistributedEnsemble:
        sites, wanted = self.innovations.sites, None if names is None else set(names)
        return distribute(self.comm, source, self.settings, sites, self.scratch, wanted)

    def __call__(
        self,
        state: DistributedEnsemble,
        products: Mapping[str, Product] = {},
        progress: Progress = silent,
    ) -> None:
        """Collective: update the state in place, and write its statistics."""
        with self.comm.timer("solve"):
            # All are placed before any is updated, for levels follow the background.
            plans = [self.plan(state, stack) for stack in state.analysed]
            solve_hooks, statistics = [one.of_state(state) for one in self.solve_hooks], {}
            for done, solves in enumerate(plans):
                shown = partial(_within, progress, done, len(plans))
                statistics[solves.stack] = self._stack(
                    state, solves, solve_hooks, [*products], shown
                )
        state.write_products(products, statistics)

    def plan(self, state: DistributedEnsemble, stack: Stack) -> Solves:
        """Collective: where this rank solves."""
        grid, stride = stack.grid, self.settings.analysis.weight_stride
        columns = originals(grid, state.subdomains[grid].worked)
        if stride > 1:
            columns = Coarse.of(grid, columns, stride).nodes
        return Solves.of(state, stack, self.settings, columns)

    def solving(self, subdomain: Subdomain, solves: Solves) -> Solve:
        """Collective: bring the halo. What is returned needs no other rank."""
        grid, stride, margin = subdomain.grid, self.settings.analysis.weight_stride, 0.0
        if stride > 1:
            columns = originals(grid, subdomain.worked)
            margin = max(
                self.comm.allgather(Coarse.of(grid, columns, stride).margin(grid, columns))
            )
        solver, plain = self.solver(subdomain, margin), spread_of(self.settings.inflation)
        if self.expansion:
            modes = [self.expansion.modes.of_field(one.name) for one in solves.stack.fields]
            solver = GainSolver.of(solver, self.expansion.members, np.hstack(modes))

        def solve(values: np.ndarray, places: np.ndarray, wanted: np.ndarray | None) -> None:
            some = places - subdomain.first_worked
            if stride > 1:
                coarse = Coarse.of(grid, originals(grid, subdomain.tiles.order[places]), stride)
                some = solves.columns.searchsorted(coarse.nodes)
            spread, points = plain, solves.points(some)
            if self.rho:
                spread = plain._replace(rho=self.rho.of_solves(solves.levels, solves.columns[some]))
            if stride > 1:
                coarse.update(solver, values, solves.rows, points, spread, silent)
            else:
                rows = solves.rows if wanted is None else solves.rows_among(wanted)
                solver.update(values, rows, points, spread)

        return solve

    def solver(self, subdomain: Subdomain, margin: float = 0.0) -> Solver:
        """Collective: with the observations that reach to within `margin` of this rank's tiles."""
        sites = self.innovations.sites
        with self.comm.timer("exchange"):
            return self.solver_by(
                halo(self.comm, subdomain.tiles, subdomain.partition, sites, margin)
            )

    def solver_by(self, route: Route) -> Solver:
        ours = self.innovations
        near = replace(ours, sites=route.there(ours.sites), values=route.there(ours.values))
        return Solver(searchable(near, self.layout, self.settings.localization), self.settings)

    def _stack(
        self,
        state: DistributedEnsemble,
        solves: Solves,
        solve_hooks: Sequence[Within],
        kinds: Sequence[str],
        progress: Progress,
    ) -> np.ndarray:
        """Returns the statistics of these kinds, as (kind, column, row)."""
        stack, k = solves.stack, state.source.size
        subdomain, values = state.subdomains[stack.grid], state.values[stack]
        solve, rules = self.solving(subdomain, solves), rules_of(stack, self.settings.variables)
        statistics = state.workspace.empty((len(kinds), *values.shape[1:]), stack.dtype)
        counts = np.zeros((3, stack.depth), np.int64)

        @contextlib.contextmanager
        def updating(columns: slice) -> Iterator[np.ndarray]:
            run = ColumnBlock.of(
                values[:, columns], rules, partial(state.place, stack, columns.start)
            )
            before = run.moments()
            with run.masked(before[0], self.settings.analysis.partly_missing == "skip"):
                with run.transformed():
                    with contextlib.ExitStack() as blocks:
                        inner = run.values
                        for within in solve_hooks:
                            inner = blocks.enter_context(within(stack, columns, inner))
                        yield inner
                    if self.rotation is not None:
                        arrays.mix(run.flat, self.rotation)
                self.clipped.update(run.bound())
                after = run.moments()
            run.check_increment(increment := after[0] - before[0])
            values[:, columns] = run.values
            arrays.tally(before, after, counts)
            for kind, statistic in zip(kinds, statistics):
                statistic[columns] = (*after, increment, *before)[BY_PRODUCTS.index(kind)]
            state.workspace.release()

        first, end, step = (
            subdomain.first,
            subdomain.lent.start,
            run_length(stack, k, self.settings),
        )
        with contextlib.ExitStack() as shared:
            if subdomain.partition.part.any():
                lent = shared.enter_context(updating(subdomain.lent))
                shared.enter_context(lending(subdomain, solves.of_rows, lent, solve))
            for start, stop in pairwise(sorted({0, *range(-first % step, end, step), end})):
                with updating(slice(start, stop)) as run:
                    solve(run, np.arange(first + start, first + stop), None)
                progress(stop / end)
        for one, span in stack.spans.items():
            self.tallies[one.name] = counts[:, span].sum(axis=1)
        return statistics


def _within(progress: Progress, done: int, count: int, fraction: float) -> None:
    progress((done + fraction) / count)
