"""Groups of a table that is in slices, by type and variable: the same on every rank."""

import numpy as np

from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator


def grouped(
    comm: Communicator, table: ObservationTable, chosen: np.ndarray, by_use: bool = False
) -> tuple[list[tuple[str, str, int]], np.ndarray]:
    """Collective: the (type, variable, status) of each group that any rank has chosen rows of, and
    the group of each row, which is -1 if it is not chosen. The status is 0 unless `by_use`."""
    types, variables = table.type.names, table.variable.names
    keys = 2 * len(types) * len(variables)
    key = (table.type.codes.astype(np.int64) * len(variables) + table.variable.codes) * 2
    key = np.where(chosen, key + table.status * by_use, keys)
    present = np.flatnonzero(comm.allreduce(np.bincount(key, minlength=keys + 1))[:keys])
    number = np.full(keys + 1, -1)
    number[present] = np.arange(len(present))
    labels = [
        (types[n // 2 // len(variables)], variables[n // 2 % len(variables)], n % 2)
        for n in present.tolist()
    ]
    return labels, number[key]
