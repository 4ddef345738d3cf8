"""All that another package needs to add a reader, a store or a solver. These names are public."""

from letkf_mpi.analysis.solvers.interface import PointSolver
from letkf_mpi.observations.readers.columns import find_roles
from letkf_mpi.observations.readers.interface import RawColumns, WrongFormat
from letkf_mpi.observations.table import Labels
from letkf_mpi.stores.formats.dataset import Array, Dataset

__all__ = ["Array", "Dataset", "Labels", "PointSolver", "RawColumns", "WrongFormat", "find_roles"]
