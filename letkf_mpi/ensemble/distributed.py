"""All members at a rank's own columns: the form in which an ensemble is observed and updated."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Protocol

import numpy as np

from letkf_mpi.ensemble.layout import ALL, Field, Layout
from letkf_mpi.ensemble.redistribute import (
    ROUND_BYTES,
    BlockExtent,
    Cutter,
    IOSchedule,
    Values,
    cuts_of,
    uncut,
)
from letkf_mpi.ensemble.stack import Stack, stacks_of
from letkf_mpi.ensemble.store import Block, Blocking, EnsembleStore, EnsembleWriter
from letkf_mpi.ensemble.subdomain import Fetch, Subdomain, evenly
from letkf_mpi.ensemble.workspace import Workspace
from letkf_mpi.grid.base import Grid
from letkf_mpi.kernels import arrays
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.transpose import Share

WRITER_BYTES = 64e6
"""About the most that the rank which writes a file is sent in a round."""

Member = Callable[[str], np.ndarray]
"""Gives one member's field by name, as (column, level) at this rank's own columns."""


class Product(Protocol):
    """Where a statistic of the ensemble goes. One rank is given all of it, some rows at a time."""

    def write(self, name: str, values: np.ndarray, rows: slice) -> None: ...


@dataclass(frozen=True)
class DistributedEnsemble:
    """All members of an ensemble, at the columns of this rank's subdomains."""

    comm: Communicator
    source: EnsembleStore
    layout: Layout
    subdomains: Mapping[Grid, Subdomain]
    room: Workspace
    values: dict[Stack, np.ndarray] = dataclasses.field(default_factory=dict)
    """(member, column, row)"""

    @classmethod
    def evenly(
        cls, comm: Communicator, source: EnsembleStore, names: Collection[str] | None = None
    ) -> "DistributedEnsemble":
        """Collective: load every field, or just `names`, with equally many columns on each rank."""
        layout = source.layout
        subdomains = {one.grid: evenly(comm, one.grid) for one in layout.fields.values()}
        return cls(comm, source, layout, subdomains, Workspace()).load(names)

    def load(self, names: Collection[str] | None = None) -> "DistributedEnsemble":
        """Collective: read every field, or just `names`, and send each value to its subdomain."""
        for stack in stacks_of(self.layout, self.source.layout.fields if names is None else names):
            shape = self.source.size, len(self.subdomains[stack.grid].columns), stack.depth
            self.values[stack] = self.room.empty(shape, stack.dtype)
        others = [stack for stack in self.values if not stack.analysed]
        with self.comm.timer("exchange"):
            for stacks in filter(None, (self.analysed, others)):
                self._read(stacks)
        return self

    def beside(
        self, source: EnsembleStore, names: Collection[str] | None = None
    ) -> "DistributedEnsemble":
        """Collective: another ensemble like this one, at the same columns."""
        return DistributedEnsemble(self.comm, source, self.layout, self.subdomains, self.room).load(
            names
        )

    @property
    def analysed(self) -> list[Stack]:
        return [stack for stack in self.values if stack.analysed]

    @property
    def home(self) -> Subdomain:
        """That of the first analysed field, which decides where an observation's H is applied."""
        return self.subdomains[self.layout.fields[self.layout.analysed[0]].grid]

    @property
    def size(self) -> int:
        """The number of members."""
        return next(map(len, self.values.values()), self.source.size)

    @property
    def names(self) -> list[str]:
        """The fields that are held."""
        return list(self._places)

    def columns(self, name: str) -> np.ndarray:
        """This rank's columns of a field, as its grid numbers them."""
        return self.subdomains[self.layout.fields[name].grid].columns

    def field(self, name: str) -> np.ndarray:
        """A field as (member, column, level): a view, which may be changed in place."""
        values, span, _ = self._places[name]
        return values[:, :, span]

    def member(self, member: int) -> Member:
        self.room.release()  # the last member's pages
        return partial(self._field, member)

    def _field(self, member: int, name: str) -> np.ndarray:
        values, span, dtype = self._places[name]
        return values[member, :, span].astype(dtype, copy=False)

    @cached_property
    def _places(self) -> dict[str, tuple[np.ndarray, slice, np.dtype]]:
        return {
            one.name: (values, span, one.dtype)
            for stack, values in self.values.items()
            for one, span in stack.spans.items()
        }

    def moments(self, name: str) -> np.ndarray:
        """A field's mean and spread, each (column, level) in float64; NaN where any member is."""
        values = self.field(name)
        found = np.empty((2, *values.shape[1:]))
        step = max(1, int(ROUND_BYTES / (self.size * values.shape[2] * values.itemsize)))
        for first in range(0, values.shape[1], step):
            some = slice(first, first + step)
            members = np.ascontiguousarray(values[:, some]).reshape(self.size, -1)
            arrays.moments(members, found[0, some].ravel(), found[1, some].ravel())
            self.room.release()
        return found

    def mean(self, name: str) -> np.ndarray:
        return self.moments(name)[0]

    def spread(self, name: str) -> np.ndarray:
        """The standard deviation, with k - 1 in the denominator."""
        return self.moments(name)[1]

    def add(self, name: str, change: np.ndarray, factor: float = 1.0) -> None:
        """Add `factor * change` to a field: (column, level) for all members, or one for each."""
        members, dtype = self.field(name), self.layout.fields[name].dtype
        for values, one in zip(members, np.broadcast_to(change, members.shape)):
            values[:] = (values + factor * one).astype(dtype)
            self.room.release()

    def gather(self, name: str, values: np.ndarray) -> np.ndarray:
        """Collective: from (column, n) at this rank's columns of a field, to (n, column) for the
        whole grid on the first rank. The other ranks get no columns."""
        subdomain, first = self.subdomains[self.layout.fields[name].grid], self.comm.rank == 0
        wanted = np.arange(subdomain.grid.x.size if first else 0)
        return np.ascontiguousarray(Fetch(subdomain, wanted)(values).T)

    def place(self, stack: Stack, first: int, member: int, column: int, row: int) -> str:
        """Where values[stack][member, first + column, row] lies, in the user's terms."""
        one, level = stack.field_at(row)
        column = int(self.subdomains[stack.grid].columns[first + column])
        return self.source.locate(int(member), one.name, level, column)

    def write(
        self, sink: EnsembleWriter, parameters: Mapping[str, np.ndarray] = {}
    ) -> EnsembleStore:
        """Collective: the analysed fields go back to their members, for any rank to read.

        `parameters` go with them, each as (member, value).
        """

        def add_parameters(members: Iterable[int]) -> None:
            for member, (name, values) in product(members, parameters.items()):
                sink.write(member, name, values[member, :, None])

        with self.comm.timer("exchange"):
            if self._any_rank(sink):
                self._write_files(sink, add_parameters)
            else:
                share = Share(self.size, self.comm.size)
                deal = IOSchedule.by_member(self.comm, self._cuts(self.analysed, uncut), share)
                add_parameters(share.of(self.comm.rank))
                for pieces in deal.gather(self.values, self.room.release):
                    with self.comm.timer("write"):
                        for piece, values in pieces:
                            sink.write(piece.member, piece.name, values)
        with self.comm.timer("write"):
            written = sink.close()
        self.comm.barrier()
        return written

    def write_products(self, products: Mapping[str, Product], statistics: Values) -> None:
        """Collective. The statistics, in the order of `products`, travel as members do."""
        if not products:
            return
        cuts, writers = self._cuts(self.analysed, _by_rows), list(products.values())
        deal = IOSchedule.by_member(self.comm, cuts, Share(len(products), self.comm.size))
        with self.comm.timer("exchange"):
            for pieces in deal.gather(statistics, self.room.release):
                with self.comm.timer("write"):
                    for piece, values in pieces:
                        writers[piece.member].write(piece.name, values, piece.rows)

    def _read(self, stacks: list[Stack]) -> None:
        source = self.source

        def read(block: Block) -> np.ndarray:
            return source.read(block.member, block.name, block.rows, block.levels)

        if self._any_rank(source):
            with source:
                self._deal_files(source, stacks).scatter(read, self.values, self.room.release)
            return
        share = Share(source.size, self.comm.size)
        deal = IOSchedule.by_member(self.comm, self._cuts(stacks, uncut), share)
        deal.scatter(read, self.values, self.room.release)

    def _any_rank(self, members: Blocking) -> bool:
        return members.owner(Block(0, self.layout.analysed[0]), self.comm.size) is None

    def _write_files(self, sink: EnsembleWriter, add_parameters: Callable) -> None:
        """Any rank encodes. The one with a file's first piece writes all that others encode."""
        comm, deal = self.comm, self._deal_files(sink, self.analysed)
        writers, sink.whole = deal.first_takers(sink.members_per_file), True
        for pieces in deal.gather(self.values, self.room.release):
            going: list[list] = [[] for _ in range(comm.size)]
            with comm.timer("write"):
                for piece, values in pieces:
                    encoded = sink.encode(piece, values)
                    if (writer := writers[piece.member // sink.members_per_file]) == comm.rank:
                        sink.store(encoded)
                    else:
                        going[writer].append(encoded)
            came = comm.alltoall(going)
            with comm.timer("write"):
                for encoded in (one for some in came for one in some):
                    sink.store(encoded)
        add_parameters(
            np.flatnonzero(np.repeat(writers, sink.members_per_file) == comm.rank).tolist()
        )

    def _deal_files(self, files: Blocking, stacks: list[Stack]) -> IOSchedule:
        comm, fields = self.comm, [one for stack in stacks for one in stack.fields]
        most, sharers = ROUND_BYTES, comm.size / (files.size // files.members_per_file)
        if sharers > 1:  # so that every rank gets some, and no writer gets too much
            size = files.members_per_file * sum(
                stack.dtype.itemsize * stack.depth * stack.grid.x.size for stack in stacks
            )
            most = min(most, min(WRITER_BYTES, size / 2) / sharers)
        with comm.timer("read"):
            cuts = comm.on_root(lambda: {one.name: files.blocks(one.name, most) for one in fields})
        pieces = self._cuts(stacks, lambda one: cuts[one.name])
        return IOSchedule.evenly(comm, pieces, files.size, files.members_per_file)

    def _cuts(self, stacks: list[Stack], cutter: Cutter) -> tuple[BlockExtent, ...]:
        return cuts_of(tuple((stack, self.subdomains[stack.grid]) for stack in stacks), cutter)


def _by_rows(one: Field) -> list[tuple[slice, slice]]:
    rows = one.grid.shape[0]
    step = max(1, int(rows * ROUND_BYTES / (one.levels * one.grid.x.size * one.dtype.itemsize)))
    return [(ALL, slice(top, min(top + step, rows))) for top in range(0, rows, step)]
