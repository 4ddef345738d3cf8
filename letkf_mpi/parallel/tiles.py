"""Domain decomposition: tiles of columns, their partition over ranks, and observation halos."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from letkf_mpi.kernels import tree
from letkf_mpi.kernels.arrays import frozen
from letkf_mpi.kernels.simd import LANES
from letkf_mpi.kernels.tree import LEAF
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.route import Route

HEAVY = 1 / 8
"""A tile with more than this share of a rank's work may be split between ranks."""
MOST_LEAVES = 2**17
"""In the tree of tiles, which every rank holds: 15 MB."""


@dataclass(frozen=True)
class Partition:
    """The ranks' work: rank r's runs from part[r] of tile[r] up to where the next rank's starts.

    A rank holds the tiles whose first part is its own. It borrows one that it starts within.
    """

    tile: np.ndarray
    part: np.ndarray

    @classmethod
    def of_tiles(cls, bounds: np.ndarray) -> Self:
        return cls(bounds, np.zeros_like(bounds))

    @classmethod
    def equal(
        cls, cost: np.ndarray, ranks: int, parts: Sequence[float] = (1,), most: float = np.inf
    ) -> Self:
        """Of equal cost, given that of each tile, but with no rank holding more than `most` tiles.
        A heavy one can be split in the proportions `parts`."""
        heavy = cost > HEAVY * cost.sum() / ranks
        counts = np.where(heavy, len(parts), 1)
        items = np.repeat(cost.astype(float), counts)
        items[np.repeat(heavy, counts)] *= np.tile(np.divide(parts, sum(parts)), heavy.sum())
        starts = np.concatenate([[0], np.cumsum(counts)])
        ends = np.minimum(np.arange(len(cost) + 1) + most, len(cost)).astype(np.int64)
        bounds = balance(items, ranks, np.repeat(starts[ends], np.append(counts, 1)))
        tile = np.searchsorted(starts, bounds, side="right") - 1
        return cls(tile, bounds - starts[tile])

    @cached_property
    def held(self) -> np.ndarray:
        """Rank r holds the tiles from held[r] to held[r + 1]."""
        return self.tile + (self.part > 0)


def balance(cost: np.ndarray, ranks: int, furthest: np.ndarray | None = None) -> np.ndarray:
    """The bounds of each rank's run of items, with the least largest cost.

    A run that starts at item i ends no later than furthest[i].
    """
    spent = np.concatenate([[0], np.cumsum(cost)])

    def fill(limit: float) -> list[int]:
        bounds = [0]
        for _ in range(ranks):
            end = int(spent.searchsorted(spent[bounds[-1]] + limit, "right")) - 1
            bounds.append(end if furthest is None else min(end, int(furthest[bounds[-1]])))
        return bounds

    low, high = spent[-1] / ranks, (spent[-1] / ranks + cost.max()) * 1.001
    while fill(high)[-1] < len(cost):
        assert high <= 2 * spent[-1], "the runs are too short to hold all items"
        low, high = high, 2 * high
    while high > low * 1.001:
        middle = (low * high) ** 0.5
        low, high = (low, middle) if fill(middle)[-1] == len(cost) else (middle, high)
    return np.array(fill(high))


def _power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()


def _span(columns: int) -> int:
    return _power_of_two(-(-columns // (LEAF * MOST_LEAVES)))


class TileRun(NamedTuple):
    """Some of a grid's `Tiles`, which one rank can make for all."""

    order: np.ndarray
    corners: np.ndarray
    """(leaf, least or greatest, axis)"""

    @classmethod
    def of(
        cls, positions: Iterable[np.ndarray], count: int, start: float = 0, stop: float = 1
    ) -> Self:
        """Between these fractions of the way through the tiles of so many columns, in batches."""
        step = LEAF * _span(count)
        leaves = -(-count // step)
        part = slice(*(step * int(leaves * fraction) for fraction in (start, stop)))
        points = tree.bisected(positions, count, part)
        firsts = np.arange(0, len(points), step)
        corners = [bound.reduceat(points, firsts)[:, :3] for bound in (np.fmin, np.fmax)]
        return cls(points[:, 3].astype(np.int32), np.stack(corners, axis=1))


@dataclass(frozen=True)
class Tiles:
    """Columns, ordered by recursive bisection: every LEAF of them, and every run, is compact."""

    WHOLE: ClassVar[int] = 256

    order: np.ndarray
    tree: np.ndarray
    period: np.ndarray
    span: int = 1
    """How many tiles share a leaf of the tree."""

    @classmethod
    def of(cls, position: np.ndarray, period: np.ndarray) -> Self:
        return cls.joined([TileRun.of([position], len(position))], period)

    @classmethod
    def joined(cls, runs: Sequence[TileRun], period: np.ndarray) -> Self:
        order, corners = map(np.concatenate, zip(*runs))
        points = corners.repeat(LEAF // 2, axis=1).reshape(-1, 3)
        return cls(order, tree.build(points, np.zeros(len(points))), period, _span(len(order)))

    @staticmethod
    def nbytes(columns: int) -> int:
        """Of the order, the places and the tree."""
        return 8 * columns + 2 * 56 * min(_power_of_two(-(-columns // LEAF)), MOST_LEAVES)

    def __len__(self) -> int:
        return -(-len(self.order) // LEAF)

    @cached_property
    def place(self) -> np.ndarray:
        """Where each column stands in `order`."""
        place = np.empty_like(self.order)
        place[self.order] = np.arange(len(place), dtype=place.dtype)
        return place

    def columns(self, bounds: np.ndarray) -> np.ndarray:
        """The first column of each run of tiles, and the end of the last."""
        return np.minimum(bounds * LEAF, len(self.order))

    def nearest(self, position: np.ndarray) -> np.ndarray:
        """A tile about each position, or near it."""
        leaves = tree.nearest_leaves(frozen(self.tree, float), position, self.period)
        return np.minimum(leaves * self.span, len(self) - 1)

    def reached(self, sites: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        """About how many observations reach a batch in each tile, as fractions of WHOLE."""
        weights = np.ceil(fractions * self.WHOLE).astype(np.int64)
        batches = self.tree.copy()
        batches[len(batches) // 2 :, 3:6] *= (
            LANES / LEAF / self.span**0.5
        )  # a narrower box meets fewer
        counts = tree.count_within(batches, _boxes(sites), weights, self.period)
        return counts.repeat(self.span)[: len(self)]

    def routes(
        self, partition: Partition, sites: np.ndarray, margin: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The observations to send to rank 0, then to rank 1, ...; and how many to each."""
        tiles, ends = np.arange(0, len(self), self.span), partition.held[1:]
        first = np.searchsorted(ends, tiles, side="right")
        lasts = np.minimum(tiles + self.span, len(self)) - 1
        last, ends = np.searchsorted(partition.tile[:-1], lasts, "right") - 1, -(-ends // self.span)
        boxes, reaches = frozen(self.tree, float), _boxes(sites, margin)
        pairs = tree.ranks_within(boxes, reaches, self.period, first, last, ends)
        rows, rank = pairs.T
        return rows[np.argsort(rank, kind="stable")], np.bincount(rank, minlength=len(ends))


def _boxes(sites: np.ndarray, margin: float = 0.0) -> np.ndarray:
    return np.column_stack([sites["position"], np.zeros((len(sites), 3)), sites["radius"] + margin])


def halo(
    comm: Communicator, tiles: Tiles, partition: Partition, sites: np.ndarray, margin: float = 0
) -> Route:
    """Collective: the way from a slice of the observations to the ranks whose tiles they reach."""
    if comm.size == 1:
        return Route.staying(comm)
    return Route(comm, *tiles.routes(partition, sites, margin))


def halo_of_points(
    comm: Communicator, boxes: np.ndarray, period: np.ndarray, sites: np.ndarray
) -> Route:
    """Likewise, where each rank has points of its own, in the tree `boxes`."""
    if comm.size == 1:
        return Route.staying(comm)
    count = 8 * LEAF
    outline, level = np.full((count, 7), np.nan), min(count, len(boxes) // 2)
    outline[:level] = boxes[level : 2 * level]
    outlines = comm.allgather(outline)
    centre, half = np.split(np.concatenate(outlines)[:, :6], 2, axis=1)
    around = tree.build(centre.copy(), np.linalg.norm(half, axis=1))
    partition = Partition.of_tiles(np.arange(comm.size + 1) * count // LEAF)
    return halo(comm, Tiles(np.arange(len(centre)), around, period), partition, sites)
