"""The extensions' NetCDF files: checks of kind, version and grid, and stored patterns."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from letkf_mpi.ensemble.layout import ALL, Field, Layout
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.stores.formats.dataset import reading

FORMAT_VERSION = 1
MAKERS = {
    "samples": "`letkf covariance`",
    "correction": "`letkf train`",
    "estimates": "an analysis that estimates something",
    "weights": "an analysis with diagnostics.weights",
    "impact inputs": "an analysis with diagnostics.impact",
}
CACHED_BYTES = 20e6
"""A stack of fields up to this size is read once, and not in every cycle."""


def mark(file: netCDF4.Dataset, kind: str) -> None:
    file.setncatts({"letkf_kind": kind, "letkf_format_version": np.int32(FORMAT_VERSION)})


def open_stored(path: Path, kind: str) -> netCDF4.Dataset:
    with reading(path):
        file = netCDF4.Dataset(path.absolute())
    if getattr(file, "letkf_kind", None) != kind:
        complaint = f"holds no {kind}. Give a file from {MAKERS[kind]}"
    elif getattr(file, "letkf_format_version", 0) > FORMAT_VERSION:
        complaint = "was written by a later version of letkf-mpi; upgrade to use it"
    else:
        return file
    file.close()
    raise InputError(f"{path}: {complaint}")


@contextlib.contextmanager
def stored(path: Path, kind: str) -> Iterator[netCDF4.Dataset]:
    with open_stored(path, kind) as file, reading(path):
        yield file


def outline(field: Field) -> np.ndarray:
    """Enough to tell a field's grid from another: its shape, and where a few columns lie."""
    grid, levels = field.grid, field.vertical.levels if field.vertical else None
    some = np.linspace(0, grid.x.size - 1, 5).astype(int)
    ends = levels[[0, -1]] if isinstance(levels, np.ndarray) else np.empty(0)
    return np.concatenate([[field.levels], grid.shape, grid.x[some], grid.y[some], ends])


def fits(variable: netCDF4.Variable, field: Field) -> bool:
    return same_outline(np.asarray(variable.letkf_outline), field)


def same_outline(theirs: np.ndarray, field: Field) -> bool:
    ours = outline(field)
    return ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-6, 1e-9, equal_nan=True)


def require(file: netCDF4.Dataset, name: str, field: Field, path: Path) -> netCDF4.Variable:
    """The variable `name`, which must be on the grid of `field`."""
    if name not in file.variables:
        raise InputError(f"{path}: holds nothing for {field.name}. Make it again with this config")
    if not fits(file[name], field):
        raise InputError(
            f"{path}: its {field.name} is on another grid, or other levels, than the members' "
            f"({field.grid}). Make it again from files like theirs"
        )
    return file[name]


class PatternFile:
    """A file in which each analysed field has stacks of patterns, named `field_stack`."""

    def __init__(self, path: Path, kind: str, layout: Layout) -> None:
        self.path, self.layout, self.file = path, layout, open_stored(path, kind)
        self._cache: dict[str, np.ndarray] = {}
        for name in layout.analysed:
            require(self.file, name, layout.fields[name], path)

    def numbers(self, name: str) -> np.ndarray:
        """A whole variable, with 0 for what is missing."""
        if name not in self._cache:
            self._cache[name] = self._read(name, ...)
        return self._cache[name]

    def count(self, stack: str) -> int:
        return len(self.file.dimensions.get(stack, ()))

    def pattern(self, name: str, stack: str | None, index: int) -> np.ndarray:
        """(level, column). With no stack, the file's plain field of that name."""
        if stack is None:
            return self.numbers(name).reshape(self.layout.fields[name].levels, -1)
        field, variable = self.layout.fields[name], f"{name}_{stack}"
        small = 8 * self.count(stack) * field.levels * field.grid.x.size < CACHED_BYTES
        values = self.numbers(variable)[index] if small else self._read(variable, index)
        return values.reshape(field.levels, -1)

    def _read(self, name: str, index: Any) -> np.ndarray:
        with reading(self.path):
            return np.nan_to_num(np.ma.filled(self.file[name][index], 0))


def stacks(path: Path, kind: str, layout: Layout) -> PatternFile:
    """It stays open for the next cycle, unless the file changes."""
    with reading(path):
        status = path.stat()
    fields = tuple(layout.fields[name] for name in layout.analysed)
    return _stacks(path, kind, fields, (status.st_ino, status.st_mtime_ns))


@lru_cache(maxsize=3)
def _stacks(path: Path, kind: str, fields: tuple[Field, ...], version: object) -> PatternFile:
    by_name = {field.name: field for field in fields}
    return PatternFile(path, kind, Layout(by_name, tuple(by_name)))


@dataclass
class PatternStore(EnsembleStore):
    """A store whose members are the chosen patterns of one stack in a `PatternFile`."""

    stacks: PatternFile
    chosen: np.ndarray
    stack: str | None = "sample"
    time: float | None = None

    def __post_init__(self) -> None:
        self.layout, self.size = self.stacks.layout, len(self.chosen)

    def read(self, member: int, name: str, rows: slice = ALL, levels: slice = ALL) -> np.ndarray:
        values = self.stacks.pattern(name, self.stack, int(self.chosen[member]))
        return np.ascontiguousarray(values[levels, self.layout.fields[name].grid.columns(rows)])

    def locate(self, member: int, name: str, level: int, column: int) -> str:
        return f"{self.stacks.path}: sample {self.chosen[member] + 1} of {name}"
