"""Columns in small tiles, runs of tiles for ranks, and the observations that each rank needs."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from letkf_mpi.kernels import tree
from letkf_mpi.kernels.tree import LEAF
from letkf_mpi.kernels.vector import LANES
from letkf_mpi.parallel.team import Team


@dataclass(frozen=True)
class Tiles:
    """Columns, ordered by recursive bisection: every LEAF of them, and every run, is compact."""

    WHOLE: ClassVar[int] = 256

    order: np.ndarray
    tree: np.ndarray
    period: np.ndarray

    @classmethod
    def of(cls, position: np.ndarray, period: np.ndarray) -> Self:
        order = tree.bisection_order(position)
        return cls(order, tree.build(position[order], np.zeros(len(order))), period)

    def __len__(self) -> int:
        return -(-len(self.order) // LEAF)

    def reached(self, sites: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        """About how many observations reach a batch in each tile, as fractions of WHOLE."""
        weights = np.ceil(fractions * self.WHOLE).astype(np.int64)
        batches = self.tree.copy()
        batches[len(batches) // 2 :, 3:6] *= LANES / LEAF  # a narrower box meets fewer
        return tree.count_within(batches, _boxes(sites), weights, self.period)[: len(self)]

    def columns(self, bounds: np.ndarray) -> np.ndarray:
        """The first column of each run of tiles, and the end of the last."""
        return np.minimum(bounds * LEAF, len(self.order))

    def routes(
        self, bounds: np.ndarray, sites: np.ndarray, margin: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The observations to send to rank 0, then to rank 1, ...; and how many to each."""
        ranks = len(bounds) - 1
        owner = np.repeat(np.arange(ranks), np.diff(bounds))
        pairs = tree.owners_within(
            self.tree, _boxes(sites, margin), self.period, owner, bounds[1:] - 1
        )
        rows, rank = pairs.T
        return rows[np.argsort(rank, kind="stable")], np.bincount(rank, minlength=ranks)


def _boxes(sites: np.ndarray, margin: float = 0.0) -> np.ndarray:
    return np.column_stack([sites["position"], np.zeros((len(sites), 3)), sites["radius"] + margin])


def balance(cost: np.ndarray, ranks: int, most: int | None = None) -> np.ndarray:
    """The bounds of each rank's run of at most `most` tiles, with the least largest cost."""
    spent = np.concatenate([[0], np.cumsum(cost)])

    def fill(limit: float) -> list[int]:
        bounds = [0]
        for _ in range(ranks):
            end = int(np.searchsorted(spent, spent[bounds[-1]] + limit, side="right")) - 1
            bounds.append(min(end, bounds[-1] + (most or len(cost))))
        return bounds

    low, high = spent[-1] / ranks, spent[-1] * 1.001
    while high > low * 1.001:
        middle = (low * high) ** 0.5
        low, high = (low, middle) if fill(middle)[-1] == len(cost) else (middle, high)
    return np.array(fill(high))


def halo(
    team: Team,
    tiles: Tiles,
    bounds: np.ndarray,
    margin: float,
    sites: np.ndarray,
    values: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Trade a share of the observations for those that reach this rank's tiles, or nearly."""
    if team.size == 1:
        return sites, values
    rows, counts = tiles.routes(bounds, sites, margin)
    return team.exchange(sites[rows], counts), team.exchange(values[rows], counts)
