"""The LETKF: `kernels/letkf.py` over a block of columns, in threads and in either precision."""

from collections.abc import Callable, Iterator, Set
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from letkf_mpi.analysis.features import OF_SOLVERS, Feature
from letkf_mpi.analysis.solvers.interface import LocalSolver
from letkf_mpi.errors import InputError
from letkf_mpi.grid.space import Space
from letkf_mpi.kernels import letkf, level_sums, observation_space
from letkf_mpi.kernels.arrays import taper_of
from letkf_mpi.kernels.batch import InflationParameters, LevelRows, typed_state
from letkf_mpi.kernels.localize import LocalObservations, Points, scratch
from letkf_mpi.kernels.pointers import allocate
from letkf_mpi.kernels.scratch import workspace
from letkf_mpi.kernels.simd import LANES
from letkf_mpi.kernels.single_precision import to_single
from letkf_mpi.kernels.solve import MAX_CONDITION

RUN = 256
"""Columns for each call of the kernel; between calls Python can handle signals."""


def few_observations(k: int) -> int:
    """The most observations for which a solve is cheaper in their space than among k members."""
    return k * 3 // 4 if k >= 16 else -1


@dataclass(frozen=True)
class Letkf(LocalSolver):
    """The local ensemble transform Kalman filter of Hunt, Kostelich and Szunyogh (2007)."""

    provides: ClassVar[Set[Feature]] = OF_SOLVERS

    _idle: dict[tuple, list] = field(default_factory=dict, init=False, repr=False, compare=False)
    """Scratch memory that no thread is using, by precision, members and levels."""

    def update(
        self, state: np.ndarray, rows: LevelRows, points: Points, inflation: InflationParameters
    ) -> None:
        columns, threads = state.shape[1], self.settings.analysis.threads
        solve = self._columns_solver(state, rows, points, inflation)

        def run(start: int) -> None:
            if (failed := solve(start, min(start + RUN, columns)))[0] >= 0:
                raise InputError(self._blame(points, *failed, len(state)))

        if threads == 1:
            for start in range(0, columns, RUN):
                run(start)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(run, range(0, columns, RUN)))

    def _columns_solver(
        self, state: np.ndarray, rows: LevelRows, points: Points, inflation: InflationParameters
    ) -> Callable[[int, int], tuple[int, int]]:
        """Solves from one column to another. It returns (-1, -1), or a point that failed."""
        k, levels, kernel = len(state), len(points.z), self._kernel()
        interpolated = levels > 1 and self.settings.localization.interpolates
        heights = level_sums.distinct_levels(points.z) if interpolated else None
        precisions = self._precisions

        def solve(start: int, stop: int) -> tuple[int, int]:
            pending = allocate(-((start - stop) // LANES) * levels)
            pending.fill(1)
            for observations in precisions:
                if not pending.any():
                    break
                key = observations.values.dtype.type, k, levels
                make = partial(_scratch, observations, k, levels, interpolated)
                with self._borrowed(key, make) as (memory, sums):
                    given = typed_state(state), rows, points, observations, inflation
                    sums = sums and sums._replace(levels=heights)
                    if (failed := kernel(*given, start, stop, pending, memory, sums))[0] >= 0:
                        return failed
            return -1, -1

        return solve

    def _kernel(self) -> Callable[..., tuple[int, int]]:
        return letkf.update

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


def _scratch(
    observations: LocalObservations, k: int, levels: int, interpolated: bool
) -> tuple[letkf.LetkfScratch, level_sums.LevelSums | None]:
    real = observations.values.dtype.type
    space = observation_space.scratch(few_observations(k), real)
    memory = letkf.LetkfScratch(workspace(k, real), space, scratch(observations))
    return memory, level_sums.scratch(observations, levels, k, real) if interpolated else None
