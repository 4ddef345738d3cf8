"""The observation operator H on a distributed ensemble.

Each row of the table goes to the rank that holds its columns, and its values come back.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from letkf_mpi.analysis.state.ghosts import GhostedView
from letkf_mpi.analysis.state.memory import OBSERVING_BYTES
from letkf_mpi.analysis.window import Window
from letkf_mpi.ensemble.distributed import DistributedEnsemble, Member, Members
from letkf_mpi.ensemble.redistribute import ROUND_BYTES
from letkf_mpi.ensemble.subdomain import is_large, prepare_search
from letkf_mpi.grid.base import Grid
from letkf_mpi.kernels.arrays import moments
from letkf_mpi.observations.operators.members import MemberFields
from letkf_mpi.observations.operators.operator import Operator, fields_searched
from letkf_mpi.observations.slices import carry
from letkf_mpi.observations.table import Labels, ObservationTable, Status
from letkf_mpi.parallel.route import Route

States = DistributedEnsemble | Sequence[Member]
"""All the members of an ensemble, or any states at this rank's columns."""

_ROW_BYTES = 48
"""About what H makes for each row and member."""


@dataclass(frozen=True)
class Observed:
    """An ensemble as the observations of this rank's slice see it."""

    mean: np.ndarray
    """NaN where some member has no value."""
    spread: np.ndarray
    members: np.ndarray
    """(member, row)"""

    @classmethod
    def of(cls, members: np.ndarray) -> Self:
        mean, spread = np.empty((2, members.shape[1]))
        moments(members, mean, spread)
        return cls(mean, spread, members)


def mean_of(members: np.ndarray) -> np.ndarray:
    """The mean along the first axis, summed in member order."""
    flat = np.ascontiguousarray(members).reshape(len(members), -1)
    return Observed.of(flat).mean.reshape(members.shape[1:])


class Observer:
    """H in space and time, for a table in slices. All methods are collective."""

    table: ObservationTable
    """With the rows rejected that H cannot reach."""
    reason: np.ndarray
    """The status to give a row for which some member has no value."""
    z: np.ndarray
    half_depth: np.ndarray
    direct: np.ndarray
    """The rows whose H needs only the state at the analysis time."""

    def __init__(self, state: DistributedEnsemble, table: ObservationTable, window: Window) -> None:
        self._state, self._view = state, GhostedView(state)
        self._route, hosted = _to_hosts(state, table)
        prepare_search(state.comm, _observed_grids(state, table))
        self._operator = operator = Operator(hosted, self._view.layout)
        periods = window.periods(state.source, replace(hosted, status=operator.status))
        for some in periods:
            operator.status[some.rows[some.lost]] = Status.OUTSIDE_WINDOW.value
        hosted = replace(hosted, status=operator.status)
        computed, direct = hosted.in_use & ~hosted.has_hx, np.zeros(len(hosted), bool)
        self._blank, self._window = np.where(hosted.in_use, 0.0, np.nan), window
        self._slots: dict[float, tuple[Operator, np.ndarray | slice, np.ndarray]] = {}
        for source, weight in window.shares(state.source, hosted.time, periods):
            if source is state.source:
                direct = computed & (weight == 1)
            if weight.all() and computed.any():
                self._slots[source.time or 0.0] = operator, slice(None), weight
            elif len(rows := np.flatnonzero(computed & (weight != 0))):
                part = Operator(hosted.take(rows), self._view.layout)
                self._slots[source.time or 0.0] = part, rows, weight[rows]
        for some in periods if window.slots else ():
            direct[some.rows] = False
        self._view.connect()
        state.workspace.release()
        self._settle()

        back, count = self._route.back, len(table)
        self.table = replace(table, status=back(operator.status, table.status.copy()))
        self.reason = back(operator.reason, np.full(count, Status.MISSING_VALUE.value, np.int8))
        self.z = back(operator.z, np.full(count, np.nan))
        self.half_depth = back(operator.half_depth, np.zeros(count))
        self.direct = back(direct, np.zeros(count, bool))

    def background(self) -> Observed:
        """Each row at its own time; or as its file supplies it."""
        table = self.table
        members = self.at_own_times(lambda state: state)
        if table.hx is not None:
            np.copyto(members, table.hx, where=table.has_hx & table.in_use)
        return Observed.of(members)

    def at_own_times(self, states_of: Callable[[DistributedEnsemble], States]) -> np.ndarray:
        """(member, row): H of states that are made from the ensemble at each time."""
        state, now = self._state, self._state.source.time or 0.0
        sources = {slot.time or 0.0: slot for slot in self._window.slots}
        times = sorted(set().union(*state.comm.allgather(list(self._slots))))
        if times and times != [now]:
            self([state.member(0)])  # which shows the fields to read at other times
        values = np.tile(self._blank, (_count(states_of(state)), 1))
        for time in times:
            then = state
            if time != now:
                then = self._window.with_model_error(state.beside(sources[time], self._view.names))
            for some, members in self._in_batches(states_of(then)):
                if time in self._slots:
                    operator, rows, weight = self._slots[time]
                    values[some, rows] += weight * operator.of(members)
                self._view.narrow()
        return self._home(values)

    def __call__(self, states: States) -> np.ndarray:
        """(member, row): H of these states, whatever a row's time."""
        values = np.empty((_count(states), len(self._blank)))
        for some, members in self._in_batches(states):
            values[some] = self._operator.of(members)
            self._view.narrow()
        return self._home(values)

    def distances(self) -> np.ndarray:
        """How far each row is from the points that H reads. Call it before H is applied."""
        (hosted,) = self._operator.distances(self._view(self._state.members(slice(1)), 1))
        return self._route.back(hosted, np.full(len(self.table), np.nan))

    def columns_read(self) -> set[str]:
        """As the operator's, on any rank."""
        return set().union(*self._state.comm.allgather(self._operator.columns_read()))

    def _in_batches(self, states: States) -> Iterator[tuple[slice, MemberFields]]:
        """The first member alone, which shows how much memory H takes. Then all the others at once,
        or as many as fit."""
        yield slice(1), (first := self._view(_some(states, slice(1)), 1))
        if (count := _count(states)) == 1:
            return
        each = max(
            self._state.comm.allgather(sum(first.array_bytes) + _ROW_BYTES * len(self._blank))
        )
        step = int(np.clip(OBSERVING_BYTES / max(each, 1), 1, count))
        del first
        for start in range(1, count, step):
            some = slice(start, min(start + step, count))
            yield some, self._view(_some(states, some), some.stop - start)

    def _home(self, hosted: np.ndarray) -> np.ndarray:
        self._view.release()
        if self._state.comm.size == 1:
            return hosted
        members = np.full((len(hosted), len(self.table)), np.nan)
        longest = max(self._state.comm.allgather(max(hosted.shape[1], len(self.table))))
        step = max(1, int(ROUND_BYTES / 8 / max(longest, 1)))
        for some in (slice(first, first + step) for first in range(0, len(hosted), step)):
            self._route.back(hosted[some].T, members[some].T)
        return members

    def _settle(self) -> None:
        """Rows that are given by height on a pressure grid, or the reverse, take the model's z."""
        state, operator = self._state, self._operator
        if any(state.comm.allgather(bool(operator.floating.any()))):
            operator.settle(members for _, members in self._in_batches(state))


def _count(states: States) -> int:
    return states.source.size if isinstance(states, DistributedEnsemble) else len(states)


def _some(states: States, some: slice) -> Members:
    if isinstance(states, DistributedEnsemble):
        return states.members(some)
    return lambda name: np.stack([member(name) for member in states[some]])


def _observed_grids(state: DistributedEnsemble, table: ObservationTable) -> list[Grid]:
    """Collective: the large ones in which some rank may look for its rows."""
    layout = state.layout
    large = {name: one.grid for name, one in layout.fields.items() if is_large(one.grid)}
    if not large or state.comm.size == 1:
        return []
    named = set().union(*state.comm.allgather(fields_searched(table, layout)))
    return [grid for name, grid in large.items() if named & {name, layout.outer(name)}]


def _to_hosts(
    state: DistributedEnsemble, table: ObservationTable
) -> tuple[Route, ObservationTable]:
    if state.comm.size == 1:
        return Route.staying(state.comm), table
    position = state.layout.space.embed(table.x, table.y)
    route = Route.to(state.comm, np.where(table.in_use, state.home.hosts(position), -1))
    if not any(state.comm.allgather(any(spec.is_function for spec in table.specs.values()))):
        table = replace(table, station=Labels.full(len(table)))  # only a user's function reads it
    hosted = carry(route, replace(table, hx=None))
    return route, replace(hosted, hx=np.empty((0, len(hosted))))
