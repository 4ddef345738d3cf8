"""The low-dimensional correction of model error (Danforth, Kalnay and Miyoshi 2007).

    error = mean + sum of amplitude(time of day) * EOF + sum of (signal . anomaly) * response

The anomaly is that of the ensemble mean, so every member gets the same correction.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from letkf_mpi.analysis.task import Result
from letkf_mpi.cf.time import DAY, Duration
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.extensions.stored import PatternFile, PatternStore, stacks


def around(analyze: Analyze, task: Task) -> Result:
    path, background, window = task.settings.model_error.correction, task.background, task.window
    assert path
    terms = stacks(path, "correction", background.layout)
    amplitudes = {"diurnal": _by_time_of_day(terms, background.time)}

    def correct(forecast: DistributedEnsemble) -> None:
        if "response" not in amplitudes:  # this is the background, before any change
            amplitudes["response"] = _by_state(terms, forecast)
        for name in forecast.names:
            if name in forecast.layout.analysed:
                (error,) = _patterns(terms, forecast, name, None)
                for stack, values in amplitudes.items():
                    for amplitude, pattern in zip(values, _patterns(terms, forecast, name, stack)):
                        error = error + amplitude * pattern
                forecast.add(name, error, -error_fraction(task, forecast.source.time))

    corrected = replace(window, model_error=(*window.model_error, correct))
    return analyze(replace(task, window=corrected))


def error_fraction(task: Task, time: float | None) -> float:
    """The model's error at this time, over that at the analysis time. It is taken to grow evenly,
    from nothing one window before the analysis."""
    if not math.isfinite(length := task.window.end - task.window.start):
        return 1.0
    return max(0.0, 1 + ((time or 0) - (task.background.time or 0)) / length)


def check_lead(path: Path, layout: Layout, interval: Duration) -> None:
    """A file records the length of its forecasts, if `letkf train` made them."""
    lead = getattr(stacks(path, "correction", layout).file, "lead_seconds", interval.seconds)
    if lead != interval.seconds:
        raise InputError(
            f"{path}: is the error after {Duration(lead)}, and cycle.interval is {interval}. "
            "Run `letkf train` again with this config"
        )


def _by_time_of_day(terms: PatternFile, time: float | None) -> np.ndarray:
    if not terms.count("diurnal"):
        return np.empty(0)
    if time is None:
        raise InputError(f"{terms.path}: its diurnal terms need a time: set ensemble.time")
    times, amplitudes = terms.numbers("time_of_day"), terms.numbers("diurnal_amplitude")
    return np.array([np.interp(time % DAY, times, mode, period=DAY) for mode in amplitudes])


def _by_state(terms: PatternFile, background: DistributedEnsemble) -> np.ndarray:
    """Collective: the projection of the mean's anomaly on each signal pattern."""
    amplitudes = np.zeros(terms.count("signal"))
    for name in background.layout.analysed if len(amplitudes) else ():
        (climate,) = _patterns(terms, background, name, "climate")
        anomaly = np.nan_to_num(background.mean(name) - climate)
        signals = _patterns(terms, background, name, "signal")
        amplitudes += [background.total(name, signal * anomaly) for signal in signals]
    return amplitudes


def _patterns(
    terms: PatternFile, like: DistributedEnsemble, name: str, stack: str | None
) -> Iterable[np.ndarray]:
    """Collective: each pattern of a stack, or the mean error, as (column, level) on this rank."""
    if not (count := terms.count(stack) if stack else 1):
        return ()
    return like.beside(PatternStore(terms, np.arange(count), stack), [name]).field(name)
