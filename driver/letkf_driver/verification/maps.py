"""Maps of an observed quantity: H of the analysis mean at every column, with the withheld rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from letkf_driver.verification.at_observations import AnalysedRows, observe
from letkf_driver.verification.stored import StoredMean
from letkf_mpi.observations.table import Status


def maps_at(
    analysis: AnalysedRows, wanted: Mapping[str, Sequence[float]]
) -> dict[tuple, np.ndarray]:
    """By (label, time, part): the "field" by column, and the "rows" as (x, y, departure).

    `wanted` are variables and their levels, which are NaN at the surface. The operator is that of
    an observation of the same variable and level, so a time that has none has no map.
    """
    result, time, recorded, table = analysis
    grid, found = result.template.layout.grid, {}
    mean = StoredMean(result.template, result.folders[time], time, background=False)
    for name, level in ((name, level) for name, levels in wanted.items() for level in levels):
        alike = table.in_use & table.variable.lookup({name: True}, False)
        alike &= np.isnan(level) or np.isclose(table.level, level)
        if not alike.any():
            continue
        everywhere = table.take(np.full(grid.x.size, alike.argmax()))
        extra = {key: column for key, column in everywhere.extra.items() if key != "elevation"}
        label = name if np.isnan(level) else f"{name} at {level:g}"
        (found[label, time, "field"],) = observe(
            mean, replace(everywhere, x=grid.x, y=grid.y, extra=extra)
        )
        rows = recorded[alike & (table.status == Status.MONITORED.value)]
        found[label, time, "rows"] = np.array([rows.x, rows.y, rows.value - rows.analysis_mean])
    return found
