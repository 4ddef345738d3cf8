"""Whole fields, as the extensions need them: an ensemble's moments, and an ensemble shifted."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from letkf_mpi.analysis.observe import Observed
from letkf_mpi.ensemble.layout import ALL
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.chain import Task
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.transpose import Share, join_blocks, to_parts

Shift = Callable[[int, str], np.ndarray]
"""What to add to a member's field, as (level, column)."""


def mean_of(members: np.ndarray) -> np.ndarray:
    """Along the first axis, in member order."""
    flat = np.ascontiguousarray(members).reshape(len(members), -1)
    return Observed.of(flat).mean.reshape(members.shape[1:])


def across_members(
    comm: Communicator, share: Share, count: int, values: Callable[[int], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Collective: the mean and the spread of `count` values, on the ranks that hold members."""
    counts = share.blocks(count)
    found = Observed.of(
        to_parts(comm, share, counts, values, np.empty((share.count, counts[comm.rank])))
    )
    if comm.size == 1:
        return found.mean, found.spread
    mean, spread = join_blocks(comm, share, np.column_stack([found.mean, found.spread])).T
    return mean, spread


def moments(comm: Communicator, source: EnsembleStore, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Collective: the mean and the spread, (level, column). Ranks with no member get no columns."""
    field, share = source.layout.fields[name], Share(source.size, comm.size)
    count = field.levels * field.grid.x.size
    mean, spread = across_members(
        comm, share, count, lambda m: source.read(m, name).astype(float).ravel()
    )
    return mean.reshape(field.levels, -1), spread.reshape(field.levels, -1)


def means(comm: Communicator, source: EnsembleStore) -> dict[str, np.ndarray]:
    """Collective: of the analysed fields."""
    return {name: moments(comm, source, name)[0] for name in source.layout.analysed}


@dataclass
class Shifted(EnsembleStore):
    """Another store, with `factor * shift` added to its analysed fields."""

    base: EnsembleStore
    shift: Shift
    factor: float = 1.0

    def __post_init__(self) -> None:
        self.layout, self.size = self.base.layout, self.base.size
        self.time = self.base.time

    def locate(self, member: int, name: str, level: int, column: int) -> str:
        return self.base.locate(member, name, level, column)

    def read(self, member: int, name: str, rows: slice = ALL, levels: slice = ALL) -> np.ndarray:
        values = self.base.read(member, name, rows, levels)
        if name not in self.layout.analysed:
            return values
        shift = self.shift(member, name)[levels, self.layout.fields[name].grid.columns(rows)]
        return (values + self.factor * shift).astype(values.dtype, copy=False)


def shifted(task: Task, shift: Shift, factor: Callable[[EnsembleStore], float]) -> Task:
    """With the background shifted at every time in the window."""
    background, *slots = (
        Shifted(one, shift, factor(one)) for one in (task.background, *task.window.slots)
    )
    return replace(task, background=background, window=replace(task.window, slots=slots))


def refuse_hx(table: ObservationTable, key: str) -> None:
    if (table.has_hx & table.in_use).any():
        raise InputError(
            f"{key} does not apply beside observations that bring their own `hx`: H must be "
            "applied again. Remove it, or set `precomputed = false` for them"
        )
