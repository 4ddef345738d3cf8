"""Whole runs, each in one process, for several variants of a config and several seeds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from letkf_driver import console
from letkf_driver.cycling.history import History
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.experiments import history_of
from letkf_mpi import notices
from letkf_mpi.errors import LetkfError
from letkf_mpi.parallel.communicator import Communicator

Series = dict[str, np.ndarray]
"""What one run measured, by name: a value for each cycle, a single number, or data for a plot."""

SPIN_UP = 0.5
"""The share of a run that is left out of its scores, unless another is asked for."""


def series_of(history: History) -> Series:
    """Each record as `name.label`; and as `name`, if it has one label or none."""
    found = {}
    for name, dimension in history.dimensions.items():
        for label in history.labels.get(dimension, ()):
            found[f"{name}.{label}"] = history.series(name, label)
        if len(history.labels.get(dimension, [""])) == 1:
            found[name] = history[name].ravel()
    return found


def measure(config: CycleConfig) -> Series:
    return series_of(history_of(config))


def time_mean(values: np.ndarray, spin_up: float) -> float:
    """Over the cycles that have a value."""
    values = np.ravel(values)
    values = values[int(spin_up * len(values)) :]
    values = values[~np.isnan(values)]
    return float(values.mean()) if len(values) else np.nan


@dataclass(frozen=True)
class Runs:
    """One variant, seed by seed."""

    config: CycleConfig
    outcomes: list[Series | LetkfError]

    @property
    def finished(self) -> list[Series]:
        return [one for one in self.outcomes if not isinstance(one, LetkfError)]

    def stacked(self, name: str) -> np.ndarray:
        """(seed, ...), of the runs that finished."""
        return np.array([one[name] for one in self.finished if name in one])

    def scores(self, name: str, spin_up: float) -> np.ndarray:
        """For each seed: inf if its run failed, and NaN if it has no such record."""
        return np.array(
            [
                np.inf if isinstance(one, LetkfError) else time_mean(one.get(name, []), spin_up)  # type: ignore[arg-type]
                for one in self.outcomes
            ]
        )


def run_all(
    comm: Communicator,
    variants: Mapping[str, CycleConfig],
    seeds: int,
    title: str,
    measure: Callable[[CycleConfig], Series] = measure,
) -> dict[str, Runs]:
    """Collective. A run that fails is an outcome like any other, unless all of them do."""
    configs = [_seeded(config, n) for config in variants.values() for n in range(seeds)]
    mine, done = configs[comm.rank :: comm.size], []
    with console.progress(comm, title) as progress:
        for config in mine:
            done.append(_attempt(measure, config))
            progress(len(done) / len(mine))
    by_rank = comm.allgather(done)
    outcomes = [by_rank[n % comm.size][n // comm.size] for n in range(len(configs))]
    if all(isinstance(one, LetkfError) for one in outcomes):
        raise outcomes[0]  # type: ignore[misc]
    return {
        name: Runs(config, outcomes[n * seeds : (n + 1) * seeds])
        for n, (name, config) in enumerate(variants.items())
    }


def failures(results: Mapping[str, Runs]) -> list[str]:
    """A sentence for each variant that has any."""
    return [
        f"{name}: {len(errors)} of {len(runs.outcomes)} runs failed. The first: {errors[0]}"
        for name, runs in results.items()
        if (errors := [one for one in runs.outcomes if isinstance(one, LetkfError)])
    ]


def in_words(scores: np.ndarray) -> str:
    """The mean over seeds, and their standard deviation. No failed seed is averaged away."""
    if failed := np.count_nonzero(np.isinf(scores)):
        return f"{failed} of {len(scores)} failed"
    mean = scores.mean()
    if np.isnan(mean):
        return "-"
    power = int(np.floor(np.log10(abs(mean) or 1)))
    scale, suffix = (1, "") if -3 <= power <= 3 else (10.0**power, f"e{power}")
    decimals = 3 if suffix else max(0, min(3 - power, max(3, 2 - power)))
    numbers = [mean, scores.std(ddof=1)] if len(scores) > 1 else [mean]
    return " ± ".join(f"{number / scale:.{decimals}f}{suffix}" for number in numbers)


def _seeded(config: CycleConfig, n: int) -> CycleConfig:
    """The n-th seed of every variant has the same truth and the same observations."""
    cycle = replace(config.cycle, seed=config.cycle.seed + n)
    analysis = replace(config.analysis, seed=config.analysis.seed + n)
    return replace(config, cycle=cycle, analysis=analysis)


def _attempt(measure: Callable[[CycleConfig], Series], config: CycleConfig) -> Series | LetkfError:
    """A run that diverges says so itself, without warnings of overflow or of wrong units."""
    try:
        with np.errstate(all="ignore"), notices.collect() as held:
            return measure(config)
    except LetkfError as error:
        return error
    finally:
        for notice in held:
            if notice.code not in ("observations_offset", "gross_errors"):
                notices.emit(notice)
