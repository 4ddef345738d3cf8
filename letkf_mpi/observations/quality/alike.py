"""Rows that share a key, brought together on one rank, and the one among them that leads."""

import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from letkf_mpi.observations.operators.rows import DERIVATION, OTHER_LEVELS, numbers
from letkf_mpi.observations.slices import carry
from letkf_mpi.observations.table import Labels, ObservationTable, as_labels
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.route import Route

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio
_NEEDED = ("top", "bottom", "elevation", DERIVATION, *OTHER_LEVELS)


def meet(
    comm: Communicator,
    table: ObservationTable,
    rows: np.ndarray,
    keys: Sequence[np.ndarray],
    hx: bool = False,
) -> tuple[Route, ObservationTable]:
    """Collective: send these rows to a rank that their variable and `keys` choose.

    Returns the route, and the rows that came: in input order, with just the columns that matter.
    """
    rank = np.full(len(table), -1)
    rank[rows] = _hash(table.variable[rows], keys) % np.uint64(comm.size) if comm.size > 1 else 0
    route = Route.to(comm, rank)
    extra = {name: table.extra[name] for name in _NEEDED if name in table.extra}
    return route, carry(route, replace(table, extra=extra, hx=table.hx if hx else None))


def _hash(variable: Labels, keys: Sequence[np.ndarray]) -> np.ndarray:
    checksums = [zlib.crc32(name.encode(errors="replace")) for name in variable.names]
    mixed = np.array(checksums, np.uint64)[variable.codes]
    for key in keys:
        bits = (np.nan_to_num(key, nan=np.inf) + 0.0).view(np.uint64)  # -0 is 0, and NaNs are one
        mixed = (mixed ^ bits) * _MIXER
        mixed ^= mixed >> np.uint64(32)
    return mixed


def kind_of(table: ObservationTable) -> list[np.ndarray]:
    """Keys that keep apart rows of different variables, operators or layers."""
    keys = [table.variable.codes, *(numbers(table, edge) for edge in ("top", "bottom"))]
    if DERIVATION in table.extra:
        keys.append(as_labels(table.extra[DERIVATION]).codes)
    return keys


def leaders(
    table: ObservationTable, keys: list[np.ndarray], preference: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the most preferred of the rows with its keys; and the rows, sorted by both.

    Ties are settled by what the rows hold, never by where they stand.
    """
    keys = [np.nan_to_num(key, nan=np.inf) for key in keys if not np.isnan(key).all()]
    content = [table.error, table.value, table.x, table.y, table.level, table.time]
    content += [numbers(table, name) for name in OTHER_LEVELS if name in table.extra]
    labels = [table.type.ranks(), table.station.ranks()]
    order = np.lexsort([*keys, preference, *content, *labels][::-1])
    first = np.arange(len(order)) == 0
    for key in keys:
        first[1:] |= key[order[1:]] != key[order[:-1]]
    leader = np.empty_like(order)
    leader[order] = order[first][np.cumsum(first) - 1]
    return leader, order


def followers(route: Route, leader: np.ndarray, count: int) -> np.ndarray:
    """Collective: which of this rank's `count` rows have another for their leader."""
    return route.back(leader != np.arange(len(leader)), np.zeros(count, bool))
