"""Looking into what the readers of vobs and BUFR return."""

import numpy as np

from letkf_mpi.observations.readers.interface import ReadRequest
from letkf_mpi.observations.readers.registry import read_columns
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.settings import Files


def columns_of(path):
    columns = read_columns(path, ReadRequest(ObservationSet(Files(())))).columns
    return {name: c if isinstance(c, np.ndarray) else c.strings() for name, c in columns.items()}


def rows(columns, variable, **where):
    wanted = {"variable": variable} | where
    return np.flatnonzero(np.all([columns[name] == one for name, one in wanted.items()], axis=0))


def first(columns, variable, *names, **where):
    return [columns[name][rows(columns, variable, **where)[0]] for name in names]
