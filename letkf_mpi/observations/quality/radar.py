"""What radar observations need of the background: unfolding, and dropping empty clear air."""

from dataclasses import replace

import numpy as np

from letkf_mpi.cf.standard_names import REFLECTIVITY
from letkf_mpi.observations.operators.rows import numbers
from letkf_mpi.observations.physics.radar import FLOOR_DBZ
from letkf_mpi.observations.table import ObservationTable, Status

NYQUIST = "nyquist_velocity"
"""A column with the speed at which a row's velocity folds, in the units of H."""
_SURE = 0.6
"""A fold is trusted if both the departure and the spread are within this many Nyquist speeds."""


def against_background(
    table: ObservationTable, mean: np.ndarray, spread: np.ndarray
) -> ObservationTable:
    """Each folded velocity becomes its alias nearest the background's mean, or is rejected.

    Clear air that every member has too is only monitored: it can change nothing, and adaptive
    inflation would take its departure of 0 for too much spread.
    """
    if REFLECTIVITY in table.variable.names:
        clear = (table.value <= FLOOR_DBZ) & (mean <= FLOOR_DBZ)
        table = table.reject(
            clear & table.variable.lookup({REFLECTIVITY: True}, False), Status.MONITORED
        )
    if NYQUIST not in table.extra:
        return table
    nyquist = np.where(numbers(table, NYQUIST) > 0, numbers(table, NYQUIST), np.nan)
    value = table.value + np.nan_to_num(
        2 * nyquist * np.round((mean - table.value) / (2 * nyquist))
    )
    table = replace(table, value=value, extra={"input_value": table.value} | table.extra)
    return table.reject(np.maximum(np.abs(value - mean), spread) > _SURE * nyquist, Status.FOLDED)
