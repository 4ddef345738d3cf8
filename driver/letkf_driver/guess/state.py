"""A first look at one member: which of its variables can be analysed, and with what settings."""

from collections import ChainMap
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, get_args

from msgspec.structs import replace

from letkf_driver.guess.files import candidates, named_as_grid, usual_grids, with_grids_nearby
from letkf_mpi import notices
from letkf_mpi.cf.names import COPY_NAMES
from letkf_mpi.ensemble.settings import Calendar, EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.notices import Notice
from letkf_mpi.profiles.schema import ModelProfile, VariableProfile
from letkf_mpi.settings import Files
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.conventions import is_vertical
from letkf_mpi.stores.files.domains import may_be_domains
from letkf_mpi.stores.files.members import groups_of
from letkf_mpi.stores.files.parts import paths_of
from letkf_mpi.stores.files.recognition.entries import Entry, FieldRecognizer
from letkf_mpi.stores.files.times import clocks
from letkf_mpi.stores.files.variables import is_state


@dataclass(frozen=True)
class Inventory:
    """The variables of one member that can be analysed, and why the others cannot."""

    settings: EnsembleFiles
    profile: ModelProfile
    names: tuple[str, ...]
    """The variables that can be analysed together."""
    timed: tuple[str, ...]
    """Those of them that have a time dimension."""
    refusals: dict[str, str]
    """What is wrong with each of the others."""
    state: tuple[str, ...]
    """Those that the profile calls the state, of either sort."""
    notices: tuple[Notice, ...]
    known: dict[str, VariableProfile]
    """What the profile says of each variable, of either sort."""
    unused: dict[Path, list[str]]
    """The fields of files that were taken for the grid's, but neither serve nor are named so."""

    def warn_of_unused_files(self) -> None:
        for path, fields in self.unused.items():
            notices.warn(
                "file_unused",
                "{file} is taken for a grid file, but nothing in it is used, and its fields are "
                "left out: {fields}. If it holds the state, set `ensemble.files` and `grid`",
                file=path,
                fields=", ".join(fields),
            )


def take_inventory(settings: EnsembleFiles) -> Inventory:
    """Survey the first member. Of several domains, each variable is listed once."""
    if not may_be_domains(first := groups_of(settings)[0], settings.split):
        return _of_domain(settings)
    with Catalog(first, settings, settings.grid.paths() if settings.grid else ()) as member:
        each = [
            replace(
                domain.settings(settings, member.domains),
                files=Files(tuple(map(str, domain.paths))),
                files_per_member=len(domain.files),
            )
            for domain in member.domains
        ]
    return _joined(settings, list(map(_of_domain, each))) if each[1:] else _of_domain(settings)


def _joined(settings: EnsembleFiles, domains: list[Inventory]) -> Inventory:
    def union(each: Iterable[Iterable[str]]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(chain(*each)))

    found = [one.settings for one in domains]
    grid = union(one.grid.patterns for one in found if one.grid)
    settings = replace(
        settings,
        split="domains",
        grid=Files(grid) if grid else None,
        copies=union(one.copies for one in found),
        calendar=next((one.calendar for one in found if one.calendar), None),
        record=found[0].record,
    )
    profiled = any(one.state for one in domains)
    return Inventory(
        settings,
        domains[0].profile,
        union(one.names for one in domains),
        union(one.timed for one in domains),
        {name: cause for one in domains for name, cause in one.refusals.items()},
        union(one.state or one.timed or one.names for one in domains if profiled),
        tuple(notice for one in domains for notice in one.notices),
        dict(ChainMap(*(one.known for one in domains))),
        {p: v for p, v in domains[0].unused.items() if all(p in one.unused for one in domains)},
    )


def _of_domain(settings: EnsembleFiles) -> Inventory:
    """Grid files near the first member are tried, unless those named already serve."""
    found = _look(settings)
    if settings.grid and found.names:
        return found
    given = settings.grid.paths() if settings.grid else []
    if usual := usual_grids(settings, found.profile):
        grid = Files(tuple(map(str, dict.fromkeys(given + usual))))
        with suppress(InputError):
            trial = _look(replace(settings, grid=grid), spare=True)
            found = trial if trial.names else found
    for other in () if found.names or given else with_grids_nearby(settings):
        with suppress(InputError):
            if (trial := _look(other)).names:
                return trial
    return found


def _look(settings: EnsembleFiles, spare: bool = False) -> Inventory:
    """`spare` drops the grid files that are of no use."""
    entries, refusals = dict[str, Entry](), {}
    grid = settings.grid.paths() if settings.grid else []
    with Catalog(groups_of(settings)[0], settings, grid) as catalog:
        catalog.select_time(settings.time.seconds(catalog.calendar) if settings.time else None)
        with notices.collect() as guessed:
            settings = replace(settings, **_timing(catalog, settings))
        settings = replace(settings, copies=settings.copies or _copies(catalog))
        variables = [v for v in candidates(catalog) if v.dims and catalog.is_members_own(v)]
        recognizer, names = (
            FieldRecognizer(catalog, settings),
            [variable.name for variable in variables],
        )
        for name in (name for name in names if names.count(name) == 1):
            try:
                with notices.collect():  # they are raised again for the fields that are chosen
                    entries[name] = recognizer.entries(name)[name]
            except InputError as error:
                refusals[name] = str(error)
        state = tuple(variable.name for variable in variables if is_state(variable))
        known = {variable.name: variable.profile for variable in variables}
        unused = {
            file.path: [name for name, one in file.variables.items() if one.real and one.dims]
            for file in catalog.grid_files
            if file not in catalog.consulted and not named_as_grid(file.path, catalog.profile)
        }
        if spare:
            used = [file for file in catalog.grid_files if file in catalog.consulted]
            paths = tuple(str(path) for file in used for path in paths_of(file))
            settings = replace(settings, grid=Files(paths) if paths else None)
    fields = [entry.field for entry in entries.values()]
    leading = max(fields, key=lambda f: (f.name in state, f.levels * f.grid.x.size), default=None)
    names = [f.name for f in fields if leading and f.grid.space == leading.grid.space]
    timed = tuple(name for name in names if entries[name].timed)
    return Inventory(
        settings,
        catalog.profile,
        tuple(names),
        timed,
        refusals,
        state,
        tuple(guessed),
        known,
        unused,
    )


def _timing(catalog: Catalog, settings: EnsembleFiles) -> dict[str, Any]:
    """The settings that say what is assumed of a time with no epoch."""
    if not catalog.count:
        return {}
    counter, profile = catalog.count[1], catalog.profile
    if profile.epoch and not settings.calendar:
        told = (clock.calendar for file in catalog.grid_files for clock in clocks(file))
        if calendar := next((name for name in told if name in get_args(Calendar)), None):
            return {"calendar": calendar}
        notices.warn(
            "calendar_guessed",
            "the files do not name their calendar, and {calendar} is a guess",
            calendar=catalog.calendar,
        )
        return {"calendar": catalog.calendar}
    if len(counter.values) > 1 and settings.record is None and not profile.record:
        catalog.check_times()
        return {"record": int(counter.values.argmax())}
    return {}


def _copies(catalog: Catalog) -> tuple[str, ...]:
    """The dimensions that would be taken for levels, though their names say otherwise."""
    return tuple(
        dict.fromkeys(
            dim
            for variable in candidates(catalog)
            if len(variable.dims) > 1 and not variable.file.profile.state
            for dim, size in zip(variable.dims, variable.shape)
            if size > 1 and COPY_NAMES.fullmatch(dim)
            if not ((axis := variable.file.variables.get(dim)) and is_vertical(axis))
        )
    )
