"""The mean, the spread and their like, as CF files that describe themselves."""

from pathlib import Path

import netCDF4
import numpy as np

from letkf_mpi.ensemble.layout import ALL
from letkf_mpi.stores.files.reader import MemberReader
from letkf_mpi.stores.files.variables import FileVariable
from letkf_mpi.stores.files.writing.cf import describe, globals_of
from letkf_mpi.stores.files.writing.template import Template
from letkf_mpi.stores.formats.dataset import writing

FORMAT_VERSION = 1


class ProductWriter:
    """One `kind` of statistic, such as "mean", of each analysed field.

    The file is made at the first write, so every rank may have a writer that only one uses.
    """

    def __init__(self, background: MemberReader, path: Path, kind: str) -> None:
        self._background, self._path, self._kind = background, path, kind
        self._file: netCDF4.Dataset | None = None

    def write(self, name: str, values: np.ndarray, rows: slice = ALL) -> None:
        """Store (level, column) values for these rows of the grid. NaN becomes the fill value."""
        field = self._background.layout.fields[name]
        levels = field.stack or ((field.levels,) if field.vertical else ())
        with writing(self._path):
            if self._file is None:
                self._file = self._create()
            variable = self._file[name]
            if (missing := np.isnan(values)).any():
                values = np.where(missing, variable.getncattr("_FillValue"), values)
            if values.size:
                if len(field.grid.shape) == 2:
                    variable[..., rows, :] = values.reshape(*levels, -1, field.grid.shape[1])
                else:
                    variable[..., field.grid.columns(rows)] = values.reshape(*levels, -1)

    def add_whole(self, source: FileVariable) -> None:
        """Add a member's variable as it is, on the dimensions of a field of its shape."""
        assert self._file is not None
        file, name, values = self._file, source.name, source.numbers()
        fields = [file[one] for one in self._background.layout.analysed]
        like = [one.dimensions for one in fields if one.shape[-values.ndim :] == values.shape]
        with writing(self._path):
            if name in file.variables:
                file.renameVariable(name, f"{name}_{self._kind}")
            own = (f"{name}_{dim}" for dim in source.dims)
            dims = (
                like[0]
                if like
                else [file.createDimension(*one).name for one in zip(own, source.shape)]
            )
            variable = file.createVariable(name, "f8", dims)
            variable[...] = np.nan_to_num(values).reshape(variable.shape)
            describe(variable, long_name=f"{name} of the background", units=source.text("units"))

    def _create(self) -> netCDF4.Dataset:
        file = netCDF4.Dataset(self._path, "w")
        file.setncatts(
            {
                **globals_of(f"Ensemble {self._kind}"),
                "letkf_format_version": np.int32(FORMAT_VERSION),
                "ensemble_size": np.int32(self._background.size),
            }
        )
        Template(file, self._background, self._kind)
        return file

    def close(self) -> None:
        if self._file is not None and self._file.isopen():
            with writing(self._path):
                self._file.close()
