"""A slab is the part of the state that is analysed in one go: some rows of one grid.

Its values are packed as (column, row), where the rows are the levels of each field in turn.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise

import numpy as np

from letkf_mpi.analysis.sites import period
from letkf_mpi.ensemble import Field, Source
from letkf_mpi.grid.base import Grid
from letkf_mpi.kernels import arrays
from letkf_mpi.parallel.tiles import Tiles


@dataclass(frozen=True)
class Slab:
    fields: tuple[Field, ...]
    rows: slice
    """Of the grid's first axis."""
    dtype: np.dtype
    most_columns: int | None = None
    """For one rank, if memory is short."""

    @property
    def grid(self) -> Grid:
        return self.fields[0].grid

    @cached_property
    def columns(self) -> slice:
        return self.grid.columns(self.rows)

    @cached_property
    def tiles(self) -> Tiles:
        return _tiles(self.grid, self.columns.start, self.columns.stop)

    @cached_property
    def spans(self) -> dict[Field, slice]:
        """Each field's rows in the packed state."""
        ends = accumulate(field.levels for field in self.fields)
        return {field: slice(end - field.levels, end) for field, end in zip(self.fields, ends)}

    @cached_property
    def depth(self) -> int:
        return self.spans[self.fields[-1]].stop

    def split(self, bounds: np.ndarray) -> list[np.ndarray]:
        """The grid's columns in each run of tiles."""
        columns = self.columns.start + self.tiles.order
        return [columns[start:end] for start, end in pairwise(self.tiles.columns(bounds).tolist())]

    def pack(self, source: Source, member: int, packed: np.ndarray) -> np.ndarray:
        for field, span in self.spans.items():
            values = np.asarray(source.read(member, field.name, self.rows), self.dtype).view()
            values.flags.writeable = False  # or Numba compiles for both kinds of array
            arrays.pack(values, self.tiles.order, packed, span.start)
        return packed

    def unpack(self, packed: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        for field, span in self.spans.items():
            values = np.empty((field.levels, len(packed)), self.dtype)
            arrays.unpack(values, self.tiles.order, packed, span.start)
            yield field.name, values.astype(field.dtype, copy=False)

    def place(self, source: Source, member: int, column: int, row: int) -> str:
        """Where a packed value lies, in the user's terms."""
        field = next(field for field, span in self.spans.items() if row < span.stop)
        column = self.columns.start + int(self.tiles.order[column])
        return source.locate(member, field.name, int(row) - self.spans[field].start, column)


@lru_cache(maxsize=8)  # for the next cycle
def _tiles(grid: Grid, start: int, stop: int) -> Tiles:
    return Tiles.of(grid.space.embed(grid.x[start:stop], grid.y[start:stop]), period(grid.space))
