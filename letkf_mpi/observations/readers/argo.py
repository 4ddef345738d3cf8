"""Argo profile files, core and biogeochemical (Argo user's manual, doi:10.13155/29825)."""

from pathlib import Path

import netCDF4
import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers.columns import find_roles
from letkf_mpi.observations.readers.interface import RawColumns, ReadRequest
from letkf_mpi.observations.readers.netcdf_columns import CellReader, attribute, is_netcdf, opened
from letkf_mpi.observations.table import Column, Labels, as_labels, join

_QUANTITIES = {"TEMP": "sea_water_temperature", "PSAL": "sea_water_practical_salinity"}
_GOOD = (1, 2, 5, 8)  # good, probably good, changed, estimated
_POSITION = {
    "lon": "LONGITUDE",
    "lat": "LATITUDE",
    "time": "JULD",
    "station": "PLATFORM_NUMBER",
    "cycle_number": "CYCLE_NUMBER",
}


def recognises(path: Path, head: bytes) -> bool:
    if not is_netcdf(head):
        return False
    with opened(path) as file:
        return "PRES" in file.variables and file["PRES"].dimensions == ("N_PROF", "N_LEVELS")


def read(path: Path, request: ReadRequest) -> RawColumns:
    """A row for each parameter at each level that a profile reached."""
    with opened(path) as dataset:
        profiles = _Profiles(path, dataset)
        names = [
            name
            for name, variable in dataset.variables.items()
            if f"{name}_QC" in dataset.variables
            and variable.dimensions == ("N_PROF", "N_LEVELS")
            and name != "PRES"
            and not name.endswith("_ADJUSTED")
        ]
        if not names:
            raise InputError(f"{path}: this Argo file holds no parameter but the pressure")
        parts = [profiles.parameter(name) for name in names]
        columns = {name: join([part[name] for part in parts]) for name in parts[0]}
        units = {"pressure": "dbar"}
        if "time" in columns:
            units["time"] = attribute(dataset["JULD"], "units")
    roles = find_roles(columns, request.settings.columns)
    return RawColumns(str(path), columns, roles, units, quantities=_QUANTITIES, good_flags=_GOOD)


class _Profiles:
    def __init__(self, path: Path, dataset: netCDF4.Dataset) -> None:
        self._variables = dataset.variables
        self._rows = CellReader(path, dataset["PRES"])
        self._reached = ~np.isnan(self._numbers("PRES"))
        self._shared = {
            role: column
            for role, name in _POSITION.items()
            if (column := self._column(name)) is not None
        }

    def parameter(self, name: str) -> dict[str, Column]:
        count = self._rows.count
        value, flag = self._best(name)
        pressure, pressure_flag = self._best("PRES")
        for other in pressure_flag, self._flags("POSITION_QC"), self._flags("JULD_QC"):
            flag = np.where(np.isin(flag, _GOOD) & np.isin(other, (3, 4)), other, flag)
        columns: dict[str, Column] = self._shared | {
            "variable": Labels.full(count, name),
            "units": Labels.full(count, attribute(self._variables[name], "units")),
            "pressure": pressure,
            "value": value,
            "error": self._numbers(f"{name}_ADJUSTED_ERROR"),
            "flag": flag,
        }
        return {role: column[self._reached] for role, column in columns.items()}

    def _best(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Values and flags: the adjusted ones, in a profile that has been adjusted."""
        flags = self._flags(f"{name}_ADJUSTED_QC")
        if (mode := self._column("DATA_MODE")) is not None:
            adjusted = as_labels(mode).lookup({"A": True, "D": True}, False)
        else:
            adjusted = ~np.isnan(flags)
        adjusted &= f"{name}_ADJUSTED" in self._variables
        value = np.where(adjusted, self._numbers(f"{name}_ADJUSTED"), self._numbers(name))
        return value, np.where(adjusted, flags, self._flags(f"{name}_QC"))

    def _column(self, name: str) -> Column | None:
        return self._rows.column(self._variables[name]) if name in self._variables else None

    def _numbers(self, name: str) -> np.ndarray:
        column = self._column(name)
        return column if isinstance(column, np.ndarray) else np.full(self._rows.count, np.nan)

    def _flags(self, name: str) -> np.ndarray:
        if (column := self._column(name)) is None:
            return np.full(self._rows.count, np.nan)
        return as_labels(column).lookup({str(flag): flag for flag in range(10)}, np.nan)
