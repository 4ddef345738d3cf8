"""A land mask, kept in a few bytes a column however many levels it has."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import islice
from operator import or_
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Mask:
    """An ocean has few distinct columns of wet and dry, about one for each depth of its floor."""

    name: str
    patterns: np.ndarray
    """(level, pattern), True where dry; or (1, pattern) for all levels."""
    which: np.ndarray
    """The pattern of each column."""

    @classmethod
    def of(cls, name: str, levels: Iterable[np.ndarray]) -> Self:
        """From the dry columns of one level after another."""
        patterns, which = np.empty((0, 1), bool), np.zeros((), np.uint8)
        levels = iter(levels)
        while some := list(islice(levels, 8)):  # as the bits of a byte
            byte = reduce(
                or_, (dry.view(np.uint8) * np.uint8(1 << n) for n, dry in enumerate(some))
            )
            keys, which = _renumbered(256 * which.astype(np.intp) + byte)
            bits = (keys >> np.arange(len(some))[:, None]) % 2 == 1
            patterns = np.vstack([patterns[:, keys // 256], bits])
        return cls(name, patterns, which)

    def dry(
        self, levels: slice = slice(None), columns: slice | np.ndarray = slice(None)
    ) -> np.ndarray:
        """(level, column), or (1, column) for all levels."""
        patterns = self.patterns[levels] if len(self.patterns) > 1 else self.patterns
        # Eight levels at a time, as the bits of a byte.
        packed = np.packbits(patterns, axis=0).take(self.which[columns], axis=1, mode="clip")
        bits = packed[:, None] & (128 >> np.arange(min(8, len(patterns)), dtype=np.uint8))[:, None]
        return bits.reshape(bits.shape[0] * bits.shape[1], -1)[: len(patterns)] != 0

    def at(self, columns: np.ndarray) -> Self:
        return replace(self, which=self.which[columns])

    def __or__(self, other: Self) -> Self:
        """Dry where either is."""
        count = other.patterns.shape[1]
        keys, which = np.unique(
            count * self.which.astype(np.intp) + other.which, return_inverse=True
        )
        patterns = self.patterns[:, keys // count] | other.patterns[:, keys % count]
        return replace(self, patterns=patterns, which=which.astype(np.min_scalar_type(len(keys))))


class MaskByRows:
    """A large one, of which a rank reads only the rows of the blocks that it reads."""

    def __init__(self, name: str, shape: tuple[int, ...], read: Callable[[slice], Mask]) -> None:
        self.name, self._rows, self._width = name, shape[0], math.prod(shape[1:])
        self._reader, self._known = read, dict[tuple[int, int], Mask]()

    def _read(self, start: int, stop: int) -> Mask:
        if (start, stop) not in self._known:
            self._known[start, stop] = self._reader(slice(start, stop))
        return self._known[start, stop]

    def dry(
        self, levels: slice = slice(None), columns: slice | np.ndarray = slice(None)
    ) -> np.ndarray:
        """As a `Mask`'s. A slice of columns is of whole rows."""
        if not isinstance(columns, slice):
            return self._read(0, self._rows).dry(levels, columns)
        start, stop, _ = columns.indices(self._rows * self._width)
        return self._read(start // self._width, stop // self._width).dry(levels)


def _renumbered(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys, which are small natural numbers, and each one's place among them."""
    present = np.zeros(keys.max() + 1, bool)
    present[keys] = True
    distinct = np.flatnonzero(present)
    return distinct, (np.cumsum(present) - 1).astype(np.min_scalar_type(len(distinct)))[keys]
