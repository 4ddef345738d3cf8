"""A subdomain with its ghost columns, which the observation operators see as a whole grid.

Own columns are read where they lie. Levels that move are formed only at the columns that some
stencil touches, a few hundred at a time, in cache, into buffers that are used again.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from letkf_mpi.ensemble.distributed import DistributedEnsemble, Member, Members
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.ensemble.subdomain import ColumnExchange, Subdomain
from letkf_mpi.grid.base import Grid, Stencil
from letkf_mpi.grid.vertical import Reader, Vertical
from letkf_mpi.kernels.columns import ColumnValues
from letkf_mpi.observations.operators.members import MemberFields

BATCH_VALUES = 2**15
"""About how many values are worked on at a time."""
_Z = "z of "
"""Before the key of levels that move, it asks for their z."""

Batches = Iterator[tuple[slice, np.ndarray]]
"""Some of the columns that were asked for, and their (column, level) values."""
Exchange = Callable[[np.ndarray], ColumnValues]


class LocalGrid(Grid):
    """A rank's own columns, and then ghost columns: those of others that it has asked for."""

    def __init__(self, subdomain: Subdomain) -> None:
        self.subdomain, self.space = subdomain, subdomain.grid.space
        self.ghosts, self.used = np.empty(0, np.int64), False
        self._touched = np.zeros(len(subdomain.columns), bool)

    def stencil(self, x: np.ndarray, y: np.ndarray) -> Stencil:
        found, self.used = self.subdomain.grid.stencil(x, y), True
        return found._replace(column=self.number(found.column))

    def number(self, columns: np.ndarray) -> np.ndarray:
        """The local numbers of these columns of the whole grid. Others' become ghosts."""
        subdomain, held = self.subdomain, len(self._touched)
        at = subdomain.tiles.place[columns].astype(np.int64) - subdomain.first
        beyond = (at < 0) | (at >= held)
        self._touched[at[~beyond]] = True
        if beyond.any():
            wanted = columns[beyond]
            self.ghosts = np.concatenate([self.ghosts, np.setdiff1d(wanted, self.ghosts)])
            order = np.argsort(self.ghosts)
            at[beyond] = held + order[self.ghosts.searchsorted(wanted, sorter=order)]
        return at

    @property
    def columns_held(self) -> np.ndarray:
        """All of its columns so far, as the whole grid numbers them."""
        return np.concatenate([self.subdomain.columns, self.ghosts])

    @property
    def touched(self) -> np.ndarray:
        """The local numbers of those that have been asked for."""
        return np.flatnonzero(np.concatenate([self._touched, np.ones(len(self.ghosts), bool)]))

    def exchange(self) -> Exchange:
        """Collective, as is its result: it adds the ghosts to a field at the own columns."""
        if self.subdomain.comm.size == 1:
            return ColumnValues.without_ghosts
        fetch = ColumnExchange(self.subdomain, self.ghosts)
        return lambda own: ColumnValues(own, fetch(own.swapaxes(0, 1)).swapaxes(0, 1))

    def positions(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.subdomain.grid.positions(self.columns_held[columns])

    def angle(self, columns: np.ndarray | None = None) -> np.ndarray:
        held = self.columns_held
        return self.subdomain.grid.angle(held if columns is None else held[columns])

    def __str__(self) -> str:
        return str(self.subdomain.grid)


class LevelsAt:
    """Collective: each member's z at some columns of a field, whichever ranks hold its terms."""

    def __init__(self, state: DistributedEnsemble, field: Field, columns: np.ndarray) -> None:
        assert field.vertical
        self.count, self.z, self._batches = field.levels // field.copies, field.vertical.z, []
        grid_of = cache(lambda grid: LocalGrid(state.subdomains[grid]))
        names = field.vertical.at(columns[:0])[1]
        grids = {name: grid_of(state.layout.fields[name].grid) for name in names}
        for some in _batches(len(columns), self.count):
            vertical, needs = field.vertical.at(columns[some])
            local = {name: grids[name].number(wanted) for name, wanted in needs.items()}
            self._batches.append((some, vertical, local))
        exchange = cache(LocalGrid.exchange)
        self.terms = {name: exchange(grid) for name, grid in grids.items()}

    def __call__(self, member: Member) -> Batches:
        """The terms are fetched now. The result forms z as it is consumed, with no other rank."""
        terms = self.fetch(lambda name: member(name)[None])
        return ((some, self.z(levels)) for some, levels in self.levels(terms, 0))

    def fetch(self, members: Members) -> dict[str, ColumnValues]:
        return {name: with_ghosts(members(name)) for name, with_ghosts in self.terms.items()}

    def levels(self, terms: dict[str, ColumnValues], member: int) -> Batches:
        """Those of one of the members that were fetched, in their own units."""

        def form(levels: Any, local: dict[str, np.ndarray]) -> np.ndarray:
            if not callable(levels):
                return levels[None]
            return levels(lambda name: terms[name].take(local[name], member).T).T

        return ((some, form(vertical.levels, local)) for some, vertical, local in self._batches)


class GhostedView:
    """The members as the operators read them on this rank. All methods are collective.

    Operators are built on `layout`, and then `connect` finds who holds their ghost columns.
    """

    def __init__(self, state: DistributedEnsemble) -> None:
        self._state, whole = state, state.layout
        subdomains = tuple(state.subdomains[field.grid] for field in whole.fields.values())
        fields, self._moving = _on_local_grids(tuple(whole.fields.values()), subdomains)
        self.layout: Layout = replace(whole, fields=fields)
        self._ghosts: dict[str, Exchange] = {}
        self._levels: dict[str, LevelsAt] = {}
        self._touched: dict[str, tuple[np.ndarray, int]] = {}
        """By the key of levels: the local columns that are needed, and how many there are."""
        self._buffers: dict[str, np.ndarray] = {}
        self._asked: set[str] = set()
        self._narrowed = False

    def connect(self) -> None:
        state, fields = self._state, self.layout.fields
        grids: dict[str, LocalGrid] = {name: field.grid for name, field in fields.items()}  # type: ignore[misc]
        used = set().union(*state.comm.allgather([name for name in grids if grids[name].used]))
        exchange = cache(LocalGrid.exchange)
        touched = cache(lambda grid: (grid.touched, len(grid.columns_held)))
        for name in filter(used.__contains__, grids):
            self._ghosts[name] = exchange(grids[name])
        for key, field in self._moving.items():
            if field.name in used:
                self._touched[key] = touched(grids[field.name])
                columns = grids[field.name].columns_held[self._touched[key][0]]
                self._levels[key] = LevelsAt(state, field, columns)

    def __call__(self, members: Members, size: int) -> MemberFields:
        """For an operator: these members on the local grids, until the next are asked for."""
        members, in_file = cache(members), self._state.workspace.folder
        terms = {key: at.fetch(members) for key, at in self._levels.items()}
        fields = {name: with_ghosts(members(name)) for name, with_ghosts in self._ghosts.items()}
        array_bytes = [
            one.nbytes if in_file or one.own.flags.owndata else one.ghosts.nbytes
            for fetched in (fields, *terms.values())
            for one in fetched.values()
        ]

        @cache
        def levels(key: str) -> ColumnValues:
            return self._filled(
                key, size, partial(self._levels[key].levels, terms[key]), array_bytes
            )

        def z(key: str, member: int) -> Batches:
            at, of_field = self._touched[key][0], self._levels[key]
            for some in _batches(len(at), of_field.count):
                yield some, of_field.z(levels(key).take(at[some], member))

        def read(name: str) -> ColumnValues:
            self._asked.add(key := name.removeprefix(_Z))
            if key != name:
                return self._filled(name, size, partial(z, key), array_bytes)
            return fields[name] if name in fields else levels(name)

        return MemberFields(read, size, array_bytes)

    def _filled(
        self, name: str, size: int, batches: Callable[[int], Batches], array_bytes: list[int]
    ) -> ColumnValues:
        """Levels, with each member's `batches` at the columns that are touched."""
        key = name.removeprefix(_Z)
        at, columns = self._touched[key]
        if len(self._buffers.get(name, ())) < size:
            self._buffers[name] = np.zeros((size, columns, self._levels[key].count))
        for member, held in enumerate(buffer := self._buffers[name][:size]):
            for some, values in batches(member):
                held[at[some] if len(at) < columns else some] = values
        array_bytes.append(buffer.nbytes)
        return ColumnValues.without_ghosts(buffer)

    def release(self) -> None:
        """Free the buffers, after the last member."""
        self._buffers.clear()

    def narrow(self) -> None:
        """Once the operators have seen a member: from now on bring only what they asked for."""
        if not self._narrowed:
            asked, self._narrowed = set().union(*self._state.comm.allgather(self._asked)), True
            self._ghosts = {name: one for name, one in self._ghosts.items() if name in asked}
            self._levels = {key: one for key, one in self._levels.items() if key in asked}

    @property
    def names(self) -> set[str]:
        """The fields that it reads."""
        return {*self._ghosts, *(name for at in self._levels.values() for name in at.terms)}


def _batches(columns: int, levels: int) -> list[slice]:
    step = max(1, BATCH_VALUES // levels)
    return [slice(first, first + step) for first in range(0, columns, step)]


@dataclass(frozen=True, eq=False)
class _LocalVertical(Vertical):
    """Levels that move, which are read like a field's values, by `key`."""

    key: str = ""

    def heights(self, read: Reader) -> np.ndarray:
        return read(_Z + self.key if self.pascals else self.key)


def _levels_of(key: str, read: Reader) -> np.ndarray:
    return read(key)


@lru_cache(maxsize=2)  # for the next cycle, in which the same stations keep their stencils
def _on_local_grids(
    fields: tuple[Field, ...], subdomains: tuple[Subdomain, ...]
) -> tuple[dict[str, Field], dict[str, Field]]:
    """The fields on their local grids; and by the key of levels that move, a field on them."""
    grid, moving, verticals, found = cache(LocalGrid), {}, dict[tuple, Vertical](), {}
    for field, subdomain in zip(fields, subdomains):
        vertical = field.vertical
        if vertical and callable(vertical.levels):
            if (vertical, subdomain) not in verticals:
                moving[key := f"the levels of {field.name}"] = field
                own: dict = {"levels": partial(_levels_of, key), "key": key}
                verticals[vertical, subdomain] = _LocalVertical(**vars(vertical) | own)
            vertical = verticals[vertical, subdomain]
        found[field.name] = replace(field, grid=grid(subdomain), vertical=vertical)
    return found, moving
