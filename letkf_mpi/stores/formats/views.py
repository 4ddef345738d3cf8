"""Views of datasets: an array without its ghost cells, and many files joined into one grid."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from letkf_mpi.stores.formats.dataset import Array, Dataset, Index
from letkf_mpi.stores.formats.plain import box_of

TILE = "tile"
"""The dimension along which the tiles of a cubed sphere are stacked."""


class TrimmedArray(Array):
    """An array with names for its dimensions, and without its ghost cells."""

    def __init__(self, whole: Array, dimensions: tuple[str, ...], halo: Sequence[int]) -> None:
        super().__init__(dimensions, whole, whole.attributes)
        self.shape = tuple(size - 2 * width for size, width in zip(whole.shape, halo))
        self.chunks, self._halo = whole.chunks, halo

    def _within(self, index: Index) -> Index:
        inner = (
            range(width, width + size)[i] for i, width, size in zip(index, self._halo, self.shape)
        )
        return tuple(i if isinstance(i, int) else slice(i.start, i.stop) for i in inner)

    def __getitem__(self, index: Index) -> np.ndarray:
        return self.values[self._within(index)]

    def __setitem__(self, index: Index, raw: np.ndarray) -> None:
        """Ghost cells that repeated the far side of the grid do so afterwards too."""
        whole, index, repeats = self.values, self._within(index), []
        for axis, (width, size) in enumerate(zip(self._halo, self.shape)):
            for halo, original in ((0, size), (size + width, width)) if width else ():
                ghosts, source = (
                    (*index[:axis], slice(first, first + width), *index[axis + 1 :])
                    for first in (halo, original)
                )
                before = whole[source]
                if np.any(before) and np.array_equal(whole[ghosts], before):
                    repeats.append((ghosts, source))
        whole[index] = raw
        for ghosts, source in repeats:
            whole[ghosts] = whole[source]

    def set_attribute(self, name: str, value: Any) -> None:
        self.values.set_attribute(name, value)


@dataclass(frozen=True)
class FilePart:
    """A tile, or one processor's subdomain."""

    path: Path
    dataset: Dataset
    first: dict[str, int]
    """By dimension, the index in the whole at which it starts."""
    halo: dict[str, tuple[int, int]]
    """By dimension, how many cells at its start and at its end are copies of a neighbour's."""


class JoinedDataset(Dataset):
    """Parts as one file. Tiles are stacked along a new first dimension, `TILE`, which `stacked`
    variables take. Where no part lies, as over land, values are missing. A halo is written like
    the rest, but is read only where no part has the cell for its own."""

    def __init__(
        self, parts: list[FilePart], sizes: dict[str, int], stacked: Sequence[str]
    ) -> None:
        first = parts[0].dataset
        self.parts, self.sizes = parts, first.sizes | sizes
        places = _Places(parts)
        arrays = {n: _JoinedArray(parts, n, n in stacked, self.sizes, places) for n in first.arrays}
        super().__init__(arrays, first.attributes)

    def save(self, path: Path) -> None:
        for part in self.parts:
            part.dataset.save(part.path)

    def close(self) -> None:
        for part in self.parts:
            part.dataset.close()

    def refuse_linked(self, name: str) -> None:
        for part in self.parts:
            part.dataset.refuse_linked(name)


class _Places(dict[tuple[str, ...], tuple[np.ndarray, np.ndarray]]):
    """By dimensions: where the parts start, as (part, axis), and their halos, (part, axis, end)."""

    def __init__(self, parts: list[FilePart]) -> None:
        self._parts = parts

    def __missing__(self, dims: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        starts = np.array([[part.first.get(dim, 0) for dim in dims] for part in self._parts])
        halos = np.array([[part.halo.get(dim, (0, 0)) for dim in dims] for part in self._parts])
        return self.setdefault(dims, (starts, halos))


class _JoinedArray(Array):
    def __init__(
        self,
        parts: list[FilePart],
        name: str,
        stacked: bool,
        sizes: dict[str, int],
        places: _Places,
    ) -> None:
        self._parts, self._name, self._places = parts, name, places
        first, self._stacked = parts[0].dataset.arrays[name], stacked
        super().__init__((TILE,) * stacked + first.dimensions, first, first.attributes)
        self.shape = tuple(sizes[dim] for dim in self.dimensions)
        self.chunks = (1,) * stacked + first.shape if first.chunks else None

    @cached_property
    def _pieces(self) -> list[tuple[Array, FilePart]]:
        return [(part.dataset.arrays[self._name], part) for part in self._parts]

    @cached_property
    def _has_halos(self) -> bool:
        return not np.array_equal(*self._boxes)

    @cached_property
    def _boxes(self) -> np.ndarray:
        """(with halos or without, start or stop, piece, axis), in the whole."""
        starts, halos = self._places[self.dimensions]
        stops = starts + [(1,) * self._stacked + piece.shape for piece, _ in self._pieces]
        return np.array([[starts, stops], [starts + halos[..., 0], stops - halos[..., 1]]])

    def edges(self, axis: int) -> Sequence[int]:
        starts = np.unique(self._boxes[1, 0, :, axis])[1:].tolist()
        return [0, *starts, self.shape[axis]] if starts else super().edges(axis)

    def _overlaps(
        self, index: Index, halos: bool = True
    ) -> tuple[list[range], list[tuple[Any, Index, Index]]]:
        """The box that an index spans; and each piece that meets it, with where in either."""
        box = box_of(index, self.shape)
        corner, end = np.array([(one.start, one.stop) for one in box]).T
        starts, stops = self._boxes[int(not halos)]
        low, high = np.maximum(starts, corner), np.minimum(stops, end)
        met = np.flatnonzero((low < high).all(axis=1))

        def within(origin: np.ndarray) -> list[Index]:
            ends = (low[met] - origin).tolist(), (high[met] - origin).tolist()
            return [tuple(map(slice, *both)) for both in zip(*ends)]

        places = zip(met.tolist(), within(self._boxes[0, 0, met]), within(corner))
        return box, [(self._pieces[k][0], at[self._stacked :], out) for k, at, out in places]

    def __getitem__(self, index: Index) -> np.ndarray:
        if not self._parts[0].first.keys() & self.dimensions:
            return self.values[index]
        box, overlaps = self._overlaps(index)
        if self._has_halos:
            overlaps += self._overlaps(index, halos=False)[1]
        values = np.full([*map(len, box)], np.nan if self.dtype.kind == "f" else 0, self.dtype)
        for piece, inside, outside in overlaps:
            values[outside] = piece.read_block(inside) if piece.plain else piece[inside]
        return values[tuple(slice(None) if isinstance(i, slice) else 0 for i in index)]

    def __setitem__(self, index: Index, raw: np.ndarray) -> None:
        for piece, inside, values in self._split(index, raw):
            piece[inside] = values

    @cached_property
    def plain(self) -> bool:
        return all(piece.plain for piece, _ in self._pieces)

    def write_plain(self, copies: Mapping[Path, Path], index: Index, raw: np.ndarray) -> None:
        for piece, inside, values in self._split(index, raw):
            piece.write_plain(copies, inside, values)

    def _split(self, index: Index, raw: np.ndarray) -> Iterator[tuple[Array, Index, np.ndarray]]:
        if not self.dimensions:
            yield from ((piece, index, raw) for piece, _ in self._pieces)
            return
        box, overlaps = self._overlaps(index)
        raw = np.reshape(raw, [*map(len, box)])
        for piece, inside, outside in overlaps:
            yield piece, inside, raw[outside][0] if self._stacked else raw[outside]

    def set_attribute(self, name: str, value: Any) -> None:
        for piece, _ in self._pieces:
            piece.set_attribute(name, value)
