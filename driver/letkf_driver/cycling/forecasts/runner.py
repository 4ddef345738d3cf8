"""The interface of a runner, which advances the members and decides where they are kept."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from letkf_driver.cycling.forecasts.dated_names import redated
from letkf_driver.cycling.forecasts.incremental import IncrementalUpdate
from letkf_mpi.cf.time import to_date
from letkf_mpi.ensemble.store import EnsembleStore, EnsembleWriter
from letkf_mpi.stores.files.members import FileStore, Group

E = TypeVar("E", bound=EnsembleStore)


@dataclass
class Runner(ABC, Generic[E]):
    """No method is collective: each acts on this rank's members alone."""

    template: FileStore
    """The first files. Their layout gains a field when observations first need it."""
    mine: Sequence[int]
    role: str
    """"member" or "control", or in a twin experiment "truth" or "free"."""

    @abstractmethod
    def load(self, files: FileStore) -> E: ...

    @abstractmethod
    def forecast(
        self, start: E, times: Sequence[float], incremental: IncrementalUpdate | None = None
    ) -> list[E]:
        """The ensemble at its start and at each of `times`. Earlier ensembles stay as they are.

        With `incremental`, the model starts from its origin, and `start` gives the increment.
        """

    @abstractmethod
    def sink(self, background: E) -> EnsembleWriter:
        """For an ensemble that is `background` wherever nothing is written."""

    @abstractmethod
    def export(self, ensemble: E, member: int, paths: Group) -> None:
        """Write a member as NetCDF files like those that it started from."""

    @abstractmethod
    def save(self, ensemble: E, folder: Path) -> list[Path]:
        """Store the members exactly; returns the files."""

    @abstractmethod
    def restore(self, folder: Path, time: float) -> E: ...

    def tidy(self, time: float | None, keep_forecast: bool = False) -> None:
        """On one rank: discard the files of all members, but for those needed from `time` on.

        Those are the analysis and, if it is to be kept, the forecast that ended then.
        """

    def name(self, member: int) -> str:
        """For files. People count members from 1."""
        return f"member{member + 1:03}" if self.role == "member" else self.role

    def title(self, member: int) -> str:
        """For messages."""
        others = {"truth": "the truth", "free": "the free run", "control": "the control"}
        return others.get(self.role, f"member {member + 1}")

    def own_names(self, member: int) -> list[str]:
        """Of a member's first files, with as much of their folders as tells them apart."""
        paths = self.template.paths(member)
        if len({path.name for path in paths}) == len(paths):
            return [path.name for path in paths]
        common = os.path.commonpath([os.path.normpath(path.absolute()) for path in paths])
        return [os.path.relpath(path, common) for path in paths]

    def group(self, member: int, path: Path) -> Group:
        """A member at `path`; or, if it has several files, in a folder of that name less `.nc`."""
        if len(self.template.paths(member)) == 1:
            suffix = self.template.suffix
            as_named = suffix in (".h5", ".zarr") or self.role == "truth"  # as stored runs are
            return (path if as_named else path.with_suffix(suffix),)
        return tuple(path.with_suffix("") / name for name in self.own_names(member))

    def paths(self, folder: Path, time: float | None) -> list[Group]:
        """For all members: under their first names, if each had files of its own. A date in those
        names is moved to `time`, if that is given."""
        if self.template.members_per_file > 1:
            return [self.group(m, folder / f"{self.name(m)}.nc") for m in range(self.template.size)]
        groups, first = self.template.paths_in(folder), self.template.time
        if time is None or first is None:
            return groups
        return redated(groups, *(to_date(t, self.template.layout.calendar) for t in (first, time)))


def lost(name: str, before: np.ndarray, after: np.ndarray) -> str | None:
    """A complaint, if a forecast has no number where its start had one."""
    count = np.count_nonzero(np.isfinite(before) & ~np.isfinite(after))
    return f"it gave NaN or no number for {count} of the values of {name}" if count else None
