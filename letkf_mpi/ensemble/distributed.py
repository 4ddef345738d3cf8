"""An ensemble distributed by subdomain: the form in which it is observed and updated."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import Protocol

import numpy as np

from letkf_mpi.ensemble import angles
from letkf_mpi.ensemble.layout import ALL, Layout
from letkf_mpi.ensemble.redistribute import ROUND_BYTES, IOSchedule, Values, schedule
from letkf_mpi.ensemble.stack import Stack, stacks_of
from letkf_mpi.ensemble.store import Block, Blocking, EnsembleStore, EnsembleWriter
from letkf_mpi.ensemble.subdomain import ColumnExchange, Subdomain, evenly, tile_together
from letkf_mpi.ensemble.workspace import Workspace
from letkf_mpi.errors import InputError
from letkf_mpi.grid.base import Grid
from letkf_mpi.kernels import arrays
from letkf_mpi.parallel.communicator import Communicator

Member = Callable[[str], np.ndarray]
"""Gives one member's field by name, as (column, level) at this rank's own columns."""
Members = Callable[[str], np.ndarray]
"""Likewise for several, as (member, column, level)."""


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
    workspace: Workspace
    values: dict[Stack, np.ndarray] = dataclasses.field(default_factory=dict)
    """(member, column, row)"""
    versions: dict[Path, object] = dataclasses.field(default_factory=dict)
    """Of this rank's share of the source's files, as they were before they were read."""

    @classmethod
    def evenly(
        cls,
        comm: Communicator,
        source: EnsembleStore,
        names: Collection[str] | None = None,
        workspace: Workspace | None = None,
    ) -> "DistributedEnsemble":
        """Collective: load every field, or just `names`, with equally many columns on each rank."""
        layout = source.layout
        tile_together(comm, (one.grid for one in layout.fields.values()))
        subdomains = {one.grid: evenly(comm, one.grid) for one in layout.fields.values()}
        return cls(comm, source, layout, subdomains, workspace or Workspace()).load(names)

    def load(self, names: Collection[str] | None = None) -> "DistributedEnsemble":
        """Collective: read every field, or just `names`, and send each value to its subdomain."""
        mine = range(self.comm.rank, self.source.size, self.comm.size)
        paths = {path for member in mine for path in self.source.paths(member)}
        self.versions.update({path: _version(path) for path in paths - self.versions.keys()})
        for stack in stacks_of(self.layout, self.source.layout.fields if names is None else names):
            shape = self.source.size, len(self.subdomains[stack.grid].columns), stack.depth
            self.values[stack] = self.workspace.empty(shape, stack.dtype)
        others = [stack for stack in self.values if not stack.analysed]
        with self.comm.timer("exchange"):
            for stacks in filter(None, (self.analysed, others)):
                self._read(stacks)
        return self

    def beside(
        self, source: EnsembleStore, names: Collection[str] | None = None
    ) -> "DistributedEnsemble":
        """Collective: load another ensemble on the same grids into the same subdomains."""
        return DistributedEnsemble(
            self.comm, source, self.layout, self.subdomains, self.workspace
        ).load(names)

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
        self.workspace.release()  # the last member's pages
        return partial(self._field, member)

    def members(self, some: slice) -> Members:
        self.workspace.release()
        return partial(self._field, some)

    def _field(self, member: int | slice, name: str) -> np.ndarray:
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
            if turn := self.layout.angles.get(name):
                found[:, some] = angles.moments(values[:, some], turn)
            else:
                members = np.ascontiguousarray(values[:, some]).reshape(self.size, -1)
                arrays.moments(members, found[0, some].ravel(), found[1, some].ravel())
            self.workspace.release()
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
            self.workspace.release()

    def gather(self, name: str, values: np.ndarray) -> np.ndarray:
        """Collective: from (column, n) at this rank's columns of a field, to (n, column) for the
        whole grid on the first rank. The other ranks get no columns."""
        subdomain, first = self.subdomains[self.layout.fields[name].grid], self.comm.rank == 0
        wanted = np.arange(subdomain.grid.x.size if first else 0)
        return np.ascontiguousarray(ColumnExchange(subdomain, wanted)(values).T)

    def scatter(self, name: str, values: np.ndarray | None) -> np.ndarray:
        """Collective: from (level, column) for a field's whole grid on one rank, to (column, level)
        in float64 at this rank's columns. The other ranks give None."""
        field = self.layout.fields[name]
        subdomain = self.subdomains[field.grid]
        going = np.empty((0, field.levels)) if values is None else values.T[subdomain.tiles.order]
        counts = np.diff(subdomain.edges) * (values is not None)
        return self.comm.exchange(np.ascontiguousarray(going, float), counts)

    def total(self, name: str, values: np.ndarray) -> float:
        """Collective: the sum of (column, level) values over a field's grid, skipping NaN."""
        return self.comm.broadcast(float(np.nansum(self.gather(name, values))))

    def place(self, stack: Stack, first: int, member: int, column: int, row: int) -> str:
        """Where values[stack][member, first + column, row] lies, in the user's terms."""
        one, level = stack.field_at(row)
        column = int(self.subdomains[stack.grid].columns[first + column])
        return self.source.locate(int(member), one.name, level, column)

    def write(
        self, writer: EnsembleWriter, parameters: Mapping[str, np.ndarray] = {}
    ) -> EnsembleStore:
        """Collective: write the analysed fields, and `parameters`, each as (member, value).

        A block is encoded where it is gathered, and sent on if another rank writes its file.
        """
        comm, writer.whole = self.comm, True
        with comm.timer("exchange"):
            plan = self._schedule(writer, self.analysed)
            if plan.writers is not None and all(comm.allgather(writer.concurrent)):
                with comm.timer("write"):
                    writer.begin({m: plan.writers[m] == comm.rank for m in plan.shared})
                comm.barrier()
            for blocks in plan.gather(self.values, self.workspace.release):
                going: list[list] = [[] for _ in range(comm.size)]
                with comm.timer("write"):
                    for block, values in blocks:
                        if plan.writers is None or plan.writers[block.member] == comm.rank:
                            writer.store(writer.encode(block, values))
                        else:
                            going[plan.writers[block.member]].append(writer.encode(block, values))
                came = [] if plan.writers is None else comm.alltoall(going)
                with comm.timer("write"):
                    for encoded in chain(*came):
                        writer.store(encoded)
        with comm.timer("write"):
            for name, values in parameters.items():
                for member in range(self.size):
                    owner = writer.owner(Block(member, name), comm.size)
                    if comm.rank == (owner if plan.writers is None else plan.writers[member]):
                        writer.write(member, name, values[member, :, None])
            written = writer.close()
        comm.barrier()
        for path, version in self.versions.items():
            if _version(path) != version:
                raise InputError(
                    f"{path}: was changed after it had been read, so its analysis would mix two "
                    "states; run again once nothing else is writing the members"
                )
        return written

    def write_products(self, products: Mapping[str, Product], statistics: Values) -> None:
        """Collective. The statistics, in the order of `products`, travel as members do."""
        if not products:
            return
        files = list(products.values())
        with self.comm.timer("exchange"):
            plan = self._schedule(_ProductRows(self.layout, len(files)), self.analysed)
            for blocks in plan.gather(statistics, self.workspace.release):
                with self.comm.timer("write"):
                    for block, values in blocks:
                        files[block.member].write(block.name, values, block.rows)

    def _read(self, stacks: list[Stack]) -> None:
        def read(block: Block) -> np.ndarray:
            return self.source.read(block.member, block.name, block.rows, block.levels)

        with self.source:
            self._schedule(self.source, stacks).scatter(read, self.values, self.workspace.release)

    def _schedule(self, members: Blocking, stacks: list[Stack]) -> IOSchedule:
        return schedule(self.comm, members, {one: self.subdomains[one.grid] for one in stacks})


@dataclass
class _ProductRows(Blocking):
    """Each statistic goes to one rank, some rows at a time."""

    layout: Layout
    size: int

    def blocks(self, name: str, max_bytes: float) -> list[tuple[slice, slice]]:
        one = self.layout.fields[name]
        rows = one.grid.shape[0]
        step = max(1, int(rows * max_bytes / (one.levels * one.grid.x.size * one.dtype.itemsize)))
        return [(ALL, slice(top, min(top + step, rows))) for top in range(0, rows, step)]


def _version(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns
