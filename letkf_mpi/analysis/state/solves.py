"""The local analyses of a stack of fields: the rows that each updates, and its position."""

from collections.abc import Mapping
from dataclasses import dataclass
from dataclasses import field as attribute
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import numpy as np

from letkf_mpi.analysis.depths import on_one_axis
from letkf_mpi.analysis.features import Feature
from letkf_mpi.analysis.settings import CoreSettings
from letkf_mpi.analysis.sites import coupling, flat_heights
from letkf_mpi.analysis.state.ghosts import LevelsAt
from letkf_mpi.ensemble.distributed import DistributedEnsemble, Member
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.ensemble.stack import Stack
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.kernels import tree
from letkf_mpi.kernels.batch import LevelRows
from letkf_mpi.kernels.localize import Points


@dataclass(frozen=True)
class SolveLevel:
    """What decides one solve in each column. Rows of the state that agree in it share the solve."""

    vertical: Vertical | None
    """With `index`, where z differs from column to column."""
    index: int
    z: float | None
    """None for no vertical localization."""
    coupling: tuple[float, ...]
    name: str = attribute(compare=False)
    """With `level`, the first of the rows."""
    level: int = attribute(compare=False)


def levels(stack: Stack, layout: Layout, settings: CoreSettings) -> dict[SolveLevel, list[int]]:
    """The solves of a column, each with the rows that it updates."""
    local = settings.localization
    localized = any(reach.vertical for reach in (local, *local.types.values()))
    localized &= settings.analysis.provides(Feature.VERTICAL_TAPER)
    flat = flat_heights(settings, layout)
    found: dict[SolveLevel, list[int]] = {}
    for field, span in stack.spans.items():
        weights, vertical = coupling(field.name, local), field.vertical
        places: list[tuple[Vertical | None, int, float | None]]
        if not localized or vertical is None:
            places = [(None, 0, flat.get(field.name) if localized else None)]
        elif callable(vertical.levels):
            places = [(vertical, i, None) for i in range(field.levels // field.copies)]
        else:
            a, b = on_one_axis(vertical, layout, local)
            places = [(None, 0, a + b * z) for z in vertical.z(vertical.levels).tolist()]
        for i, place in enumerate(places):
            rows = range(span.start + i, span.stop, len(places))  # this level of every copy
            found.setdefault(SolveLevel(*place, weights, field.name, i), []).extend(rows)
    return found


def rows_of(solves: Mapping[Any, list[int]]) -> LevelRows:
    start = np.array([0, *accumulate(map(len, solves.values()))])
    return LevelRows(start, np.array([row for rows in solves.values() for row in rows], np.int64))


def moving_terms(layout: Layout) -> set[str]:
    """The fields from which the levels of the analysed ones follow."""
    verticals = {layout.fields[name].vertical for name in layout.analysed}
    return {name for one in verticals if one for name in one.at(np.empty(0, np.int64))[1]}


@dataclass(frozen=True)
class Solves:
    """The local analyses of a stack, at some columns of its grid."""

    stack: Stack
    levels: dict[SolveLevel, list[int]]
    columns: np.ndarray
    z: np.ndarray
    """(solve, column), or (solve, 1) if all columns are alike."""

    @classmethod
    def of(
        cls,
        state: DistributedEnsemble,
        stack: Stack,
        settings: CoreSettings,
        columns: np.ndarray,
        mean: Member | None = None,
    ) -> Self:
        """Collective. Levels that move are at their mean over the members; or, which is k times
        as fast and differs only at second order, they are those of a `mean` that is given."""
        solves = levels(stack, state.layout, settings)
        moving = dict.fromkeys(level.vertical for level in solves if level.vertical)
        z = np.empty((len(solves), len(columns) if moving else 1))
        z[:] = [[np.nan if level.z is None else level.z] for level in solves]
        for vertical in moving:
            on_it = {n: level for n, level in enumerate(solves) if level.vertical is vertical}
            field = next(one for one in stack.fields if one.vertical is vertical)
            heights = _mean_heights(state, field, columns, mean)
            a, b = on_one_axis(vertical, state.layout, settings.localization)
            for n, level in on_it.items():
                z[n] = a + b * heights[:, level.index]
        return cls(stack, solves, columns, z)

    @cached_property
    def rows(self) -> LevelRows:
        return rows_of(self.levels)

    @cached_property
    def of_rows(self) -> np.ndarray:
        """For each row of the stack, the number of its solve."""
        start, rows = self.rows
        return np.repeat(np.arange(len(self.levels)), np.diff(start))[np.argsort(rows)]

    def rows_among(self, wanted: np.ndarray) -> LevelRows:
        """Like `rows`, but a solve that is not wanted has none."""
        return rows_of(
            {n: rows if wanted[n] else [] for n, rows in enumerate(self.levels.values())}
        )

    def points(self, some: slice | np.ndarray = slice(None)) -> Points:
        """Those of columns[some]."""
        grid, columns = self.stack.grid, self.columns[some]
        position = grid.space.embed(grid.x[columns], grid.y[columns])
        z = self.z if self.z.shape[1] == 1 else np.ascontiguousarray(self.z[:, some])
        weights = np.array([level.coupling for level in self.levels])
        return Points(position, tree.build(position, np.zeros(len(columns))), z, weights)


def _mean_heights(
    state: DistributedEnsemble, field: Field, columns: np.ndarray, mean: Member | None
) -> np.ndarray:
    """(column, level)"""
    there, k = LevelsAt(state, field, columns), 1 if mean else state.source.size
    total = np.zeros((len(columns), there.count))
    for member in range(k):
        for some, z in there(mean or state.member(member)):
            total[some] += z
    return np.divide(total, k, out=total)
