"""Smooth random fields on any grid, as sums of plane waves.

    f(x) = sum_m (a_m cos(k_m . x) + b_m sin(k_m . x)) / sqrt(M)
    a_m, b_m ~ N(0, 1),   k_m ~ N(0, 1 / L^2)

has variance 1, and correlation exp(-r^2 / 2 L^2) at a distance r (Rahimi and Recht 2007). It is a
function of position alone, so it has no seam at a pole, at a fold or between tiles.
"""

import zlib
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np

from letkf_mpi.ensemble.layout import Field
from letkf_mpi.ensemble.subdomain import Subdomain
from letkf_mpi.grid.base import Grid
from letkf_mpi.grid.space import EARTH_RADIUS_KM

WAVES = 64

Draws = Callable[[slice], np.ndarray]
"""Gives (member, column, level) in float64, for a block of this rank's columns."""

BLOCK = 1024
"""Columns. Blocks begin at the same columns on any number of ranks, and so have the same bits."""


class Noise:
    """`length` is L, in km on the sphere or else in the grid's units; `depth` is L in levels."""

    def __init__(self, field: Field, length: float, depth: float) -> None:
        self._position, self._period = _cartesian(field.grid)
        levels = np.arange(field.levels // field.copies)
        self._length, self._copies = length, field.copies
        correlation = np.exp(-0.5 * ((levels[:, None] - levels) / depth) ** 2)
        variances, modes = np.linalg.eigh(correlation)
        self._root = modes * np.sqrt(variances.clip(min=0)) @ modes.T

    def draw(self, rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
        """One random field: a function from some columns to (level, column) values.

        Time levels and categories all get the same.
        """
        wavenumbers = rng.normal(size=(3, WAVES)) / self._length
        for axis, period in enumerate(self._period):
            if period:  # a whole number of waves must fit
                least = 2 * np.pi / period
                wavenumbers[axis] = np.round(wavenumbers[axis] / least) * least
        a, b = self._root @ rng.normal(size=(2, len(self._root), WAVES)) / np.sqrt(WAVES)

        def at(columns: np.ndarray) -> np.ndarray:
            # In float32 a sine is ten times as fast, and noise needs no more.
            phase = (self._position(columns) @ wavenumbers).T.astype(np.float32)
            return np.tile(a @ np.cos(phase) + b @ np.sin(phase), (self._copies, 1))

        return at


@lru_cache(maxsize=4)  # fields share their grids
def _cartesian(grid: Grid) -> tuple[Callable[[np.ndarray], np.ndarray], tuple[float, ...]]:
    """What gives the (column, 3) positions of some columns; and the periods of their first axes."""
    space, north = grid.space, np.radians(EARTH_RADIUS_KM)
    # A channel is unrolled, true to scale at its mean latitude.
    east = north * np.cos(np.radians(np.nanmean(grid.y))) if space.channel else 0.0

    def at(columns: np.ndarray) -> np.ndarray:
        x, y = map(np.nan_to_num, grid.positions(columns))
        return np.column_stack([east * x, north * y, 0 * x]) if space.channel else space.embed(x, y)

    if space.channel:
        return at, (east * space.channel,)
    return at, () if space.spherical else space.period


def blocks_of(subdomain: Subdomain) -> Iterator[slice]:
    count = len(subdomain.columns)
    cuts = sorted({0, *range(-subdomain.first % BLOCK, count, BLOCK), count})
    return (slice(*ends) for ends in pairwise(cuts))


def generators(name: str, seed: int, members: int, *more: int) -> list[np.random.Generator]:
    """The name and the seed choose the pattern, whichever other fields are perturbed."""
    return [
        np.random.default_rng([seed, zlib.crc32(name.encode()), m, *more]) for m in range(members)
    ]


def of_noise(
    noise: Noise,
    rngs: list[np.random.Generator],
    subdomain: Subdomain,
    size: np.ndarray,
    weight: np.ndarray,
) -> Draws:
    """With a `size` for each level, times a `weight` for each of this rank's columns."""
    fields = [noise.draw(rng) for rng in rngs]

    def draws(columns: slice) -> np.ndarray:
        start, skip = divmod(subdomain.first + columns.start, BLOCK)
        block = subdomain.tiles.order[start * BLOCK : (start + 1) * BLOCK]
        own = slice(skip, skip + columns.stop - columns.start)
        return np.array([at(block).T[own] for at in fields]) * (size * weight[columns, None])

    return draws
