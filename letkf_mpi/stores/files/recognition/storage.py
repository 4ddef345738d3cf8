"""The order of a field's dimensions in its files, and transposition to (level, column)."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from letkf_mpi.cf.names import COPY_NAMES, LEVEL_DIMENSIONS, TIME_NAMES
from letkf_mpi.ensemble.layout import ALL
from letkf_mpi.errors import InputError
from letkf_mpi.grid.stagger import flanks
from letkf_mpi.stores.files.conventions import is_vertical
from letkf_mpi.stores.files.recognition.horizontal import Placement
from letkf_mpi.stores.files.variables import FileVariable, Window
from letkf_mpi.stores.formats.views import TILE


@dataclass(frozen=True, eq=False)
class Storage:
    """A variable's dimensions, other than time and member, and what each is."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    placement: Placement
    level_dim: str | None
    copy_dims: tuple[str, ...] = ()
    """Those besides the levels: time levels, tracers, categories."""
    current: int | None = 0
    """As `Field.current`."""
    between: frozenset[str] = frozenset()
    """Those along which it lies half a step on from the centres."""

    @classmethod
    def of(cls, variable: FileVariable, placement: Placement, copies: Collection[str]) -> "Storage":
        """`copies` are the dimensions that the settings say are not levels."""
        file = variable.file
        others = [dim for dim in variable.dims if dim not in placement.dims]
        if 0 in variable.shape:
            raise InputError(f"{variable}{variable.outline()} is empty; write the file again")
        if TILE in others:
            raise InputError(
                f"{variable} is in {file.sizes[TILE]} tiles, and positions were not found for "
                "each; name the grid files of them all in `ensemble.grid`"
            )
        long = [dim for dim in others if file.sizes[dim] != 1]
        free = [dim for dim in long if dim not in {*copies, *file.profile.copies}]
        for dim in filter(TIME_NAMES.fullmatch, free.copy()):
            if not COPY_NAMES.fullmatch(dim):
                raise InputError(
                    f"{variable} has {file.sizes[dim]} slices along {dim}, but no times for them; "
                    "choose one with `ensemble.record`"
                )
            free.remove(dim)
        single = [
            d for d in others if d not in long and d not in copies and _has_levels(variable, d)
        ]
        level_dim = _level_dim(variable, free) or next(iter(single), None)
        copy_dims = tuple(dim for dim in long if dim != level_dim)
        current = _current(variable, copy_dims)
        return cls(
            variable.dims,
            variable.shape,
            placement,
            level_dim,
            copy_dims,
            current,
            variable.between,
        )

    @cached_property
    def levels(self) -> int:
        """In one copy."""
        return self.shape[self.dims.index(self.level_dim)] if self.level_dim else 1

    @cached_property
    def stack(self) -> tuple[int, ...]:
        """The lengths of the dimensions that come before the grid's."""
        above = self.order[: -len(self.placement.dims)]
        return tuple(self.shape[self.dims.index(dim)] for dim in above)

    @property
    def copies(self) -> int:
        return math.prod(self.stack) // self.levels

    @property
    def order(self) -> tuple[str, ...]:
        """The dimensions as values travel: (*copies, [level], *grid)."""
        return self.copy_dims + ((self.level_dim,) if self.level_dim else ()) + self.placement.dims

    def one_copy(self, values: np.ndarray) -> np.ndarray:
        """Of (level, column) values, the current copy's."""
        first = (self.current or 0) * self.levels
        return values[first : first + self.levels]

    def around(self, target: "Storage", columns: np.ndarray | None = None) -> np.ndarray | None:
        """Its columns on either side of these of another variable, or of all, as `flanks` gives
        them. None if it is all that are wanted, and they are its own."""
        grid, other = self.placement.grid, target.placement.grid
        if grid is other:
            return columns
        shifted = [dim in target.between - self.between for dim in target.placement.dims]
        return flanks(grid, other, shifted, np.arange(other.x.size) if columns is None else columns)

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
        if len(values) != math.prod(self.stack):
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
        found = dict(zip(self.order, map(int, (*np.unravel_index(level, self.stack), *place))))
        return {dim: found.get(dim, 0) for dim in self.dims}


def _has_levels(variable: FileVariable, dim: str) -> bool:
    coordinate = variable.file.variables.get(dim)
    return coordinate is not None and is_vertical(coordinate)


def _level_dim(variable: FileVariable, free: list[str]) -> str | None:
    """One dimension alone is the levels. Of several, it is the one that says so, if any does."""
    if len(free) < 2:
        return next(iter(free), None)
    known = [dim for dim in free if variable.file.profile.of_variable((), [dim]).levels]
    known = known or [dim for dim in free if _has_levels(variable, dim)]
    known = known or [dim for dim in free if LEVEL_DIMENSIONS.fullmatch(dim)]
    unknown = [dim for dim in free if not COPY_NAMES.fullmatch(dim)]
    if len(found := known or unknown) > 1:
        raise InputError(
            f"{variable}{variable.outline()}: only one of {' and '.join(found)} can be its levels; "
            "name the others in `ensemble.copies`, or in `ensemble.member_dimension` if one counts "
            "the members"
        )
    return next(iter(found), None)


def _current(variable: FileVariable, dims: tuple[str, ...]) -> int | None:
    file, current = variable.file, 0
    for dim in dims:
        index = 0
        if rule := file.profile.copies.get(dim):
            if rule.current == "sum":
                return None
            if isinstance(rule.current, int):
                index = rule.current - rule.first
            elif told := file.find(rule.current):
                index = int(told.raw().flat[0]) - rule.first
        if not 0 <= index < file.sizes[dim]:
            raise InputError(
                f"{variable}: its profile names a slice of {dim} that it does not have"
            )
        current = current * file.sizes[dim] + index
    return current
