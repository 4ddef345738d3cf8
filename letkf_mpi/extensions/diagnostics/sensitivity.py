"""The analysis's sensitivity to each observation: the diagonal of R^-1 H Pa H' (Liu et al. 2009).

Pa is that of the local solve at the observation's own position, before any relaxation. Where
errors are correlated, it is the sensitivity to the whitened observation.
"""

from dataclasses import replace

import numpy as np

from letkf_mpi.analysis.at_observations import enclosed, solve_at_sites
from letkf_mpi.analysis.observe import Observed
from letkf_mpi.analysis.task import Result
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.observations.table import Status


def around(analyze: Analyze, task: Task) -> Result:
    result, settings = analyze(task), task.settings
    table, update = result.table, result.update.unrelaxed().inflated(fade=False)
    variance, used = np.full(len(table), np.nan), table.status == Status.ASSIMILATED.value
    with enclosed(update, used, update.transform(result.prior).members[:, used].copy()) as members:
        solved = solve_at_sites(update, result.home, table.take(used), result.sites[used], members)
    solved = update.whitening(solved.T, np.flatnonzero(used)).T
    variance[used] = Observed.of(np.ascontiguousarray(solved)).spread ** 2
    own = {name: on.get(name, 1.0) for name, on in settings.localization.variables.items()}
    sensitivity = variance * result.sites["precision"] * table.variable.lookup(own, 1.0)
    return replace(result, extra={**result.extra, "sensitivity": sensitivity})
