"""How a field lies in its files."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from letkf_mpi.ensemble import ALL
from letkf_mpi.errors import InputError
from letkf_mpi.netcdf.conventions import TIME_NAMES, is_vertical
from letkf_mpi.netcdf.files import Variable, Window
from letkf_mpi.netcdf.recognition.horizontal import Placement


@dataclass(frozen=True, eq=False)
class Storage:
    """A variable's dimensions, other than time and member, and what each is."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    placement: Placement
    level_dim: str | None

    @classmethod
    def of(cls, variable: Variable, placement: Placement) -> "Storage":
        sizes, coordinates = variable.file.sizes, variable.file.variables
        others = [dim for dim in variable.dims if dim not in placement.dims]
        long = [dim for dim in others if sizes[dim] != 1]
        if timely := next(filter(TIME_NAMES.fullmatch, long), None):
            raise InputError(
                f"{variable} has {sizes[timely]} slices along {timely}, but no times for them; "
                f'give {timely} units such as "hours since 2000-01-01", or keep one slice'
            )
        if len(long) > 1:
            raise InputError(
                f"{variable}{variable.outline()}: only one of {' and '.join(long)} can be its "
                "levels; if one counts the members, name it in `ensemble.member_dimension`"
            )
        if 0 in variable.shape:
            raise InputError(f"{variable}{variable.outline()} is empty; write the file again")
        single = [dim for dim in others if dim in coordinates and is_vertical(coordinates[dim])]
        return cls(variable.dims, variable.shape, placement, next(iter(long + single), None))

    @cached_property
    def levels(self) -> int:
        return self.shape[self.dims.index(self.level_dim)] if self.level_dim else 1

    @property
    def order(self) -> tuple[str, ...]:
        """The dimensions as values travel: ([level], *grid)."""
        return ((self.level_dim,) if self.level_dim else ()) + self.placement.dims

    @cached_property
    def axes(self) -> tuple[int, ...]:
        idle = tuple(dim for dim in self.dims if dim not in self.order)
        return tuple(map(self.dims.index, idle + self.order))

    def window(self, rows: slice, levels: slice = ALL) -> Window:
        """Only a field that has one set of levels can be cut between them."""
        start, stop, _ = rows.indices(self.placement.grid.shape[0])
        window = {self.placement.dims[0]: slice(start, stop)}
        return window | {self.level_dim: levels} if self.level_dim and levels != ALL else window

    def from_file(self, values: np.ndarray) -> np.ndarray:
        """As (level, column)."""
        values = np.ascontiguousarray(values.transpose(self.axes))
        return values.reshape(math.prod(values.shape[: -len(self.placement.dims)]), -1)

    def to_file(self, values: np.ndarray) -> np.ndarray:
        """The reverse, for any number of whole rows, and of levels."""
        shape, axes = self._way_back
        if len(values) != self.levels:
            shape = [
                len(values) if self.dims[k] == self.level_dim else n
                for k, n in zip(self.axes, shape)
            ]
        return values.reshape(shape).transpose(axes)

    @cached_property
    def _way_back(self) -> tuple[list[int], list[int]]:
        shape = [-1 if self.dims[k] == self.placement.dims[0] else self.shape[k] for k in self.axes]
        return shape, np.argsort(self.axes).tolist()

    def indices(self, level: int, column: int) -> dict[str, int]:
        place = np.unravel_index(column, self.placement.grid.shape)
        found = dict(zip(self.order[::-1], [*map(int, place[::-1]), level]))
        return {dim: found.get(dim, 0) for dim in self.dims}
