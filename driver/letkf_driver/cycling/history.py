"""history.nc: named numbers, one record a cycle."""

import math
from array import array
from pathlib import Path
from typing import NamedTuple, Self

import netCDF4
import numpy as np

from letkf_mpi.cf.time import EPOCH
from letkf_mpi.errors import InputError
from letkf_mpi.stores.files.writing.cf import describe, globals_of
from letkf_mpi.stores.formats.dataset import writing

FORMAT_VERSION = 1

DESCRIPTIONS = {
    "time": "time of the analysis",
    "inflation": "factor on the background covariance",
    "assimilated": "observations assimilated",
    "rejected": "observations rejected",
    "departure_ratio": "mean of departure^2 / (spread^2 + error^2); 1 in a consistent filter",
    "observation_count": "observations in use",
    "observation_error": "RMS of the observations' errors",
    "background_bias": "mean of observation minus background mean",
    "analysis_bias": "mean of observation minus analysis mean",
    "background_departure": "RMS of observation minus background mean",
    "analysis_departure": "RMS of observation minus analysis mean",
    "background_spread_observed": "RMS of the background's spread at the observations",
    "analysis_spread_observed": "RMS of the analysis's spread at the observations",
    "background_rmse": "RMS of background mean minus truth",
    "analysis_rmse": "RMS of analysis mean minus truth",
    "control_rmse": "RMS of control analysis minus truth",
    "parameter_mean": "analysis mean of each parameter",
    "parameter_spread": "analysis spread of each parameter",
    "free_rmse": "RMS of free run minus truth",
    "background_spread": "RMS of the background's spread",
    "analysis_spread": "RMS of the analysis's spread",
    "background_crps": "continuous ranked probability score of the background",
    "analysis_crps": "continuous ranked probability score of the analysis",
    "smoothed_rmse": "RMS of a smoother's earlier estimate minus truth",
    "smoothed_spread": "RMS of the spread of a smoother's earlier estimate",
    "smoothed_crps": "continuous ranked probability score of a smoother's earlier estimate",
    "estimated_error": "estimated standard deviation of the observation error",
    "sensitivity": "sum of the analysis's sensitivity to each observation",
    "iterations": "analyses made in the cycle",
    "forecast_error_change": "change in the forecast's squared error from the analysis",
    "adjoint_impact": "change in the forecast's squared error by observation type, by the adjoint",
}


class By(NamedTuple):
    """A number for each label along a dimension, such as "variable" or "type"."""

    dimension: str
    values: dict[str, float]


Record = dict[str, float | By]
"""What is known of one cycle. A name or a label may first appear in any cycle, or miss some."""


class History:
    labels: dict[str, list[str]]
    """Along each dimension."""
    dimensions: dict[str, str]
    """Of each name that has been recorded; "" for a single number."""

    def __init__(self, calendar: str) -> None:
        self.calendar, self.labels, self.dimensions, self._length = calendar, {}, {}, 0
        self._series: dict[tuple[str, str], array[float]] = {}

    def __len__(self) -> int:
        return self._length

    def __contains__(self, name: str) -> bool:
        return name in self.dimensions

    def __getitem__(self, name: str) -> np.ndarray:
        """(cycle,) or (cycle, label); NaN where nothing was recorded."""
        if dimension := self.dimensions[name]:
            return np.column_stack([self.series(name, label) for label in self.labels[dimension]])
        return self.series(name)

    def series(self, name: str, label: str = "", last: int | None = None) -> np.ndarray:
        first = 0 if last is None else max(0, self._length - last)
        known = self._series.get((name, label), array("d"))[first:]
        return np.array(known.tolist() + [math.nan] * (self._length - first - len(known)))

    def append(self, record: Record) -> None:
        for name, entry in record.items():
            dimension, values = entry if isinstance(entry, By) else ("", {"": entry})
            for label, value in values.items():
                series = self._series.get((name, label)) or self._begin(name, dimension, label)
                if len(series) < self._length:
                    series.extend([math.nan] * (self._length - len(series)))
                series.append(value)
        self._length += 1

    def _begin(self, name: str, dimension: str, label: str) -> "array[float]":
        self.dimensions[name] = dimension
        if dimension and label not in self.labels.setdefault(dimension, []):
            self.labels[dimension].append(label)
        return self._series.setdefault((name, label), array("d"))

    def write(self, path: Path) -> None:
        with writing(path), netCDF4.Dataset(path, "w") as file:
            file.setncatts(globals_of("One record for each cycle of a run"))
            file.letkf_format_version = np.int32(FORMAT_VERSION)
            file.createDimension("cycle", len(self))
            file.createVariable("cycle", "i4", "cycle")[:] = np.arange(1, len(self) + 1)
            file["cycle"].long_name = "cycle"
            for dimension, labels in self.labels.items():
                file.createDimension(dimension, len(labels))
                file.createVariable(dimension, str, dimension)[:] = np.array(labels, object)
                file[dimension].long_name = dimension
            for name, dimension in self.dimensions.items():
                dimensions = ("cycle", dimension) if dimension else ("cycle",)
                variable = file.createVariable(name, "f8", dimensions, fill_value=np.nan)
                variable.long_name = DESCRIPTIONS.get(name, name.replace("_", " "))
                if name == "time":
                    describe(variable, standard_name="time", units=EPOCH, calendar=self.calendar)
                else:
                    variable.coordinates = "time"
                variable[:] = self[name]

    @classmethod
    def read(cls, path: Path) -> Self:
        with netCDF4.Dataset(path) as file:
            if getattr(file, "letkf_format_version", 0) > FORMAT_VERSION:
                raise InputError(
                    f"{path} was written by a later version of letkf-mpi; upgrade to read it"
                )
            file.set_auto_mask(False)
            history = cls(file["time"].calendar)
            history._length = len(file.dimensions["cycle"])
            for name, variable in file.variables.items():
                if name not in file.dimensions:
                    dimension = "".join(variable.dimensions[1:])
                    labels = file[dimension][:].tolist() if dimension else [""]
                    for label, values in zip(labels, variable[:].reshape(len(history), -1).T):
                        history._begin(name, dimension, label).extend(values.tolist())
        return history
