"""An ensemble in files: finding each member's, and opening them as one store."""

import dataclasses
import gc
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from letkf_mpi import notices
from letkf_mpi.cf.time import GREGORIAN, Date, to_date
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.ensemble.store import EnsembleWriter
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.mapped import made_once
from letkf_mpi.profiles.library import named
from letkf_mpi.stores.arrays import ArrayWriter
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.domains import kinds_of, may_be_domains
from letkf_mpi.stores.files.parts import group_parts, with_headers
from letkf_mpi.stores.files.reader import Group, MemberReader
from letkf_mpi.stores.files.recognition.domains import survey_domains
from letkf_mpi.stores.files.recognition.survey import Survey
from letkf_mpi.stores.files.times import SAME_TIME
from letkf_mpi.stores.files.variables import File, Opener
from letkf_mpi.stores.files.writing.members import MemberWriter
from letkf_mpi.stores.files.writing.states import copy_state, redate
from letkf_mpi.stores.formats.dataset import format_of, reading

__all__ = ["FileStore", "Group", "groups_of", "open_ensemble", "open_groups"]

LARGE_FIELD = 500_000
"""Values. With none so large, each rank surveys the first member for itself."""
MANY_FILES = 16
"""Of one member. With more, the ranks share the reading of their headers."""


class FileStore(MemberReader):
    """Members in files of any of the formats in `letkf_mpi.stores.formats`."""

    def writer(self, target: Path | None = None) -> EnsembleWriter:
        """Each file is written again under its own name."""
        return MemberWriter(self, self.paths_in(target)) if target else ArrayWriter(self)

    def export(
        self,
        member: int,
        paths: Path | Sequence[Path],
        time: float | None = None,
        state: Mapping[str, np.ndarray] = {},
    ) -> None:
        """Write files of one member at one time, as a model starts from. They are given `time`, and
        the variables in `state`, which has the form of `read_state`."""
        paths = [paths] if isinstance(paths, Path) else paths
        for variable in filter(None, map(self.catalog(member).find, state)):
            variable.refuse_linked()
        copy_state(self, member, paths)
        if time is not None:
            held = self.catalog(member).times
            if state or not held or abs(held[0] - time) >= SAME_TIME:
                redate(self, paths, time, state)

    @cached_property
    def suffix(self) -> str:
        """For a member that is written under a new name."""
        with reading(first := self.groups[0][0]):
            return ".h5" if first.suffix == ".h5" else format_of(first).suffix or first.suffix

    def paths_in(self, folder: Path) -> list[Group]:
        """Each file under its own name or, if names collide, under the folders that differ."""
        paths = [path for group in self.groups for path in group]
        if len({path.name for path in paths}) == len(paths):
            return [tuple(folder / path.name for path in group) for group in self.groups]
        common = os.path.commonpath([os.path.normpath(path.absolute()) for path in paths])
        return [
            tuple(folder / os.path.relpath(path, common) for path in group) for group in self.groups
        ]


def open_ensemble(
    settings: EnsembleFiles,
    also: Iterable[str] = (),
    *,
    single: bool = False,
    comm: Communicator | None = None,
) -> FileStore:
    """Survey the first member.

    `also` names fields to read but not analyse, if the files have them. `single` admits one
    state, such as a truth or a mean, as an ensemble of 1. With a `comm` this is collective: a large
    grid is read by one rank alone, and held once on each node.
    """
    ensemble = open_groups(groups_of(settings), settings, also, quiet=single, comm=comm)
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
    comm: Communicator | None = None,
) -> FileStore:
    """Unless `quiet`, what had to be assumed is said in warnings."""
    grid = settings.grid.paths() if settings.grid else ()
    if comm and comm.size > 1:
        from letkf_mpi.stores.formats.netcdf.dataset import NetcdfDataset

        # Few are read by each rank, which loads HDF5 now, and not while another waits for it.
        readers = comm if len(groups[0]) > MANY_FILES else Communicator()
        NetcdfDataset.read_headers_together(readers, groups[0])
    settings = _with_epoch(groups, settings, opener)
    with notices.collect() as raised, Catalog(groups[0], settings, grid, opener=opener) as first:
        time = first.select_time(settings.time.seconds(first.calendar) if settings.time else None)
        team = comm if comm and comm.size > 1 and _is_large(first, settings) else Communicator()
        if team.rank == 0:
            survey = survey_domains(first, settings, also, groups[0], time)
            survey.check(first)

    def completed() -> Survey:
        for grid in {one.grid for one in survey.layout.fields.values()} if team.size > 1 else ():
            grid.precompute_summaries()
        return dataclasses.replace(survey, notices=tuple(notices.merge([raised])))

    survey = made_once(team, completed)
    if team.size > 1 and team.rank == 0:
        gc.collect()  # what recognised the grid refers to itself, and would keep a copy of it
    for notice in () if quiet else survey.notices:
        notices.emit(notice)
    store = FileStore(survey, groups, first.size, time, opener)
    store.known_times = first.times
    return store


def _is_large(member: Catalog, settings: EnsembleFiles) -> bool:
    fields = filter(None, map(member.find, settings.variables))
    return any(math.prod(one.shape) > LARGE_FIELD for one in fields)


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
            catalog.select_time(max(catalog.times, default=None))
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
    found = group_parts(paths, profile, settings.split)
    if len(found[0]) > 1:  # `files_per_member` may count the parts
        count = _whole_files(found, count)
    if count == 1 and may_be_domains(paths, settings.split):
        indices = kinds_of([whole[0] for whole in found], settings.split)
        kinds, count = [[found[k] for k in some] for some in indices], len(indices)
    elif len(files.patterns) == count > 1:
        each = (set(type(files)((pattern,), files.folder).paths()) for pattern in files.patterns)
        kinds = [[whole for whole in found if whole[0] in some] for some in each]
    else:
        kinds = [found[k::count] for k in range(count)]
    if len(set(map(len, kinds))) > 1:
        raise InputError(
            f"{files}: these {len(paths)} files do not make members of {count} files each; "
            "look for one that is missing, or correct `ensemble.files_per_member`"
        )
    groups: list[Group] = [with_headers([*chain(*member)]) for member in zip(*kinds)]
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
