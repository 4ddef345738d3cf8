"""What radar observations need of the background: unfolding, and the treatment of clear air."""

from dataclasses import replace

import numpy as np

from letkf_mpi.cf.standard_names import REFLECTIVITY
from letkf_mpi.observations.operators.rows import numbers
from letkf_mpi.observations.physics.radar import FLOOR_DBZ, floored
from letkf_mpi.observations.table import ObservationTable, Status

NYQUIST = "nyquist_velocity"
"""A column with the speed at which a row's velocity folds, in the units of H."""
_SURE = 0.6
"""A fold is trusted if both the departure and the spread are within this many Nyquist speeds."""


def against_background(
    table: ObservationTable, mean: np.ndarray, spread: np.ndarray
) -> ObservationTable:
    """Each folded velocity becomes its alias nearest the background's mean, or is rejected.

    An observed echo has the floor that H has. Clear air that every member has too is only
    monitored, for it can change nothing.
    """
    given = {"input_value": table.value}
    if REFLECTIVITY in table.variable.names:
        echo = table.variable.lookup({REFLECTIVITY: True}, False)
        value = np.where(echo & ~table.has_hx, floored(table.value), table.value)
        table = replace(table, value=value, extra=given | table.extra)
        table = table.reject(echo & (value <= FLOOR_DBZ) & (mean <= FLOOR_DBZ), Status.MONITORED)
    if NYQUIST not in table.extra:
        return table
    nyquist = np.where(numbers(table, NYQUIST) > 0, numbers(table, NYQUIST), np.nan)
    value = table.value + np.nan_to_num(
        2 * nyquist * np.round((mean - table.value) / (2 * nyquist))
    )
    table = replace(table, value=value, extra=given | table.extra)
    return table.reject(np.maximum(np.abs(value - mean), spread) > _SURE * nyquist, Status.FOLDED)


def at_floor(table: ObservationTable, members: np.ndarray) -> np.ndarray:
    """The reflectivities that are clear air in the observation or in some member.

    The floor cuts off their noise or their spread, so their departures tell nothing of either: an
    echo where the members have none would ask for an inflation without bound.
    """
    rows = table.variable.lookup({REFLECTIVITY: True}, False)
    rows[rows] = np.minimum(table.value[rows], members[:, rows].min(axis=0)) <= FLOOR_DBZ
    return rows


def is_folded(velocities: np.ndarray, nyquist: np.ndarray | float) -> bool:
    """Whether they may be. A speed beyond the Nyquist velocity shows that they were unfolded."""
    return bool((np.isfinite(nyquist) & (nyquist > 0) & ~(abs(velocities) > 1.05 * nyquist)).all())
