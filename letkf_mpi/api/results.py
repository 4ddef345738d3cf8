"""What an analysis gives back."""

from dataclasses import dataclass, field

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from letkf_mpi.analysis.task import Estimates, Result
from letkf_mpi.cf.time import EPOCH, GREGORIAN
from letkf_mpi.observations.output import columns_of
from letkf_mpi.observations.slices import carry
from letkf_mpi.observations.table import Column, Labels, Status
from letkf_mpi.parallel.route import Route


@dataclass(frozen=True, eq=False)
class Analysis:
    """The result of `analyze` or `analyze_part`.

    Attributes
    ----------
    ensemble : xarray.Dataset
        The background with new values for the analysed variables. It shares the other arrays.
    observations : pandas.DataFrame
        What `observations.nc` would hold: each row with its `status`, and the mean and spread of
        the background and of the analysis there. Under MPI only the first rank has the rows.
    clipped : dict
        By variable, how many values were brought within its bounds.
    estimates
        What the filter has learnt, for the next analysis, which takes this result as `after`.
    cycle : int
        How many analyses came before; with the seed, it decides what is random.
    control : xarray.Dataset or None
        The analysis of the control run, if one was given.
    """

    ensemble: xr.Dataset
    observations: pd.DataFrame
    clipped: dict[str, int]
    estimates: Estimates = field(repr=False)
    cycle: int
    control: xr.Dataset | None = None


def observations_of(result: Result) -> pd.DataFrame:
    """Collective: all the rows on the first rank, and none on the others."""
    comm, layout = result.comm, result.analysis.layout
    to_first = Route.to(comm, np.zeros(len(result.table), np.int64))
    results = {name: to_first.there(column) for name, column in result.columns().items()}
    table = carry(to_first, result.table)
    columns = columns_of(table, results, layout, comm)
    columns["status"] = Labels(table.status, tuple(status.name.lower() for status in Status))
    frame = pd.DataFrame({name: _series(column) for name, column in columns.items()})
    if "time" in frame:
        frame["time"] = _dates(table.time, layout.calendar)
    return frame


def _series(column: Column) -> pd.Categorical | np.ndarray:
    if isinstance(column, Labels):
        distinct = column.rename(column.names)
        return pd.Categorical.from_codes(distinct.codes, pd.Index(distinct.names))
    return column


def _dates(seconds: np.ndarray, calendar: str) -> np.ndarray:
    if calendar in (GREGORIAN, "standard"):
        return np.round(1e3 * seconds).astype("datetime64[ms]")
    dates, known = np.full(len(seconds), None), np.isfinite(seconds)
    dates[known] = cftime.num2date(seconds[known], EPOCH, calendar)
    return dates
