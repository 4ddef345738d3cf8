"""Observation bias, as coefficients times predictors (Miyoshi, Sato and Kadowaki 2010).

With P the predictors, and r what the analysis leaves of the corrected observations:

    N = (1 - 1 / memory) N + P' R^-1 P        coefficients += N^-1 P' R^-1 r
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from letkf_mpi import notices
from letkf_mpi.analysis.task import Estimates, Result
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.adaptive.estimates import key, matching
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.observations.slices import grouped
from letkf_mpi.observations.table import ObservationTable, Status
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.sums import total


@dataclass(frozen=True)
class BiasRegression:
    """The observations of one type and variable."""

    labels: tuple[str, str]
    rows: np.ndarray
    names: tuple[str, ...]
    predictors: np.ndarray
    """(row, predictor)"""

    def keys(self, kind: str, axes: int) -> list[str]:
        return [key(kind, *self.labels, *names) for names in product(self.names, repeat=axes)]

    def known(self, estimates: Estimates, kind: str, axes: int) -> np.ndarray:
        values = [
            estimates[name][0] if name in estimates else 0.0 for name in self.keys(kind, axes)
        ]
        return np.reshape(values, (len(self.names),) * axes)


def around(analyze: Analyze, task: Task) -> Result:
    table, fits = task.table, _fits(task.comm, task.table, task.settings.adaptive.bias)
    bias = np.zeros(len(table))
    for fit in fits:
        bias[fit.rows] = (fit.predictors * fit.known(task.estimates, "bias", 1)).sum(axis=1)
    corrected = replace(table, value=table.value - bias)
    result = analyze(replace(task, table=corrected.reject(np.isnan(bias), Status.MISSING_VALUE)))
    learnt = task.comm.broadcast([_learn(fit, result, task) for fit in fits])
    return replace(
        result,
        table=replace(result.table, extra=result.table.extra | {"input_value": table.value}),
        estimates={**result.estimates, **{k: v for some in learnt for k, v in some.items()}},
        extra={**result.extra, "bias": bias},
    )


def _fits(
    comm: Communicator, table: ObservationTable, settings: dict[str, tuple[str, ...]]
) -> list[BiasRegression]:
    """Collective: the same fits on every rank, each with the rows of its own slice."""
    fits, (groups, group) = [], grouped(comm, table, table.in_use)
    for n, (kind, variable, _) in enumerate(groups):
        if (pattern := matching(kind, settings)) is not None:
            rows = np.flatnonzero(group == n)
            columns = [_predictor(comm, table, rows, pattern, name) for name in settings[pattern]]
            fits.append(
                BiasRegression((kind, variable), rows, settings[pattern], np.column_stack(columns))
            )
    if groups and not fits:
        notices.warn(
            "type_not_observed", "{key} matches no observation's type", key="adaptive.bias"
        )
    return fits


def _predictor(
    comm: Communicator, table: ObservationTable, rows: np.ndarray, pattern: str, name: str
) -> np.ndarray:
    """NaN where a row has none, which is then rejected."""
    columns = {k: column for k, column in table.extra.items() if isinstance(column, np.ndarray)}
    columns |= {"lon": table.x, "lat": table.y, "x": table.x, "y": table.y, "level": table.level}
    if name == "constant":
        return np.ones(len(rows))
    values = columns[name][rows] if name in columns else np.empty(0)
    if not any(comm.allgather(np.isfinite(values).any())):
        ours = [k for k, column in columns.items() if np.isfinite(column[rows]).any()]
        usable = dict.fromkeys(k for some in comm.allgather(ours) for k in some)
        raise InputError(
            f"adaptive.bias.{pattern}: these observations have no numbers in a column {name}. "
            f"Choose from constant, {', '.join(usable)}"
        )
    return values % 360 if name == "lon" else np.where(np.isfinite(values), values, np.nan)


def _learn(fit: BiasRegression, result: Result, task: Task) -> Estimates:
    table, memory = result.table, task.settings.adaptive.bias_memory
    used = (table.in_use & np.isfinite(result.posterior.mean))[fit.rows]
    assimilated = used & (table.status[fit.rows] == Status.ASSIMILATED.value)
    if any(task.comm.allgather(assimilated.any())):  # then withheld rows must stay independent
        used = assimilated
    rows = fit.rows[used]
    p = (fit.predictors[used] / table.error[rows, None]).T
    r = (table.value - result.posterior.mean)[rows] / table.error[rows]
    count, *products = total(task.comm, *(a * b for a in (r, *p) for b in p))
    if not count:
        return {}
    pr, pp = np.array(products[: len(p)]), np.reshape(products[len(p) :], (len(p), -1))
    information = (1 - 1 / memory) * fit.known(task.estimates, "bias_information", 2) + pp
    # Scaled, so that predictors may have any units; what the data leave open stays as it is.
    size = np.sqrt(np.diag(information))
    size[size == 0] = 1
    change = np.linalg.lstsq(information / np.outer(size, size), pr / size, rcond=1e-12)[0]
    coefficients = fit.known(task.estimates, "bias", 1) + change / size
    names = fit.keys("bias", 1) + fit.keys("bias_information", 2)
    return dict(zip(names, np.append(coefficients, information)[:, None]))
