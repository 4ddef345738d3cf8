"""For measures that need more of a run than its history."""

from collections.abc import Callable

import numpy as np

from letkf_driver.cycling.experiment import Experiment, Stage
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.experiments import history_of
from letkf_driver.sweep.runs import Series, series_of
from letkf_mpi.analysis.task import Result
from letkf_mpi.ensemble.store import EnsembleStore


def watched(config: CycleConfig, look: Callable[[Experiment, Stage, Stage], Series]) -> Series:
    """The history, and by cycle what `look` sees in the stages before and after it."""
    seen: list[Series] = []
    history = history_of(config, lambda *stages: seen.append(look(*stages)) or {})  # type: ignore[func-returns-value]
    return series_of(history) | {name: np.array([one[name] for one in seen]) for name in seen[0]}


def again(experiment: Experiment, before: Stage) -> Callable[[], Result]:
    """The analysis of the cycle after `before`, ready to be made once more."""
    cycle = before.cycle + 1
    forecast = experiment.forecast(before.members, cycle)
    truth = experiment.forecast(before.runs["truth"], cycle, "truth")
    table = experiment.observe(experiment.read_observations(cycle), truth)
    return lambda: experiment.analyze(forecast, table, dict(before.carried))


def members(ensemble: EnsembleStore, name: str | None = None) -> np.ndarray:
    """(member, point), of one variable or else of the first."""
    name = name or ensemble.layout.analysed[0]
    return np.array([ensemble.read(member, name).ravel() for member in range(ensemble.size)])
