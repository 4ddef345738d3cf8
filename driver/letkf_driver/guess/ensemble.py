"""The [ensemble] section: what there is to analyse."""

from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from letkf_driver.guess.draft import Draft
from letkf_driver.guess.files import Glance, arrange, candidates, with_grids_nearby
from letkf_mpi.ensemble import Field
from letkf_mpi.errors import InputError
from letkf_mpi.netcdf.catalog import Catalog
from letkf_mpi.netcdf.members import FileEnsemble, groups_of, open_ensemble
from letkf_mpi.netcdf.recognition.survey import Surveyor
from letkf_mpi.netcdf.settings import EnsembleFiles
from letkf_mpi.settings import Files

_SAMPLED_MEMBERS = 3


@dataclass(frozen=True)
class Sample:
    """A field in the first few members."""

    field: Field
    least: float
    greatest: float
    spread: float
    ragged: bool
    """Whether members differ in where they have values."""

    @classmethod
    def of(cls, views: list[FileEnsemble], name: str) -> "Sample":
        """Each member is read through a view of its own, which keeps its files open."""
        ensemble, first = views[0], views[0].read(0, name)
        variances, ragged = [0.0], False
        for member, view in enumerate(views[1:], 1):
            other = view.read(member, name)
            ragged |= not np.array_equal(np.isnan(first), np.isnan(other))
            squares = np.square(other - first, dtype=float)
            variances.append(np.nansum(squares) / max(np.isfinite(squares).sum(), 1) / 2)
        least, greatest = (float(f.reduce(first, axis=None)) for f in (np.fmin, np.fmax))
        return cls(ensemble.layout.fields[name], least, greatest, max(variances) ** 0.5, ragged)


def guess_ensemble(draft: Draft, paths: list[Path]) -> tuple[FileEnsemble | None, list[Sample]]:
    """Write the section. Returns the ensemble, if it could be opened, and the fields chosen."""
    settings, members = arrange(paths)
    draft.section("[ensemble]")
    names, refusals = _placeable(settings := _with_grid(settings))
    for name, refusal in refusals.items():
        if name in settings.variables:
            draft.doubt(f"{name} is left out. {refusal}" if names else refusal)
    if not names:
        _write(draft, settings, members[0])
        return None, []
    ensemble = _open(draft, replace(settings, variables=tuple(names)), members[0])
    with ensemble:
        samples = _chosen(draft, ensemble)
    analysed = tuple(sample.field.name for sample in samples)
    _write(draft, replace(ensemble.survey.settings, variables=analysed), members[0])
    _describe(draft, ensemble, analysed)
    return ensemble, samples


def _with_grid(settings: EnsembleFiles) -> EnsembleFiles:
    """With a grid file from the members' folder, if they need one."""
    for trial in chain([settings], () if settings.grid else with_grids_nearby(settings)):
        try:
            if _placeable(trial)[0]:
                return trial
        except InputError:
            if trial is settings:
                raise
    return settings


def _placeable(settings: EnsembleFiles) -> tuple[list[str], dict[str, str]]:
    """The variables that can be analysed together, and what is wrong with each of the others."""
    fields, refusals = {}, {}
    grid = settings.grid.paths() if settings.grid else []
    with Catalog(groups_of(settings)[0], settings, grid) as catalog:
        catalog.turn_to(settings.time.seconds(catalog.calendar) if settings.time else None)
        surveyor = Surveyor(catalog, settings)
        names = [v.name for v in candidates(catalog) if v.dims and catalog.is_members_own(v)]
        for name in (name for name in names if names.count(name) == 1):
            try:
                fields[name] = surveyor.entries(name)[name].field
            except InputError as error:
                refusals[name] = str(error)
    largest = max(fields.values(), key=lambda field: field.levels * field.grid.x.size, default=None)
    return [
        n for n, f in fields.items() if largest and f.grid.space == largest.grid.space
    ], refusals


def _open(draft: Draft, settings: EnsembleFiles, first: Glance) -> FileEnsemble:
    ensemble = open_ensemble(settings, single=True)
    if ensemble.size > 1:
        return ensemble
    if len(first.times) > 1 and len(first.time_dims) == 1:
        timed = tuple(name for name in settings.variables if ensemble.survey.entries[name].timed)
        stacked = replace(settings, variables=timed, time=None, member_dimension=first.time_dims[0])
        try:
            with open_ensemble(stacked) as trial:
                trial.catalog(trial.size - 1)
            draft.doubt(f"{first.path} is a single run, so its {trial.size} times are the members")
            return trial
        except InputError as error:
            draft.comment(f"Its times cannot serve as members. {error}")
    draft.doubt(f"{first.path} is a single member; list at least 2 in `files`")
    return ensemble


def _chosen(draft: Draft, ensemble: FileEnsemble) -> list[Sample]:
    """The fields that vary between members, on levels that one radius can serve."""
    entries = ensemble.survey.entries
    with ExitStack() as stack:
        count = min(ensemble.size, _SAMPLED_MEMBERS)
        views = [stack.enter_context(ensemble.at(ensemble.time)) for _ in range(count)]
        samples = [Sample.of(views, name) for name in ensemble.layout.analysed]
    varying = [sample for sample in samples if sample.spread > 0]
    if not varying and ensemble.size > 1:
        draft.doubt("the members are all alike, so an analysis will change nothing")
    samples = varying or [s for s in samples if entries[s.field.name].timed] or samples
    deepest = max((sample.field for sample in samples), key=lambda field: field.levels)
    return [
        sample
        for sample in samples
        if not (sample.field.vertical and deepest.vertical)
        or bool(sample.field.vertical.pascals) == bool(deepest.vertical.pascals)
    ]


def _write(draft: Draft, settings: EnsembleFiles, first: Glance) -> None:
    draft.set("files", _names(settings.files))
    if settings.files_per_member > 1:
        draft.set("files_per_member", settings.files_per_member)
    if settings.member_dimension:
        draft.set("member_dimension", settings.member_dimension)
    if settings.grid:
        draft.set("grid", _names(settings.grid), "positions, masks and levels")
    if settings.time:
        span = f"{len(first.times)} times, from {first.times[0]}"
        draft.set("time", settings.time, f"the last of {span}")
    if settings.mixed_times:
        draft.doubt("the members are valid at different times; the first one's is used")
        draft.set("mixed_times", True)
    draft.set("variables", settings.variables)


def _names(files: Files) -> str | tuple[str, ...]:
    return files.patterns[0] if len(files.patterns) == 1 else files.patterns


def _describe(draft: Draft, ensemble: FileEnsemble, analysed: tuple[str, ...]) -> None:
    alike: dict[str, list[str]] = {}
    for name in analysed:
        entry = ensemble.survey.entries[name]
        words = [str(entry.field.grid)]
        if vertical := entry.field.vertical:
            units = f" ({vertical.units})" if vertical.units else ""
            sense = "down" if vertical.down else "up"
            words.append(f"{entry.field.levels} levels of {vertical.name}{units}, positive {sense}")
        if entry.mask:
            words.append(f"masked by {entry.mask.name}")
        alike.setdefault("; ".join(words), []).append(name)
    for description, names in alike.items():
        draft.comment(f"{', '.join(names)}: {description}")
    if others := [name for name in ensemble.layout.analysed if name not in analysed]:
        draft.comment(f"Also on the grid, and carried over unchanged: {', '.join(others)}")
