"""The error that a Kalman filter expects, where there are stations and where there are none."""

import numpy as np
from matplotlib.figure import Figure

from letkf_driver.cycling.experiment import Experiment, Stage
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.cycling.twin.reports import errors
from letkf_driver.reproduce.experiments.states import watched
from letkf_driver.reproduce.study import Findings
from letkf_driver.sweep.heat_map import literal
from letkf_driver.sweep.runs import Series
from letkf_mpi.errors import InputError


def measure(config: CycleConfig) -> Series:
    if config.analysis.method not in ("kf", "ekf"):
        raise InputError('this experiment looks into the covariance of "kf" or "ekf"')
    series = watched(config, _expected)
    expected, actual = series["analysis_spread.phi"], series["analysis_rmse.phi"]
    half = len(expected) // 2
    return series | {
        "first_land": series["land"][0],
        "first_ocean": series["ocean"][0],
        "fall": expected[-1] / expected[half],
        "actual_error": np.linalg.norm(actual[half:]) / np.linalg.norm(expected[half:]),
    }


def _expected(experiment: Experiment, before: Stage, after: Stage) -> Series:
    assert experiment.config.twin
    network, layout = experiment.config.twin.networks[0], after.members.layout
    x, (west, east) = layout.fields["phi"].grid.x, network.x or (-np.inf, np.inf)
    variance = np.diag(after.carried["covariance"]).reshape(-1, len(x))
    phi = variance[layout.analysed.index("phi")] / errors(network.error, layout)["phi"] ** 2
    land = (west <= x) & (x <= east)
    return {"land": np.sqrt(phi[land].mean()), "ocean": np.sqrt(phi[~land].mean())}


def draw(figure: Figure, findings: Findings) -> None:
    panels = figure.subplots(1, len(findings.results), sharey=True, squeeze=False)[0]
    for axes, (name, runs) in zip(panels, findings.results.items()):
        cycles = np.arange(runs.config.cycle.count) + 1
        for part, colour in (("land", "peru"), ("ocean", "C0")) if runs.finished else ():
            axes.semilogy(cycles, runs.stacked(part).mean(axis=0), color=colour, label=part)
        axes.axhline(1, color="black", ls=":", label="the observations' error")
        axes.set(title=literal(name), xlabel="cycle")
    panels[0].set_ylabel("expected error of the geopotential")
    panels[0].legend()
