"""Load balancing: subdomains of equal work, and the splitting of heavy tiles between ranks."""

import contextlib
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from letkf_mpi.analysis.settings import CoreSettings
from letkf_mpi.analysis.state.memory import most_tiles, workspace_for
from letkf_mpi.analysis.state.solves import SolveLevel, levels
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.ensemble.redistribute import ROUND_BYTES
from letkf_mpi.ensemble.stack import Stack, stacks_of
from letkf_mpi.ensemble.store import Block, EnsembleStore
from letkf_mpi.ensemble.subdomain import Subdomain, evenly, tile_together, tiles_of
from letkf_mpi.grid.base import Grid
from letkf_mpi.kernels.simd import LANES
from letkf_mpi.kernels.tree import LEAF
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.tiles import Partition, Tiles

SAMPLE = 10_000
"""The work is judged from about this many of each rank's observations."""
BATCHES = LEAF // LANES
"""A heavy tile is split by batch and by solve."""

Solve = Callable[[np.ndarray, np.ndarray, np.ndarray | None], None]
"""Updates (member, column, row) values in place, given their columns' places in the order of the
tiles. Its last argument, if not None, marks the only solves whose results are wanted."""


def distribute(
    comm: Communicator,
    source: EnsembleStore,
    settings: CoreSettings,
    sites: np.ndarray,
    scratch: Path | None = None,
    names: Collection[str] | None = None,
    held: int | None = None,
) -> DistributedEnsemble:
    """Collective: load the ensemble into subdomains of equal work, for this rank's `sites`.

    Under a memory limit, what does not fit of `held` members goes to a file in `scratch`.
    """
    layout, subdomains = source.layout, dict[Grid, Subdomain]()
    with comm.timer("exchange"):
        tile_together(comm, (one.grid for one in layout.fields.values()))
        for stack in stacks_of(layout):  # the analysed come first
            if stack.grid not in subdomains:
                subdomains[stack.grid] = _balanced(comm, stack, source, settings, sites)
    share = _share(layout, {grid: len(one.columns) for grid, one in subdomains.items()})
    folder, rows = scratch or Path(tempfile.gettempdir()), len(sites) * comm.size
    workspace = workspace_for(layout, held or source.size, rows, comm.size, settings, share, folder)
    return DistributedEnsemble(comm, source, layout, subdomains, workspace).load(names)


def fullest_share(
    source: EnsembleStore, settings: CoreSettings, sites: np.ndarray, ranks: int
) -> float:
    """By one process: the largest fraction of the ensemble that one of so many ranks would hold."""
    alone, columns = Communicator(), dict[Grid, np.ndarray]()
    for stack in stacks_of(source.layout):
        if stack.grid in columns:
            continue
        columns[stack.grid] = np.full(ranks, stack.grid.x.size / ranks)
        if stack.analysed and ranks > 1:
            partition = _partition(alone, stack, source, settings, sites, ranks)
            columns[stack.grid] = np.diff(tiles_of(stack.grid).columns(partition.held))
    return float(np.max(_share(source.layout, columns)))


def _share(layout: Layout, columns: Mapping[Grid, Any]) -> Any:
    """The fraction of a member's bytes that lie in so many columns of each grid."""
    stacks = stacks_of(layout)
    held = sum(one.member_bytes * columns[one.grid] / one.grid.x.size for one in stacks)
    return held / sum(one.member_bytes for one in stacks)


def cost(points: np.ndarray, values: np.ndarray, near: np.ndarray, k: int) -> np.ndarray:
    """Multiply-adds for tiles with so many solves, wet values and observations for each solve."""
    n = np.minimum(near + 1, k)  # the size of the smaller space, in which they are solved
    solve = near * (n * k / 2 + 4 * k + 100) + n**3 + 200 * n
    return (near > 0) * (points * solve + values * (2.5 * n * k + 80 * k)) + 30 * k * (values + 1)


def vertical_share(solves: Collection[SolveLevel], sites: np.ndarray) -> np.ndarray:
    """The fraction of a column's solves that each observation enters; a half where levels vary."""
    z = np.sort([level.z for level in solves if level.z is not None])
    reach = sites["vertical_radius"] + sites["half_depth"]
    within = np.searchsorted(z, sites["z"] + reach) - np.searchsorted(z, sites["z"] - reach)
    missed = len(z) - within + sum(level.vertical is not None for level in solves) / 2
    return 1 - np.where(np.isfinite(sites["z"] + reach), missed, 0) / len(solves)


def entering(solves: Collection[SolveLevel], sites: np.ndarray) -> np.ndarray:
    """How many of the observations enter each of a column's solves; a half where levels vary."""
    reach, counts = sites["vertical_radius"] + sites["half_depth"], []
    for level in solves:
        missed = len(sites) // 2 if level.vertical else 0
        if level.z is not None:
            missed = int(np.count_nonzero(np.abs(sites["z"] - level.z) > reach))
        counts.append(len(sites) - missed)
    return np.array(counts)


def _balanced(
    comm: Communicator, stack: Stack, source: EnsembleStore, of: CoreSettings, sites: np.ndarray
) -> Subdomain:
    if comm.size == 1 or not stack.analysed:
        return evenly(comm, stack.grid)
    return Subdomain(comm, stack.grid, _partition(comm, stack, source, of, sites, comm.size))


def _partition(
    comm: Communicator,
    stack: Stack,
    source: EnsembleStore,
    of: CoreSettings,
    sites: np.ndarray,
    ranks: int,
) -> Partition:
    """Collective, for the `sites` of all of `comm`."""
    tiles = tiles_of(stack.grid)
    # With interpolated weights the observations are less of the work, and fewer tell enough.
    sample = SAMPLE // 4 if of.analysis.interpolates else SAMPLE
    solves, each = levels(stack, source.layout, of), 1 + len(sites) // sample
    some = sites[::each]
    near = comm.allreduce(each * tiles.reached(some, vertical_share(solves, some))) / Tiles.WHOLE
    by_solve = 1 + comm.allreduce(each * entering(solves, some))
    if of.localization.interpolates:  # each observation is summed at two levels only
        twice = np.minimum(vertical_share(solves, some), 2 / len(solves))
        summed = comm.allreduce(each * tiles.reached(some, twice)) / Tiles.WHOLE
        near = np.maximum(np.minimum(near, source.size), summed)
    wet = _wet(comm, stack, source, tiles)

    def choose() -> Partition:
        points = np.minimum(np.ceil(wet * len(solves)), len(solves))
        work = cost(points, wet * stack.depth, near, source.size)
        most = most_tiles(source.layout, source.size, len(tiles), ranks)
        return Partition.equal(work, ranks, BATCHES * by_solve.tolist(), most)

    return comm.on_root(choose)


def _wet(comm: Communicator, stack: Stack, source: EnsembleStore, tiles: Tiles) -> np.ndarray:
    """The fraction of each tile's levels that have a value, in one field of the first member."""
    field, wet = max(stack.fields, key=lambda one: one.levels), np.zeros(len(tiles), np.int64)

    def blocks() -> list[Block]:
        return [Block(0, field.name, *one) for one in source.blocks(field.name, ROUND_BYTES)]

    with comm.timer("read"), source:
        if source.owner(Block(0, field.name), comm.size) is None:
            mine = comm.on_root(blocks)[comm.rank :: comm.size]
        else:
            mine = [one for one in blocks() if source.owner(one, comm.size) == comm.rank]
        for _, name, some, rows in mine:
            values, deepest = source.read(0, name, rows, some), np.zeros_like(wet)
            tile = tiles.place[source.columns(field, rows)] // LEAF
            np.maximum.at(deepest, tile, np.count_nonzero(values == values, axis=0))
            wet += deepest
    return np.minimum(comm.allreduce(wet) / field.levels, 1)


@contextlib.contextmanager
def lending(
    subdomain: Subdomain, of_rows: np.ndarray, lent: np.ndarray, solve: Solve
) -> Iterator[None]:
    """Collective. Other ranks help with `lent`, the values of `subdomain.lent`, and this one with
    the tile that it borrows; the block inside does the rest of its work meanwhile."""
    comm, partition, me = subdomain.comm, subdomain.partition, subdomain.comm.rank
    count, last = int(of_rows.max()) + 1, partition.held[me + 1] - 1
    helpers = (partition.tile[:-1] == last) & (partition.part[:-1] > 0) & bool(lent.size)

    def parts(rank: int, tile: int) -> Iterator[tuple[slice, np.ndarray]]:
        """A rank's batches of a tile, each with the solves that fall to it."""
        low = partition.part[rank] if partition.tile[rank] == tile else 0
        high = partition.part[rank + 1] if partition.tile[rank + 1] == tile else BATCHES * count
        for batch, numbers in enumerate(np.arange(BATCHES * count).reshape(BATCHES, -1)):
            if (wanted := (low <= numbers) & (numbers < high)).any():
                yield slice(batch * LANES, (batch + 1) * LANES), wanted

    def work_on(values: np.ndarray, tile: int) -> None:
        for batch, wanted in parts(me, tile):
            if (some := values[:, batch].copy()).size:
                solve(some, tile * LEAF + batch.start + np.arange(some.shape[1]), wanted)
                values[:, batch] = some

    came = comm.alltoall([lent if helps else None for helps in helpers])
    yield
    for values in came:
        if values is not None:
            work_on(values, partition.tile[me])
    work_on(lent, last)
    for rank, values in enumerate(comm.alltoall(came)):
        for batch, wanted in parts(rank, last) if values is not None else ():
            np.copyto(lent[:, batch], values[:, batch], where=wanted[of_rows])  # type: ignore[index]
