"""Observation errors, from <(o - a) (o - b)> = R (Desroziers et al. 2005; Li et al. 2009).

Each type and variable has a factor on its stated error variances, so their ratios are kept.
"""

import logging
from dataclasses import replace

import numpy as np

from letkf_mpi.analysis.task import Estimates, Result
from letkf_mpi.extensions.adaptive.estimates import groups, key, matching
from letkf_mpi.extensions.adaptive.inflation import forgotten
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.observations.table import Status, Table

log = logging.getLogger("letkf")

FIRST = np.array([1.0, 1.0, np.nan])
"""The factor, its variance over its square, and the RMS error that it gives."""
STEP = 4.0
"""In one cycle a variance grows or shrinks at most this much."""


def around(analyze: Analyze, task: Task) -> Result:
    table, patterns = task.table, task.settings.adaptive.errors
    named = {name: True for name in table.type.names if matching(name, patterns) is not None}
    if patterns and len(table) and not named:
        log.warning("adaptive.errors matches no observation's type")
    chosen, error = table.type.lookup(named, False), table.error.copy()
    for number in task.settings.estimated_sets():
        chosen |= table.set == number
    for labels, rows in groups(table, chosen):
        error[rows] *= task.estimates.get(key("error", *labels), FIRST)[0] ** 0.5
    scaled = replace(table, error=error, extra=table.extra | {"input_error": table.error})
    result = analyze(replace(task, table=scaled))
    learnt = task.team.once(lambda: _learn(result, scaled, chosen, task))
    return replace(result, estimates={**result.estimates, **learnt})


def _learn(result: Result, given: Table, chosen: np.ndarray, task: Task) -> Estimates:
    table, learnt = result.table, {}
    product = (table.value - result.posterior.mean) * (table.value - result.prior.mean)
    used = chosen & (table.status == Status.ASSIMILATED.value) & np.isfinite(product)
    for labels, rows in groups(table, used):
        factor, variance, _ = task.estimates.get(key("error", *labels), FIRST)
        ratio, noise = (product[rows] / table.error[rows] ** 2).mean(), 2 / len(rows)
        if forgetting := task.settings.adaptive.forgetting:
            variance, noise = forgotten(variance, forgetting), 1.0
        else:
            variance += task.settings.adaptive.error_drift**2
            if ratio < 1 - 3 * noise**0.5:  # no chance: the factor has a spin-up's errors in it
                variance = max(variance, min(1 - ratio, 1) ** 2)
        gain = variance / (variance + noise)
        change = min(max(1 + gain * (ratio - 1), 1 / STEP), STEP)
        error = (change * (given.error[rows] ** 2).mean()) ** 0.5
        variance *= 1 - gain
        learnt[key("error", *labels)] = np.array([factor * change, variance, error])
    return learnt
