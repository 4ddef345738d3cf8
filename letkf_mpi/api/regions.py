"""A Dataset that is divided among ranks by a model's own decomposition."""

import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from letkf_mpi.api.arrays import Variables
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator

T = TypeVar("T")

Indices = dict[Any, np.ndarray]
"""By dimension, where a rank's part lies in the whole."""


class Decomposition:
    """This rank's part of each variable, and every rank's region. Creating it is collective."""

    def __init__(
        self, comm: Communicator, part: Variables, region: Mapping[str, Any], along: str
    ) -> None:
        """`along` is the member dimension."""
        self.comm, self.part, self.along = comm, part, along
        self.regions = comm.allgather(_indices(part, region, comm.rank))
        self.own = self.regions[comm.rank]
        self.sizes = {
            dim: 1 + max(int(region[dim].max(initial=-1)) for region in self.regions)
            for dim in self.own
        }
        self._refuse_differing_overlaps()
        comm.on_root(self._refuse_gaps)

    def on_root(self, function: Callable[[], T]) -> T:
        """Collective: the first rank calls a function that may `fetch`, which the others serve."""
        if self.comm.rank == 0:
            result = function()
            self.comm.broadcast(None)
            return self.comm.broadcast(result)
        while request := self.comm.broadcast(None):
            self._collect(*request)
        return self.comm.broadcast(None)  # type: ignore[return-value]

    def fetch(self, name: str, index: Sequence[int | slice]) -> np.ndarray:
        """Inside `on_root`: a copy of `whole[name][index]`, such as a coordinate or a mask."""
        dims = self.part[name].dims
        wanted = [np.arange(self.sizes[dim])[at] for dim, at in zip(dims, index)]
        request = name, dict(zip(dims, map(np.atleast_1d, wanted)))
        values = self._collect(*self.comm.broadcast(request))
        return values.reshape([len(at) for at in wanted if at.ndim])

    def _collect(self, name: str, wanted: Indices) -> np.ndarray:
        """Collective: the values at these indices of the whole, on the first rank."""
        like, root = self.part[name], self.comm.rank == 0
        here, there = _common(self.own, wanted)
        values = np.empty([len(at) * root for at in wanted.values()], like.dtype)

        def put(piece: tuple[Indices, np.ndarray]) -> None:
            values[outer(piece[0].values())] = piece[1]

        self.comm.in_turn((there, select(like, here)), put)
        return values

    def _refuse_differing_overlaps(self) -> None:
        """Each rank sends the later ones a checksum of the values that it shares with them."""
        comm, checksums = self.comm, dict[tuple, int]()

        def shared_with(rank: int) -> dict[str, int]:
            found, (here, _) = {}, _common(self.own, self.regions[rank])
            for name, variable in self.part.items():
                if all(len(here[dim]) for dim in variable.dims):
                    key = name, *(here[dim].tobytes() for dim in variable.dims)
                    if key not in checksums:
                        checksums[key] = _checksum(select(variable, here))
                    found[name] = checksums[key]
            return found

        ours = [{} if rank == comm.rank else shared_with(rank) for rank in range(comm.size)]
        for rank, theirs in enumerate(comm.alltoall(ours)[: comm.rank]):
            for name in (name for name in theirs if theirs[name] != ours[rank][name]):
                dims = ", ".join(map(str, self.part[name].dims)) or "each rank"
                raise InputError(
                    f"{name} differs between rank {comm.rank} and rank {rank} where their regions "
                    f"overlap; check `region` for {dims}, and update any halos or leave them out"
                )

    def _refuse_gaps(self) -> None:
        @cache
        def classes(dim: Any) -> tuple[np.ndarray, np.ndarray]:
            """Indices that lie in the same regions count as one: the first of each, and which."""
            label, used = np.zeros(self.sizes[dim], np.int64), 1
            for at in (region[dim] for region in self.regions):
                label[at] = used + np.unique(label[at], return_inverse=True)[1]
                used += len(at)
            return np.unique(label, return_index=True, return_inverse=True)[1:]

        for dims, name in {one.dims: name for name, one in self.part.items()}.items():
            covered = np.zeros([len(classes(dim)[0]) for dim in dims], bool)
            for region in self.regions:
                covered[np.ix_(*(np.unique(classes(dim)[1][region[dim]]) for dim in dims))] = True
            if not covered.all():
                gap = zip(dims, np.unravel_index(covered.argmin(), covered.shape))
                place = ", ".join(f"{dim}={classes(dim)[0][i]}" for dim, i in gap)
                raise InputError(
                    f"{name}[{place}] is in no rank's `region`; they must cover the whole"
                )


def select(variable: xr.Variable, indices: Indices) -> np.ndarray:
    """Its values at these indices along each dimension. Of a lazy variable, no more are read."""
    return np.asarray(variable[tuple(as_slice(indices[dim]) for dim in variable.dims)].values)


def outer(indices: Collection[np.ndarray]) -> tuple:
    """A NumPy index for every combination of these indices along each axis."""
    index = tuple(map(as_slice, indices))
    return index if all(isinstance(at, slice) for at in index) else np.ix_(*indices)


def as_slice(at: np.ndarray) -> slice | np.ndarray:
    """Consecutive indices as a slice, which selects with no copy."""
    if not len(at):
        return slice(0)
    return slice(int(at[0]), int(at[-1]) + 1) if (np.diff(at) == 1).all() else at


def _common(ours: Indices, theirs: Indices) -> tuple[Indices, Indices]:
    """Along each of their dimensions: where the indices that both have stand in each."""
    both = {dim: np.intersect1d(ours[dim], at, return_indices=True) for dim, at in theirs.items()}
    return {dim: one[1] for dim, one in both.items()}, {dim: one[2] for dim, one in both.items()}


def _checksum(values: np.ndarray) -> int:
    """Alike for all NaNs, and for zeros of either sign."""
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), np.nan, values + 0.0)
    return zlib.crc32(values.tobytes())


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
