"""Incremental updating (Bloom et al. 1996).

The forecast starts from the background, and takes the increment in equal parts over a span T, which
follows the analysis time or is centred on it. A wave of frequency w in the increment is scaled by

    sin(w T / 2) / (w T / 2),   or in N parts by   sin(w T / 2) / (N sin(w T / 2 N))
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from letkf_models.protocol import State
from letkf_mpi import notices
from letkf_mpi.ensemble.angles import nearest
from letkf_mpi.ensemble.constraints import Constraints
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.stores.files.members import FileStore
from letkf_mpi.stores.files.times import SAME_TIME
from letkf_mpi.stores.files.writing.products import ProductWriter

E = TypeVar("E", bound=EnsembleStore)


@dataclass(frozen=True)
class IncrementalUpdate(Generic[E]):
    """The forecast that has yet to take an analysis's increment, and when it takes each part."""

    background: E
    origin: E
    """The same forecast where the span begins, from which the model starts."""
    seconds: float
    parts: int
    constraints: Constraints

    @property
    def start(self) -> float:
        return self.origin.time or 0.0

    def within(self, begin: float, end: float) -> float:
        """The seconds of the span that lie between two times."""
        return max(0.0, min(end, self.start + self.seconds) - begin)

    def segments(self, begin: float, end: float) -> Iterator[tuple[float, float, bool]]:
        """A forecast, cut where parts are due: (from, to, whether one is added first)."""
        due = self.start + self.seconds * np.arange(self.parts) / self.parts
        due = due[(due > begin - SAME_TIME) & (due <= end - SAME_TIME)].tolist()
        at_once = bool(due) and due[0] < begin + SAME_TIME
        cuts = [begin, *due[at_once:], end]
        for n in range(len(cuts) - 1):
            yield cuts[n], cuts[n + 1], at_once or n > 0

    def part(self, background: State, analysis: State) -> State:
        """One part of a member's increment, for the variables that have one."""
        turns = self.constraints.turns
        return {
            name: _increment(after, background[name].astype(float), turns.get(name)) / self.parts
            for name, after in analysis.items()
            if after.dtype.kind == "f" and not np.array_equal(after, background[name], True)
        }


def _increment(after: np.ndarray, before: np.ndarray, turn: float | None) -> np.ndarray:
    """0 where either is missing. A direction takes the short way round."""
    increment = np.nan_to_num(after - before)
    return nearest(increment, 0, turn) if turn else increment


def write_increment(
    analysis: FileStore,
    incremental: IncrementalUpdate | None,
    member: int,
    seconds: float,
    path: Path,
) -> None:
    """The share of a member's increment that is due in so many seconds. It is 0 on land."""
    background = incremental.background if incremental else analysis
    share = seconds / incremental.seconds if incremental else 0.0
    with (
        analysis,
        background,
        contextlib.closing(ProductWriter(analysis, path, "increment")) as file,
    ):
        for name in analysis.layout.analysed:
            after, before = analysis.read(member, name), background.read(member, name)
            file.write(name, share * _increment(after, before, analysis.layout.angles.get(name)))
        catalog = background.catalog(member)
        for variable in filter(None, map(catalog.find, catalog.profile.beside_increment)):
            if variable.name in analysis.layout.analysed:
                notices.warn(
                    "increment_not_read",
                    "{model} reads {field} whole from the increment file, and takes no increment "
                    "of it; that is stored as {field}_increment",
                    model=catalog.profile.model,
                    field=variable.name,
                )
            file.add_whole(variable)
