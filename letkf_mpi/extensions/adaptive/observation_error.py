"""Observation errors, from <(o - a) (o - b)> = R (Desroziers et al. 2005; Li et al. 2009).

Each type and variable has a factor on its stated error variances, so their ratios are kept.
"""

from dataclasses import replace

import numpy as np

from letkf_mpi import notices
from letkf_mpi.analysis.task import Estimates, Result
from letkf_mpi.extensions.adaptive.estimates import key, matching
from letkf_mpi.extensions.adaptive.inflation import forgotten
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.observations.quality.radar import at_floor
from letkf_mpi.observations.slices import grouped
from letkf_mpi.observations.table import ObservationTable, Status
from letkf_mpi.parallel.sums import sums

FIRST = np.array([1.0, 1.0, np.nan])
"""The factor, its variance over its square, and the RMS error that it gives."""
STEP = 4.0
"""In one cycle a variance grows or shrinks at most this much."""


def around(analyze: Analyze, task: Task) -> Result:
    table, patterns = task.table, task.settings.adaptive.errors
    named = {name: True for name in table.type.names if matching(name, patterns) is not None}
    if patterns and table.type.names and not named:
        notices.warn(
            "type_not_observed", "{key} matches no observation's type", key="adaptive.errors"
        )
    chosen, error = table.type.lookup(named, False), table.error.copy()
    for number in task.settings.estimated_sets():
        chosen |= table.set == number
    groups, group = grouped(task.comm, table, chosen)
    factors = [task.estimates.get(key("error", *labels[:2]), FIRST)[0] for labels in groups]
    error *= np.sqrt([*factors, 1.0])[group]
    scaled = replace(table, error=error, extra=table.extra | {"input_error": table.error})
    result = analyze(replace(task, table=scaled))
    learnt = _learn(result.transformed(), scaled, chosen, task)
    return replace(result, estimates={**result.estimates, **learnt})


def _learn(result: Result, given: ObservationTable, chosen: np.ndarray, task: Task) -> Estimates:
    table, learnt = result.table, {}
    product = (table.value - result.posterior.mean) * (table.value - result.prior.mean)
    used = chosen & (table.status == Status.ASSIMILATED.value) & np.isfinite(product)
    used &= ~at_floor(table, result.prior.members)
    groups, group = grouped(task.comm, table, used)
    with np.errstate(divide="ignore", invalid="ignore"):  # rejected rows may have any error
        terms = np.array([np.ones(len(table)), product / table.error**2, given.error**2])
    totals = sums(task.comm, terms, group, len(groups)).tolist()
    for (*labels, _), (count, ratios, squares) in zip(groups, totals):
        factor, variance, _ = task.estimates.get(key("error", *labels), FIRST)
        ratio, noise = ratios / count, 2 / count
        if forgetting := task.settings.adaptive.forgetting:
            variance, noise = forgotten(variance, forgetting), 1.0
        else:
            variance += task.settings.adaptive.error_drift**2
            if ratio < 1 - 3 * noise**0.5:  # no chance: the factor has a spin-up's errors in it
                variance = max(variance, min(1 - ratio, 1) ** 2)
        gain = variance / (variance + noise)
        change = min(max(1 + gain * (ratio - 1), 1 / STEP), STEP)
        error = (change * squares / count) ** 0.5
        variance *= 1 - gain
        learnt[key("error", *labels)] = np.array([factor * change, variance, error])
    return learnt
