"""A Dataset as an `EnsembleStore`. Its blocks are the ranks' own parts, which are not assembled.

The first rank surveys the Dataset as it would a file, and fetches just what that takes.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np

from letkf_mpi.api.arrays import Variables, dataset_of
from letkf_mpi.api.regions import Decomposition, Indices, as_slice, outer, select
from letkf_mpi.ensemble.layout import ALL, Field
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.ensemble.store import NOBODY, Block, EnsembleStore, EnsembleWriter
from letkf_mpi.errors import InputError
from letkf_mpi.stores.files.catalog import member_dimension
from letkf_mpi.stores.files.members import FileStore, open_groups
from letkf_mpi.stores.files.packing import Packing
from letkf_mpi.stores.files.recognition.survey import Survey
from letkf_mpi.stores.files.variables import File

_NAME = Path("the ensemble")


def find_members(variables: Variables, named: str | None) -> str:
    """The dimension that counts the members."""
    sizes = {dim: size for one in variables.values() for dim, size in one.sizes.items()}
    dataset = dataset_of(variables, sizes, lambda name, at: np.array(variables[name][at]))
    file = File(_NAME, dataset=dataset)
    if found := member_dimension(file, named):
        return found
    raise InputError(
        f"{_NAME}: has no dimension {named or 'that is known to count members'}; name one of "
        f'{", ".join(file.sizes)} with ensemble={{"member_dimension": ...}}'
    )


class _TimeSlice(NamedTuple):
    """What the first rank finds out about the members at one time."""

    fixed: list[dict[Any, int]]
    """For each member, its index along the dimensions of members and of time."""
    packing: dict[str, Packing]
    parameters: list[dict[str, np.ndarray]]


@dataclass(frozen=True)
class _Surveyor:
    """Opens members as files on the first rank, inside `Decomposition.on_root`."""

    parts: Decomposition
    attributes: Mapping[Any, Any]
    _fetched: dict[str, np.ndarray] = field(default_factory=dict)
    """What has been read of the variables that all members share."""

    @property
    def groups(self) -> list[tuple[Path]]:
        return [(Path(f"member {m}"),) for m in range(self.parts.sizes[self.parts.along])]

    def __call__(self, path: Path, mode: str) -> File:
        parts, member = self.parts, int(path.name.removeprefix("member "))

        def fetch(name: str, index: tuple) -> np.ndarray:
            dims, at = parts.part[name].dims, list(index)
            if parts.along in dims:
                axis = dims.index(parts.along)
                at[axis] = slice(member, member + 1) if isinstance(at[axis], slice) else member
                return parts.fetch(name, at)
            if (key := f"{name}{at}") not in self._fetched:
                self._fetched[key] = parts.fetch(name, at)
            return self._fetched[key].copy()  # for it is decoded in place

        sizes = parts.sizes | {parts.along: 1}
        return File(path, dataset=dataset_of(parts.part, sizes, fetch, self.attributes))

    def time_slice(self, survey: Survey, time: float | None) -> _TimeSlice:
        """Each member is also checked against the first."""
        files, fixed, parameters = FileStore(survey, self.groups, 1, time, self), [], []
        for member in range(files.size):
            catalog = files.catalog(member)
            fixed.append(catalog.files[0].fixed | {self.parts.along: member})
            parameters.append({name: files.read(member, name) for name in files.layout.parameters})
        packing = {n: catalog.require(n).packing(survey.settings.missing) for n in survey.entries}
        return _TimeSlice(fixed, packing, parameters)


@dataclass
class RegionStore(EnsembleStore):
    """A block's `rows` are slice(rank, rank + 1): all the columns of that rank's region.

    `of` and `blocks` are collective. Messages count members from 0, as Python does.
    """

    surveyor: _Surveyor
    survey: Survey
    part: Variables
    time: float | None
    _times: list[float]
    _slices: dict[float | None, _TimeSlice]

    def __post_init__(self) -> None:
        self.parts, self.layout = self.surveyor.parts, self.survey.layout
        self.size = self.parts.sizes[self.parts.along]

    @classmethod
    def of(
        cls,
        parts: Decomposition,
        attributes: Mapping[Any, Any],
        settings: EnsembleFiles,
        also: Collection[str] = (),
    ) -> Self:
        surveyor = _Surveyor(parts, attributes)

        def look() -> tuple[Survey, float | None, list[float], _TimeSlice]:
            files = open_groups(surveyor.groups, settings, also, surveyor)
            # As in one file of many members, whose times may run along the member dimension.
            mixed = msgspec.structs.replace(files.survey.settings, mixed_times=True)
            survey = replace(files.survey, settings=mixed)
            return survey, files.time, files.times, surveyor.time_slice(survey, files.time)

        survey, time, times, found = parts.on_root(look)
        return cls(surveyor, survey, parts.part, time, times, {time: found})

    @property
    def times(self) -> list[float]:
        return self._times

    def at(self, seconds: float | None) -> Self:
        return replace(self, time=seconds)

    @property
    def found(self) -> _TimeSlice:
        return self._slices[self.time]

    def blocks(self, name: str, max_bytes: float) -> list[tuple[slice, slice]]:
        """A region whose levels are not consecutive has a block for each run of them."""
        if self.time not in self._slices:
            look = partial(self.surveyor.time_slice, self.survey, self.time)
            self._slices[self.time] = self.parts.on_root(look)
        found = []
        for rank, region in enumerate(self.parts.regions):
            if all(len(region[dim]) for dim in self.part[name].dims):
                levels = np.unique(self.levels(name, region))
                for run in np.split(levels, np.flatnonzero(np.diff(levels) > 1) + 1):
                    found.append((slice(int(run[0]), int(run[-1]) + 1), slice(rank, rank + 1)))
        return found

    def columns(self, field: Field, rows: slice) -> np.ndarray:
        region = self.parts.regions[rows.start]
        dims = self.survey.entries[field.name].storage.placement.dims
        return self._flat(region, dims)

    def owner(self, block: Block, ranks: int) -> int:
        if block.rows == ALL:  # a parameter, which every rank knows
            return self.parts.comm.rank
        held, fixed = self._held[block.rows.start], self.found.fixed[block.member]
        dims = self.part[block.name].dims
        has = all(fixed[dim] in held[dim] for dim in dims if dim in fixed)
        return block.rows.start if has else NOBODY

    def read(self, member: int, name: str, rows: slice = ALL, levels: slice = ALL) -> np.ndarray:
        if name in self.layout.parameters:
            return self.found.parameters[member][name]
        entry, at = self.survey.entries[name], self.indices(member, name)
        once = at | {dim: at[dim][:1] for dim in at if dim not in entry.storage.order}
        values = self.found.packing[name].decode(select(self.part[name], once).copy())
        have, first = np.unique(own := self.levels(name, self.parts.own), return_index=True)
        wanted = slice(*have.searchsorted(levels.indices(entry.field.levels)[:2]))
        values = values.transpose(self.axes(name)).reshape(len(own), -1)[as_slice(first[wanted])]
        if entry.mask:
            dry = entry.mask.dry(levels, self.columns(entry.field, rows))
            np.copyto(values, np.nan, where=dry)
        return np.ascontiguousarray(values, entry.field.dtype)

    def locate(self, member: int, name: str, level: int, column: int) -> str:
        index = self.survey.entries[name].storage.indices(level, column)
        return f"member {member}: {name}[{', '.join(f'{dim}={i}' for dim, i in index.items())}]"

    def writer(self, target: Path | None = None) -> "RegionWriter":
        return RegionWriter(self)

    def indices(self, member: int, name: str) -> Indices:
        """Where this rank's part of a variable holds a member, at this time."""
        own, fixed = self.parts.own, self.found.fixed[member]
        return {
            dim: np.flatnonzero(own[dim] == fixed.get(dim, own[dim]))
            for dim in self.part[name].dims
        }

    def axes(self, name: str) -> list[int]:
        """The transposition of a variable to (..., *levels, *columns)."""
        dims, order = self.part[name].dims, self._order(name)
        return [dims.index(dim) for dim in (*(d for d in dims if d not in order), *order)]

    def levels(self, name: str, region: Indices) -> np.ndarray:
        """The levels of a field, or the values of a parameter, that a region holds."""
        across = len(self.layout.fields[name].grid.shape) if name in self.layout.fields else 0
        return self._flat(region, self._order(name)[: -across or None])

    def _order(self, name: str) -> tuple[str, ...]:
        storage = self.survey.entries[name].storage
        return storage.dims if name in self.layout.parameters else storage.order

    def _flat(self, region: Indices, dims: tuple[str, ...]) -> np.ndarray:
        """A region's indices along several dimensions, as those of the flattened whole."""
        flat = np.zeros(1, np.int64)
        for dim in dims:
            flat = (flat[:, None] * self.parts.sizes[dim] + region[dim]).ravel()
        return flat

    @cached_property
    def _held(self) -> list[dict[str, set[int]]]:
        dims = set().union(*self.found.fixed)
        return [{dim: set(one[dim].tolist()) for dim in dims} for one in self.parts.regions]


class RegionWriter(EnsembleWriter):
    """Writes into copies of this rank's part of the analysed variables."""

    background: RegionStore

    def __init__(self, background: RegionStore) -> None:
        super().__init__(background)
        part, layout = background.part, background.layout
        self.variables = {
            name: part[name].copy(data=np.array(part[name]))
            for name in (*layout.analysed, *layout.parameters)
        }

    def blocks(self, name: str, max_bytes: float) -> list[tuple[slice, slice]]:
        return self.background.blocks(name, max_bytes)

    def columns(self, field: Field, rows: slice) -> np.ndarray:
        return self.background.columns(field, rows)

    def owner(self, block: Block, ranks: int) -> int:
        return self.background.owner(block, ranks)

    def store(self, encoded: tuple[Block, np.ndarray]) -> None:
        (block, values), store = encoded, self.background
        packing, variable = store.found.packing[block.name], self.variables[block.name]
        raw, clipped = packing.encode(values)
        if clipped:
            self.clipped[block.name] += packing.encode(values[self._first_held(block)])[1]
        at, axes = store.indices(block.member, block.name), store.axes(block.name)
        if not all(map(len, at.values())):
            return
        own = store.levels(block.name, store.parts.own) - (block.levels.start or 0)
        inside = (own >= 0) & (own < len(values))
        before = select(variable, at).transpose(axes)
        after = before.reshape(-1, len(own), values.shape[1])
        wanted, given = as_slice(np.flatnonzero(inside)), as_slice(own[inside])
        after[:, wanted] = np.where(np.isnan(values[given]), after[:, wanted], raw[given])
        variable.data[outer(at.values())] = after.reshape(before.shape).transpose(np.argsort(axes))

    def _first_held(self, block: Block) -> np.ndarray:
        """Which of a block's values no earlier rank has, so that each is counted once."""
        store, field = self.background, self.background.layout.field(block.name)
        if block.name in store.layout.parameters:
            return np.full((field.levels, 1), store.parts.comm.rank == 0)
        columns = store.columns(field, block.rows)
        first = np.ones((field.levels, len(columns)), bool)
        for levels, rows in store.blocks(block.name, 0):
            owner = store.owner(Block(block.member, block.name, levels, rows), 0)
            if 0 <= owner < block.rows.start:
                first[levels, np.isin(columns, store.columns(field, rows))] = False
        return first[block.levels]

    def close(self) -> RegionStore:
        store = self.background
        return replace(store, part=store.part | self.variables)
