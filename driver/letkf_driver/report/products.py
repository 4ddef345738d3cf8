"""Reads a result's gridded files for the report: mean, spread, increment and truth."""

import contextlib
from functools import cached_property
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from letkf_driver.report.drawing.canvas import Canvas
from letkf_driver.report.observation_table import check_version
from letkf_mpi.ensemble.layout import Field
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.grid.base import Grid
from letkf_mpi.observations.readers.netcdf_columns import attribute, opened
from letkf_mpi.settings import Files
from letkf_mpi.stores.files.domains import without_number
from letkf_mpi.stores.files.members import FileStore, open_ensemble
from letkf_mpi.stores.files.writing import products


def read_product(path: Path, field: Field) -> np.ndarray:
    """(level, column): a field of mean.nc or its like."""
    with opened(path) as file:
        return np.ma.filled(file[field.name][...], np.nan).reshape(field.levels, -1)


class Products:
    """mean.nc, spread.nc and increment.nc. They share their grids, read from the mean."""

    def __init__(self, folder: Path | None, truth: Path | None = None) -> None:
        """A twin's folder holds its own truth."""
        self._truth = truth
        self._folder, self._canvases = folder, dict[Grid, Canvas]()

    @cached_property
    def _mean(self) -> FileStore | None:
        if self._folder is None or not (path := self._folder / "mean.nc").exists():
            return None
        with opened(path) as file:
            check_version(path, file, products.FORMAT_VERSION)
            described = {name: attribute(v, "long_name") for name, v in file.variables.items()}
        names = tuple(name for name, text in described.items() if text.endswith(": ensemble mean"))
        with open_ensemble(
            EnsembleFiles(Files((path.name,), path.parent), names), single=True
        ) as one:
            return one

    @property
    def fields(self) -> dict[str, Field]:
        layout = self._mean and self._mean.layout
        if not layout:
            return {}
        own = list(map(without_number, layout.analysed))  # a nest's comes beside its parent's
        names = sorted(layout.analysed, key=lambda name: own.index(without_number(name)))
        return {name: layout.fields[name] for name in names}

    def canvas(self, name: str = "") -> Canvas | None:
        """The map of a variable's grid, or else of the first variable's."""
        if not (self._mean and self.fields):
            return None
        field = self.fields.get(name) or next(iter(self.fields.values()))
        if field.grid not in self._canvases:
            coordinates = self._mean.survey.entries[field.name].storage.placement.coordinates
            wet = np.isfinite(self.read("mean", field)).any(axis=0)  # type: ignore[arg-type]
            self._canvases[field.grid] = Canvas(field.grid, coordinates[0].units, np.asarray(wet))
        return self._canvases[field.grid]

    def has(self, kind: str) -> bool:
        if kind == "error":
            return bool(self._truth or self._own_truth)
        return bool(self._folder and (self._folder / f"{kind}.nc").exists())

    @property
    def _own_truth(self) -> Path | None:
        """A twin's: a file, or a folder if a member has several."""
        places = (self._folder / name for name in ("truth.nc", "truth") if self._folder)
        return next(filter(Path.exists, places), None)

    def read(self, kind: str, field: Field) -> np.ndarray | None:
        """(level, column)"""
        if self._folder is None or not (path := self._folder / f"{kind}.nc").exists():
            return None
        return read_product(path, field)

    def error(self, field: Field) -> np.ndarray | None:
        """The analysis mean less the truth, (level, column); None if there is no truth of it."""
        if self._truth:
            return self._less_truth(self._truth, field)
        if own := self._own_truth:
            with contextlib.suppress(InputError):  # a model's own file may not describe its grid
                return self._less_truth(own, field)
        return None

    def _less_truth(self, path: Path, field: Field) -> np.ndarray:
        assert self._mean
        with self._open_truth(path, field) as truth:
            if None not in (truth.time, self._mean.time) and truth.time != self._mean.time:
                raise InputError(f"{path}: is of another time than the analysis")
            theirs = truth.layout.fields[field.name]
            here, there = (one.grid.space.embed(one.grid.x, one.grid.y) for one in (field, theirs))
            same = (theirs.levels, theirs.grid.shape) == (field.levels, field.grid.shape)
            if truth.size > 1 or not (same and np.allclose(here, there, atol=0.01, equal_nan=True)):
                raise InputError(f"{path}: {field.name} is not one state on the analysis's grid")
            return self.read("mean", field) - truth.read(0, field.name)

    def _open_truth(self, path: Path, field: Field) -> FileStore:
        """A file like the members may need their config's grid, which mean.nc then stands for."""
        assert self._mean and self._folder
        files = EnsembleFiles(Files((path.name,), path.parent), (field.name,))
        if path == self._folder / "truth":
            files = replace(files, files=Files(("*",), path), split="domains")
        try:
            return open_ensemble(files, single=True)
        except InputError:
            x, y = self._mean.survey.entries[field.name].storage.placement.coordinates
            grid = Files(("mean.nc",), self._folder)
            return open_ensemble(replace(files, grid=grid, positions=(x.name, y.name)), single=True)

    def levels(self, field: Field) -> np.ndarray:
        """(level,): the vertical coordinate; its mean over each level, if that varies."""
        assert field.vertical and self._mean
        if not callable(levels := field.vertical.levels):
            return levels
        with self._mean as mean:
            varying = np.ma.masked_invalid(levels(lambda name: mean.read(0, name)))
        return np.ma.filled(varying.mean(axis=1), np.nan)
