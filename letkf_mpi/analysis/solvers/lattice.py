"""`analysis.weight_spacing`: one lattice of solves, whose weights serve every grid and variable.

Weights vary on the scale of the localization radius, so the nodes lie a fraction of it apart,
horizontally and vertically. They lie in rows of equal y, which on the sphere have fewer nodes
toward the poles. The lattice follows from the input alone, and is the same on any number of ranks.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from letkf_mpi import notices
from letkf_mpi.analysis.depths import on_one_axis
from letkf_mpi.analysis.settings import CoreSettings, Localization
from letkf_mpi.analysis.solvers.interface import LocalSolver
from letkf_mpi.analysis.solvers.interpolated import SolvedWeights
from letkf_mpi.analysis.state.ghosts import LevelsAt
from letkf_mpi.analysis.state.solves import SolveLevel, Solves, levels
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.grid.base import Grid
from letkf_mpi.grid.space import EARTH_RADIUS_KM, Space
from letkf_mpi.kernels import tree
from letkf_mpi.kernels.apply_weights import Interpolation
from letkf_mpi.kernels.batch import InflationParameters
from letkf_mpi.kernels.localize import Points

ROW = 2**31
"""A node's number is its row times this, plus its place in the row, plus half of this."""

Coupling = tuple[float, ...]


@dataclass(frozen=True)
class HorizontalLattice:
    """Nodes at most `step` apart, in km on the sphere. Periodic axes are evenly divided."""

    space: Space
    step: float
    origin: tuple[float, float]

    @classmethod
    def over(cls, grid: Grid, step: float) -> Self:
        if not (space := grid.space).spherical:
            return cls(space, step, (grid.bounds[0][0], grid.bounds[1][0]))
        west = np.unwrap(grid.x[: grid.shape[-1]], period=360).min() if space.channel else 0.0
        return cls(space, step, (float(west), -90.0))

    def corners(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the four nodes about each position, and their shares; NaN for nowhere."""
        known = np.isfinite(x + y)
        x, y = (np.where(known, at - origin, 0) for at, origin in zip((x, y), self.origin))
        if self.space.spherical:
            gap = 180 - (self.space.channel or 360) / 2
            x, y = (x + gap) % 360 - gap, np.clip(y, 0, 180)
        height, rows = self._rows
        row, north = _between(y / height * rows, rows if self.space.period[1] else None)
        width, count = self._along(row)
        wraps = self.space.spherical or self.space.period[0]
        along = np.where(wraps and count == 1, 0, x[:, None] / width * count)
        place, east = _between(along, count if wraps else None)
        shares = (north[..., None] * east).reshape(-1, 4)
        shares[~known] = np.nan
        return (row[..., None] * ROW + place + ROW // 2).reshape(-1, 4), shares

    def position(self, nodes: np.ndarray) -> np.ndarray:
        """(node, 3), as `Space.embed` gives."""
        row, place = np.divmod(nodes, ROW)
        (width, count), (height, rows) = self._along(row), self._rows
        x, y = (place - ROW // 2) * width / count, row * height / rows
        return self.space.embed(self.origin[0] + x, self.origin[1] + y)

    @cached_property
    def _rows(self) -> tuple[float, int]:
        """A length along y, and the number of steps in it."""
        if self.space.spherical:
            return 180.0, max(2, math.ceil(math.pi * EARTH_RADIUS_KM / self.step))
        period = self.space.period[1]
        return (period, math.ceil(period / self.step)) if period else (self.step, 1)

    def _along(self, row: np.ndarray) -> tuple[float, np.ndarray]:
        """A length along x, and the number of steps in it in each of these rows."""
        if self.space.spherical:
            width, (_, rows) = self.space.channel or 360.0, self._rows
            around = math.radians(width) * EARTH_RADIUS_KM / self.step
            counts = np.ceil(around * np.sin(np.pi * np.arange(rows + 1) / rows) - 1e-6)
            return width, np.maximum(counts, 1).astype(np.int64)[row]
        period = self.space.period[0]
        return period or self.step, np.full(row.shape, math.ceil(period / self.step) or 1)


def _between(at: np.ndarray, count: np.ndarray | int | None) -> tuple[np.ndarray, np.ndarray]:
    """Along a new axis: the whole numbers about each value, modulo `count`, and their shares."""
    before = np.floor(at)
    index = np.stack([before, np.ceil(at)], axis=-1).astype(np.int64)
    shares = np.stack([1 - (at - before), at - before], axis=-1)
    return index if count is None else index % np.asarray(count)[..., None], shares


@dataclass(frozen=True)
class Lattice:
    """The nodes, and the solves at each."""

    horizontal: HorizontalLattice
    heights: dict[Coupling, np.ndarray]
    """For variables that weigh the observations alike, the rising z of their solves. A last one of
    NaN serves those with no vertical localization."""

    @classmethod
    def of(cls, state: DistributedEnsemble, settings: CoreSettings) -> Self | None:
        """Collective. None if there is to be a solve at every point."""
        if not (fraction := settings.analysis.weight_spacing):
            return None
        local = settings.localization
        radius = min(r.horizontal_km or r.horizontal or math.inf for r in local.reaches)
        step = fraction * radius * min((factor for _, factor in local.by_latitude), default=1)
        rise = fraction * min(reach.vertical or math.inf for reach in local.reaches)
        of_stacks = {stack: levels(stack, state.layout, settings) for stack in state.analysed}
        moving = {
            level.vertical: level.name
            for solves in of_stacks.values()
            for level in solves
            if level.vertical
        }
        ranges = {vertical: _range(state, name, local) for vertical, name in moving.items()}
        alike: dict[Coupling, list[SolveLevel]] = {}
        for level in (level for solves in of_stacks.values() for level in solves):
            alike.setdefault(level.coupling, []).append(level)
        most = sum(
            len(solves) * (step / one.grid.spacing) ** 2 for one, solves in of_stacks.items()
        )
        heights = {key: _heights(some, ranges, rise, most) for key, some in alike.items()}
        if step < math.inf and sum(map(len, heights.values())) < most:
            return cls(HorizontalLattice.over(state.layout.grid, step), heights)
        if state.comm.rank == 0:
            notices.note(
                "weight_spacing_unused",
                "analysis.weight_spacing = {fraction:g} would save no solves at this radius, so "
                "there is one at every point",
                fraction=fraction,
            )
        return None

    def boxes(self, plans: Sequence[Solves]) -> np.ndarray:
        """A tree over the nodes that these columns need."""
        nodes = np.unique(np.concatenate([np.unique(self._corners(one)[0]) for one in plans]))
        position = self.horizontal.position(nodes)
        return tree.build(position[tree.bisection_order(position)], np.zeros(len(nodes)))

    def solving(
        self, solver: LocalSolver, inflation: InflationParameters
    ) -> Callable[[Solves, np.ndarray, np.ndarray], None]:
        """A function that analyses (member, column, row) values at some columns of any stack."""
        z = np.concatenate(list(self.heights.values()))[:, None]
        coupling = np.array([key for key, own in self.heights.items() for _ in own])

        def solves_at(nodes: np.ndarray) -> tuple[Points, InflationParameters]:
            position = self.horizontal.position(nodes)
            boxes = tree.build(position, np.zeros(len(nodes)))
            return Points(position, boxes, z, coupling), inflation

        weights = SolvedWeights(solver, len(z), solves_at)

        def solve(solves: Solves, values: np.ndarray, some: np.ndarray) -> None:
            across, up = self._corners(solves, some), self._levels(solves, some)
            weights.apply(values, Interpolation(*across, solves.of_rows, *up), inflation)

        return solve

    def _corners(
        self, solves: Solves, some: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        grid, columns = solves.stack.grid, solves.columns[some]
        return self.horizontal.corners(grid.x[columns], grid.y[columns])

    def _levels(self, solves: Solves, some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each column and solve: the lattice's level below it, and the share of the next."""
        z = (solves.z if solves.z.shape[1] == 1 else solves.z[:, some]).T
        lower, upper, first = np.empty(z.shape, np.int64), np.empty(z.shape), 0
        for key, heights in self.heights.items():
            ours = np.flatnonzero([level.coupling == key for level in solves.levels])
            at, known = np.full((len(z), len(ours)), len(heights) - 1.0), heights == heights
            if known.any():
                between = np.interp(z[:, ours], heights[known], np.flatnonzero(known))
                np.copyto(at, between, where=~np.isnan(z[:, ours]))
            below = at.astype(np.int64)
            lower[:, ours], upper[:, ours] = first + below, at - below
            first += len(heights)
        return lower, upper


def _range(state: DistributedEnsemble, name: str, local: Localization) -> list[float]:
    """Collective: each rank's least and greatest z of a field, in the first member."""
    field, low, high = state.layout.fields[name], math.inf, -math.inf
    for _, z in LevelsAt(state, field, state.subdomains[field.grid].columns)(state.member(0)):
        low, high = np.fmin.reduce(z, None, initial=low), np.fmax.reduce(z, None, initial=high)
    a, b = on_one_axis(field.vertical, state.layout, local)
    return [a + b * end for ends in state.comm.allgather((low, high)) for end in ends]


def _heights(solves: Sequence[SolveLevel], ranges: dict, rise: float, most: float) -> np.ndarray:
    """z of the lattice's solves, at most `rise` apart except between levels that are further.

    Fixed levels are thinned. Levels that move get even steps over their range in the first member;
    but no more than enough to exceed `most`, which rules the lattice out.
    """
    fixed = sorted({level.z for level in solves if level.z is not None})
    moving = [z for level in solves if level.vertical for z in ranges[level.vertical]]
    if ends := [z for z in moving if math.isfinite(z)]:
        low, high = min(ends + fixed), max(ends + fixed)
        kept = np.linspace(low, high, 1 + math.ceil(min((high - low) / rise, most))).tolist()
    else:
        kept = fixed[:1]
        for z, following in zip(fixed[1:], [*fixed[2:], math.inf]):
            if following == math.inf or following - kept[-1] > rise:
                kept.append(z)
    return np.array(kept + [np.nan] * any(level.z is None for level in solves))
