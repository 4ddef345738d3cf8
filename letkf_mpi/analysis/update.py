"""The update of a rank's columns: each block goes through transforms, hooks, solver and bounds."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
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
from letkf_mpi.analysis.solvers.interpolated import SolvedWeights
from letkf_mpi.analysis.solvers.lattice import Lattice
from letkf_mpi.analysis.solvers.strided import Coarse
from letkf_mpi.analysis.state.column_block import ColumnBlock, inflating, rules_of
from letkf_mpi.analysis.state.memory import run_length
from letkf_mpi.analysis.state.solves import SolveLevel, Solves
from letkf_mpi.analysis.state.workload import Solve, distribute, lending
from letkf_mpi.analysis.whitening import Whitening
from letkf_mpi.ensemble import angles
from letkf_mpi.ensemble.constraints import ColumnConstraints, Constraints
from letkf_mpi.ensemble.distributed import DistributedEnsemble, Product
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.ensemble.stack import Stack
from letkf_mpi.ensemble.store import EnsembleStore, EnsembleWriter
from letkf_mpi.ensemble.subdomain import Subdomain, originals
from letkf_mpi.kernels import arrays
from letkf_mpi.kernels.batch import InflationParameters
from letkf_mpi.kernels.localize import LocalObservations, Points
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.route import Route
from letkf_mpi.parallel.tiles import halo, halo_of_points

PRODUCTS = ("mean", "spread", "increment")
BY_PRODUCTS = (*PRODUCTS, "background_mean", "background_spread")

Progress = Callable[[float], None]
"""Is told the fraction of the work that is done."""

BlockHook = Callable[[Stack, slice, np.ndarray], AbstractContextManager[np.ndarray]]
"""Takes the (member, column, row) values of some of a rank's columns, and yields the values to
solve for. On leaving, it puts the result into those that it took."""


def silent(fraction: float) -> None:
    """Show no progress."""


class LocalInflation(Protocol):
    """A multiplicative inflation that differs from point to point."""

    def of_solves(self, solves: Iterable[SolveLevel], columns: np.ndarray) -> np.ndarray:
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
    rho: LocalInflation | None = None
    solve_hooks: tuple[SolveHook, ...] = ()
    """The first is the outermost."""
    transform: ObservationTransform = field(default_factory=ObservationTransform)
    lattice: Lattice | None = None
    """The nodes of `analysis.weight_spacing`, if it is in use."""
    whitening: Whitening = field(default_factory=Whitening)
    """Already applied to the innovations."""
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
        return replace(self.inflated(rtps=0, rtpp=0, posterior=1, variables={}), rotation=None)

    def inflated(self, **changes: object) -> "Update":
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
            plans = self.plans(state, state.analysed)
            hooks = [one.of_state(state) for one in self.solve_hooks]
            constraints = Constraints.of(state.layout, self.settings.variables).on(state)
            stacks = [
                _StackUpdate(self, state, solves, hooks, constraints, [*products])
                for solves in plans
            ]
            groups = [stacks] if self.lattice else [[one] for one in stacks]
            for done, group in enumerate(groups):
                self._update_together(group, partial(_part_of, progress, done, len(groups)))
        state.write_products(products, {one.stack: one.statistics for one in stacks})
        return [one.audit for one in stacks]

    def _update_together(self, stacks: Sequence["_StackUpdate"], progress: Progress) -> None:
        """Collective. Their blocks take turns by place, so that a lattice's weights serve all."""
        solves = self.solving_together([(one.subdomain, one.solves) for one in stacks])
        step = min(run_length(one.stack, len(one.values), self.settings) for one in stacks)
        blocks = [
            (one, solve, some) for one, solve in zip(stacks, solves) for some in one.blocks(step)
        ]
        if len(stacks) > 1:
            tiles = stacks[0].subdomain.tiles
            blocks.sort(key=lambda block: tiles.nearest(block[0].middle(block[2]))[0])
        with ExitStack() as shared:
            for one, solve in zip(stacks, solves):
                shared.enter_context(one.sharing_heavy_tiles(solve))
            for done, (one, solve, columns) in enumerate(blocks, 1):
                places = one.subdomain.first + np.arange(columns.start, columns.stop)
                with one.block(columns) as members:
                    solve(members, places, None)
                progress(done / len(blocks))

    def plans(self, state: DistributedEnsemble, stacks: Iterable[Stack]) -> list[Solves]:
        """Collective: the points at which this rank solves for each stack."""
        stride, found = self.settings.analysis.weight_stride, []
        mean = cache(state.mean) if self.lattice else None
        for stack in stacks:
            columns = originals(stack.grid, state.subdomains[stack.grid].worked)
            if stride > 1:
                columns = Coarse.of(stack.grid, columns, stride).nodes
            found.append(Solves.of(state, stack, self.settings, columns, mean))
        return found

    def solving(self, subdomain: Subdomain, solves: Solves) -> Solve:
        """Collective: bring the observation halo. The function returned needs no other rank."""
        if self.lattice:
            return self.solving_together([(subdomain, solves)])[0]
        grid, stride, margin = subdomain.grid, self.settings.analysis.weight_stride, 0.0
        if stride > 1:
            columns = originals(grid, subdomain.worked)
            margin = max(
                self.comm.allgather(Coarse.of(grid, columns, stride).margin(grid, columns))
            )
        names = [one.name for one in solves.stack.fields]
        solver = self.solver.for_fields(self.observations(subdomain, margin), names)

        plain = inflation_parameters(self.settings.inflation)

        def solves_at(some: np.ndarray) -> tuple[Points, InflationParameters]:
            if not self.rho:
                return solves.points(some), plain
            rho = self.rho.of_solves(solves.levels, solves.columns[some])
            return solves.points(some), plain._replace(rho=rho)

        def at_every_column(
            values: np.ndarray, places: np.ndarray, wanted: np.ndarray | None
        ) -> None:
            rows = solves.rows if wanted is None else solves.rows_among(wanted)
            solver.update(values, rows, *solves_at(places - subdomain.first_worked))

        def strided(values: np.ndarray, places: np.ndarray, _: np.ndarray | None) -> None:
            coarse = Coarse.of(grid, originals(grid, subdomain.tiles.order[places]), stride)
            coarse.update(weights, solves, values, plain)

        weights = SolvedWeights(solver, len(solves.levels), solves_at)
        return strided if stride > 1 else at_every_column

    def solving_together(self, plans: Sequence[tuple[Subdomain, Solves]]) -> list[Solve]:
        """Collective: `solving` for several stacks, which share the weights of any lattice."""
        if not self.lattice:
            return [self.solving(*plan) for plan in plans]
        with self.comm.timer("exchange"):
            boxes, period = self.lattice.boxes([one for _, one in plans]), self.layout.space.wrap()
            near = self.observations_by(
                halo_of_points(self.comm, boxes, period, self.innovations.sites)
            )
        inflation = inflation_parameters(self.settings.inflation)
        shared = self.lattice.solving(self.solver.for_fields(near, ()), inflation)

        def of_stack(subdomain: Subdomain, solves: Solves) -> Solve:
            return lambda values, places, _: shared(solves, values, places - subdomain.first_worked)

        return [of_stack(*plan) for plan in plans]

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
        self.subdomain, self.values = state.subdomains[self.stack.grid], state.values[self.stack]
        self.rules = rules_of(self.stack, update.settings.variables)
        self.constraints, turns = constraints, state.layout.angles
        self.angles = [(at, turns[f.name]) for f, at in self.stack.spans.items() if f.name in turns]
        self.statistics = state.workspace.empty(
            (len(kinds), *self.values.shape[1:]), self.stack.dtype
        )
        """(kind, column, row)"""
        inflation = update.settings.inflation
        self.factors = np.ones(self.stack.depth)
        """By row, those of `inflation.variables`."""
        for one, span in self.stack.spans.items():
            self.factors[span] = inflation.variables.get(one.name, 1)
        posterior = inflation.posterior * float(self.factors.max(initial=0))
        strong = bool(update.rho) or inflation.multiplicative**0.5 * posterior > JUMP
        self.audit = StackAudit(self.stack, self.values.shape[1], strong)

    def blocks(self, step: int) -> list[slice]:
        """This rank's columns, but for a tile that it lends, in compact runs of `step`."""
        first, end = self.subdomain.first, self.subdomain.lent.start
        return [
            slice(*ends) for ends in pairwise(sorted({0, *range(-first % step, end, step), end}))
        ]

    def middle(self, columns: slice) -> np.ndarray:
        """(1, 3): the position of the column in the middle of a block."""
        grid, column = (
            self.stack.grid,
            self.subdomain.columns[[(columns.start + columns.stop) // 2]],
        )
        return grid.space.embed(grid.x[column], grid.y[column])

    @contextmanager
    def sharing_heavy_tiles(self, solve: Solve) -> Iterator[None]:
        """Collective: update any tiles that are split among ranks, around the rest of the work."""
        subdomain = self.subdomain
        if not subdomain.partition.part.any():
            yield
            return
        with (
            self.block(subdomain.lent) as lent,
            lending(subdomain, self.solves.of_rows, lent, solve),
        ):
            yield

    @contextmanager
    def block(self, columns: slice) -> Iterator[np.ndarray]:
        """The members to solve for in these columns. On leaving, the result goes into the state."""
        update, place = self.update, partial(self.state.place, self.stack, columns.start)
        block = ColumnBlock.of(self.values[:, columns], self.rules, place)
        hooks = (partial(hook, self.stack, columns) for hook in self.hooks)
        before = self._summary(block)
        with (
            block.masked(before, update.settings.analysis.partly_missing == "skip"),
            self.constraints.kept(self.stack.split(block.values), columns, update.clipped),
            block.transformed(),
            nested([update.rotating, *hooks], block.values) as members,
            inflating(members, self.factors),
        ):
            yield members
        after = self._summary(block)
        increment = after[0] - before[0]
        for span, turn in self.angles:
            increment[:, span] = angles.nearest(increment[:, span], 0, turn)
        block.check_increment(increment)
        self.values[:, columns] = block.values
        self.audit.add(columns, before, after)
        for kind, statistic in zip(self.kinds, self.statistics):
            statistic[columns] = (*after[:2], increment, *before[:2])[BY_PRODUCTS.index(kind)]
        self.state.workspace.release()

    def _summary(self, block: ColumnBlock) -> np.ndarray:
        found = block.summary()
        for span, turn in self.angles:
            found[:2, :, span] = angles.moments(block.values[..., span], turn)
        return found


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
