"""The size and the direction of the background's error, day by day."""

import numpy as np
from matplotlib.figure import Figure

from letkf_driver.cycling.experiment import Experiment, Stage
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.reproduce.experiments.states import members, watched
from letkf_driver.reproduce.plot import bars
from letkf_driver.reproduce.study import Findings
from letkf_driver.sweep.runs import Series

SHOWN = 150


def measure(config: CycleConfig) -> Series:
    series = watched(config, _error_and_axis)
    settled = slice(config.cycle.count // 5, None)
    size, errors, axes = (series[name][settled] for name in ("background_rmse", "error", "axis"))
    total = np.sum(errors**2)
    return series | {
        "variability": size.std() / size.mean(),
        "along_ensemble": np.sum(np.sum(errors * axes, axis=1) ** 2) / total,
        "along_fixed": np.linalg.eigvalsh(errors.T @ errors)[-1] / total,
    }


def _error_and_axis(experiment: Experiment, before: Stage, after: Stage) -> Series:
    E = members(experiment.forecast(before.members, after.cycle).background)
    mean = E.mean(axis=0)
    axis = np.linalg.svd(E - mean, full_matrices=False).Vh[0] if len(E) > 1 else np.nan * mean
    return {"error": mean - members(after.runs["truth"])[0], "axis": axis}


def draw(figure: Figure, findings: Findings) -> None:
    errors, days = figure.subplots(1, 2, width_ratios=[1, 3])
    bars(errors, findings)
    for run in next(iter(findings.results.values())).finished[:1]:
        error = run["background_rmse"][-SHOWN:]
        days.plot(error, label="the background's error")
        days.plot(run["background_spread"][-SHOWN:], "k", label="the ensemble's spread")
        days.axhline(np.mean(error**2) ** 0.5, color="red", ls="--", label="a constant B")
        days.set(xlabel="the last cycles of the first run", ylim=0)
        days.legend()
