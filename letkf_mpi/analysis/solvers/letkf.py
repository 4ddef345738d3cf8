"""Running the local solves of one rank."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from letkf_mpi.analysis.settings import CoreSettings, Inflation, Localization
from letkf_mpi.errors import InputError
from letkf_mpi.kernels import ensrf, letkf, level_sums, observation_space
from letkf_mpi.kernels.arrays import taper_of
from letkf_mpi.kernels.batch import InflationParameters, LevelRows, typed_state
from letkf_mpi.kernels.localize import LocalObservations, Points, scratch
from letkf_mpi.kernels.pointers import allocate
from letkf_mpi.kernels.scratch import workspace
from letkf_mpi.kernels.simd import LANES
from letkf_mpi.kernels.single_precision import to_single
from letkf_mpi.kernels.solve import MAX_CONDITION

RUN = 256
"""Columns for each call of the kernel; between calls we hear signals and show progress."""

Progress = Callable[[float], None]


def silent(fraction: float) -> None:
    """Progress that nobody watches."""


def spread_of(inflation: Inflation) -> InflationParameters:
    rho = np.full((1, 1), float(inflation.multiplicative))
    relaxation = map(float, (inflation.rtpp, inflation.rtps, inflation.posterior))
    return InflationParameters(rho, inflation.unobserved, *relaxation)


def interpolates(local: Localization) -> bool:
    """Whether there is a vertical taper, and it is linear between levels."""
    localized = any(reach.vertical for reach in (local, *local.types.values()))
    return localized and local.vertical_weights == "interpolated"


def few_observations(k: int) -> int:
    """The most observations for which a solve is cheaper in their space than among k members."""
    return k * 3 // 4 if k >= 16 else -1


@dataclass(frozen=True)
class Solver:
    sources: LocalObservations
    settings: CoreSettings
    _idle: dict[tuple, list] = field(default_factory=dict, init=False, repr=False, compare=False)
    """Scratch memory that no thread is using, by precision, members and levels."""

    def update(
        self,
        state: np.ndarray,
        rows: LevelRows,
        points: Points,
        spread: InflationParameters,
        progress: Progress = silent,
    ) -> None:
        """Analyse state[member, column, row], in place."""
        columns, analysis = state.shape[1], self.settings.analysis
        threads, single = analysis.threads, analysis.precision == "single"
        attempts = [self._narrowed, self.sources] if single else [self.sources]
        between = len(points.z) > 1 and interpolates(self.settings.localization)
        rungs = level_sums.distinct_levels(points.z) if between else None

        def run(start: int) -> int:
            stop = min(start + RUN, columns)
            owed = allocate(-((start - stop) // LANES) * len(points.z))
            owed.fill(1)
            for sources in attempts:
                if owed.any():
                    self._attempt(rungs, state, rows, points, sources, spread, start, stop, owed)
            return stop

        if threads == 1:
            for start in range(0, columns, RUN):
                progress(run(start) / columns)
            return
        with ThreadPoolExecutor(threads) as pool:
            for stop in pool.map(run, range(0, columns, RUN)):
                progress(stop / columns)

    @cached_property
    def _narrowed(self) -> LocalObservations:
        return to_single(self.sources)

    def _attempt(
        self,
        rungs: np.ndarray | None,
        state: np.ndarray,
        rows: LevelRows,
        points: Points,
        sources: LocalObservations,
        *rest: Any,
    ) -> None:
        """One call of the kernel, in the precision of these sources."""
        kernel = (ensrf if self.settings.analysis.method == "ensrf" else letkf).update
        real, k, levels = sources.values.dtype.type, len(state), len(points.z)
        idle = self._idle.setdefault((real, k, levels), [])
        try:
            memory, steps = idle.pop()
        except IndexError:
            small = observation_space.scratch(few_observations(k), real)
            memory = letkf.LetkfScratch(workspace(k, real), small, scratch(sources))
            steps = None if rungs is None else level_sums.scratch(sources, levels, k, real)
        steps = steps and steps._replace(levels=rungs)
        column, level = kernel(typed_state(state), rows, points, sources, *rest, memory, steps)
        if column >= 0:
            raise InputError(self._blame(points, column, level, k))
        idle.append((memory, steps))

    def weights(self, k: int, points: Points, spread: InflationParameters) -> np.ndarray:
        """(m, column, level * k + j): how much of background member j is in analysis member m.

        They are the analysis of the identity. Relaxation is left out: it differs by variable.
        """
        levels = len(points.z)
        weights = np.tile(np.eye(k)[:, None], (1, len(points.position), levels))
        rows = LevelRows(np.arange(levels + 1) * k, np.arange(levels * k))
        self.update(weights, rows, points, spread._replace(rtpp=0.0, rtps=0.0, posterior=1.0))
        return weights

    def _blame(self, points: Points, column: int, level: int, k: int) -> str:
        """Name the observations that weigh most at a point."""
        sites, period, sphere = self.sources.sites, self.sources.period[:3], self.sources.sphere
        apart = sites["position"] - points.position[column]
        apart -= period * np.round(apart / np.where(period > 0, period, 1))
        distance = np.linalg.norm(apart, axis=1)
        if sphere:
            distance = 2 * sphere * np.arcsin(np.minimum(distance / (2 * sphere), 1))
        z = points.z[level, min(column, points.z.shape[1] - 1)]
        up = np.fmax((np.abs(sites["z"] - z) - sites["half_depth"]) / sites["vertical_radius"], 0)
        weight = taper_of(self.sources.taper, distance / sites["radius"]) * taper_of(
            self.sources.taper, up
        )
        ratio = np.linalg.norm(self.sources.values[:, :k], axis=1) * np.sqrt(
            sites["precision"] / (k - 1)
        )
        load = np.multiply(np.sqrt(weight), ratio, out=np.zeros(len(sites)), where=weight > 0)
        worst = [o for o in np.argsort(-load)[:5] if load[o] >= 0.03 * load.max()]
        named = ", ".join(f"number {sites['row'][o] + 1} ({ratio[o]:.3g} times)" for o in worst)
        return (
            f"a local problem's condition number exceeds {MAX_CONDITION:.0e}, where rounding would "
            "decide the answer. The ensemble's spread is far above the error of these "
            f"observations, counted in input order: {named}. Check their errors and units"
        )
