"""Reading members from files, in blocks that follow the files' own chunks."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np

from letkf_mpi.ensemble.layout import ALL
from letkf_mpi.ensemble.store import Block, EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.recognition.survey import Survey
from letkf_mpi.stores.files.variables import File, FileVariable, Opener, Window

Group = tuple[Path, ...]
"""The files of one member, tiles and all; or of several, if they have a member dimension."""


class MemberReader(EnsembleStore):
    """Opens each member when it is first read, checks it, and keeps the last one open."""

    _open: tuple[Group, Catalog] | None = None
    known_times: list[float] | None = None
    """`times`, if the first member has been open already."""

    def __init__(
        self,
        survey: Survey,
        groups: Sequence[Group],
        members_per_file: int,
        time: float | None,
        opener: Opener = File,
    ) -> None:
        self.survey, self.layout, self.time = survey, survey.layout, time
        self.groups, self.members_per_file, self.opener = list(groups), members_per_file, opener
        self.size = len(self.groups) * members_per_file
        self._slice = time
        self._checked: set[int] = set()
        self._compared: set[int] = set()
        """The members whose coordinates and masks have been checked too."""
        self._fills: dict[tuple, tuple[int, Any]] = {}
        self._unfilled: set[tuple] = set()
        """Blocks that had no gaps in some member, or several numbers in them."""

    def paths(self, member: int) -> Group:
        return self.groups[member // self.members_per_file]

    @property
    def times(self) -> list[float]:
        if self.known_times is not None:
            return self.known_times
        with Catalog(self.groups[0], self.survey.settings, opener=self.opener) as catalog:
            return catalog.times

    def at(self, seconds: float | None) -> Self:
        return type(self)(self.survey, self.groups, self.members_per_file, seconds, self.opener)

    def dated(self, seconds: float) -> Self:
        """This same slice under another time, to describe products that the files do not reach."""
        pattern = self.at(self._slice)
        pattern.time = seconds
        return pattern

    def with_files(self, files: Iterable[Path | Sequence[Path]], time: float | None) -> Self:
        """Other files like these: the file, or the files, of each member."""
        groups = [(each,) if isinstance(each, Path) else tuple(each) for each in files]
        distinct = list(dict.fromkeys(groups))
        return type(self)(self.survey, distinct, len(groups) // len(distinct), time)

    def written_to(self, groups: Sequence[Group]) -> Self:
        """These members in other files: one group for each of `self.groups`."""
        return type(self)(self.survey, groups, self.members_per_file, self.time)

    def owner(self, block: Block, ranks: int) -> int | None:
        return None

    def blocks(self, name: str, max_bytes: float) -> list[tuple[slice, slice]]:
        """Cut along the first member's chunks or files, so that each is visited once."""
        entry, variable = self.survey.entries[name], self.catalog(0).require(name)
        field, storage = entry.field, entry.storage
        levels, stored = field.levels, variable.stored
        fit = max_bytes / (field.grid.x.size / field.grid.shape[0] * field.dtype.itemsize)
        rows = _even_runs(
            stored.edges(variable.all_dims.index(storage.placement.dims[0])), fit / levels
        )
        deep = [ALL]
        if storage.level_dim and field.copies == 1:
            down = max(some.stop - some.start for some in rows)
            deep = _even_runs(stored.edges(variable.all_dims.index(storage.level_dim)), fit / down)
        return [(some if len(deep) > 1 else ALL, across) for some in deep for across in rows]

    def read(self, member: int, name: str, rows: slice = ALL, levels: slice = ALL) -> np.ndarray:
        block, entry = Block(member, name, levels, rows), self.survey.entries[name]
        variable, window = self.find(block)
        raw, key = variable.block(window), _key(block)
        stored = None if key[1:] in self._unfilled else raw.copy()  # for decoding changes it
        values = entry.storage.from_file(variable.packing(self.survey.settings.missing).decode(raw))
        if entry.mask:
            dry = entry.mask.dry(levels, entry.field.grid.columns(rows))
            np.copyto(values, np.nan, where=dry)
        if stored is not None:
            gaps = stored[np.isnan(entry.storage.to_file(values))]
            if gaps.size and np.ptp(gaps.view(f"u{gaps.itemsize}")) == 0:
                self._fills[key] = gaps.size, gaps[0]
            else:
                self._unfilled.add(key[1:])
        return values.astype(entry.field.dtype, copy=False)

    def in_gaps(self, block: Block, gaps: np.ndarray) -> Any:
        """What the file stores in these gaps of a block. If they are those that reading found, and
        all held one number, as on most land, the file is not read again."""
        count, fill = self._fills.get(_key(block), (-1, None))
        variable, window = self.find(block)
        return fill if count == np.count_nonzero(gaps) else variable.block(window)

    def find(self, block: Block) -> tuple[FileVariable, Window]:
        """Where a block lies in its member's open files."""
        window = self.survey.entries[block.name].storage.window(block.rows, block.levels)
        first = not block.rows.start and not block.levels.start
        return self.catalog(block.member, check_constants=first).require(block.name), window

    def stored(self, member: int, names: Iterable[str]) -> Iterator[tuple[str, np.ndarray]]:
        for variable in filter(None, map(self.catalog(member).find, names)):
            yield variable.name, variable.raw()

    def locate(self, member: int, name: str, level: int, column: int) -> str:
        variable = self.catalog(member).require(name)
        index = variable.file.fixed | self.survey.entries[name].storage.indices(level, column)
        return f"{variable}[{', '.join(f'{dim}={index[dim]}' for dim in variable.all_dims)}]"

    def catalog(self, member: int, check_constants: bool = True) -> Catalog:
        """A member's open files, good until another member's are asked for.

        Many ranks may share a member. Only those that have the first block of a field need
        `check_constants`: that its coordinates and masks are the first member's.
        """
        if self._open is None or self._open[0] != self.paths(member):
            self.close()
            self._open = self.paths(member), self.open(self.paths(member))
        catalog = self._open[1]
        catalog.select_member(member % self.members_per_file)
        if member not in self._checked:
            self.survey.check_fields(catalog)
            if self.groups[0] == self.survey.origin and self._slice == self.survey.time:
                self.survey.compare_times(catalog)
            self._checked.add(member)
        if check_constants and member not in self._compared:
            self.survey.check_constants(catalog)
            self._compared.add(member)
        return catalog

    def open(self, paths: Group, mode: str = "r") -> Catalog:
        """Files like this ensemble's, at its time."""
        catalog = Catalog(paths, self.survey.settings, self.survey.grid, mode, self.opener)
        try:
            if catalog.size != self.members_per_file:
                raise InputError(
                    f"{catalog}: holds {catalog.size} members where {self.members_per_file} were "
                    "expected; all files must hold equally many"
                )
            catalog.select_time(self._slice)
        except InputError:
            catalog.close()
            raise
        return catalog

    def close(self) -> None:
        if self._open:
            self._open[1].close()
            self._open = None

    def __del__(self) -> None:
        """A file and its variables refer to each other, and so would stay open."""
        self.close()


def _key(block: Block) -> tuple:
    """A slice cannot be hashed before Python 3.12."""
    member, name, levels, rows = block
    return member, name, levels.start, levels.stop, rows.start, rows.stop


def _even_runs(edges: Sequence[int], wanted: float) -> list[slice]:
    """Runs of equally many steps between the edges, no longer than wanted if that can be."""
    steps = len(edges) - 1
    runs = -(-steps // max(1, int(min(wanted // np.diff(edges).max(), steps))))
    return [slice(*ends) for ends in pairwise([*edges[: -1 : -(-steps // runs)], edges[-1]])]
