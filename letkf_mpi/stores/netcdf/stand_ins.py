"""Things that pass for a NetCDF variable or file: a renamed one, plain HDF5, and a joined one."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

Index = tuple[int | slice, ...]


class _Like:
    """Takes what it does not define from `_stored`."""

    _stored: Any

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stored, name)


class Trimmed(_Like):
    """A variable with names for its dimensions, and without its halo."""

    def __init__(self, stored: Any, dimensions: tuple[str, ...], halo: Sequence[int]) -> None:
        self._stored, self.dimensions, self._halo = stored, dimensions, halo
        self.shape = tuple(size - 2 * width for size, width in zip(stored.shape, halo))
        self.size = int(np.prod(self.shape))

    def _within(self, index: Index) -> Index:
        inner = (
            range(width, width + size)[i] for i, width, size in zip(index, self._halo, self.shape)
        )
        return tuple(i if isinstance(i, int) else slice(i.start, i.stop) for i in inner)

    def __getitem__(self, index: Index) -> np.ndarray:
        return self._stored[self._within(index)]

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        """A halo that repeated the far side of the grid does so afterwards too."""
        index, repeats = self._within(index), []
        for axis, (width, size) in enumerate(zip(self._halo, self.shape)):
            for halo, original in ((0, size), (size + width, width)) if width else ():
                ghosts, source = (
                    (*index[:axis], slice(first, first + width), *index[axis + 1 :])
                    for first in (halo, original)
                )
                before = self._stored[source]
                if np.any(before) and np.array_equal(self._stored[ghosts], before):
                    repeats.append((ghosts, source))
        self._stored[index] = values
        for ghosts, source in repeats:
            self._stored[ghosts] = self._stored[source]


class _Described:
    """Attributes, as netCDF4 gives them."""

    def __init__(self, described: Any) -> None:
        self._attributes = {name: described.getncattr(name) for name in described.ncattrs()}

    def ncattrs(self) -> list[str]:
        return list(self._attributes)

    def getncattr(self, name: str) -> Any:
        return self._attributes[name]


class _Array(_Described):
    def __init__(self, variable: Any) -> None:
        super().__init__(variable)
        self.name, self.dimensions = variable.name, variable.dimensions
        self.dtype, self.datatype, self.shape = variable.dtype, variable.datatype, variable.shape
        self.size = variable.size
        self.array: Any = None

    def delncattr(self, name: str) -> None:
        del self.array.attrs[name]

    def __getitem__(self, index: Index) -> np.ndarray:
        return self.array[index]

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        self.array[index] = values


class Hdf5(_Described):
    """A plain HDF5 file, which the NetCDF library reads and will not write."""

    def __init__(self, group: Any) -> None:
        """It is described as the library sees it. Close that, and `attach` the file."""
        super().__init__(group)
        self.dimensions = {name: range(len(size)) for name, size in group.dimensions.items()}
        self.variables = {name: _Array(v) for name, v in group.variables.items()}
        self.groups = {name: Hdf5(inner) for name, inner in group.groups.items()}

    def attach(self, group: Any) -> None:
        self._group = group
        for name, variable in self.variables.items():
            variable.array = group[name]
        for name, inner in self.groups.items():
            inner.attach(group[name])

    def isopen(self) -> bool:
        return bool(self._group)

    def close(self) -> None:
        self._group.close()


@dataclass(frozen=True)
class Part:
    """A tile, or one processor's subdomain."""

    path: Path
    dataset: Any
    first: dict[str, int]
    """By dimension, the index in the whole at which it starts."""
    halo: dict[str, tuple[int, int]]
    """By dimension, how many cells at its start and at its end are copies of a neighbour's."""


TILE = "tile"


class Joined(_Like):
    """Parts as one file. Tiles are stacked along a new first dimension, `TILE`, which `stacked`
    variables take. Where no part lies, as over land, values are missing. A halo is written like
    the rest, but is read only where no part has the cell for its own."""

    def __init__(self, parts: list[Part], sizes: dict[str, int], stacked: Sequence[str]) -> None:
        self.parts, self._stored = parts, parts[0].dataset
        sizes = {name: len(size) for name, size in self._stored.dimensions.items()} | sizes
        self.dimensions = {name: range(size) for name, size in sizes.items()}
        self.variables = {
            name: _JoinedVariable(parts, name, name in stacked, sizes)
            for name in self._stored.variables
        }
        self.groups: dict[str, Any] = {}

    def close(self) -> None:
        for part in self.parts:
            part.dataset.close()


class _JoinedVariable(_Like):
    def __init__(self, parts: list[Part], name: str, stacked: bool, sizes: dict[str, int]) -> None:
        self._pieces = [(part.dataset.variables[name], part) for part in parts]
        self._stored = self._pieces[0][0]
        self._has_halos = any(any(ends) for part in parts for ends in part.halo.values())
        self.dimensions = (TILE,) * stacked + self._stored.dimensions
        self.shape = tuple(sizes[dim] for dim in self.dimensions)
        self.size, self._stacked = int(np.prod(self.shape)), stacked

    def _overlaps(
        self, index: Index, halos: bool = True
    ) -> tuple[list[range], list[tuple[Any, Index, Index]]]:
        """The box that an index spans; and each piece that meets it, with where in either."""
        box = [
            range(size)[i] if isinstance(i, slice) else range(i, i + 1)
            for i, size in zip(index, self.shape)
        ]
        found: list[tuple[Any, Index, Index]] = []
        for piece, part in self._pieces:
            inside, outside = [], []
            for dim, wanted, size in zip(self.dimensions, box, (1,) * self._stacked + piece.shape):
                start = part.first.get(dim, 0)
                head, tail = (0, 0) if halos else part.halo.get(dim, (0, 0))
                low, high = max(wanted.start, start + head), min(wanted.stop, start + size - tail)
                inside.append(slice(low - start, high - start))
                outside.append(slice(low - wanted.start, high - wanted.start))
            if all(side.start < side.stop for side in inside):
                found.append((piece, tuple(inside[self._stacked :]), tuple(outside)))
        return box, found

    def __getitem__(self, index: Index) -> np.ndarray:
        if not self._pieces[0][1].first.keys() & self.dimensions:
            return self._stored[index]
        box, overlaps = self._overlaps(index)
        if self._has_halos:
            overlaps += self._overlaps(index, halos=False)[1]
        values = np.full([*map(len, box)], np.nan if self.dtype.kind == "f" else 0, self.dtype)
        for piece, inside, outside in overlaps:
            values[outside] = piece[inside]
        return values[tuple(slice(None) if isinstance(i, slice) else 0 for i in index)]

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        box, overlaps = self._overlaps(index)
        values = np.reshape(values, [*map(len, box)])
        for piece, inside, outside in overlaps:
            piece[inside] = values[outside][0] if self._stacked else values[outside]

    def chunking(self) -> list[int]:
        """A part is the least that is worth reading by itself."""
        return [1] * self._stacked + list(self._stored.shape)

    def setncattr(self, name: str, value: object) -> None:
        for piece, _ in self._pieces:
            piece.setncattr(name, value)

    def delncattr(self, name: str) -> None:
        for piece, _ in self._pieces:
            if name in piece.ncattrs():
                piece.delncattr(name)
