"""The interface of a horizontal grid: positions, and interpolation between them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from letkf_mpi.grid.space import Space


class Stencil(NamedTuple):
    """Interpolation weights as sparse rows: point i takes entries `start[i]:start[i + 1]`.

    Weights are positive and sum to 1. A point outside the grid has no entries.
    """

    start: np.ndarray  # int64
    column: np.ndarray  # int64
    weight: np.ndarray  # float64

    @classmethod
    def of(cls, column: np.ndarray, weight: np.ndarray) -> "Stencil":
        """From (point, corner) arrays."""
        # A weight that is only rounding would let a point on land see the sea beside it.
        kept = weight > 1e-13
        start = np.concatenate([[0], np.cumsum(np.count_nonzero(kept, axis=1))])
        return cls(start, column[kept].astype(np.int64, copy=False), weight[kept])

    def filled(self, points: np.ndarray, rows: "Stencil") -> "Stencil":
        """With `rows` for these ascending points, which had no entries."""
        added = np.zeros_like(self.start)
        added[points + 1] = np.diff(rows.start)
        places = np.repeat(self.start[points], added[points + 1])
        return Stencil(
            self.start + np.cumsum(added),
            np.insert(self.column, places, rows.column),
            np.insert(self.weight, places, rows.weight),
        )


class Team(NamedTuple):
    """The ranks that prepare a grid together. Its functions are collective."""

    rank: int
    size: int
    allgather: Callable[[Any], list]
    made_once: Callable[[Callable[[], Any]], Any]
    """One rank calls a function, and all get its result."""


class Grid(ABC):
    """The columns of a model, numbered as `shape` is flattened. Compared by identity."""

    space: Space
    shape: tuple[int, ...]
    """(ny, nx), or (n,) for a mesh or a line."""
    x: np.ndarray
    """Of each column, float64; NaN where the file gives no position."""
    y: np.ndarray
    """Likewise; zeros on a line."""
    originals: np.ndarray | None = None
    """If there are ghost cells or repeated columns: for each column, the one that it repeats, or
    else itself. A repeat is solved as if it lay at its original, and so stays equal to it."""

    @abstractmethod
    def stencil(self, x: np.ndarray, y: np.ndarray) -> Stencil:
        """How to interpolate to these finite positions. Each row depends on its own point alone."""

    @abstractmethod
    def __str__(self) -> str:
        """What was recognised, in a few words."""

    def prepare(self, team: Team) -> None:  # noqa: B027
        """Share out the work that `stencil` needs done once."""

    def precompute_summaries(self) -> None:
        """Work out now what takes the whole grid, so that ranks that get a copy need not."""
        _ = self.spacing, self.bounds, self.wraps, str(self)

    @cached_property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        """The least and the greatest x, and likewise y."""
        return tuple((float(np.fmin.reduce(v)), float(np.fmax.reduce(v))) for v in (self.x, self.y))

    def positions(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of these columns."""
        return self.x[columns], self.y[columns]

    def angle(self, columns: np.ndarray | None = None) -> np.ndarray:
        """From east to the grid's x axis, anticlockwise, in radians: at these columns, or all."""
        return np.zeros(self.x.size if columns is None else len(columns))

    @cached_property
    def spacing(self) -> float:
        """The typical distance between neighbouring columns: in km on the sphere, else as x is.

        It is the median distance to the third nearest column, which lies across the rows even
        where they are crowded; on a line, to the nearest. A grid of one column has 1.
        """
        known = np.flatnonzero(np.isfinite(self.x + self.y))
        sample, nth = known[:: 1 + len(known) // 2000], 3 if self.y.any() else 1
        here = self.space.embed(self.x[sample], self.y[sample])
        if len(self.shape) == 1 and nth > 1:  # a mesh, whose columns are in no order
            from scipy.spatial import KDTree

            tree = KDTree(self.space.embed(self.x[known], self.y[known]), balanced_tree=False)
            apart = tree.query(here, [nth + 1])[0]
        else:
            near = self._around(sample)
            if near.size > self.x.size:  # each column is near many
                there = self.space.embed(self.x, self.y).take(near, axis=0)
            else:
                there = self.space.embed(*self.positions(near.ravel())).reshape(*near.shape, 3)
            apart = np.linalg.norm(there - here, axis=-1)
            apart = np.sort(apart, axis=0)[nth : nth + 1]
        apart = apart[np.isfinite(apart) & (apart > 0)]
        return float(np.median(apart)) if len(apart) else 1.0

    def neighbours(self, columns: np.ndarray) -> np.ndarray:
        """(neighbour, column): the next columns along each axis, or the nearest on a mesh.

        At an edge, a column stands for the neighbour that it lacks.
        """
        if len(self.shape) == 1 and self.y.any() and len(columns):
            from scipy.spatial import KDTree

            known = np.flatnonzero(np.isfinite(self.x + self.y))
            tree = KDTree(self.space.embed(self.x[known], self.y[known]), balanced_tree=False)
            here = self.space.embed(self.x[columns], self.y[columns])
            return known[tree.query(here, range(1, min(len(known), 5) + 1))[1].T]
        steps = np.hstack([np.eye(len(self.shape), dtype=int), -np.eye(len(self.shape), dtype=int)])
        moved = np.array(np.unravel_index(columns, self.shape))[:, None] + steps[..., None]
        modes = ["wrap" if wraps else "clip" for wraps in self.wraps]
        return np.ravel_multi_index(tuple(moved), self.shape, mode=modes)  # type: ignore[call-overload]

    def _around(self, columns: np.ndarray) -> np.ndarray:
        """(neighbour, column): those within three steps along each axis, itself included."""
        steps = np.meshgrid(*(np.arange(min(n, 7)) - 3 for n in self.shape))
        own = np.unravel_index(columns, self.shape)
        moved = tuple(index + step.reshape(-1, 1) for index, step in zip(own, steps))
        return np.ravel_multi_index(moved, self.shape, mode="wrap")

    @property
    def nbytes(self) -> int:
        """About how much memory it takes, with all that `stencil` keeps."""
        return self.x.size * (16 if self.originals is None else 24)

    @property
    def building_bytes(self) -> int:
        """And how much more, for the time that `stencil` builds that."""
        return 0

    @property
    def wraps(self) -> tuple[bool, ...]:
        """For each axis, whether its last columns lie beside its first."""
        return (False,) * len(self.shape)

    def columns(self, rows: slice) -> slice:
        """The columns in a range of the first axis."""
        start, stop, _ = rows.indices(self.shape[0])
        width = self.x.size // self.shape[0]
        return slice(start * width, stop * width)
