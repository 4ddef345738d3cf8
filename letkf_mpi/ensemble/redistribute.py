"""Redistribution between a store's blocks and the ranks' subdomains, in both directions.

Each rank reads or writes some blocks, and holds all members at some columns. Blocks go through
Alltoallv in rounds, a few to a rank, so that little is ever in transit.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from letkf_mpi.ensemble.layout import Field
from letkf_mpi.ensemble.stack import Stack
from letkf_mpi.ensemble.store import NOBODY, Block, Blocking
from letkf_mpi.ensemble.subdomain import Subdomain
from letkf_mpi.kernels.arrays import frozen
from letkf_mpi.kernels.transpose import copy_columns, pack, unpack
from letkf_mpi.parallel.communicator import Communicator

ROUND_BYTES = 4e6
"""About the most that a rank reads or writes in a round, and so the size of a block."""
WRITER_BYTES = 64e6
"""About the most that the rank which writes a file is sent in a round."""

Values = Mapping[Stack, np.ndarray]
"""(member, column, row), at a rank's own columns."""


@dataclass(frozen=True, eq=False)
class BlockColumns:
    """The columns of a block, and which rank holds each."""

    subdomain: Subdomain
    columns: slice | np.ndarray
    """As the grid numbers them, in the block's order."""

    @property
    def _places(self) -> np.ndarray:
        return self.subdomain.tiles.place[self.columns]

    @cached_property
    def count(self) -> int:
        return len(self._places)

    @cached_property
    def own(self) -> np.ndarray:
        """Which of this rank's columns they are."""
        return self.subdomain.local_numbers(self.columns)

    @cached_property
    def by_rank(self) -> dict[int, tuple[np.ndarray, int]]:
        """For each rank that holds some: the start and stop in the block of each run of them, and
        how many they are."""
        holder = self.subdomain.holder(self._places)
        starts = np.flatnonzero(np.diff(holder, prepend=-1))
        runs = np.column_stack([starts, np.append(starts, len(holder))[1:]]).astype(np.int32)
        ranks, counts = np.unique(holder[starts], return_counts=True)
        parts = np.split(runs[np.argsort(holder[starts], kind="stable")], np.cumsum(counts))
        return {r: (some, int(np.diff(some).sum())) for r, some in zip(ranks.tolist(), parts)}


@dataclass(frozen=True, eq=False)
class BlockExtent:
    """Where a block lies in any member."""

    stack: Stack
    field: Field
    levels: slice
    rows: slice
    columns: BlockColumns

    def block(self, member: int) -> Block:
        return Block(member, self.field.name, self.levels, self.rows)

    @cached_property
    def span(self) -> slice:
        """Its rows in the stack."""
        top = self.stack.spans[self.field].start
        start, stop, _ = self.levels.indices(self.field.levels)
        return slice(top + start, top + stop)

    @cached_property
    def shape(self) -> tuple[int, int]:
        """(level, column)"""
        return self.span.stop - self.span.start, self.columns.count

    def words(self, columns: int) -> int:
        """The length that so many of its columns take in a message, in units of 8 bytes."""
        return -(-columns * self.shape[0] * self.stack.dtype.itemsize // 8)

    def view(self, message: np.ndarray, at: int, columns: int) -> np.ndarray:
        """So many of its columns from `at` in a message, as (column, level)."""
        values = message[at : at + self.words(columns)].view(self.stack.dtype)
        return values[: columns * self.shape[0]].reshape(columns, -1)


def schedule(
    comm: Communicator, members: Blocking, held: Mapping[Stack, Subdomain]
) -> "IOSchedule":
    """Collective: who reads or writes each block of these stacks, in a store or its writer."""
    fields = [(stack, one) for stack in held for one in stack.fields]
    if in_files := members.owner(Block(0, fields[0][1].name), comm.size) is None:
        most = _block_bytes(comm.size, members, held)
        with comm.timer("read"):
            blocks = comm.on_root(lambda: [members.blocks(one.name, most) for _, one in fields])
    else:
        blocks = [members.blocks(one.name, ROUND_BYTES) for _, one in fields]
    known: dict[tuple, BlockColumns] = {}
    extents = []
    for (stack, one), some in zip(fields, blocks):
        for levels, rows in some:
            if (key := (one.grid, rows.start, rows.stop)) not in known:
                known[key] = _block_columns(held[stack], members.columns(one, rows))
            bounds = levels.start, levels.stop, rows.start, rows.stop
            extents.append(_extent(stack, one, bounds, known[key]))
    if in_files:
        return IOSchedule.evenly(comm, tuple(extents), members.size, members.members_per_file)
    owners: list = [0] * (members.size * len(extents))
    if comm.size > 1:
        every = (one.block(member) for member in range(members.size) for one in extents)
        owners = [members.owner(block, comm.size) for block in every]
    return _by_owner(comm, tuple(extents), tuple(owners))


def _block_bytes(ranks: int, files: Blocking, held: Mapping[Stack, Subdomain]) -> float:
    """Where ranks share a file: so small that each gets some, and its writer not too much."""
    sharers = ranks * files.members_per_file / files.size
    size = files.members_per_file * sum(stack.member_bytes for stack in held)
    return ROUND_BYTES if sharers <= 1 else min(ROUND_BYTES, min(WRITER_BYTES, size / 2) / sharers)


def _block_columns(subdomain: Subdomain, columns: slice | np.ndarray) -> BlockColumns:
    if isinstance(columns, slice):
        return _column_range(subdomain, columns.start, columns.stop)
    return BlockColumns(subdomain, columns)


# The next cycle of a small model asks for the same again.
@lru_cache(maxsize=16)
def _column_range(subdomain: Subdomain, start: int, stop: int) -> BlockColumns:
    return BlockColumns(subdomain, slice(start, stop))


@lru_cache(maxsize=64)
def _extent(stack: Stack, field: Field, bounds: tuple, columns: BlockColumns) -> BlockExtent:
    return BlockExtent(stack, field, slice(*bounds[:2]), slice(*bounds[2:]), columns)


@lru_cache(maxsize=4)
def _by_owner(
    comm: Communicator, extents: tuple[BlockExtent, ...], owners: tuple[int, ...]
) -> "IOSchedule":
    numbers = np.argsort(owners, kind="stable")
    ends = np.array(owners)[numbers].searchsorted(np.arange(NOBODY, comm.size), "right")
    return IOSchedule(comm, extents, np.split(numbers, ends)[1:-1])


class IOSchedule:
    """Which rank takes each block. With n extents, block i is extent i % n of member i // n."""

    writers: np.ndarray | None = None
    """Where any rank can get at any block: for each member, the rank that writes its file."""
    shared: Sequence[int] = ()
    """The members whose files have blocks on other ranks too."""

    def __init__(
        self,
        comm: Communicator,
        extents: tuple[BlockExtent, ...],
        assignments: Sequence[np.ndarray],
    ) -> None:
        """`assignments` are the numbers of each rank's blocks, in order."""
        self.comm, self.extents = comm, extents
        self.assignments = np.full((comm.size, max(map(len, assignments))), -1)
        for row, numbers in zip(self.assignments, assignments):
            row[: len(numbers)] = numbers
        largest = max(one.words(one.shape[1]) for one in extents)
        self._per_round = max(1, int(ROUND_BYTES / 8 / largest))
        self._own_words = np.array([one.words(len(one.columns.own)) for one in extents])

    @classmethod
    def evenly(
        cls, comm: Communicator, extents: tuple[BlockExtent, ...], members: int, per_file: int
    ) -> "IOSchedule":
        """Each rank takes an equal run of the files. That with a file's first block writes it."""
        numbers = np.arange(members * len(extents)).reshape(-1, per_file, len(extents))
        in_order = numbers.transpose(0, 2, 1).ravel()
        sizes = np.array([one.words(one.shape[1]) for one in extents])[in_order % len(extents)]
        ends = np.cumsum(sizes)
        rank = ((ends - sizes / 2) * comm.size // ends[-1]).astype(np.int64)
        found = cls(comm, extents, np.split(in_order, rank.searchsorted(np.arange(1, comm.size))))
        first, last = rank.reshape(len(numbers), -1)[:, [0, -1]].repeat(per_file, axis=0).T
        found.writers, found.shared = first, np.flatnonzero(first != last).tolist()
        return found

    def scatter(self, read: Callable[[Block], np.ndarray], values: Values, done: Callable) -> None:
        """Collective: fill `values` from the blocks. `done` is called after each round."""
        comm, me = self.comm, self.comm.rank
        for mine, theirs, coming in self._rounds():
            offsets, going = self._offsets(mine)
            message = np.empty(going.sum())
            with comm.timer("read"):
                blocks = [read(extent.block(member)) for member, extent in mine]
            for (member, extent), starts, block in zip(mine, offsets, blocks):
                block = frozen(block, extent.stack.dtype)
                for rank, (runs, count) in extent.columns.by_rank.items():
                    if rank == me:
                        held = values[extent.stack][member]
                        pack(block, runs, held, extent.columns.own, extent.span.start)
                    else:
                        packed = extent.view(message, starts[rank], count)
                        pack(block, runs, packed, np.arange(count), 0)
            if comm.size > 1:
                comm.exchange_into(came := np.empty(coming.sum()), coming, message, going)
                for member, extent, at in theirs:
                    own, held = extent.columns.own, values[extent.stack][member]
                    copy_columns(
                        extent.view(came, at, len(own)), held, own, extent.span.start, True
                    )
            done()

    def gather(self, values: Values, done: Callable) -> Iterator[list[tuple[Block, np.ndarray]]]:
        """Collective: the reverse. Each round yields this rank's blocks, as (level, column)."""
        comm, me = self.comm, self.comm.rank
        for mine, theirs, going in self._rounds():
            offsets, coming = self._offsets(mine)
            came = np.empty(coming.sum())
            if comm.size > 1:
                message = np.empty(going.sum())
                for member, extent, at in theirs:
                    own, held = extent.columns.own, values[extent.stack][member]
                    run = extent.view(message, at, len(own))
                    copy_columns(run, held, own, extent.span.start, False)
                comm.exchange_into(came, coming, message, going)
            blocks = []
            for (member, extent), starts in zip(mine, offsets):
                block = np.empty(extent.shape, extent.stack.dtype)
                for rank, (runs, count) in extent.columns.by_rank.items():
                    if rank == me:
                        held = values[extent.stack][member]
                        unpack(block, runs, held, extent.columns.own, extent.span.start)
                    else:
                        packed = extent.view(came, starts[rank], count)
                        unpack(block, runs, packed, np.arange(count), 0)
                blocks.append((extent.block(member), block.astype(extent.field.dtype, copy=False)))
            done()
            yield blocks

    def _rounds(self) -> Iterator[tuple[list, list, np.ndarray]]:
        """For each round: this rank's blocks as (member, extent); the other ranks' blocks that it
        holds columns of, as (member, extent, offset in the message); and that message's length
        for each rank."""
        extents, count, me = self.extents, len(self.extents), self.comm.rank
        for turn in range(0, self.assignments.shape[1], self._per_round):
            numbers = self.assignments[:, turn : turn + self._per_round]
            mine = [(n // count, extents[n % count]) for n in numbers[me].tolist() if n >= 0]
            if self.comm.size == 1:
                yield mine, [], numbers[0, :0]
                continue
            words = np.where(numbers < 0, 0, self._own_words[numbers % count])
            words[me] = 0
            starts = np.cumsum(words).reshape(words.shape) - words
            pairs = zip(numbers[words > 0].tolist(), starts[words > 0].tolist())
            yield mine, [(n // count, extents[n % count], at) for n, at in pairs], words.sum(1)

    def _offsets(self, mine: list[tuple[int, BlockExtent]]) -> tuple[np.ndarray, np.ndarray]:
        """Where each rank's columns of each block lie in the message, and its length by rank."""
        words = np.zeros((self.comm.size, len(mine)), np.int64)
        if self.comm.size == 1:
            return words.T, words[0, :0]
        for n, (_, extent) in enumerate(mine):
            for rank, (_, count) in extent.columns.by_rank.items():
                words[rank, n] = extent.words(count) * (rank != self.comm.rank)
        return (np.cumsum(words).reshape(words.shape) - words).T, words.sum(axis=1)
