"""The analysis's sensitivity to each observation: the diagonal of R^-1 H Pa H' (Liu et al. 2009).

Pa is that of the local solve at the observation's own position, before any relaxation.
"""

from dataclasses import replace

import msgspec
import numpy as np

from letkf_mpi.analysis.at_sites import clouds
from letkf_mpi.analysis.task import Result
from letkf_mpi.ensemble import ALL
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.in_memory import ToMemory
from letkf_mpi.observations.table import Status


class _Kept:
    """A `Product`."""

    values = np.empty(0)

    def write(self, name: str, values: np.ndarray, rows: slice = ALL) -> None:
        self.values = values[0]


def around(analyze: Analyze, task: Task) -> Result:
    result, team, settings = analyze(task), task.team, task.settings
    table, update = result.table, result.update
    prior = update.static.widen_observed(result.prior) if update.static else result.prior
    unrelaxed = msgspec.structs.replace(settings.inflation, rtps=0, rtpp=0, posterior=1)
    settings = msgspec.structs.replace(settings, inflation=unrelaxed)
    update = replace(update, settings=settings, static=None, rotation=None)

    variance, used = np.full(len(table), np.nan), table.status == Status.ASSIMILATED.value
    for rows, solve, background in clouds(update, table, result.sites["z"], prior, used):
        solve(ToMemory(background), {"spread": (kept := _Kept())})
        spread = team.broadcast(kept.values)
        variance[rows] = spread**2 if len(table) else 0
    own = {name: on.get(name, 1.0) for name, on in settings.localization.variables.items()}
    sensitivity = variance * result.sites["precision"] * table.variable.lookup(own, 1.0)
    return replace(result, extra={**result.extra, "sensitivity": sensitivity})
