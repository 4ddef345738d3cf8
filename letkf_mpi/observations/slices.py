"""A table in slices: each rank has one, and in order of rank they are the table in input order."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from letkf_mpi.observations.table import (
    COLUMNS,
    Column,
    Labels,
    ObservationTable,
    as_labels,
    concatenate,
    join,
)
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.route import Route

_FEW_NAMES = 1000
"""A column with no more names than this has all of them on every rank."""


def extent(comm: Communicator, count: int) -> tuple[int, int]:
    """Collective: where a slice of this length starts in the whole table, and the whole length."""
    counts = comm.allgather(count)
    return sum(counts[: comm.rank]), sum(counts)


def anywhere(comm: Communicator, facts: ArrayLike) -> np.ndarray:
    """Collective: whether each fact holds in any rank's slice."""
    return np.logical_or.reduce(comm.allgather(np.asarray(facts, bool)))


def cut(comm: Communicator, table: ObservationTable) -> ObservationTable:
    """This rank's slice of a table that every rank has whole."""
    if comm.size == 1:
        return table
    start, stop = (len(table) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    return replace(table.take(slice(start, stop)), origins=table.origins)


def even(comm: Communicator, table: ObservationTable) -> ObservationTable:
    """Collective: slices of equal length and with the same columns, from any slices."""
    if comm.size == 1:
        return table
    first, count = extent(comm, len(table))
    ends = np.clip(np.arange(comm.size + 1) * count // comm.size - first, 0, len(table))
    return replace(send(comm, table, np.arange(len(table)), np.diff(ends)), origins=table.origins)


def whole(comm: Communicator, table: ObservationTable) -> ObservationTable:
    """Collective: all the slices, on every rank. This is for small tables."""
    return concatenate(comm.allgather(replace(table, origins=())))


def send(
    comm: Communicator, table: ObservationTable, rows: np.ndarray, counts: np.ndarray
) -> ObservationTable:
    """Collective: the next counts[r] of `rows` go to each rank r. Returns those that came.

    A column that some ranks lack is blank in their rows.
    """
    return carry(Route(comm, rows, counts), table)


def carry(route: Route, table: ObservationTable) -> ObservationTable:
    """`send`, along a route by which answers can come back."""
    comm = route.comm
    if comm.size == 1:
        return table.take(route.rows)
    own = {name: _outline(getattr(table, name)) for name in COLUMNS}
    own |= {"variable": table.variable.names, "type": table.type.names}  # their codes are shared
    extra = {name: _outline(column) for name, column in table.extra.items()}
    members = None if table.hx is None else len(table.hx)
    owns, extras, sizes, specs = zip(*comm.allgather((own, extra, members, table.specs)))
    columns: dict[str, Any] = {
        name: _carry(route, getattr(table, name), [one[name] for one in owns]) for name in COLUMNS
    }
    others = {}
    for name in dict.fromkeys(name for one in extras for name in one):
        column = table.extra.get(name)
        outlines = [one[name] for one in extras if name in one]
        if column is None:
            column = np.full(len(table), np.nan) if len(table) else np.empty(0, np.int8)
        others[name] = _carry(route, column, outlines)
    hx = None
    if size := next(filter(None, sizes), 0):
        given = np.full((size, len(table)), np.nan) if table.hx is None else table.hx
        hx = np.ascontiguousarray(route.there(given.T).T)
    merged = {key: spec for one in specs for key, spec in one.items()}
    return ObservationTable(**columns, hx=hx, extra=others, specs=merged)


def _outline(column: Column) -> np.dtype | tuple[str, ...] | int:
    """The type of numbers; the names of text; or a checksum of them, if they are many."""
    if isinstance(column, np.ndarray):
        return column.dtype
    few = len(column.names) <= _FEW_NAMES
    return column.names if few else zlib.crc32(repr(column.names).encode(errors="replace"))


def _carry(route: Route, column: Column, outlines: list[Any]) -> Column:
    if all(isinstance(one, np.dtype) for one in outlines):
        assert isinstance(column, np.ndarray)
        return route.there(column.astype(np.result_type(*outlines), copy=False))
    labels, everyone = as_labels(column), len(outlines) == route.comm.size
    if everyone and not any(isinstance(one, np.dtype) for one in outlines):
        if len(set(outlines)) == 1:
            return Labels(route.there(labels.codes.astype(np.int32, copy=False)), labels.names)
        if all(isinstance(one, tuple) for one in outlines):
            names = tuple(dict.fromkeys(name for one in outlines for name in one))
            codes = labels.lookup({name: code for code, name in enumerate(names)}, 0)
            return Labels(route.there(codes.astype(np.int32)), names)
    return _carry_names(route, labels)


def _carry_names(route: Route, labels: Labels) -> Labels:
    """Each rank is sent the names of its own rows alone."""
    parts = []
    for codes in np.split(labels.codes[route.rows], np.cumsum(route.counts)[:-1]):
        used, codes = np.unique(codes, return_inverse=True)
        parts.append(Labels(codes.astype(np.int32), tuple(labels.names[n] for n in used.tolist())))
    joined = join(route.comm.alltoall(parts))
    assert isinstance(joined, Labels)
    return joined


def grouped(
    comm: Communicator, table: ObservationTable, chosen: np.ndarray, by_use: bool = False
) -> tuple[list[tuple[str, str, int]], np.ndarray]:
    """Collective: the (type, variable, status) of each group that any rank has chosen rows of, and
    the group of each row, which is -1 if it is not chosen. The status is 0 unless `by_use`."""
    types, variables = table.type.names, table.variable.names
    keys = 2 * len(types) * len(variables)
    key = (table.type.codes.astype(np.int64) * len(variables) + table.variable.codes) * 2
    key = np.where(chosen, key + table.status * by_use, keys)
    present = np.flatnonzero(comm.allreduce(np.bincount(key, minlength=keys + 1))[:keys])
    number = np.full(keys + 1, -1)
    number[present] = np.arange(len(present))
    labels = [
        (types[n // 2 // len(variables)], variables[n // 2 % len(variables)], n % 2)
        for n in present.tolist()
    ]
    return labels, number[key]
