"""A subdomain with its ghost columns, which the observation operators see as a whole grid.

Only the columns that some stencil touches are ever copied, or have their levels formed. That is
done a few hundred columns at a time, in cache, into buffers that all members share.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from letkf_mpi.ensemble.distributed import DistributedEnsemble, Member
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.ensemble.subdomain import ColumnExchange, Subdomain
from letkf_mpi.grid.base import Grid, Stencil
from letkf_mpi.grid.vertical import Reader, Vertical

BATCH_VALUES = 2**15
"""About how many values are worked on at a time."""
_Z = "z of "
"""Before the key of levels that move, it asks for their z."""

Batches = Iterator[tuple[slice, np.ndarray]]
"""Some of the columns that were asked for, and their (column, level) values."""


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

    def exchange(self) -> Callable[[np.ndarray], np.ndarray]:
        """Collective, as is its result: from a field at the own columns, to that at the ghosts."""
        if self.subdomain.comm.size == 1:
            return lambda own: own[:0]
        return ColumnExchange(self.subdomain, self.ghosts)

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
        return ((some, self.z(levels)) for some, levels in self.levels(member))

    def levels(self, member: Member) -> Batches:
        """Likewise, in their own units."""
        terms = {name: (own := member(name), fetch(own)) for name, fetch in self.terms.items()}

        def form(levels: Any, local: dict[str, np.ndarray]) -> np.ndarray:
            if not callable(levels):
                return levels[None]
            return levels(lambda name: _take(*terms[name], local[name]).T).T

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
        self._ghosts: dict[str, Callable[[np.ndarray], np.ndarray]] = {}
        self._levels: dict[str, LevelsAt] = {}
        self._touched: dict[str, tuple[np.ndarray, int]] = {}
        """By field or levels: the local columns that are needed, and how many there are in all."""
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
            self._ghosts[name], self._touched[name] = exchange(grids[name]), touched(grids[name])
        for key, field in self._moving.items():
            if field.name in used:
                self._touched[key] = self._touched[field.name]
                columns = grids[field.name].columns_held[self._touched[key][0]]
                self._levels[key] = LevelsAt(state, field, columns)

    def __call__(self, member: Member) -> Reader:
        """For an operator: this member on the local grids, until the next is asked for."""
        levels = {key: at.levels(member) for key, at in self._levels.items()}
        fields = {name: (own := member(name), fetch(own)) for name, fetch in self._ghosts.items()}

        @cache
        def read(name: str) -> np.ndarray:
            if (key := name.removeprefix(_Z)) != name:
                held = read(key).T
                z = ((s, self._levels[key].z(held[at])) for s, at in self._runs(key, held.shape[1]))
                return self._filled(name, z, held.shape[1], held.dtype)
            self._asked.add(name)
            if name in levels:
                return self._filled(name, levels[name], self._levels[name].count, np.dtype(float))
            own, ghosts = fields[name]
            if not len(ghosts):
                return own.T
            if 3 * len(self._touched[name][0]) > len(own):  # then all are copied sooner
                buffer = self._buffer(name, own.shape[1], own.dtype)
                return np.concatenate([own, ghosts], out=buffer).T
            batches = ((s, _take(own, ghosts, at)) for s, at in self._runs(name, own.shape[1]))
            return self._filled(name, batches, own.shape[1], own.dtype)

        return read

    def _runs(self, name: str, levels: int) -> Iterator[tuple[slice, np.ndarray]]:
        at = self._touched[name][0]
        return ((some, at[some]) for some in _batches(len(at), levels))

    def _filled(self, name: str, batches: Batches, levels: int, dtype: np.dtype) -> np.ndarray:
        """(level, local column), with values at the columns that are touched."""
        at, buffer = self._touched[name.removeprefix(_Z)][0], self._buffer(name, levels, dtype)
        for some, values in batches:
            buffer[at[some]] = values
        return buffer.T

    def _buffer(self, name: str, levels: int, dtype: np.dtype) -> np.ndarray:
        if name not in self._buffers or self._buffers[name].dtype != dtype:
            size = self._touched[name.removeprefix(_Z)][1]
            self._buffers[name] = np.zeros((size, levels), dtype)
        return self._buffers[name]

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


def _take(own: np.ndarray, ghosts: np.ndarray, at: np.ndarray) -> np.ndarray:
    """(column, level) values at these local columns."""
    if not len(ghosts) or not (beyond := at >= len(own)).any():
        return own[at]
    if not len(own):
        return ghosts[at]
    values = own[np.where(beyond, 0, at)]
    values[beyond] = ghosts[at[beyond] - len(own)]
    return values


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
