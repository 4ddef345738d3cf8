"""A horizontal coordinate, as a file gives it or as it is worked out."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Coordinate:
    name: str
    dims: tuple[str, ...]
    values: np.ndarray
    units: str = ""
    period: float = 0.0

    def equals(self, other: "Coordinate") -> bool:
        return np.array_equal(self.values, other.values, equal_nan=True)


Found = tuple[tuple[Coordinate, ...], bool]
"""Coordinates, and whether they are on the sphere."""


def varies(values: np.ndarray, axis: int | None = None) -> bool:
    return bool(np.any(np.fmin.reduce(values, axis=axis) < np.fmax.reduce(values, axis=axis)))


def bent(values: np.ndarray) -> bool:
    """Whether a coordinate changes along both rows and columns, so that no axis could give it."""
    return values.ndim > 1 and varies(values, -1) and varies(values, -2)
