"""The low-dimensional correction of model error (Danforth, Kalnay and Miyoshi 2007).

    error = mean + sum of amplitude(time of day) * EOF + sum of (signal . anomaly) * response

The anomaly is that of the ensemble mean, so every member gets the same correction.
"""

import math
from pathlib import Path

import numpy as np

from letkf_mpi.analysis.task import Result
from letkf_mpi.cf.time import Duration
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.extensions.fields import means, refuse_hx, shifted
from letkf_mpi.extensions.stored import PatternFile, stacks

DAY = 86400


def around(analyze: Analyze, task: Task) -> Result:
    path, background, window = task.settings.model_error.correction, task.background, task.window
    assert path
    refuse_hx(task.table, "model_error.correction")
    terms = stacks(path, "correction", background.layout)
    amplitudes = {
        "diurnal": _by_time_of_day(terms, background.time),
        "response": _by_state(terms, task),
    }
    errors = {}
    for name in background.layout.analysed:
        error = terms.numbers(name).reshape(background.layout.fields[name].levels, -1)
        for stack, values in amplitudes.items():
            for mode, amplitude in enumerate(values):
                error = error + amplitude * terms.pattern(name, stack, mode)
        errors[name] = error

    def grown(slot: EnsembleStore) -> float:
        """The error is taken to grow evenly, from nothing one window before the analysis."""
        if not math.isfinite(length := window.end - window.start):
            return 1.0
        return max(0.0, 1 + ((slot.time or 0) - (background.time or 0)) / length)

    return analyze(shifted(task, lambda _, name: errors[name], lambda slot: -grown(slot)))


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


def _by_state(terms: PatternFile, task: Task) -> np.ndarray:
    """Collective."""
    amplitudes = np.zeros(terms.count("signal"))
    for name, mean in means(task.comm, task.background).items() if len(amplitudes) else ():
        if mean.size:
            anomaly = np.nan_to_num(mean - terms.pattern(name, "climate", 0))
            for mode in range(len(amplitudes)):
                amplitudes[mode] += (terms.pattern(name, "signal", mode) * anomaly).sum()
    return amplitudes
