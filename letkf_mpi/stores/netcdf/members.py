"""An ensemble in NetCDF files."""

import logging
import re
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Self

import numpy as np
from msgspec.structs import replace

from letkf_mpi.cf.time import GREGORIAN, Date, to_date
from letkf_mpi.ensemble.layout import ALL
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.profiles.library import named
from letkf_mpi.stores.netcdf.catalog import Catalog
from letkf_mpi.stores.netcdf.clock import SAME_TIME
from letkf_mpi.stores.netcdf.files import File, FileVariable, Opener, reading
from letkf_mpi.stores.netcdf.parts import wholes
from letkf_mpi.stores.netcdf.recognition.survey import Survey

log = logging.getLogger("letkf")

Group = tuple[Path, ...]
"""The files of one member, tiles and all; or of several, if they have a member dimension."""


class NetcdfStore:
    """A `Source` that opens each member when it is first read, and keeps the last one open."""

    on_disk = True
    """Whether any rank can read any member."""
    _open: tuple[Group, Catalog] | None = None

    def __init__(
        self,
        survey: Survey,
        groups: Sequence[Group],
        per_group: int,
        time: float | None,
        opener: Opener = File,
    ) -> None:
        self.survey, self.layout, self.time = survey, survey.layout, time
        self.groups, self.per_group, self.opener = list(groups), per_group, opener
        self.size = len(self.groups) * per_group
        self._slice = time
        self._checked: set[int] = set()

    def paths(self, member: int) -> Group:
        return self.groups[member // self.per_group]

    @property
    def times(self) -> list[float]:
        """All that the first member's files hold."""
        with Catalog(self.groups[0], self.survey.settings, opener=self.opener) as catalog:
            return catalog.times

    def at(self, seconds: float | None) -> Self:
        """Another slice of the same files."""
        return type(self)(self.survey, self.groups, self.per_group, seconds, self.opener)

    def dated(self, seconds: float) -> Self:
        """This same slice under another time, to describe products that the files do not reach."""
        pattern = self.at(self._slice)
        pattern.time = seconds
        return pattern

    def with_files(
        self, files: Iterable[Path | Sequence[Path]], time: float | None
    ) -> "NetcdfStore":
        """Other files like these: the file, or the files, of each member."""
        groups = [(each,) if isinstance(each, Path) else tuple(each) for each in files]
        distinct = list(dict.fromkeys(groups))
        return NetcdfStore(self.survey, distinct, len(groups) // len(distinct), time)

    def read(self, member: int, name: str, rows: slice = ALL) -> np.ndarray:
        entry, variable = self.survey.entries[name], self.catalog(member).require(name)
        return self.decode(variable, variable.raw(entry.storage.window(rows)), name, rows)

    def decode(
        self, variable: FileVariable, raw: np.ndarray, name: str, rows: slice, levels: slice = ALL
    ) -> np.ndarray:
        """From what a file stores to (level, column), with NaN for missing. `raw` may change."""
        entry = self.survey.entries[name]
        values = variable.packing(self.survey.settings.missing).decode(raw)
        values = entry.storage.from_file(values)
        if entry.mask:
            dry = entry.mask.dry[levels if len(entry.mask.dry) > 1 else ALL]
            np.copyto(values, np.nan, where=dry[:, entry.field.grid.columns(rows)])
        return values.astype(entry.field.dtype, copy=False)

    def locate(self, member: int, name: str, level: int, column: int) -> str:
        variable = self.catalog(member).require(name)
        index = variable.file.fixed | self.survey.entries[name].storage.indices(level, column)
        return f"{variable}[{', '.join(f'{dim}={index[dim]}' for dim in variable.all_dims)}]"

    def catalog(self, member: int) -> Catalog:
        """A member's open files, good until another member's are asked for."""
        if self._open is None or self._open[0] != self.paths(member):
            self.close()
            self._open = self.paths(member), self.open(self.paths(member))
        catalog = self._open[1]
        catalog.choose(member % self.per_group)
        if member not in self._checked:
            self.survey.check(catalog)
            if self.groups[0] == self.survey.origin and self._slice == self.survey.time:
                self.survey.compare_times(catalog)
            self._checked.add(member)
        return catalog

    def open(self, paths: Group, mode: str = "r") -> Catalog:
        """Files like this ensemble's, at its time."""
        catalog = Catalog(paths, self.survey.settings, self.survey.grid, mode, self.opener)
        try:
            if catalog.size != self.per_group:
                raise InputError(
                    f"{catalog}: holds {catalog.size} members where {self.per_group} were "
                    "expected; all files must hold equally many"
                )
            catalog.turn_to(self._slice)
        except InputError:
            catalog.close()
            raise
        return catalog

    def close(self) -> None:
        """Let go of the open files. Reading opens them again."""
        if self._open:
            self._open[1].close()
            self._open = None

    def __del__(self) -> None:
        """A file and its variables refer to each other, and so would stay open."""
        self.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_ensemble(
    settings: EnsembleFiles, also: Iterable[str] = (), *, single: bool = False
) -> NetcdfStore:
    """Survey the first member.

    `also` names fields to read but not analyse, if the files have them. `single` admits one
    state, such as a truth or a mean, as an ensemble of 1.
    """
    ensemble = open_groups(groups_of(settings), settings, also, quiet=single)
    if ensemble.size < (1 if single else 2):
        raise InputError(
            f"{ensemble.survey.first}: is a single member, and an ensemble needs at least 2; give "
            "`ensemble.files` a file for each, or name the dimension that counts them in "
            "`ensemble.member_dimension`"
        )
    return ensemble


def open_groups(
    groups: Sequence[Group],
    settings: EnsembleFiles,
    also: Iterable[str],
    opener: Opener = File,
    quiet: bool = False,
) -> NetcdfStore:
    """Unless `quiet`, what had to be assumed is said in warnings."""
    grid = settings.grid.paths() if settings.grid else ()
    settings = _with_epoch(groups, settings, opener)
    with Catalog(groups[0], settings, grid, opener=opener) as first:
        time = first.turn_to(settings.time.seconds(first.calendar) if settings.time else None)
        survey = Survey.of(first, settings, also, groups[0], time)
        survey.check(first)
    for doubt in () if quiet else survey.doubts:
        log.warning("%s", doubt)
    return NetcdfStore(survey, groups, first.size, time, opener)


def _with_epoch(groups: Sequence[Group], settings: EnsembleFiles, opener: Opener) -> EnsembleFiles:
    """Files that cannot know their date count from the epoch that puts them at `ensemble.time`."""
    if not settings.time or settings.epoch:
        return settings
    counts = []
    for group in dict.fromkeys([groups[0], groups[-1]]):
        with Catalog(group, replace(settings, time=None), opener=opener) as catalog:
            if not catalog.counters or catalog.clocks.keys() - catalog.counters.keys():
                return settings
            calendar = settings.calendar or catalog.profile.calendar or GREGORIAN
            time = settings.time.seconds(calendar)
            if any(abs(held - time) < SAME_TIME for held in catalog.all_times):
                return settings
            catalog.turn_to(max(catalog.times, default=None))
            assert catalog.count
            count, counter = catalog.count
            if not counter.seconds:
                return settings
            counts.append(count * counter.seconds)
    if len(set(counts)) > 1 and not catalog.clocks:  # states of one long run, taken as members
        return settings
    epoch = to_date(time - counts[0], calendar)
    parts = epoch.year, epoch.month, epoch.day, epoch.hour, epoch.minute, epoch.second
    return replace(settings, epoch=Date(parts))


def groups_of(settings: EnsembleFiles) -> list[Group]:
    files, count = settings.files, settings.files_per_member
    paths = files.paths()
    if not paths:
        raise InputError("`ensemble.files` names no file")
    _refuse_repeats(paths)
    profile = named(settings.profile) if settings.profile else None
    found = wholes(paths, profile, settings.split)
    if len(found[0]) > 1:  # `files_per_member` may count the parts
        count = _whole_files(found, count)
    if len(files.patterns) == count > 1:
        each = (set(type(files)((pattern,), files.folder).paths()) for pattern in files.patterns)
        kinds = [[whole for whole in found if whole[0] in some] for some in each]
    else:
        kinds = [found[k::count] for k in range(count)]
    if len(set(map(len, kinds))) > 1:
        raise InputError(
            f"{files}: these {len(paths)} files do not make members of {count} files each; "
            "look for one that is missing, or correct `ensemble.files_per_member`"
        )
    groups: list[Group] = [tuple(chain(*member)) for member in zip(*kinds)]
    fewest, most = min(groups, key=len), max(groups, key=len)
    if len(fewest) < len(most):
        raise InputError(
            f"{fewest[0]}: its member has {len(fewest)} files, and that of {most[0]} has "
            f"{len(most)}; look for a tile or subdomain that is missing"
        )
    return groups


def _whole_files(found: list[Group], count: int) -> int:
    """How many whole files a member has, if `count` is that of their parts; else `count`."""
    kinds = {re.sub(r"\d+", "", whole[0].name): len(whole) for whole in found}
    return len(kinds) if sum(kinds.values()) == count else count


def _refuse_repeats(paths: list[Path]) -> None:
    seen: dict[Path, Path] = {}
    for path in paths:
        with reading(path):
            real = path.resolve(strict=True)
        if real in seen:
            again = "is listed twice" if seen[real] == path else f"is the same file as {seen[real]}"
            raise InputError(f"{path}: {again}; name each member once in `ensemble.files`")
        seen[real] = path
