"""Between the two ways to hold an ensemble: some members whole, or a part of every member.

Members go through in rounds of at most one a rank, so nothing the size of the ensemble is ever
in transit.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from letkf_mpi.parallel.communicator import Communicator


@dataclass(frozen=True)
class Share:
    """Which rank holds each of `count` members."""

    count: int
    ranks: int
    most_holders: int | None = None

    @property
    def holders(self) -> int:
        return min(self.count, self.most_holders or self.ranks)

    def owner(self, member: int) -> int:
        # With ranks to spare the holders are spaced out, so as to use every node's memory and I/O.
        return member % self.holders * self.ranks // self.holders

    def of(self, rank: int) -> range:
        first = -(-rank * self.holders // self.ranks)
        held = first < self.holders and self.owner(first) == rank
        return range(first, self.count, self.holders) if held else range(0)

    def rounds(self) -> Iterator[range]:
        for first in range(0, self.count, self.holders):
            yield range(first, min(first + self.holders, self.count))

    def blocks(self, rows: int) -> np.ndarray:
        """How many of `rows` each rank takes, if the holders share them equally."""
        counts, holders = np.zeros(self.ranks, np.int64), self.holders
        for n in range(holders):
            counts[self.owner(n)] = (n + 1) * rows // holders - n * rows // holders
        return counts


def to_parts(
    comm: Communicator,
    share: Share,
    counts: np.ndarray,
    get: Callable[[int], np.ndarray],
    out: np.ndarray,
) -> np.ndarray:
    """Fill out[member] with this rank's rows of get(member); rank r has the next counts[r]."""
    if comm.size == 1:
        for member in range(share.count):
            out[member] = get(member)
        return out
    for members in share.rounds():
        receive(comm, share, members, counts, get, out[members.start : members.stop])
    return out


def receive(
    comm: Communicator,
    share: Share,
    members: range,
    counts: np.ndarray,
    get: Callable[[int], np.ndarray],
    out: np.ndarray,
) -> None:
    """One round of `to_parts`."""
    mine, coming = _round(comm, share, members, counts)
    rows = _flat(out)
    if mine is None:
        comm.exchange_into(rows, coming, rows[:0].copy(), 0 * counts)
    else:
        comm.exchange_into(rows, coming, get(mine), counts)


def to_members(
    comm: Communicator, share: Share, counts: np.ndarray, parts: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """The reverse: yields each member that this rank holds, in a buffer that is then reused."""
    if comm.size == 1:
        yield from enumerate(parts)
        return
    whole = np.empty((counts.sum() if share.of(comm.rank) else 0, *parts.shape[2:]), parts.dtype)
    for members in share.rounds():
        mine, going = _round(comm, share, members, counts)
        rows = _flat(parts[members.start : members.stop])
        comm.exchange_into(whole, 0 * counts if mine is None else counts, rows, going)
        if mine is not None:
            yield mine, whole


def _round(
    comm: Communicator, share: Share, members: range, counts: np.ndarray
) -> tuple[int | None, np.ndarray]:
    """This rank's member in a round, and the rows that its part trades with each rank."""
    owners = {share.owner(member): member for member in members}
    traded = np.zeros(comm.size, np.int64)
    traded[list(owners)] = counts[comm.rank]
    return owners.get(comm.rank), traded


def _flat(parts: np.ndarray) -> np.ndarray:
    return parts.reshape(parts.shape[0] * parts.shape[1], *parts.shape[2:])


def join_blocks(comm: Communicator, share: Share, block: np.ndarray) -> np.ndarray:
    """Every holder's block of a table, end to end, on every holder."""
    counts = len(block) * share.blocks(share.holders)
    return comm.exchange(np.concatenate([block] * share.holders), counts)
