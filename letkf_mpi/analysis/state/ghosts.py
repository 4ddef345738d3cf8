"""A subdomain with its ghost columns, which the observation operators see as a whole grid."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np

from letkf_mpi.ensemble.distributed import DistributedEnsemble, Member
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.ensemble.subdomain import ColumnExchange, Subdomain
from letkf_mpi.grid.base import Grid, Stencil
from letkf_mpi.grid.vertical import Reader, Vertical

Later = Callable[[], np.ndarray]
"""Gives (level, column) values whose ingredients have come, and needs no other rank."""


class LocalGrid(Grid):
    """A rank's own columns, and then ghost columns: those of others that its stencils reach."""

    def __init__(self, subdomain: Subdomain) -> None:
        self.subdomain, self.space = subdomain, subdomain.grid.space
        self.ghosts, self.used = np.empty(0, np.int64), False

    def stencil(self, x: np.ndarray, y: np.ndarray) -> Stencil:
        subdomain, self.used = self.subdomain, True
        found, held = subdomain.grid.stencil(x, y), len(subdomain.columns)
        at = subdomain.tiles.place[found.column] - subdomain.first
        if (beyond := (at < 0) | (at >= held)).any():
            wanted = found.column[beyond]
            self.ghosts = np.concatenate([self.ghosts, np.setdiff1d(wanted, self.ghosts)])
            order = np.argsort(self.ghosts)
            at[beyond] = held + order[self.ghosts.searchsorted(wanted, sorter=order)]
        return found._replace(column=at)

    @property
    def reached(self) -> np.ndarray:
        """Its columns so far, as the whole grid numbers them."""
        return np.concatenate([self.subdomain.columns, self.ghosts])

    def angle(self) -> np.ndarray:
        return self.subdomain.grid.angle()[self.reached]

    def __str__(self) -> str:
        return str(self.subdomain.grid)


class LevelsAt:
    """Collective: a member's levels at any columns, from fields that other ranks may hold."""

    def __init__(self, state: DistributedEnsemble, vertical: Vertical, columns: np.ndarray) -> None:
        there, needs = vertical.at(columns)
        assert callable(there.levels)
        self._levels, fields = there.levels, state.layout.fields
        self.terms = {
            name: ColumnExchange(state.subdomains[fields[name].grid], some)
            for name, some in needs.items()
        }

    def __call__(self, member: Member) -> Later:
        terms = {name: fetch(member(name)).T for name, fetch in self.terms.items()}
        return lambda: self._levels(terms.__getitem__)


class GhostedView:
    """The members as the operators read them on this rank. All methods are collective.

    Operators are built on `layout`, and then `connect` finds who holds their ghost columns.
    """

    def __init__(self, state: DistributedEnsemble) -> None:
        self._state, whole = state, state.layout
        subdomains = tuple(state.subdomains[field.grid] for field in whole.fields.values())
        fields, self._moving = _on_local_grids(tuple(whole.fields.values()), subdomains)
        self.layout: Layout = replace(whole, fields=fields)
        self._ghosts: dict[str, ColumnExchange | None] = {}
        self._levels: dict[str, LevelsAt] = {}
        self._asked: set[str] = set()
        self._narrowed = False

    def connect(self) -> None:
        comm, fields = self._state.comm, self.layout.fields
        grids: dict[str, LocalGrid] = {name: field.grid for name, field in fields.items()}  # type: ignore[misc]
        used = set().union(*comm.allgather([name for name, grid in grids.items() if grid.used]))
        ghosts = cache(
            lambda grid: ColumnExchange(grid.subdomain, grid.ghosts) if comm.size > 1 else None
        )
        self._ghosts = {name: ghosts(grid) for name, grid in grids.items() if name in used}
        for key, (vertical, name) in self._moving.items():
            if name in used:
                self._levels[key] = LevelsAt(self._state, vertical, grids[name].reached)

    def __call__(self, member: Member) -> Reader:
        """For an operator: this member on the local grids."""
        found: dict[str, Later] = {key: at(member) for key, at in self._levels.items()}
        for name, fetch in self._ghosts.items():
            found[name] = partial(_joined, member, name, fetch(member(name)) if fetch else None)

        def read(name: str) -> np.ndarray:
            self._asked.add(name)
            return found[name]()

        return read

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


def _joined(member: Member, name: str, ghosts: np.ndarray | None) -> np.ndarray:
    return (
        member(name)
        if ghosts is None or not len(ghosts)
        else np.concatenate([member(name), ghosts])
    ).T


@lru_cache(maxsize=2)  # for the next cycle, in which the same stations keep their stencils
def _on_local_grids(fields: tuple, subdomains: tuple[Subdomain, ...]) -> tuple[dict, dict]:
    """The fields on their local grids. Levels that move are read like a field too: by its
    key, the second result has the vertical and the name of a field that lies on it."""
    grid, moving, verticals, found = cache(LocalGrid), {}, {}, {}
    for field, subdomain in zip(fields, subdomains):
        vertical = field.vertical
        if vertical and callable(vertical.levels):
            if (vertical, subdomain) not in verticals:
                moving[key := f"the levels of {field.name}"] = vertical, field.name
                verticals[vertical, subdomain] = replace(vertical, levels=partial(_read, key))
            vertical = verticals[vertical, subdomain]
        found[field.name] = replace(field, grid=grid(subdomain), vertical=vertical)
    return found, moving


def _read(key: str, read: Reader) -> np.ndarray:
    return read(key)
