"""A rank's subdomain of a grid, and the exchange of columns between subdomains."""

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from letkf_mpi.grid.base import Grid, Team
from letkf_mpi.kernels.tree import LEAF
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.mapped import made_once, release
from letkf_mpi.parallel.route import Route
from letkf_mpi.parallel.tiles import Partition, TileRun, Tiles

LARGE_GRID = 50_000
"""Columns. Each rank tiles a smaller grid by itself."""
MOST_TILERS = 32
"""Ranks that make the tiles. Each goes through a whole grid, so more would be no faster."""
_BATCH = 2**14

_tiles = WeakKeyDictionary[Grid, Tiles]()
_searchable = WeakSet[Grid]()


@dataclass(frozen=True, eq=False)
class Subdomain:
    """The columns of a grid that this rank holds: a run of tiles."""

    comm: Communicator
    grid: Grid
    partition: Partition

    @property
    def tiles(self) -> Tiles:
        return tiles_of(self.grid)

    @cached_property
    def edges(self) -> np.ndarray:
        """Rank r holds the columns from edges[r] to edges[r + 1], in the order of the tiles."""
        return self.tiles.columns(self.partition.held)

    @cached_property
    def first(self) -> int:
        return int(self.edges[self.comm.rank])

    @cached_property
    def columns(self) -> np.ndarray:
        """Those that this rank holds, as the grid numbers them."""
        return self.worked[self.first - self.first_worked :]

    @cached_property
    def first_worked(self) -> int:
        return int(self.tiles.columns(self.partition.tile)[self.comm.rank])

    @cached_property
    def worked(self) -> np.ndarray:
        """Those that it solves for: any tile that it borrows, and then its own."""
        return self.tiles.order[self.first_worked : self.edges[self.comm.rank + 1]].astype(np.int64)

    @cached_property
    def lent(self) -> slice:
        """Of its own columns, the last tile if other ranks help with that; or else none."""
        count = len(self.columns)
        helped = count and self.partition.part[self.comm.rank + 1]
        return slice((count - 1) // LEAF * LEAF if helped else count, count)

    @cached_property
    def _in_grid_order(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.columns)
        return order, self.columns[order]

    def local_numbers(self, columns: slice | np.ndarray) -> np.ndarray:
        """Its own numbers for those of these columns of the grid that it holds, in their order."""
        if isinstance(columns, slice):
            order, ascending = self._in_grid_order
            return order[slice(*ascending.searchsorted(columns.indices(self.grid.x.size)[:2]))]
        at = self.tiles.place[columns].astype(np.int64) - self.first
        return at[(at >= 0) & (at < len(self.columns))]

    def holder(self, places: np.ndarray) -> np.ndarray:
        """The rank that holds each of these places in the order of the tiles."""
        return np.searchsorted(self.edges, places, side="right") - 1

    def hosts(self, position: np.ndarray) -> np.ndarray:
        """The rank that holds the columns about each (x, y, z), or those near them."""
        return self.holder(self.tiles.nearest(position) * LEAF)


class ColumnExchange:
    """Collective: brings this rank the values at any columns, from the ranks that hold them."""

    def __init__(self, subdomain: Subdomain, columns: np.ndarray) -> None:
        places = subdomain.tiles.place[columns]
        self._route = Route.to(subdomain.comm, subdomain.holder(places))
        self._asked = self._route.there(places) - subdomain.first

    def __call__(self, held: np.ndarray) -> np.ndarray:
        """From (column, level) at this rank's own columns, to the same at those asked for."""
        out = np.empty((len(self._route.rows), *held.shape[1:]), held.dtype)
        return self._route.back(held[self._asked], out)


def originals(grid: Grid, columns: np.ndarray) -> np.ndarray:
    """Where these columns are solved: a ghost cell is at the column that it repeats."""
    return columns if grid.originals is None else grid.originals[columns]


def tiles_of(grid: Grid) -> Tiles:
    if grid not in _tiles:
        _tiles[grid] = Tiles.joined([TileRun.of(solved_at(grid), grid.x.size)], grid.space.wrap())
    return _tiles[grid]


def solved_at(grid: Grid) -> Iterator[np.ndarray]:
    """(column, axis), in batches: the positions of the `originals`."""
    for first in range(0, grid.x.size, _BATCH):
        columns = np.arange(first, min(first + _BATCH, grid.x.size))
        yield grid.space.embed(*grid.positions(originals(grid, columns)))
        release()


def tile_runs(grids: Sequence[Grid], rank: int, ranks: int) -> list[TileRun | None]:
    """A rank's share of the tiles of these grids, which are laid end to end."""
    ends = np.array([rank, rank + 1]) * len(grids) - ranks * np.arange(len(grids))[:, None]
    return [
        TileRun.of(solved_at(grid), grid.x.size, start, stop) if start < stop else None
        for grid, (start, stop) in zip(grids, np.clip(ends, 0, ranks) / ranks)
    ]


def tile_together(comm: Communicator, grids: Iterable[Grid]) -> None:
    """Collective: share out the making of large grids' tiles, which a node then holds once."""
    if not (large := _unprepared(comm, grids, _tiles)):
        return
    step = -(-comm.size // MOST_TILERS)
    tilers, runs = range(comm.size - 1, -1, -step)[::-1], [None] * len(large)
    ours = tile_runs(large, tilers.index(comm.rank), len(tilers)) if comm.rank in tilers else runs

    def joined(grid: Grid, runs: list[TileRun | None]) -> Tiles:
        tiles = Tiles.joined([*filter(None, runs)], grid.space.wrap())
        _ = tiles.place
        return tiles

    for grid, run in zip(large, ours):
        gathered: list[TileRun | None] = []
        comm.in_turn(run, gathered.append)
        _tiles[grid] = made_once(comm, partial(joined, grid, gathered))


def prepare_search(comm: Communicator, grids: Iterable[Grid]) -> None:
    """Collective: likewise for what their stencils need."""
    for grid in _unprepared(comm, grids, _searchable):
        grid.prepare(Team(comm.rank, comm.size, comm.allgather, partial(made_once, comm)))
        _searchable.add(grid)
        release()


def is_large(grid: Grid) -> bool:
    return grid.x.size > LARGE_GRID


def _unprepared(comm: Communicator, grids: Iterable[Grid], done: Container[Grid]) -> list[Grid]:
    if comm.size == 1 or not (large := [*filter(is_large, dict.fromkeys(grids))]):
        return []
    ready = np.all(comm.allgather([grid in done for grid in large]), axis=0)
    return [grid for grid, is_ready in zip(large, ready) if not is_ready]


@lru_cache(maxsize=8)
def evenly(comm: Communicator, grid: Grid) -> Subdomain:
    """This rank's subdomain when every rank has about as many tiles."""
    count = len(tiles_of(grid))
    return Subdomain(comm, grid, Partition.of_tiles(np.arange(comm.size + 1) * count // comm.size))
