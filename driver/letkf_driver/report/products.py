"""The gridded files and the observation tables of a result."""

from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from letkf_driver.report.drawing.canvas import Canvas
from letkf_driver.results.summary import label
from letkf_mpi.ensemble import Field
from letkf_mpi.errors import InputError
from letkf_mpi.grid.base import Grid
from letkf_mpi.netcdf.members import FileEnsemble, open_ensemble
from letkf_mpi.netcdf.settings import EnsembleFiles
from letkf_mpi.netcdf.writing import products
from letkf_mpi.observations import output
from letkf_mpi.observations.formats.netcdf import attribute, flat, numbers, opened
from letkf_mpi.observations.table import Labels, Status
from letkf_mpi.settings import Files

_NUMBERS = (
    "lon", "lat", "x", "y", "level", "value", "error", "status", "background_mean",
    "background_spread", "analysis_mean", "background_rank", "sensitivity", "impact",
)  # fmt: skip


class Products:
    """mean.nc and its like. They share their grids, so only the mean's are worked out."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._canvases = folder, dict[Grid, Canvas]()

    @cached_property
    def _mean(self) -> FileEnsemble | None:
        if self._folder is None or not (path := self._folder / "mean.nc").exists():
            return None
        with opened(path) as file:
            _check_version(path, file, products.FORMAT_VERSION)
            described = {name: attribute(v, "long_name") for name, v in file.variables.items()}
        names = tuple(name for name, text in described.items() if text.endswith(": ensemble mean"))
        with open_ensemble(
            EnsembleFiles(Files((path.name,), path.parent), names), single=True
        ) as one:
            return one

    @property
    def fields(self) -> dict[str, Field]:
        layout = self._mean and self._mean.layout
        return {name: layout.fields[name] for name in layout.analysed} if layout else {}

    def canvas(self, name: str = "") -> Canvas | None:
        """That of a variable, or else of the first."""
        if not (self._mean and self.fields):
            return None
        field = self.fields.get(name) or next(iter(self.fields.values()))
        if field.grid not in self._canvases:
            coordinates = self._mean.survey.entries[field.name].storage.placement.coordinates
            wet = np.isfinite(self.read("mean", field)).any(axis=0)  # type: ignore[arg-type]
            self._canvases[field.grid] = Canvas(field.grid, coordinates[0].units, np.asarray(wet))
        return self._canvases[field.grid]

    def read(self, kind: str, field: Field) -> np.ndarray | None:
        """(level, column)"""
        if self._folder is None or not (path := self._folder / f"{kind}.nc").exists():
            return None
        with opened(path) as file:
            return np.ma.filled(file[field.name][...], np.nan).reshape(field.levels, -1)

    def levels(self, field: Field) -> np.ndarray:
        """Where they vary from place to place, their means."""
        assert field.vertical and self._mean
        if not callable(levels := field.vertical.levels):
            return levels
        with self._mean as mean:
            varying = np.ma.masked_invalid(levels(lambda name: mean.read(0, name)))
        return np.ma.filled(varying.mean(axis=1), np.nan)


def read_table(path: Path) -> pd.DataFrame:
    """With `x`, `y`, and each row's `group`. Rejected rows are grouped with the assimilated."""
    with opened(path) as file:
        _check_version(path, file, output.FORMAT_VERSION)
        file.set_auto_chartostring(False)
        columns = {
            name: numbers(file[name])
            for name in _NUMBERS
            if name in file.variables and file[name].ndim == 1 and file[name].dtype is not str
        }
        kind, variable = (flat(file[name], 1) for name in ("type", "variable"))
    assert isinstance(kind, Labels) and isinstance(variable, Labels)
    if "lon" in columns and "lat" in columns:
        columns["x"], columns["y"] = columns.pop("lon"), columns.pop("lat")
    monitored = columns.get("status", np.zeros(len(kind))) == Status.MONITORED.value
    key = (kind.codes.astype(np.int64) * len(variable.names) + variable.codes) * 2 + monitored
    _, firsts, codes = np.unique(key, return_index=True, return_inverse=True)
    names = (
        label(
            {
                "type": kind.names[kind.codes[row]],
                "variable": variable.names[variable.codes[row]],
                "use": "monitored" if monitored[row] else "assimilated",
            }
        )
        for row in firsts
    )
    labels = {"group": Labels(codes, ()).rename(names), "variable": variable}
    text = {name: pd.Categorical.from_codes(one.codes, one.names) for name, one in labels.items()}
    return pd.DataFrame(columns | text, copy=False)


def _check_version(path: Path, file: object, known: int) -> None:
    if getattr(file, "letkf_format_version", known) > known:
        raise InputError(f"{path} was written by a later version of letkf-mpi; upgrade to read it")
