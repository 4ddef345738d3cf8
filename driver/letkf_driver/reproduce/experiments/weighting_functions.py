"""What one radiance does to a background, level by level."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from letkf_driver.cycling.experiment import Experiment, Forecast, Stage
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.reproduce.experiments.states import members, watched
from letkf_driver.reproduce.study import Findings
from letkf_driver.sweep.runs import Series
from letkf_mpi.observations.operator_spec import OperatorSpec
from letkf_mpi.observations.operators.operator import Operator
from letkf_mpi.observations.table import ObservationTable

LEVELS, WEIGHTS = (300.0, 400.0, 500.0, 600.0, 700.0), (0.6, 0.9, 1.0, 0.9, 0.6)
PEAK, FAR_ABOVE = 500.0, 200.0
ERROR = 1e6


def measure(config: CycleConfig) -> Series:
    series = watched(config, _increments)
    pressure = series["pressure"][0]
    seen = (LEVELS[0] <= pressure) & (pressure <= LEVELS[-1])
    layer, point = (series[how] / series[how].max(1, keepdims=True) for how in ("layer", "point"))
    return series | {
        "seen": layer[:, seen].min(axis=1),
        "seen_as_point": point[:, seen].min(axis=1),
        "unseen": layer[:, pressure < FAR_ABOVE].max(axis=1),
    }


def _increments(experiment: Experiment, before: Stage, after: Stage) -> Series:
    forecast = experiment.forecast(before.members, after.cycle)
    background = forecast.background
    field = background.layout.fields["psi"]
    x, y = field.grid.x.mean(), field.grid.y.mean()
    layer = replace(
        ObservationTable.of("radiance", x=x, y=y, level=PEAK, value=[0.0], error=ERROR),
        specs={(0, "radiance"): OperatorSpec("weighted", ("psi",), LEVELS, WEIGHTS)},
    )
    H = Operator(layer, background.layout)
    hx = np.array([H(partial(background.read, member)) for member in range(background.size)])
    layer = replace(layer, value=hx.mean(axis=0) + ERROR)
    point = ObservationTable.of(
        "radiance", x=x, y=y, level=PEAK, value=layer.value, error=ERROR, hx=hx
    )
    as_layer, as_point = (_increment(experiment, forecast, table) for table in (layer, point))
    changed = as_layer.max(axis=0) > 1e-9 * as_layer.max()
    return {
        "pressure": field.vertical.levels,  # type: ignore[union-attr, dict-item]
        "layer": as_layer.max(axis=1),
        "point": as_point.max(axis=1),
        "reach_km": np.hypot(field.grid.x - x, field.grid.y - y)[changed].max(),
    }


def _increment(experiment: Experiment, forecast: Forecast, table: ObservationTable) -> np.ndarray:
    """Its size, (level, column)."""
    analysis = experiment.analyze(forecast, table, {}).analysis
    change = (members(analysis) - members(forecast.background)).mean(axis=0)
    return np.abs(change).reshape(analysis.layout.fields["psi"].levels, -1)


def draw(figure: Figure, findings: Findings) -> None:
    axes, runs = figure.subplots(), next(one for one in findings.results.values() if one.finished)
    pressure = runs.stacked("pressure")[0, 0]
    for how, label in ("layer", "by its weighting function"), ("point", "as a point at its peak"):
        size = runs.stacked(how).mean(axis=(0, 1))
        axes.plot(size / ERROR, pressure, "o-", label=f"localized {label}")
    axes.plot(WEIGHTS, LEVELS, "k:", label="the weighting function")
    axes.set(xlabel="increment / departure", ylabel="hPa", ylim=(1000, 0))
    axes.legend()
