"""H of the first member, by one process that reads just the columns round the observations."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from letkf_mpi.ensemble.columns import parts_of, read_columns
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.grid.base import Grid, Stencil
from letkf_mpi.grid.vertical import Reader, Vertical
from letkf_mpi.observations.operators.members import MemberFields
from letkf_mpi.observations.operators.operator import Operator
from letkf_mpi.observations.quality.checks import screen
from letkf_mpi.observations.quality.gaps import with_height_gap, with_time_gap
from letkf_mpi.observations.quality.settings import Quality
from letkf_mpi.observations.table import DISTANCE_GAP, ObservationTable


def first_guess(
    table: ObservationTable, background: EnsembleStore, quality: Quality
) -> tuple[ObservationTable, np.ndarray]:
    """The table after the checks that the first member allows, and the departures from it."""
    layout, limit = background.layout, quality.max_height_gap
    table = with_height_gap(table, limit, layout, lambda rows: _observed(rows, background)[1])
    table, hx, columns = _observed(with_time_gap(table, background.times), background)
    table = screen(table, quality, layout, columns=columns)
    if quality.superob:
        table, hx, _ = _observed(table, background)
    return table, table.value - hx


def _observed(
    table: ObservationTable, background: EnsembleStore
) -> tuple[ObservationTable, np.ndarray, set[str]]:
    """The table with the rows rejected that H cannot reach, H, and the columns that it reads."""
    (hx, distances), columns = np.empty((2, len(table))), set[str]()
    status, reason = np.empty((2, len(table)), table.status.dtype)
    bands = max(map(parts_of, background.layout.fields.values()))
    for rows in np.array_split(np.argsort(table.y, kind="stable"), bands):
        operator, read = _sampling(table.take(rows := np.sort(rows)), background)
        hx[rows], status[rows], reason[rows] = operator(read), operator.status, operator.reason
        distances[rows] = operator.distances(MemberFields(read))[0]
        columns |= operator.columns_read()
    if table.hx is not None:
        hx = np.where(table.has_hx, table.hx[0], hx)
    table = replace(table, status=status, extra=table.extra | {DISTANCE_GAP: distances})
    return table.reject(np.isnan(hx), reason), hx, columns


def _sampling(table: ObservationTable, store: EnsembleStore) -> tuple[Operator, Reader]:
    """The operator on grids of only the columns that it needs, and the first member there."""

    @cache
    def read(name: str) -> np.ndarray:
        return read_columns(store, 0, name, sampled(store.layout.fields[name].grid).wanted)

    def levels(vertical: Vertical, grid: Grid, _: Reader) -> np.ndarray:
        there, needs = vertical.at(sampled(grid).wanted)
        assert callable(there.levels)
        return there.levels(lambda name: read_columns(store, 0, name, needs[name]))

    @cache
    def moving(vertical: Vertical, grid: Grid) -> Vertical:
        return replace(vertical, levels=partial(levels, vertical, grid))

    sampled, fields = cache(_Sampled), {}
    for name, field in store.layout.fields.items():
        fields[name] = replace(field, grid=sampled(field.grid))
        if field.vertical and callable(field.vertical.levels):
            fields[name] = replace(fields[name], vertical=moving(field.vertical, field.grid))
    return Operator(table, replace(store.layout, fields=fields)), read


class _Sampled(Grid):
    """Those columns of a grid that stencils have asked for, numbered as they came."""

    def __init__(self, whole: Grid) -> None:
        self.whole, self.space, self.wanted = whole, whole.space, np.empty(0, np.int64)

    def stencil(self, x: np.ndarray, y: np.ndarray) -> Stencil:
        found = self.whole.stencil(x, y)
        self.wanted = np.concatenate([self.wanted, np.setdiff1d(found.column, self.wanted)])
        order = np.argsort(self.wanted)
        return found._replace(column=order[self.wanted.searchsorted(found.column, sorter=order)])

    def positions(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.whole.positions(self.wanted[columns])

    def angle(self, columns: np.ndarray | None = None) -> np.ndarray:
        return self.whole.angle(self.wanted if columns is None else self.wanted[columns])

    def __str__(self) -> str:
        return str(self.whole)
