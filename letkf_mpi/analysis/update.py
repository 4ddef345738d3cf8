"""The state's way through an analysis: to the tiles, through the solve, and back to members."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np

from letkf_mpi.analysis import part
from letkf_mpi.analysis.memory import slabs
from letkf_mpi.analysis.settings import Core
from letkf_mpi.analysis.sites import Innovations, searchable
from letkf_mpi.analysis.slab import Slab
from letkf_mpi.analysis.solvers.local import Progress, Solver, silent, spread_of
from letkf_mpi.analysis.solvers.strided import Coarse
from letkf_mpi.analysis.state import State
from letkf_mpi.ensemble import Layout, Sink, Source
from letkf_mpi.kernels import arrays
from letkf_mpi.parallel.team import Team
from letkf_mpi.parallel.tiles import halo
from letkf_mpi.parallel.transpose import Share, to_members, to_parts

if TYPE_CHECKING:
    from letkf_mpi.extensions.adaptive.inflation_field import Rho
    from letkf_mpi.extensions.model_error.hybrid import Static

PRODUCTS = ("mean", "spread", "increment")
BY_PRODUCTS = (*PRODUCTS, "background_mean", "background_spread")


class Product(Protocol):
    """Where a statistic of the ensemble goes. One rank is given all of it."""

    def write(self, name: str, values: np.ndarray, rows: slice) -> None: ...


@dataclass(frozen=True)
class Update:
    """All that is the same for every slab."""

    team: Team
    layout: Layout
    innovations: Innovations
    settings: Core
    observations: int
    """The length of the table."""
    rotation: np.ndarray | None = None
    rho: "Rho | None" = None
    """An inflation for each point."""
    static: "Static | None" = None
    """More members, which are there for the solve alone."""
    clipped: Counter[str] = field(default_factory=Counter)

    def slabs(self, background: Source) -> list[Slab]:
        held = self.static.held(background.size) if self.static else background.size
        return list(
            slabs(background.layout, held, self.observations, self.team.size, self.settings)
        )

    def apply(
        self,
        background: Source,
        analysis: Sink,
        products: Mapping[str, Product] = {},
        progress: Progress = silent,
    ) -> Source:
        """The whole state, slab by slab. Given an earlier one, this is the no-cost smoother."""
        parts = self.slabs(background)
        for done, slab in enumerate(parts):
            self(slab, background, analysis, products, partial(_within, progress, done, len(parts)))
        with self.team.clock("write"):
            return analysis.close()

    def __call__(
        self,
        slab: Slab,
        background: Source,
        analysis: Sink,
        products: Mapping[str, Product],
        progress: Progress = silent,
    ) -> None:
        team, clock, rules = self.team, self.team.clock, self.settings.variables
        with clock("exchange"):
            solves = part.levels(slab, background, self.settings)
            bounds = part.share_out(team, slab, background, solves, self.innovations.sites)
            edges = slab.tiles.columns(bounds)
            state = self._to_tiles(slab, background, edges)
        with clock("solve"):
            before = state.moments()
            state.check_mask(before[0], self.settings.analysis.partly_missing == "skip")
            with state.transformed(rules):
                solve = partial(self.solve, slab, background, solves, bounds, progress)
                if self.static:
                    self.static.join(team, state, edges, solve)
                else:
                    solve(state.values)
                if self.rotation is not None:
                    arrays.mix(state.flat, self.rotation)
            self.clipped.update(state.clip(rules))
            after = state.moments()
            increment = after[0] - before[0]
            state.check_increment(increment, rules)
        with clock("exchange"):
            writers = 1 if analysis.one_writer else team.size
            share, counts = Share(background.size, team.size, writers), edges[1:] - edges[:-1]
            for member, packed in to_members(team, share, counts, state.values):
                for name, values in slab.unpack(packed):
                    with clock("write"):
                        analysis.write(member, name, values, slab.rows)
            statistics = dict(zip(BY_PRODUCTS, (*after, increment, *before)))
            self._write_products(slab, counts, products, statistics)

    def _to_tiles(self, slab: Slab, background: Source, edges: np.ndarray) -> State:
        team, counts = self.team, edges[1:] - edges[:-1]
        values = np.empty((background.size, counts[team.rank], slab.depth), slab.dtype)
        packed = np.empty((edges[-1], slab.depth), slab.dtype)

        def read(member: int) -> np.ndarray:
            with team.clock("read"):
                return slab.pack(background, member, packed)

        def place(member: int, column: int, row: int) -> str:
            return slab.place(background, int(member), edges[team.rank] + column, row)

        to_parts(team, Share(background.size, team.size), counts, read, values)
        return State(values, slab, place)

    def solve(
        self,
        slab: Slab,
        background: Source,
        solves: dict[part.Level, list[int]],
        bounds: np.ndarray,
        progress: Progress,
        values: np.ndarray,
    ) -> None:
        """Analyse this rank's values[member, column, row], in place."""
        team, stride = self.team, self.settings.analysis.weight_stride
        columns, margin, coarse = slab.split(bounds), 0.0, None
        if stride > 1:
            coarse = Coarse.of(slab.grid, columns[team.rank], stride)
            margin = max(team.gather(coarse.margin(slab.grid, columns[team.rank])))
            columns = team.gather(coarse.nodes)
        rows, spread = part.rows_of(solves), spread_of(self.settings.inflation)
        if self.rho:
            spread = spread._replace(rho=self.rho.of_solves(solves, columns[team.rank]))
        points = part.points(team, background, slab, list(solves), columns)
        solver = self.solver(slab, bounds, margin)
        if coarse:
            coarse.update(solver, values, rows, points, spread, progress)
        else:
            solver.update(values, rows, points, spread, progress)

    def solver(self, slab: Slab, bounds: np.ndarray, margin: float = 0.0) -> Solver:
        """With the observations that reach to within `margin` of this rank's tiles."""
        ours = self.innovations
        with self.team.clock("exchange"):
            sites, values = halo(self.team, slab.tiles, bounds, margin, ours.sites, ours.values)
            near = replace(ours, sites=sites, values=values)
            return Solver(searchable(near, self.layout, self.settings.localization), self.settings)

    def _write_products(
        self,
        slab: Slab,
        counts: np.ndarray,
        products: Mapping[str, Product],
        statistics: dict[str, np.ndarray],
    ) -> None:
        """They travel as if they were members."""
        if not products:
            return
        kinds, share = list(products), Share(len(products), self.team.size)
        parts = np.array([statistics[kind] for kind in kinds], slab.dtype)
        for index, packed in to_members(self.team, share, counts, parts):
            for name, values in slab.unpack(packed):
                with self.team.clock("write"):
                    products[kinds[index]].write(name, values, slab.rows)


def _within(progress: Progress, done: int, count: int, fraction: float) -> None:
    progress((done + fraction) / count)
