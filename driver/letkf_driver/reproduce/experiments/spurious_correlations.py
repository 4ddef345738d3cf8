"""An ensemble's correlations round a ring, by distance."""

import numpy as np
from matplotlib.figure import Figure

from letkf_driver.cycling.experiment import Experiment, Stage
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.reproduce.experiments.states import members, watched
from letkf_driver.reproduce.plot import bars
from letkf_driver.reproduce.study import Findings
from letkf_driver.sweep.runs import Series


def measure(config: CycleConfig) -> Series:
    series = watched(config, _by_distance)
    squares = series["squares"]
    farthest = squares[:, 3 * squares.shape[1] // 4 :]
    return series | {"distant": np.sqrt(farthest.mean(axis=1))}


def _by_distance(experiment: Experiment, before: Stage, after: Stage) -> Series:
    squares = np.corrcoef(members(after.members).T) ** 2
    points, apart = np.ogrid[: len(squares), : len(squares) // 2 + 1]
    return {"squares": squares[points, (points + apart) % len(squares)].mean(axis=0)}


def draw(figure: Figure, findings: Findings) -> None:
    errors, correlations = figure.subplots(1, 2)
    bars(errors, findings)
    for row, runs in enumerate(findings.results.values()):
        if runs.finished:
            settled = runs.stacked("squares")[:, runs.config.cycle.count // 2 :]
            correlations.plot(np.sqrt(settled.mean(axis=(0, 1))), ".-", color=f"C{row}")
    correlations.set(xlabel="distance in grid points", ylabel="RMS correlation", ylim=(0, 1))
