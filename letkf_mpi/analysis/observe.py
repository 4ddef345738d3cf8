"""H of an ensemble: applied where each member is, then summed where each observation is."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from letkf_mpi.analysis.window import Window
from letkf_mpi.ensemble import Source
from letkf_mpi.kernels.arrays import moments
from letkf_mpi.observations.operators.operator import Operator
from letkf_mpi.observations.table import Table
from letkf_mpi.parallel.team import Team
from letkf_mpi.parallel.transpose import Share, join_blocks, to_members, to_parts


@dataclass(frozen=True)
class Observed:
    """An ensemble as the observations see it. Ranks that hold no member have no rows."""

    mean: np.ndarray
    """For every row of the table; NaN where some member has no value."""
    spread: np.ndarray
    rows: slice
    """This rank's block of the table."""
    members: np.ndarray
    """(member, row of the block)"""

    def by_member(self, team: Team, chosen: np.ndarray) -> dict[int, np.ndarray]:
        """The chosen rows of the table, for each of this rank's members."""
        block = np.ascontiguousarray(self.members[:, chosen[self.rows]])
        share, counts = Share(len(block), team.size), np.array(team.gather(block.shape[1]))
        return {m: values.copy() for m, values in to_members(team, share, counts, block)}


class Observer:
    """H in space and time, for one table."""

    def __init__(self, table: Table, background: Source, window: Window) -> None:
        self.operator = Operator(table, background.layout)
        self.table = table = replace(table, status=self.operator.status)
        self.direct = np.zeros(len(table), bool)
        """The rows whose H needs only the state at the analysis time."""
        self._slots: list[tuple[Source, Operator, np.ndarray | slice, np.ndarray]] = []
        self._blank = np.where(table.in_use, 0.0, np.nan)
        computed = table.in_use & ~table.has_hx
        for source, weight in window.shares(background, table.time):
            if source is background:
                self.direct = computed & (weight == 1)
            if weight.all():
                self._slots.append((source, self.operator, slice(None), weight))
            elif len(rows := np.flatnonzero(computed & (weight > 0))):
                operator = Operator(table.take(rows), source.layout)
                self._slots.append((source, operator, rows, weight[rows]))

    def __call__(self, team: Team, share: Share, member: int) -> np.ndarray:
        """H of the background for one of this rank's members; NaN where there is none."""
        table, values = self.table, self._blank.copy()
        for source, operator, rows, weight in self._slots:
            values[rows] += weight * operator(partial(read, team, source, member))
        if table.hx is not None:
            given = table.hx[share.of(team.rank).index(member)]
            np.copyto(values, given, where=table.has_hx & table.in_use)
        return values


def read(team: Team, source: Source, member: int, name: str) -> np.ndarray:
    with team.clock("read"):
        return source.read(member, name)


def collect(team: Team, share: Share, rows: int, hx: Callable[[int], np.ndarray]) -> Observed:
    """Transpose hx(member) to blocks of the table, and take the mean and spread."""
    counts = share.blocks(rows)
    first, mine = int(counts[: team.rank].sum()), int(counts[team.rank])
    members = to_parts(team, share, counts, hx, np.empty((share.count, mine)))
    mean, spread = np.empty((2, mine))
    moments(members, mean, spread)
    if team.size > 1:
        mean, spread = join_blocks(team, share, np.column_stack([mean, spread])).T
    return Observed(mean, spread, slice(first, first + mine), members)
