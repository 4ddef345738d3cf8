"""The fields of some members, as the observation operators read them."""

from collections.abc import Callable, Hashable
from functools import cache, reduce
from typing import Any, TypeVar

import numpy as np

from letkf_mpi.ensemble.layout import Field
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.kernels.columns import ColumnValues
from letkf_mpi.observations.operators.interpolator import Interpolator

T = TypeVar("T")

MembersReader = Callable[[str], Any]
"""Gives a field by name: as `ColumnValues`, or as a `Reader` does for one member."""

_PROFILE_COPIES = 4
"""About how many arrays of its size are made of a profile."""


class MemberFields:
    """The fields and heights of `size` members, each fetched once."""

    def __init__(
        self, read: MembersReader, size: int = 1, array_bytes: list[int] | None = None
    ) -> None:
        self.read, self.size = cache(read), size
        self.array_bytes = [] if array_bytes is None else array_bytes
        """The bytes of each large array that has been made for these members."""
        self._known: dict[Hashable, Any] = {}

    def through(self, read: MembersReader) -> "MemberFields":
        """The same members, as another reader gives them."""
        return MemberFields(read, self.size, self.array_bytes)

    def __call__(self, name: str) -> ColumnValues:
        return ColumnValues.of(self.read(name))

    def levels(self, vertical: Vertical) -> ColumnValues:
        """As `heights`, but in their own units."""
        if not callable(levels := vertical.levels):
            return ColumnValues.of(levels[:, None])
        return self.once((vertical, "levels"), lambda: ColumnValues.of(levels(self.read)))

    def heights(self, vertical: Vertical) -> ColumnValues:
        return self.once(vertical, lambda: ColumnValues.of(vertical.heights(self.read)))

    def observed(self, field: Field) -> ColumnValues:
        """What observations see of a field: of several copies, the current one or their sum."""
        if field.copies == 1:
            return self(field.name)

        def copies(values: np.ndarray) -> list[np.ndarray]:
            return np.split(values, field.copies, axis=-1)

        def total(values: np.ndarray) -> np.ndarray:
            return reduce(np.add, copies(values))

        if (current := field.current) is None:
            return self.once(field, lambda: self.mapped(self(field.name), total))
        return self(field.name).map(lambda values: copies(values)[current])

    def mapped(
        self, values: ColumnValues, function: Callable[[np.ndarray], np.ndarray]
    ) -> ColumnValues:
        """In one order, for NumPy's functions may round differently with other strides."""
        self.array_bytes.append(2 * values.nbytes)
        return values.map(lambda some: function(np.ascontiguousarray(some, float)))

    def profiles(self, interp: Interpolator, values: ColumnValues | None = None) -> np.ndarray:
        """(member, observation, level): of these values, or else of the interpolator's field."""
        found = interp.profiles(self.observed(interp.field) if values is None else values)
        found = np.broadcast_to(found, (self.size, *found.shape[1:]))
        self.array_bytes.append(_PROFILE_COPIES * found.nbytes)
        return found

    def once(self, key: Hashable, function: Callable[[], T]) -> T:
        if key not in self._known:
            self._known[key] = function()
        return self._known[key]
