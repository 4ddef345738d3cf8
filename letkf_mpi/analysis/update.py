"""The update of a rank's columns: each block goes through transforms, hooks, solver and bounds."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Protocol

import msgspec
import numpy as np

from letkf_mpi.analysis.audit import JUMP, StackAudit
from letkf_mpi.analysis.observation_transform import ObservationTransform
from letkf_mpi.analysis.settings import CoreSettings
from letkf_mpi.analysis.sites import Innovations, inflation_parameters, searchable
from letkf_mpi.analysis.solvers.interface import LocalSolver
from letkf_mpi.analysis.solvers.strided import Coarse
from letkf_mpi.analysis.state.column_block import ColumnBlock, rules_of
from letkf_mpi.analysis.state.memory import run_length
from letkf_mpi.analysis.state.solves import Level, Solves
from letkf_mpi.analysis.state.workload import Solve, distribute, lending
from letkf_mpi.ensemble.constraints import ColumnConstraints, Constraints
from letkf_mpi.ensemble.distributed import DistributedEnsemble, Product
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.ensemble.stack import Stack
from letkf_mpi.ensemble.store import EnsembleStore, EnsembleWriter
from letkf_mpi.ensemble.subdomain import Subdomain, originals
from letkf_mpi.kernels import arrays
from letkf_mpi.kernels.batch import InflationParameters
from letkf_mpi.kernels.localize import LocalObservations
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.route import Route
from letkf_mpi.parallel.tiles import halo

PRODUCTS = ("mean", "spread", "increment")
BY_PRODUCTS = (*PRODUCTS, "background_mean", "background_spread")

Progress = Callable[[float], None]
"""Is told the fraction of the work that is done."""

BlockHook = Callable[[Stack, slice, np.ndarray], AbstractContextManager[np.ndarray]]
"""Takes the (member, column, row) values of some of a rank's columns, and yields the values to
solve for. On leaving, it puts the result into those that it took."""


def silent(fraction: float) -> None:
    """Show no progress."""


class InflationField(Protocol):
    """A multiplicative inflation that differs from point to point."""

    def of_solves(self, solves: Iterable[Level], columns: np.ndarray) -> np.ndarray:
        """(solve, column)"""

    def at_sites(self, comm: Communicator, table: ObservationTable, z: np.ndarray) -> np.ndarray:
        """Collective: for each row of this rank's table."""


class SolveHook(Protocol):
    """A hook around each local analysis. The hybrid uses it to append static perturbations."""

    def of_state(self, state: DistributedEnsemble) -> BlockHook:
        """Collective: the hook for the blocks of this state."""

    def of_sites(
        self, chosen: np.ndarray, values: np.ndarray
    ) -> AbstractContextManager[np.ndarray]:
        """The same for (member, row) values at the chosen rows of this rank's table."""


@dataclass(frozen=True)
class Update:
    """The innovations, solver and settings of an analysis. It can update any ensemble of the same
    members, with the same weights."""

    comm: Communicator
    layout: Layout
    innovations: Innovations
    settings: CoreSettings
    solver: LocalSolver
    scratch: Path | None = None
    rotation: np.ndarray | None = None
    rho: InflationField | None = None
    solve_hooks: tuple[SolveHook, ...] = ()
    """The first is the outermost."""
    transform: ObservationTransform = field(default_factory=ObservationTransform)
    clipped: Counter[str] = field(default_factory=Counter)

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
    ) -> list[StackAudit]:
        """Collective: update the state in place, and write its statistics. Returns what `audit`
        needs."""
        with self.comm.timer("solve"):
            # All are placed before any is updated, for levels follow the background.
            plans = [self.plan(state, stack) for stack in state.analysed]
            hooks, statistics = [one.of_state(state) for one in self.solve_hooks], {}
            audits = []
            constraints = Constraints.of(state.layout, self.settings.variables).on(state)
            for done, solves in enumerate(plans):
                stack_update = _StackUpdate(self, state, solves, hooks, constraints, [*products])
                shown = partial(_part_of, progress, done, len(plans))
                statistics[solves.stack] = stack_update.run(shown)
                audits.append(stack_update.audit)
        state.write_products(products, statistics)
        return audits

    def plan(self, state: DistributedEnsemble, stack: Stack) -> Solves:
        """Collective: the points at which this rank solves for a stack."""
        grid, stride = stack.grid, self.settings.analysis.weight_stride
        columns = originals(grid, state.subdomains[grid].worked)
        if stride > 1:
            columns = Coarse.of(grid, columns, stride).nodes
        return Solves.of(state, stack, self.settings, columns)

    def solving(self, subdomain: Subdomain, solves: Solves) -> Solve:
        """Collective: bring the observation halo. The function returned needs no other rank."""
        grid, stride, margin = subdomain.grid, self.settings.analysis.weight_stride, 0.0
        if stride > 1:
            columns = originals(grid, subdomain.worked)
            margin = max(
                self.comm.allgather(Coarse.of(grid, columns, stride).margin(grid, columns))
            )
        names = [one.name for one in solves.stack.fields]
        solver = self.solver.for_fields(self.observations(subdomain, margin), names)

        def inflation(some: np.ndarray) -> InflationParameters:
            plain = inflation_parameters(self.settings.inflation)
            if not self.rho:
                return plain
            return plain._replace(rho=self.rho.of_solves(solves.levels, solves.columns[some]))

        def at_every_column(
            values: np.ndarray, places: np.ndarray, wanted: np.ndarray | None
        ) -> None:
            some = places - subdomain.first_worked
            rows = solves.rows if wanted is None else solves.rows_among(wanted)
            solver.update(values, rows, solves.points(some), inflation(some))

        def strided(values: np.ndarray, places: np.ndarray, _: np.ndarray | None) -> None:
            coarse = Coarse.of(grid, originals(grid, subdomain.tiles.order[places]), stride)
            some = solves.columns.searchsorted(coarse.nodes)
            coarse.update(solver, values, solves.rows, solves.points(some), inflation(some))

        return strided if stride > 1 else at_every_column

    def observations(self, subdomain: Subdomain, margin: float = 0.0) -> LocalObservations:
        """Collective: those that reach to within `margin` of this rank's tiles."""
        sites = self.innovations.sites
        with self.comm.timer("exchange"):
            route = halo(self.comm, subdomain.tiles, subdomain.partition, sites, margin)
            return self.observations_by(route)

    def observations_by(self, route: Route) -> LocalObservations:
        """Collective: those that this route brings."""
        ours = self.innovations
        near = replace(ours, sites=route.there(ours.sites), values=route.there(ours.values))
        return searchable(near, self.layout, self.settings.localization)

    @contextmanager
    def rotating(self, members: np.ndarray) -> Iterator[np.ndarray]:
        """On leaving, mix the (member, ...) values by the random rotation, if there is one."""
        yield members
        if self.rotation is not None:
            arrays.mix(members.reshape(len(members), -1), self.rotation)


class _StackUpdate:
    """The update of the fields of one grid, a block of columns at a time."""

    def __init__(
        self,
        update: Update,
        state: DistributedEnsemble,
        solves: Solves,
        hooks: Sequence[BlockHook],
        constraints: ColumnConstraints,
        kinds: Sequence[str],
    ) -> None:
        self.update, self.state, self.solves, self.hooks = update, state, solves, hooks
        self.stack, self.kinds = solves.stack, kinds
        self.values = state.values[self.stack]
        self.rules = rules_of(self.stack, update.settings.variables)
        self.constraints = constraints
        self.statistics = state.workspace.empty(
            (len(kinds), *self.values.shape[1:]), self.stack.dtype
        )
        """(kind, column, row)"""
        inflation = update.settings.inflation
        strong = bool(update.rho) or inflation.multiplicative**0.5 * inflation.posterior > JUMP
        self.audit = StackAudit(self.stack, self.values.shape[1], strong)

    def run(self, progress: Progress) -> np.ndarray:
        """Collective. Returns the statistics."""
        subdomain = self.state.subdomains[self.stack.grid]
        solve = self.update.solving(subdomain, self.solves)
        first, end = subdomain.first, subdomain.lent.start
        step = run_length(self.stack, len(self.values), self.update.settings)
        with ExitStack() as shared:
            if subdomain.partition.part.any():  # some tile is so heavy that ranks share it
                lent = shared.enter_context(self._block(subdomain.lent))
                shared.enter_context(lending(subdomain, self.solves.of_rows, lent, solve))
            for start, stop in pairwise(sorted({0, *range(-first % step, end, step), end})):
                with self._block(slice(start, stop)) as members:
                    solve(members, np.arange(first + start, first + stop), None)
                progress(stop / end)
        return self.statistics

    @contextmanager
    def _block(self, columns: slice) -> Iterator[np.ndarray]:
        """The members to solve for in these columns. On leaving, the result goes into the state."""
        update, place = self.update, partial(self.state.place, self.stack, columns.start)
        block = ColumnBlock.of(self.values[:, columns], self.rules, place)
        hooks = (partial(hook, self.stack, columns) for hook in self.hooks)
        before = block.moments()
        self.audit.add_members(block.values, analysed=False)
        with (
            block.masked(before[0], update.settings.analysis.partly_missing == "skip"),
            self.constraints.kept(self.stack.split(block.values), columns, update.clipped),
            block.transformed(),
            nested([update.rotating, *hooks], block.values) as members,
        ):
            yield members
        after = block.moments()
        block.check_increment(increment := after[0] - before[0])
        self.values[:, columns] = block.values
        self.audit.add_members(block.values, analysed=True)
        self.audit.add_moments(columns, before, after)
        for kind, statistic in zip(self.kinds, self.statistics):
            statistic[columns] = (*after, increment, *before)[BY_PRODUCTS.index(kind)]
        self.state.workspace.release()


@contextmanager
def nested(
    steps: Iterable[Callable[[np.ndarray], AbstractContextManager[np.ndarray]]], members: np.ndarray
) -> Iterator[np.ndarray]:
    """Enter each step with the members that the one before gave. They end in reverse order."""
    with ExitStack() as entered:
        for step in steps:
            members = entered.enter_context(step(members))
        yield members


def _part_of(progress: Progress, done: int, count: int, fraction: float) -> None:
    progress((done + fraction) / count)
