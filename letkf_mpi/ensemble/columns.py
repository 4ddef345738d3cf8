"""Reading one member from a store, by a single process, with no whole field held."""

from collections.abc import Iterator

import numpy as np

from letkf_mpi.ensemble.layout import Field
from letkf_mpi.ensemble.store import EnsembleStore

BLOCK_BYTES = 1e6
PARTS = 8
"""A large field is gone through in this many parts: each may have to inflate the same chunks."""
PART_BYTES = 4e6
"""A smaller one, in parts of about this size."""


def read_blocks(
    store: EnsembleStore, member: int, name: str
) -> Iterator[tuple[slice | np.ndarray, np.ndarray]]:
    """Each block of a field: its columns, and its (level, column) values."""
    for levels, rows in store.blocks(name, PART_BYTES):
        yield store.columns(store.layout.fields[name], rows), store.read(member, name, rows, levels)


def read_columns(store: EnsembleStore, member: int, name: str, columns: np.ndarray) -> np.ndarray:
    """A field as (level, column) at these columns. Only the blocks that hold some are read."""
    field = store.layout.fields[name]
    values = np.empty((field.levels, len(columns)), field.dtype)
    order = np.argsort(columns, kind="stable")
    ascending = columns[order]
    for levels, rows in store.blocks(name, BLOCK_BYTES):
        held = store.columns(field, rows)
        if isinstance(held, slice):
            wanted = order[slice(*ascending.searchsorted([held.start, held.stop]))]
            at = columns[wanted] - held.start
        else:
            wanted, sorter = np.flatnonzero(np.isin(columns, held)), np.argsort(held)
            at = sorter[held.searchsorted(columns[wanted], sorter=sorter)]
        if len(wanted):
            values[levels, _run(wanted)] = store.read(member, name, rows, levels)[:, _run(at)]
    return values


def _run(at: np.ndarray) -> slice | np.ndarray:
    return slice(at[0], at[-1] + 1) if (np.diff(at) == 1).all() else at


def parts_of(field: Field) -> int:
    """In how many parts to go through a field."""
    size = field.levels * field.grid.x.size * field.dtype.itemsize
    return int(np.clip(size // PART_BYTES, 1, PARTS))


def member_levels(
    store: EnsembleStore, member: int, field: Field
) -> Iterator[tuple[slice, np.ndarray]]:
    """Levels that follow the state, as (level, column) in the field's type, by rows of the grid."""
    assert field.vertical
    grid, count = field.grid, field.levels // field.copies
    step = -(-grid.shape[0] // parts_of(field))
    for rows in (
        slice(top, min(top + step, grid.shape[0])) for top in range(0, grid.shape[0], step)
    ):
        columns = np.arange(grid.columns(rows).start, grid.columns(rows).stop)
        firsts = range(0, len(columns), batch := max(1, 2**15 // count))
        batches = [field.vertical.at(columns[first : first + batch]) for first in firsts]
        needs = {name: _distinct([of[name] for _, of in batches]) for name in batches[0][1]}
        terms = {name: read_columns(store, member, name, some) for name, some in needs.items()}
        values = np.empty((count, len(columns)), field.dtype)
        for first, (vertical, wanted) in zip(firsts, batches):
            assert callable(vertical.levels)
            here = {n: terms[n][:, _run(needs[n].searchsorted(at))] for n, at in wanted.items()}
            values[:, first : first + batch] = vertical.levels(here.__getitem__)
        yield rows, values


def _distinct(runs: list[np.ndarray]) -> np.ndarray:
    """As `np.unique`, which hashes, and so is slow with columns that are nearly in order."""
    columns = np.sort(np.concatenate(runs))
    return columns[np.diff(columns, prepend=-1) > 0]
