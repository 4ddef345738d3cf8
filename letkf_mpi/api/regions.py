"""Between the model's own decomposition and whole members, a few of them to a rank."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from letkf_mpi.api.arrays import Variables
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.transpose import Share

Indices = dict[Any, np.ndarray]
"""By dimension, where a rank's part lies in the whole."""


class Decomposition:
    """All methods are collective. Members move in rounds of at most one a rank."""

    def __init__(
        self, comm: Communicator, part: Variables, region: Mapping[str, Any], along: str
    ) -> None:
        """`along` is the member dimension."""
        self._comm, self._part, self._along = comm, part, along
        self._regions = comm.allgather(_indices(part, region, comm.rank))
        self.sizes = {
            dim: 1 + max(int(region[dim].max(initial=-1)) for region in self._regions)
            for dim in self._regions[0]
        }
        self.share = Share(self.sizes[along], comm.size)
        self._whole_here = comm.size == 1 and not region

    def to_members(self) -> dict[int, Variables]:
        """This rank's members. They share the variables that have no member dimension."""
        held: dict[int, Variables] = {member: {} for member in self.share.of(self._comm.rank)}
        for name, variable in self._part.items():
            if self._along not in variable.dims:
                first = self._assemble(name, next(self.share.rounds()))
                wholes = {member: first[min(held)] for member in held}
            else:
                wholes = {}
                for members in self.share.rounds():
                    wholes |= self._assemble(name, members)
            for member in held:
                held[member][name] = wholes[member]
        return held

    def to_part(self, name: str, held: dict[int, Variables]) -> np.ndarray:
        """The reverse, for one variable, which is taken out of `held` as it goes."""
        comm, like = self._comm, self._part[name]
        part = np.empty(like.shape, like.dtype)
        for members in self.share.rounds():
            pieces = {}
            for member in held.keys() & members:
                whole = held[member].pop(name).values
                ranks = range(comm.size)
                pieces = {rank: whole[self._in_whole(like, rank, member)] for rank in ranks}
            came = self._exchange(pieces, like.dtype)
            for member in members:
                index = self._in_part(like, member)
                shape = part[index].shape
                piece, came = np.split(came, [math.prod(shape)])
                part[index] = piece.reshape(shape)
        return part

    def _assemble(self, name: str, members: range) -> dict[int, Any]:
        """One round: the whole of a variable, for the member that falls to this rank."""
        comm, like, owner = self._comm, self._part[name], self.share.owner
        if self._whole_here:  # a view, which stays lazy if the Dataset is
            one = {self._along: slice(members.start, members.stop)}
            return {members.start: like.isel(one, missing_dims="ignore")}
        pieces = {owner(m): np.asarray(like[self._in_part(like, m)]) for m in members}
        came = self._exchange(pieces, like.dtype)
        return {m: self._join(name, m, came) for m in members if owner(m) == comm.rank}

    def _join(self, name: str, member: int, came: np.ndarray) -> xr.Variable:
        like = self._part[name]
        shape = [1 if dim == self._along else self.sizes[dim] for dim in like.dims]
        whole, filled = np.empty(shape, like.dtype), np.zeros(shape, bool)
        label = f"member {member}: {name}" if self._along in like.dims else name
        for rank in range(self._comm.size):
            index = self._in_whole(like, rank, member)
            twice = np.asarray(filled[index])
            piece, came = came[: twice.size].reshape(twice.shape), came[twice.size :]
            if twice.any() and not _same(np.asarray(whole[index])[twice], piece[twice]):
                raise InputError(
                    f"{label} differs between rank {rank} and an earlier one where their regions "
                    f"overlap; check `region` for {', '.join(map(str, like.dims)) or 'each rank'}, "
                    "and update any halos or leave them out"
                )
            whole[index], filled[index] = piece, True
        if not filled.all():
            gap = zip(like.dims, np.unravel_index(filled.argmin(), filled.shape))
            place = ", ".join(f"{dim}={i}" for dim, i in gap if dim != self._along)
            raise InputError(
                f"{label}[{place}] is in no rank's `region`; they must cover the whole"
            )
        return xr.Variable(like.dims, whole, like.attrs)

    def _exchange(self, pieces: dict[int, np.ndarray], dtype: np.dtype) -> np.ndarray:
        """Send a piece to each of these ascending ranks. Returns those that came, end to end."""
        counts = np.zeros(self._comm.size, np.int64)
        counts[list(pieces)] = [piece.size for piece in pieces.values()]
        flat = np.concatenate([np.empty(0, dtype), *pieces.values()], axis=None, dtype=dtype)
        return self._comm.exchange(flat, counts)

    def _in_part(self, like: xr.Variable, member: int) -> tuple:
        """Selects a member in this rank's part; or nothing, if the rank has none of it."""
        rows = np.flatnonzero(self._regions[self._comm.rank][self._along] == member)
        return tuple(rows if dim == self._along else slice(None) for dim in like.dims)

    def _in_whole(self, like: xr.Variable, rank: int, member: int) -> tuple:
        """Selects the same values of a rank, in the whole member."""
        region = self._regions[rank]
        rows = np.zeros(np.count_nonzero(region[self._along] == member), np.int64)
        return np.ix_(*(rows if dim == self._along else region[dim] for dim in like.dims))


def _indices(part: Variables, region: Mapping[str, Any], rank: int) -> Indices:
    sizes = {dim: size for variable in part.values() for dim, size in variable.sizes.items()}
    indices = {dim: np.arange(size) for dim, size in sizes.items()}
    for dim, chosen in region.items():
        if dim not in sizes:
            known = ", ".join(map(str, sizes))
            raise InputError(f"rank {rank}: `region` names {dim}; the dimensions are {known}")
        if isinstance(chosen, slice):
            start, step = chosen.start or 0, chosen.step or 1
            stop = start + step * sizes[dim] if chosen.stop is None else chosen.stop
            chosen = np.arange(start, stop, step)
        index = np.asarray(chosen)
        whole_numbers = index.dtype.kind in "iu" or not index.size
        if index.shape != (sizes[dim],) or not whole_numbers or (index < 0).any():
            raise InputError(
                f"rank {rank}: region[{dim!r}] must give the {sizes[dim]} places of this rank's "
                "part in the whole: a slice, or an array of indices counted from 0"
            )
        indices[dim] = index.astype(np.int64)
    return indices


def _same(these: np.ndarray, those: np.ndarray) -> bool:
    return np.array_equal(these, those, equal_nan=these.dtype.kind == "f")
