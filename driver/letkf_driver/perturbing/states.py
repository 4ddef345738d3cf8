"""The states that a user's files hold, and the one of them that every member is a copy of."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from letkf_mpi.cf.time import Date, to_text
from letkf_mpi.ensemble.layout import ALL
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.ensemble.store import Block, EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.members import FileStore, groups_of, open_groups
from letkf_mpi.stores.files.times import SAME_TIME


@dataclass(frozen=True)
class SourceState:
    """One time of one member in the user's files."""

    files: FileStore
    """Its own files, turned to its time."""
    member: int = 0
    """Its place along their member dimension, if they have one."""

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


class Series(EnsembleStore):
    """Some states, read as the members of an ensemble."""

    def __init__(self, states: list[SourceState]) -> None:
        self._states, self._last = states, states[-1].files
        self.layout, self.time, self.size = self._last.layout, self._last.time, len(states)

    def blocks(self, name: str, max_bytes: float) -> list[tuple[slice, slice]]:
        return self._files(-1).blocks(name, max_bytes)

    def owner(self, block: Block, ranks: int) -> None:
        return None

    def read(self, member: int, name: str, rows: slice = ALL, levels: slice = ALL) -> np.ndarray:
        return self._files(member).read(self._states[member].member, name, rows, levels)

    def locate(self, member: int, name: str, level: int, column: int) -> str:
        return self._files(member).locate(self._states[member].member, name, level, column)

    def close(self) -> None:
        self._last.close()

    def _files(self, member: int) -> FileStore:
        """Only one state's are open at a time."""
        if (files := self._states[member].files) is not self._last:
            self._last.close()
            self._last = files
        return files


def dated(settings: EnsembleFiles) -> EnsembleFiles:
    """With a time that the first files hold, by which they can be surveyed."""
    with Catalog(groups_of(settings)[0], settings) as first:
        if len(_times(first)) == 1:
            return replace(settings, time=None)
        return replace(settings, time=Date.parse(to_text(max(first.all_times), first.calendar)))


def states_in(
    settings: EnsembleFiles, wanted: Date | None, comm: Communicator
) -> list[SourceState]:
    """In order of time, and else of the files. With a date, only those valid then."""
    groups, states = groups_of(settings), list[SourceState]()
    first = open_groups(groups, settings, (), comm=comm)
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
