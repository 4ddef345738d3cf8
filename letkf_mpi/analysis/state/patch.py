"""A subdomain and the ring of columns round it, made to look like a whole grid to H."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np

from letkf_mpi.ensemble.distributed import DistributedEnsemble, Member
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.ensemble.subdomain import Fetch, Subdomain
from letkf_mpi.grid.base import Grid, Stencil
from letkf_mpi.grid.vertical import Reader, Vertical

Later = Callable[[], np.ndarray]
"""Gives (level, column) values whose ingredients have come, and needs no other rank."""


class Patch(Grid):
    """A rank's own columns, and after them the ring: those of others that its stencils reach."""

    def __init__(self, subdomain: Subdomain) -> None:
        self.subdomain, self.space = subdomain, subdomain.grid.space
        self.ring, self.used = np.empty(0, np.int64), False

    def stencil(self, x: np.ndarray, y: np.ndarray) -> Stencil:
        subdomain, self.used = self.subdomain, True
        found, held = subdomain.grid.stencil(x, y), len(subdomain.columns)
        at = subdomain.tiles.place[found.column] - subdomain.first
        if (beyond := (at < 0) | (at >= held)).any():
            wanted = found.column[beyond]
            self.ring = np.concatenate([self.ring, np.setdiff1d(wanted, self.ring)])
            order = np.argsort(self.ring)
            at[beyond] = held + order[self.ring.searchsorted(wanted, sorter=order)]
        return found._replace(column=at)

    @property
    def reached(self) -> np.ndarray:
        """Its columns so far, as the whole grid numbers them."""
        return np.concatenate([self.subdomain.columns, self.ring])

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
            name: Fetch(state.subdomains[fields[name].grid], some) for name, some in needs.items()
        }

    def __call__(self, member: Member) -> Later:
        terms = {name: fetch(member(name)).T for name, fetch in self.terms.items()}
        return lambda: self._levels(terms.__getitem__)


class View:
    """What H sees of the members on this rank. All methods are collective.

    Operators are built on `layout`, and then `connect` finds the ranks that hold their rings.
    """

    def __init__(self, state: DistributedEnsemble) -> None:
        self._state, whole = state, state.layout
        subdomains = tuple(state.subdomains[field.grid] for field in whole.fields.values())
        fields, self._moving = _on_patches(tuple(whole.fields.values()), subdomains)
        self.layout: Layout = replace(whole, fields=fields)
        self._rings: dict[str, Fetch | None] = {}
        self._levels: dict[str, LevelsAt] = {}
        self._asked: set[str] = set()
        self._narrowed = False

    def connect(self) -> None:
        comm, fields = self._state.comm, self.layout.fields
        patches: dict[str, Patch] = {name: field.grid for name, field in fields.items()}  # type: ignore[misc]
        used = set().union(*comm.allgather([name for name, patch in patches.items() if patch.used]))
        ring = cache(lambda patch: Fetch(patch.subdomain, patch.ring) if comm.size > 1 else None)
        self._rings = {name: ring(patch) for name, patch in patches.items() if name in used}
        for key, (vertical, name) in self._moving.items():
            if name in used:
                self._levels[key] = LevelsAt(self._state, vertical, patches[name].reached)

    def __call__(self, member: Member) -> Reader:
        """For an operator: this member on the patches."""
        found: dict[str, Later] = {key: at(member) for key, at in self._levels.items()}
        for name, fetch in self._rings.items():
            found[name] = partial(_joined, member, name, fetch(member(name)) if fetch else None)

        def read(name: str) -> np.ndarray:
            self._asked.add(name)
            return found[name]()

        return read

    def narrow(self) -> None:
        """Once the operators have seen a member: from now on bring only what they asked for."""
        if not self._narrowed:
            asked, self._narrowed = set().union(*self._state.comm.allgather(self._asked)), True
            self._rings = {name: one for name, one in self._rings.items() if name in asked}
            self._levels = {key: one for key, one in self._levels.items() if key in asked}

    @property
    def names(self) -> set[str]:
        """The fields that it reads."""
        return {*self._rings, *(name for at in self._levels.values() for name in at.terms)}


def _joined(member: Member, name: str, ring: np.ndarray | None) -> np.ndarray:
    return (
        member(name) if ring is None or not len(ring) else np.concatenate([member(name), ring])
    ).T


@lru_cache(maxsize=2)  # for the next cycle, in which the same stations keep their stencils
def _on_patches(fields: tuple, subdomains: tuple[Subdomain, ...]) -> tuple[dict, dict]:
    """The fields on their patches. Levels that move are read as if they were a field too: by its
    key, the second result has the vertical and the name of a field that lies on it."""
    patch, moving, verticals, found = cache(Patch), {}, {}, {}
    for field, subdomain in zip(fields, subdomains):
        vertical = field.vertical
        if vertical and callable(vertical.levels):
            if (vertical, subdomain) not in verticals:
                moving[key := f"the levels of {field.name}"] = vertical, field.name
                verticals[vertical, subdomain] = replace(vertical, levels=partial(_read, key))
            vertical = verticals[vertical, subdomain]
        found[field.name] = replace(field, grid=patch(subdomain), vertical=vertical)
    return found, moving


def _read(key: str, read: Reader) -> np.ndarray:
    return read(key)
