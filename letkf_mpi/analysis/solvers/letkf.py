"""The LETKF: `kernels/letkf.py` over a block of columns, in threads and in either precision."""

from collections.abc import Callable, Iterator, Set
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from letkf_mpi.analysis.features import OF_SOLVERS, Feature
from letkf_mpi.analysis.first_guess import FirstGuess
from letkf_mpi.analysis.sites import Innovations
from letkf_mpi.analysis.solvers.interface import LocalSolver
from letkf_mpi.errors import InputError
from letkf_mpi.grid.space import Space
from letkf_mpi.kernels import letkf, level_sums, observation_space
from letkf_mpi.kernels.apply_weights import Matrices
from letkf_mpi.kernels.arrays import taper_of
from letkf_mpi.kernels.batch import InflationParameters, LevelRows, typed_state
from letkf_mpi.kernels.localize import LocalObservations, Points, scratch
from letkf_mpi.kernels.node_weights import NO_WEIGHTS, weight_slots
from letkf_mpi.kernels.pointers import allocate
from letkf_mpi.kernels.scratch import workspace
from letkf_mpi.kernels.simd import LANES
from letkf_mpi.kernels.single_precision import to_single
from letkf_mpi.kernels.solve import MAX_CONDITION
from letkf_mpi.parallel.communicator import Communicator

RUN = 256
"""Columns for each call of the kernel; between calls Python can handle signals."""
SAMPLE = 1000
"""So many observations tell which layers are common. A table of fewer has none."""
COMMON = 0.03
"""The least share of the observations in a layer whose sums are shared by a column's levels."""

Kernel = Callable[..., tuple[int, int]]
ColumnsSolver = Callable[[int, int], tuple[int, int]]
"""Solves from one column to another. It returns (-1, -1), or a point that failed."""


def few_observations(k: int) -> int:
    """The most observations for which a solve is cheaper in their space than among k members."""
    return k * 3 // 4 if k >= 16 else -1


def common_layers(comm: Communicator, sites: np.ndarray) -> np.ndarray:
    """Collective: the layers in which many observations lie, the same on any number of ranks."""
    if not (each := sum(comm.allgather(len(sites))) // SAMPLE):
        return np.empty(0)
    sample = np.vstack(comm.allgather(level_sums.layer_of(sites[sites["row"] % each == 0])))
    layers, counts = np.unique(sample, axis=0, return_counts=True)
    return np.asarray(layers[counts >= COMMON * len(sample)])


@dataclass(frozen=True)
class Letkf(LocalSolver):
    """The local ensemble transform Kalman filter of Hunt, Kostelich and Szunyogh (2007)."""

    provides: ClassVar[Set[Feature]] = OF_SOLVERS

    layers: np.ndarray = field(default_factory=lambda: np.empty(0), compare=False)
    """The `common_layers`, if the vertical weights are exact."""
    _idle: dict[tuple, list] = field(default_factory=dict, init=False, repr=False, compare=False)
    """Scratch memory that no thread is using, by precision, members and levels."""

    def prepare(self, given: Innovations, guess: FirstGuess) -> tuple[Self, Innovations]:
        local = self.settings.localization
        if local.interpolates or len(given.caps) or not any(r.vertical for r in local.reaches):
            return self, given
        return replace(self, layers=common_layers(guess.state.comm, given.sites)), given

    def update(
        self, state: np.ndarray, rows: LevelRows, points: Points, inflation: InflationParameters
    ) -> None:
        solve = self._columns_solver(state, rows, points, inflation)
        self._run(solve, state.shape[1], points, len(state))

    def form_weights(
        self, points: Points, inflation: InflationParameters, matrices: Matrices, slots: np.ndarray
    ) -> None:
        _, levels, k, _ = matrices.values.shape
        matrices.active[slots] = False
        no_rows = LevelRows(np.zeros(levels + 1, np.int64), np.empty(0, np.int64))
        given = weight_slots(slots, *matrices), typed_state(np.empty((0, 0, 0))), no_rows
        solve = self._in_precisions(partial(letkf.update, *given), k, points, inflation)
        self._run(solve, len(slots), points, k)

    def _run(self, solve: ColumnsSolver, columns: int, points: Points, k: int) -> None:
        def run(start: int) -> None:
            if (failed := solve(start, min(start + RUN, columns)))[0] >= 0:
                raise InputError(self._blame(points, *failed, k))

        if (threads := self.settings.analysis.threads) == 1:
            for start in range(0, columns, RUN):
                run(start)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(run, range(0, columns, RUN)))

    def _columns_solver(
        self, state: np.ndarray, rows: LevelRows, points: Points, inflation: InflationParameters
    ) -> ColumnsSolver:
        kernel = partial(self._kernel(), typed_state(state), rows)
        return self._in_precisions(kernel, len(state), points, inflation)

    def _in_precisions(
        self, kernel: Kernel, k: int, points: Points, inflation: InflationParameters
    ) -> ColumnsSolver:
        levels, precisions = len(points.z), self._precisions
        interpolated = levels > 1 and self.settings.localization.interpolates
        heights = level_sums.distinct_levels(points.z) if interpolated else None

        def solve(start: int, stop: int) -> tuple[int, int]:
            pending = allocate(-((start - stop) // LANES) * levels)
            pending.fill(1)
            for observations in precisions:
                if not pending.any():
                    break
                key = observations.values.dtype.type, k, levels
                make = partial(self._scratch, observations, k, levels)
                with self._borrowed(key, make) as (memory, sums):
                    given = points, observations, inflation, start, stop, pending, memory
                    sums = sums._replace(levels=heights) if interpolated else sums
                    if (failed := kernel(*given, sums))[0] >= 0:
                        return failed
            return -1, -1

        return solve

    def _kernel(self) -> Kernel:
        return partial(letkf.update, NO_WEIGHTS)

    def _scratch(
        self, observations: LocalObservations, k: int, levels: int
    ) -> tuple[letkf.LetkfScratch, level_sums.LevelSums]:
        real: Any = observations.values.dtype.type
        space = observation_space.scratch(few_observations(k), real)
        memory = letkf.LetkfScratch(workspace(k, real), space, scratch(observations))
        if levels > 1 and self.settings.localization.interpolates:
            return memory, level_sums.between_levels(observations.sites, levels, k, real)
        if levels > 1 and len(self.layers):
            return memory, level_sums.in_layers(observations.sites, self.layers, k, real)
        return memory, level_sums.none(real)

    @cached_property
    def _precisions(self) -> list[LocalObservations]:
        """The observations in each precision to be tried. Double takes what single leaves."""
        single = self.settings.analysis.precision == "single"
        return [to_single(self.observations), self.observations] if single else [self.observations]

    @contextmanager
    def _borrowed(self, key: tuple, make: Callable[[], Any]) -> Iterator[Any]:
        """Scratch memory for one thread, which is kept for the next call."""
        idle = self._idle.setdefault(key, [])
        try:
            memory = idle.pop()
        except IndexError:
            memory = make()
        yield memory
        idle.append(memory)

    def _blame(self, points: Points, column: int, level: int, k: int) -> str:
        """The message for an ill-conditioned point, with the observations that weigh most there."""
        sites, values, _, _, taper, period, sphere = self.observations
        channel = float(np.degrees(np.arctan2(period[4], period[3])) % 360) if sphere else 0.0
        space = Space(sphere > 0, (period[0], period[1]), channel)
        distance = space.distance(sites["position"], points.position[column])
        z = points.z[level, min(column, points.z.shape[1] - 1)]
        up = np.fmax((np.abs(sites["z"] - z) - sites["half_depth"]) / sites["vertical_radius"], 0)
        weight = taper_of(taper, distance / sites["radius"]) * taper_of(taper, up)
        ratio = np.linalg.norm(values[:, :k], axis=1) * np.sqrt(sites["precision"] / (k - 1))
        load = np.multiply(np.sqrt(weight), ratio, out=np.zeros(len(sites)), where=weight > 0)
        worst = [o for o in np.argsort(-load)[:5] if load[o] >= 0.03 * load.max()]
        named = ", ".join(f"number {sites['row'][o] + 1} ({ratio[o]:.3g} times)" for o in worst)
        return (
            f"a local problem's condition number exceeds {MAX_CONDITION:.0e}, where rounding would "
            "decide the answer. The ensemble's spread is far above the error of these "
            f"observations, counted in input order: {named}. Check their errors and units"
        )
