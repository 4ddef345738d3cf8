"""A grid is positions, and a way to interpolate between them."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from letkf_mpi.grid.space import Space


class Stencil(NamedTuple):
    """Interpolation weights as sparse rows: point i takes entries `start[i]:start[i + 1]`.

    Weights are positive and sum to 1. A point outside the grid has no entries.
    """

    start: np.ndarray  # int64
    column: np.ndarray  # int64
    weight: np.ndarray  # float64


class Grid(ABC):
    """The columns of a model, numbered as `shape` is flattened. Compared by identity."""

    space: Space
    shape: tuple[int, ...]
    """(ny, nx), or (n,) for a mesh or a line."""
    x: np.ndarray
    """Of each column, float64; NaN where the file gives no position."""
    y: np.ndarray
    """Likewise; zeros on a line."""

    @abstractmethod
    def stencil(self, x: np.ndarray, y: np.ndarray) -> Stencil:
        """How to interpolate to these finite positions. Each row depends on its own point alone."""

    @abstractmethod
    def __str__(self) -> str:
        """What was recognised, in a few words."""

    def columns(self, rows: slice) -> slice:
        """The columns in a range of the first axis."""
        start, stop, _ = rows.indices(self.shape[0])
        width = self.x.size // self.shape[0]
        return slice(start * width, stop * width)
