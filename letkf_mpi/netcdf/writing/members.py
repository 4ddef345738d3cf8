"""Writing members: each is a copy of its background, in which values are then replaced."""

import os
import shutil
from collections import Counter
from pathlib import Path

import numpy as np

from letkf_mpi.ensemble import ALL
from letkf_mpi.netcdf.catalog import Catalog
from letkf_mpi.netcdf.files import Variable, Window, writing
from letkf_mpi.netcdf.members import FileEnsemble, Group
from letkf_mpi.netcdf.packing import Packing
from letkf_mpi.netcdf.recognition.survey import Survey


class MemberWriter:
    """A `Sink` that writes each input file again in `folder`."""

    clipped: Counter[str]
    """By variable, how many of this rank's values lay beyond what their file can hold."""

    def __init__(self, background: FileEnsemble, folder: Path) -> None:
        self.one_writer = background.per_group > 1
        self.clipped = Counter()
        self._background = background
        groups = _destinations(background.groups, folder)
        self._result = FileEnsemble(
            background.survey, groups, background.per_group, background.time
        )
        self._copied: set[Group] = set()
        self._open: tuple[Group, Catalog] | None = None

    def write(self, member: int, name: str, values: np.ndarray, rows: slice = ALL) -> None:
        variable = self._catalog(member).require(name)
        if count := store(self._background.survey, variable, values, rows):
            self.clipped[name] += count

    def _catalog(self, member: int) -> Catalog:
        paths = self._result.paths(member)
        if self._open is None or self._open[0] != paths:
            self.close()
            if paths not in self._copied:
                for source, target in zip(self._background.paths(member), paths):
                    copy_file(source, target)
                self._copied.add(paths)
            self._open = paths, self._result.open(paths, "r+")
        self._open[1].choose(member % self._result.per_group)
        return self._open[1]

    def close(self) -> FileEnsemble:
        if self._open:
            self._open[1].close()
            self._open = None
        return self._result


def store(survey: Survey, variable: Variable, values: np.ndarray, rows: slice) -> int:
    """Put (level, column) values into a member's variable. Returns how many were clipped."""
    if not values.size:
        return 0
    storage = survey.entries[variable.name].storage
    packing = variable.packing(survey.settings.missing)
    return replace_values(variable, packing, storage.to_file(values), storage.window(rows))


def replace_values(variable: Variable, packing: Packing, values: np.ndarray, window: Window) -> int:
    """Store the values that are not NaN. Returns how many were clipped."""
    raw, clipped = packing.encode(values)
    if (kept := np.isnan(values)).any():
        raw = np.where(kept, variable.raw(window), raw)
    variable.store(raw, window)
    return clipped


def copy_file(source: Path, target: Path) -> None:
    with writing(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)


def _destinations(groups: list[Group], folder: Path) -> list[Group]:
    """Each file under its own name or, if names collide, under the folders that tell them apart."""
    paths = [path for group in groups for path in group]
    if len({path.name for path in paths}) == len(paths):
        return [tuple(folder / path.name for path in group) for group in groups]
    common = os.path.commonpath([os.path.normpath(path.absolute()) for path in paths])
    return [tuple(folder / os.path.relpath(path, common) for path in group) for group in groups]
