"""The states that a user's files hold, and the one of them that every member is a copy of."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from letkf_mpi.cf.time import Date, to_text
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.members import FileStore, groups_of, open_groups
from letkf_mpi.stores.files.times import SAME_TIME


@dataclass(frozen=True)
class SourceState:
    files: FileStore
    """Its own files, turned to its time."""
    member: int = 0
    """Its place along their member dimension, if they have one."""

    def read(self, name: str) -> np.ndarray:
        """(level, column), float64, with NaN on land."""
        with self.files:
            return self.files.read(self.member, name).astype(float)

    def alone(self, scratch: Path) -> FileStore:
        """In files that hold no other state."""
        with self.files:
            catalog = self.files.catalog(self.member)
            if catalog.size == 1 and _times(catalog) == [self.files.time]:
                return self.files
            sources = (Path(os.path.normpath(p.absolute())) for p in self.files.paths(self.member))
            paths = [scratch / path.relative_to(path.anchor) for path in sources]
            self.files.export(self.member, paths)
        return self.files.with_files([paths], self.files.time)


def dated(settings: EnsembleFiles) -> EnsembleFiles:
    """With a time that the first files hold, by which they can be surveyed."""
    with Catalog(groups_of(settings)[0], settings) as first:
        if len(_times(first)) == 1:
            return replace(settings, time=None)
        return replace(settings, time=Date.parse(to_text(max(first.all_times), first.calendar)))


def states_in(settings: EnsembleFiles, wanted: Date | None) -> list[SourceState]:
    """In order of time, and else of the files. With a date, only those valid then."""
    groups, states = groups_of(settings), list[SourceState]()
    first = open_groups(groups, settings, ())
    calendar = first.layout.calendar
    for group in groups:
        with Catalog(group, settings) as catalog:
            times, size = (wanted and catalog.all_times) or _times(catalog), catalog.size
        views = (first.with_files([group] * size, time) for time in times)
        states += [SourceState(view, member) for view in views for member in range(size)]
    states.sort(key=_time)
    if wanted is None:
        return states
    seconds = wanted.seconds(calendar)
    if chosen := [state for state in states if abs(_time(state) - seconds) < SAME_TIME]:
        return chosen
    ends = (to_text(_time(s), calendar) for s in (states[0], states[-1]) if _time(s) > -math.inf)
    held = " to ".join(dict.fromkeys(ends)) or "no dates"
    raise InputError(f"--time: no state is valid at {wanted}; {settings.files} holds {held}")


def _time(state: SourceState) -> float:
    return -math.inf if state.files.time is None else state.files.time


def _times(catalog: Catalog) -> list[float | None]:
    """Two records are one state where the model is known to restart from one of them."""
    return list(catalog.all_times if len(catalog.all_times) > 2 else catalog.times) or [None]
