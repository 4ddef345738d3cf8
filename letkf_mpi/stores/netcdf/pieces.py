"""Reading members in pieces, cut along their files' own chunks so that each is decoded once."""

from typing import Any, Self

import numpy as np

from letkf_mpi.ensemble.layout import ALL
from letkf_mpi.ensemble.store import Block
from letkf_mpi.stores.netcdf.catalog import Catalog
from letkf_mpi.stores.netcdf.chunks import Deflated
from letkf_mpi.stores.netcdf.files import FileVariable, Window
from letkf_mpi.stores.netcdf.members import NetcdfStore

Fills = dict[tuple, Any]
"""By a piece's key: the one number that its file stores wherever it has no value, if there is one.
With it the piece can be written without being read again."""


def cut(files: NetcdfStore, name: str, most_bytes: float) -> list[tuple[slice, slice]]:
    """The levels and the rows of each piece of a field, as the first member's chunks allow."""
    entry, variable = files.survey.entries[name], files.catalog(0).require(name)
    field, storage, chunk = entry.field, entry.storage, _chunk_of(variable)
    rows, levels = field.grid.shape[0], field.levels
    fit = most_bytes / (field.grid.x.size / rows * field.dtype.itemsize)  # rows of one level
    down = _whole(fit / levels, chunk.get(storage.placement.dims[0], 1), rows)
    deep = levels
    if storage.level_dim and field.copies == 1:
        deep = _whole(fit / down, chunk.get(storage.level_dim, 1), levels)
    return [
        (
            slice(top, min(top + deep, levels)) if deep < levels else ALL,
            slice(row, min(row + down, rows)),
        )
        for top in range(0, levels, deep)
        for row in range(0, rows, down)
    ]


def _chunk_of(variable: FileVariable) -> dict[str, int]:
    """By dimension; empty where any part can be read at no cost to the rest."""
    stored: Any = variable.stored
    filters = (stored.filters() if hasattr(stored, "filters") else None) or {}
    if not any(filters.values()) or not isinstance(lengths := stored.chunking(), list | tuple):
        return {}
    return dict(zip(variable.all_dims, lengths))


def _whole(wanted: float, chunk: int, length: int) -> int:
    """A step of whole chunks, no longer than wanted if that can be, that cuts `length` evenly."""
    chunks = -(-length // chunk)
    pieces = -(-chunks // max(1, int(wanted // chunk)))
    return min(-(-chunks // pieces) * chunk, length)


class PieceReader:
    """Call it for a piece's (level, column) values. It leaves no file open."""

    def __init__(self, files: NetcdfStore, fills: Fills) -> None:
        self._files, self._fills = files, fills
        self._open: tuple[Catalog, Deflated] | None = None
        self._full: set[tuple] = set()

    def __call__(self, piece: Block) -> np.ndarray:
        variable, window = self.find(piece)
        raw, place = self.raw(variable, window), piece.key[1:]
        stored = None if place in self._full else raw.copy()  # for decoding changes it
        values = self._files.decode(variable, raw, piece.name, piece.rows, piece.levels)
        if stored is not None:
            storage = self._files.survey.entries[piece.name].storage
            gaps = stored[np.isnan(storage.to_file(values))]
            if not gaps.size:
                self._full.add(place)
            elif np.ptp(gaps.view(f"u{gaps.itemsize}")) == 0:
                self._fills[piece.key] = gaps[0]
        return values

    def find(self, piece: Block) -> tuple[FileVariable, Window]:
        catalog = self._files.catalog(piece.member)
        if self._open is None or self._open[0] is not catalog:
            self._let_go()
            self._open = catalog, Deflated()
        storage = self._files.survey.entries[piece.name].storage
        return catalog.require(piece.name), storage.window(piece.rows, piece.levels)

    @property
    def deflated(self) -> Deflated:
        """Of the member that was found last."""
        assert self._open
        return self._open[1]

    def raw(self, variable: FileVariable, window: Window) -> np.ndarray:
        chunks = self.deflated.chunks(variable)
        return chunks.read(variable.index(window)) if chunks else variable.raw(window)

    def _let_go(self) -> None:
        if self._open:
            self._open[1].close()
            self._open = None

    def close(self) -> None:
        self._let_go()
        self._files.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
