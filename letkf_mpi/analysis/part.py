"""A rank's part of a slab: which columns it gets, and where their points lie."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from dataclasses import field as attribute
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from letkf_mpi.analysis.settings import Core
from letkf_mpi.analysis.sites import coupling, flat_levels
from letkf_mpi.analysis.slab import Slab
from letkf_mpi.ensemble import Source
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.kernels import tree
from letkf_mpi.kernels.batch import Rows
from letkf_mpi.kernels.localize import Points
from letkf_mpi.parallel.team import Team
from letkf_mpi.parallel.tiles import balance
from letkf_mpi.parallel.transpose import Share, receive


@dataclass(frozen=True)
class Level:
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


def levels(slab: Slab, source: Source, settings: Core) -> dict[Level, list[int]]:
    """The solves of a column, each with the rows that it updates."""
    local = settings.localization
    localized = any(reach.vertical for reach in (local, *local.types.values()))
    flat = flat_levels(settings, source.layout)
    found: dict[Level, list[int]] = {}
    for field, span in slab.spans.items():
        weights, vertical = coupling(field.name, local), field.vertical
        places: list[tuple[Vertical | None, int, float | None]]
        if not localized or vertical is None:
            places = [(None, 0, flat.get(field.name) if localized else None)] * field.levels
        elif callable(vertical.levels):
            places = [(vertical, i, None) for i in range(field.levels)]
        else:
            places = [(None, 0, z) for z in vertical.z(vertical.levels).tolist()]
        for i, place in enumerate(places):
            found.setdefault(Level(*place, weights, field.name, i), []).append(span.start + i)
    return found


def rows_of(solves: Mapping[Any, list[int]]) -> Rows:
    start = np.array([0, *accumulate(map(len, solves.values()))])
    return Rows(start, np.array([row for rows in solves.values() for row in rows]))


def solve_of_rows(solves: dict[Level, list[int]]) -> np.ndarray:
    """For each row of the state, the number of its solve."""
    start, rows = rows_of(solves)
    return np.repeat(np.arange(len(solves)), np.diff(start))[np.argsort(rows)]


def cost(points: np.ndarray, values: np.ndarray, near: np.ndarray, k: int) -> np.ndarray:
    """Multiply-adds for tiles with so many solves, wet values and observations for each solve."""
    solve = near * (k * k / 2 + 4 * k + 100) + k**3 + 200 * k
    return (near > 0) * (points * solve + values * (2.5 * k * k + 80 * k)) + 30 * k * (values + 1)


def share_out(
    team: Team, slab: Slab, source: Source, solves: dict[Level, list[int]], sites: np.ndarray
) -> np.ndarray:
    """The bounds of each rank's run of tiles, for equal cost."""
    tiles = slab.tiles
    if team.size == 1:
        return np.array([0, len(tiles)])
    near = team.total(tiles.reached(sites, vertical_share(solves, sites))) / tiles.WHOLE

    def choose() -> np.ndarray:
        with team.clock("read"):
            packed = slab.pack(source, 0, np.empty((len(tiles.order), slab.depth), slab.dtype))
        wet = np.logical_or.reduceat(~np.isnan(packed), np.arange(len(tiles)) * tree.LEAF)
        points = sum(wet[:, rows].any(axis=1) for rows in solves.values())
        most = slab.most_columns and slab.most_columns // tree.LEAF
        return balance(
            cost(np.asarray(points), wet.sum(axis=1), near, source.size), team.size, most
        )

    return team.once(choose)


def vertical_share(solves: Collection[Level], sites: np.ndarray) -> np.ndarray:
    """The fraction of a column's solves that each observation enters; a half where levels vary."""
    z = np.sort([level.z for level in solves if level.z is not None])
    reach = sites["vertical_radius"] + sites["half_depth"]
    within = np.searchsorted(z, sites["z"] + reach) - np.searchsorted(z, sites["z"] - reach)
    missed = len(z) - within + sum(level.vertical is not None for level in solves) / 2
    return 1 - np.where(np.isfinite(sites["z"] + reach), missed, 0) / len(solves)


def points(
    team: Team, source: Source, slab: Slab, solves: list[Level], columns: list[np.ndarray]
) -> Points:
    """The points of columns[rank]. Levels that move are where the ensemble mean has them."""
    grid, mine = slab.grid, columns[team.rank]
    moving = dict.fromkeys(level.vertical for level in solves if level.vertical)
    heights = {
        vertical: _mean_heights(team, source, slab, vertical, columns) for vertical in moving
    }
    z = np.empty((len(solves), len(mine) if moving else 1))
    for row, level in zip(z, solves):
        if level.vertical:
            row[:] = heights[level.vertical][:, level.index]
        else:
            row[:] = np.nan if level.z is None else level.z
    position = grid.space.embed(grid.x[mine], grid.y[mine])
    weights = np.array([level.coupling for level in solves])
    return Points(position, tree.build(position, np.zeros(len(mine))), z, weights)


def _mean_heights(
    team: Team, source: Source, slab: Slab, vertical: Vertical, columns: list[np.ndarray]
) -> np.ndarray:
    share, wanted = Share(source.size, team.size), np.concatenate(columns)
    counts = np.array([len(some) for some in columns])
    depth = next(field.levels for field in slab.fields if field.vertical is vertical)

    def heights(member: int) -> np.ndarray:
        with team.clock("read"):
            z = vertical.heights(partial(source.read, member))
        return np.broadcast_to(z, (depth, slab.grid.x.size)).T[wanted]

    total = np.zeros((counts[team.rank], depth))
    for members in share.rounds():
        arrived = np.empty((len(members), *total.shape))
        receive(team, share, members, counts, heights, arrived)
        for z in arrived:
            total += z
    return total / source.size
