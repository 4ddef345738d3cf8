"""Between members and subdomains. Every rank reads or writes some pieces, and holds some columns.

Pieces go through in rounds, a few to a rank, so that little is ever in transit.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from letkf_mpi.ensemble.layout import ALL, Field
from letkf_mpi.ensemble.stack import Stack
from letkf_mpi.ensemble.store import Block
from letkf_mpi.ensemble.subdomain import Subdomain
from letkf_mpi.kernels import arrays
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.transpose import Share

ROUND_BYTES = 4e6
"""About the most that a rank reads or writes in a round, and so the size of a piece."""

Values = Mapping[Stack, np.ndarray]
"""(member, column, row), at a rank's own columns."""


@dataclass(frozen=True, eq=False)
class RowRange:
    """Some rows of a grid, and who holds their columns."""

    subdomain: Subdomain
    start: int
    stop: int

    @cached_property
    def own(self) -> np.ndarray:
        """Which of this rank's columns lie in it."""
        columns = self.subdomain.columns
        return np.flatnonzero((self.start <= columns) & (columns < self.stop))

    @cached_property
    def by_rank(self) -> dict[int, np.ndarray]:
        """Its columns, counted from its start, that each rank holds; in that rank's order."""
        tiles = self.subdomain.tiles
        places = np.sort(tiles.place[self.start : self.stop])
        order, ends = tiles.order[places] - self.start, places.searchsorted(self.subdomain.edges)
        return {r: order[ends[r] : ends[r + 1]] for r in np.flatnonzero(np.diff(ends)).tolist()}


@dataclass(frozen=True, eq=False)
class BlockExtent:
    """The place of a piece in any member."""

    stack: Stack
    field: Field
    levels: slice
    rows: slice
    band: RowRange

    @cached_property
    def span(self) -> slice:
        """Its rows in the stack."""
        top, (start, stop, _) = (
            self.stack.spans[self.field].start,
            self.levels.indices(self.field.levels),
        )
        return slice(top + start, top + stop)

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.span.stop - self.span.start, self.band.stop - self.band.start

    def words(self, columns: int) -> int:
        """The room that so many of its columns take in a message, in 8 bytes."""
        return -(-columns * self.shape[0] * self.stack.dtype.itemsize // 8)

    def view(self, message: np.ndarray, at: int, columns: int) -> np.ndarray:
        """Those columns, as (column, level)."""
        values = message[at : at + self.words(columns)].view(self.stack.dtype)
        return values[: columns * self.shape[0]].reshape(columns, -1)


Cutter = Callable[[Field], Sequence[tuple[slice, slice]]]
"""Gives the levels and the rows of each piece of a field."""


def uncut(field: Field) -> list[tuple[slice, slice]]:
    return [(ALL, ALL)]


@lru_cache(maxsize=4)  # for the next cycle
def cuts_of(held: tuple[tuple[Stack, Subdomain], ...], cutter: Cutter) -> tuple[BlockExtent, ...]:
    bands: dict[tuple, RowRange] = {}
    cuts = []
    for stack, subdomain in held:
        for field in stack.fields:
            for levels, rows in cutter(field):
                columns = field.grid.columns(rows)
                key = subdomain, columns.start, columns.stop
                cuts.append(
                    BlockExtent(stack, field, levels, rows, bands.setdefault(key, RowRange(*key)))
                )
    return tuple(cuts)


class IOSchedule:
    """Which rank takes each piece. Piece n is cut n % len(cuts) of member n // len(cuts)."""

    def __init__(
        self, comm: Communicator, cuts: tuple[BlockExtent, ...], hands: Sequence[Sequence[int]]
    ) -> None:
        """`hands` are the numbers of each rank's pieces, in order."""
        self.comm, self.cuts = comm, cuts
        self.hands = np.full((comm.size, max(map(len, hands))), -1)
        for row, hand in zip(self.hands, hands):
            row[: len(hand)] = hand
        largest = max(cut.words(cut.shape[1]) for cut in cuts)
        self._step = max(1, int(ROUND_BYTES / 8 / largest))
        self._held_words = np.array([cut.words(len(cut.band.own)) for cut in cuts])

    @classmethod
    @lru_cache(maxsize=4)  # for the next cycle
    def by_member(
        cls, comm: Communicator, cuts: tuple[BlockExtent, ...], share: Share
    ) -> "IOSchedule":
        """Each rank takes the members that it has."""
        numbers = np.arange(share.count * len(cuts)).reshape(share.count, -1)
        return cls(comm, cuts, [numbers[share.of(rank)].ravel() for rank in range(comm.size)])  # type: ignore[misc]

    @classmethod
    def evenly(
        cls, comm: Communicator, cuts: tuple[BlockExtent, ...], members: int, together: int = 1
    ) -> "IOSchedule":
        """Each rank takes an equal run. Members that are `together` in a file go side by side."""
        numbers = np.arange(members * len(cuts)).reshape(-1, together, len(cuts))
        in_order = numbers.transpose(0, 2, 1).ravel()
        sizes = np.array([cut.words(cut.shape[1]) for cut in cuts])[in_order % len(cuts)]
        ends = np.cumsum(sizes)
        rank = (ends - sizes / 2) * comm.size // ends[-1]
        return cls(comm, cuts, np.split(in_order, rank.searchsorted(np.arange(1, comm.size))))  # type: ignore[arg-type]

    def first_takers(self, together: int) -> np.ndarray:
        """For each file of so many members, the rank that takes its first piece."""
        rank, turn = np.nonzero((self.hands >= 0) & (self.hands % (together * len(self.cuts)) == 0))
        return rank[np.argsort(self.hands[rank, turn])]

    def scatter(self, read: Callable[[Block], np.ndarray], values: Values, done: Callable) -> None:
        """Collective: fill `values`. `done` is called after each round."""
        comm, me = self.comm, self.comm.rank
        for mine, theirs, coming in self._rounds():
            places, going = self._places(mine)
            message = np.empty(going.sum())
            with comm.timer("read"):
                pieces = [read(_piece(member, cut)) for member, cut in mine]
            for (member, cut), starts, piece in zip(mine, places, pieces):
                piece = arrays.frozen(piece, cut.stack.dtype)
                for rank, columns in cut.band.by_rank.items():
                    if rank == me:
                        held = values[cut.stack][member]
                        arrays.pack(piece, columns, held, cut.band.own, cut.span.start)
                    else:
                        packed = cut.view(message, starts[rank], len(columns))
                        arrays.pack(piece, columns, packed, np.arange(len(columns)), 0)
            if comm.size > 1:
                comm.exchange_into(came := np.empty(coming.sum()), coming, message, going)
                for member, cut, at in theirs:
                    part = cut.view(came, at, len(cut.band.own))
                    values[cut.stack][member, cut.band.own, cut.span] = part
            done()

    def gather(self, values: Values, done: Callable) -> Iterator[list[tuple[Block, np.ndarray]]]:
        """Collective: the reverse. Each round yields this rank's pieces, as (level, column)."""
        comm, me = self.comm, self.comm.rank
        for mine, theirs, going in self._rounds():
            places, coming = self._places(mine)
            came = np.empty(coming.sum())
            if comm.size > 1:
                message = np.empty(going.sum())
                for member, cut, at in theirs:
                    part = values[cut.stack][member, cut.band.own, cut.span]
                    cut.view(message, at, len(part))[:] = part
                comm.exchange_into(came, coming, message, going)
            pieces = []
            for (member, cut), starts in zip(mine, places):
                piece = np.empty(cut.shape, cut.stack.dtype)
                for rank, columns in cut.band.by_rank.items():
                    if rank == me:
                        held = values[cut.stack][member]
                        arrays.unpack(piece, columns, held, cut.band.own, cut.span.start)
                    else:
                        packed = cut.view(came, starts[rank], len(columns))
                        arrays.unpack(piece, columns, packed, np.arange(len(columns)), 0)
                pieces.append((_piece(member, cut), piece.astype(cut.field.dtype, copy=False)))
            done()
            yield pieces

    def _rounds(
        self,
    ) -> Iterator[
        tuple[list[tuple[int, BlockExtent]], list[tuple[int, BlockExtent, int]], np.ndarray]
    ]:
        """This rank's pieces; those of others that it holds columns of, each with its place in
        the message; and that message's length for each rank."""
        count, me = len(self.cuts), self.comm.rank
        for turn in range(0, self.hands.shape[1], self._step):
            numbers = self.hands[:, turn : turn + self._step]
            mine = [(n // count, self.cuts[n % count]) for n in numbers[me].tolist() if n >= 0]
            if self.comm.size == 1:
                yield mine, [], numbers[0, :0]
                continue
            words = np.where(numbers < 0, 0, self._held_words[numbers % count])
            words[me] = 0
            others, starts = (
                numbers[words > 0],
                (np.cumsum(words) - words.ravel())[words.ravel() > 0],
            )
            pairs = zip(others.tolist(), starts.tolist())
            yield mine, [(n // count, self.cuts[n % count], at) for n, at in pairs], words.sum(1)

    def _places(self, mine: list[tuple[int, BlockExtent]]) -> tuple[np.ndarray, np.ndarray]:
        """Where each rank's columns of each piece lie in the message, and its length by rank."""
        words = np.zeros((self.comm.size, len(mine)), np.int64)
        if self.comm.size == 1:
            return words.T, words[0, :0]
        for n, (_, cut) in enumerate(mine):
            for rank, columns in cut.band.by_rank.items():
                words[rank, n] = cut.words(len(columns)) * (rank != self.comm.rank)
        return (np.cumsum(words).reshape(words.shape) - words).T, words.sum(axis=1)


def _piece(member: int, cut: BlockExtent) -> Block:
    return Block(member, cut.field.name, cut.levels, cut.rows)
