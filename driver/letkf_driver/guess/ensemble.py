"""The [ensemble] section that `letkf init` writes: the files, and the fields to analyse."""

import dataclasses
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from letkf_driver.guess.draft import Draft
from letkf_driver.guess.files import FileSummary, arrange, is_first_ensemble, pattern
from letkf_driver.guess.left_out import left_out, warn_of_left_out
from letkf_driver.guess.state import Inventory, take_inventory
from letkf_driver.guess.undeclared import likely_masks, likely_period
from letkf_mpi import notices
from letkf_mpi.cf.time import to_text
from letkf_mpi.ensemble.layout import Field
from letkf_mpi.ensemble.limits import Limits
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.settings import Files
from letkf_mpi.stores.files.members import FileStore, open_ensemble

_SAMPLED_MEMBERS, _LISTED_GRIDS = 3, 8


@dataclass(frozen=True)
class Sample:
    """The range and spread of a field, from the first few members."""

    field: Field
    least: float
    greatest: float
    spread: float
    ragged: bool
    """Whether members differ in where they have values."""
    coarse: bool
    """Whether it is stored as float32, or packed."""
    bounds: Limits
    """Those that its model's profile gives."""

    @classmethod
    def of(cls, views: list[FileStore], name: str) -> "Sample":
        """Each member is read through a view of its own, which keeps its files open."""
        ensemble, first = views[0], views[0].read(0, name)
        variances, ragged = [0.0], False
        least, greatest = (float(f.reduce(first, axis=None)) for f in (np.fmin, np.fmax))
        for member, view in enumerate(views[1:], 1):
            other = view.read(member, name)
            least = float(np.fmin.reduce(other, axis=None, initial=least))
            greatest = float(np.fmax.reduce(other, axis=None, initial=greatest))
            ragged |= not np.array_equal(np.isnan(first), np.isnan(other))
            squares = np.square(other - first, dtype=float)
            variances.append(np.nansum(squares) / max(np.isfinite(squares).sum(), 1) / 2)
        entry = ensemble.survey.entries[name]
        coarse = ensemble.catalog(0).require(name).stored.dtype.itemsize < 8
        return cls(
            entry.field, least, greatest, max(variances) ** 0.5, ragged, coarse, entry.bounds
        )


def guess_ensemble(
    draft: Draft, paths: list[Path], unproject: bool, given: Mapping[str, Any] = {}
) -> tuple[FileStore | None, list[Sample]]:
    """Write the section. Returns the ensemble, if it could be opened, and the fields chosen.

    `given` are the settings that the user has made, in place of guesses.
    """
    settings, members = arrange(paths)
    draft.section("[ensemble]")
    found = take_inventory(replace(settings, **{"unproject": unproject, **given}))
    if len({summary.latest for summary in members}) > 1:  # each member is left to find its own
        found = dataclasses.replace(found, settings=replace(found.settings, record=None))
    for name, refusal in found.refusals.items():
        if name in (found.state or settings.variables):
            lead = f"{name} is left out. " if found.names else ""
            notices.warn("field_refused", "{lead}{cause}", lead=lead, cause=refusal)
    if "variables" in given:
        found = dataclasses.replace(
            found, names=tuple(dict.fromkeys([*given["variables"], *found.names]))
        )
    if not found.names:
        _write(draft, found.settings, members[0])
        return None, []
    with _open(draft, replace(found.settings, variables=found.names), members[0]) as trial:
        names = given.get("variables") or _chosen(draft, trial, found)
        masks, period = likely_masks(trial, names), likely_period(trial, names[0])
    if period:
        notices.warn(
            "period_assumed",
            "the ends of {field} repeat each other, so the grid is taken to be periodic",
            field=names[0],
        )
    for mask in dict.fromkeys(masks.values()):
        notices.warn(
            "mask_assumed",
            "{mask} is taken for the land mask of {fields}: the members are alike under it",
            mask=mask,
            fields=", ".join(name for name in masks if masks[name] == mask),
        )
    settings = replace(_refined(trial, found, names), mask=masks or None, period=period)
    with open_ensemble(replace(settings, **given), single=True) as ensemble:
        samples = _sampled(ensemble, names)
        _write(draft, ensemble.survey.settings, members[0])
        _describe(draft, ensemble, found)
        for notice in (*found.notices, *ensemble.survey.notices):
            notices.emit(notice)
        found.warn_of_unused_files()
        warn_of_left_out(left_out(ensemble))
    return ensemble, samples


def guess_state(found: Inventory) -> EnsembleFiles:
    """With any grid file nearby, and as `variables` the state: the profile's, or else the fields
    that change with time, or else all that can be placed."""
    if not found.names:
        nothing = f"{found.settings.files}: holds no field"
        raise InputError(next(iter(found.refusals.values()), nothing))
    state = tuple(name for name in found.names if name in found.state)
    return replace(found.settings, variables=state or found.timed or found.names)


def _open(draft: Draft, settings: EnsembleFiles, first: FileSummary) -> FileStore:
    ensemble = open_ensemble(settings, single=True)
    if ensemble.size > 1:
        return ensemble
    if len(first.times) > 1 and len(first.time_dims) == 1:
        timed = tuple(name for name in settings.variables if ensemble.survey.entries[name].timed)
        stacked = replace(settings, variables=timed, time=None, member_dimension=first.time_dims[0])
        try:
            with open_ensemble(stacked) as trial:
                trial.catalog(trial.size - 1)
            notices.warn(
                "times_as_members",
                "{file} is a single run, so its {count} times are the members",
                file=first.path,
                count=trial.size,
            )
            return trial
        except InputError as error:
            draft.comment(f"Its times cannot serve as members. {error}")
    notices.warn(
        "single_member", "{file} is a single member; list at least 2 in `files`", file=first.path
    )
    return ensemble


def _sampled(ensemble: FileStore, names: tuple[str, ...]) -> list[Sample]:
    with ExitStack() as stack:
        count = min(ensemble.size, _SAMPLED_MEMBERS)
        views = [stack.enter_context(ensemble.at(ensemble.time)) for _ in range(count)]
        return [Sample.of(views, name) for name in names]


def _chosen(draft: Draft, ensemble: FileStore, found: Inventory) -> tuple[str, ...]:
    """The fields of the state that vary between members, on levels that one radius can serve.
    All the state of a first ensemble is kept, for it will vary after a forecast."""
    names, varying = tuple(n for n in ensemble.layout.analysed if n in found.names), list[str]()
    state = tuple(name for name in names if name in found.state)
    for some in state, tuple(name for name in names if name not in state):
        varying = varying or [s.field.name for s in _sampled(ensemble, some) if s.spread > 0]
    if not varying and ensemble.size > 1:
        notices.warn(
            "members_identical", "the members are all alike, so an analysis will change nothing"
        )
    # What follows from the others, such as the enthalpy of new ice, must be written with them.
    reading = (n for n in state if set(ensemble.layout.fields[n].limits.reads()) & set(varying))
    varying = sorted({*varying, *reading}, key=names.index)
    kept = state if is_first_ensemble(ensemble.paths(0)[0]) else ()
    if varying and (alike := [name for name in state if name not in varying]):
        draft.comment(
            f"These are of the model's state, but alike in the members: {', '.join(alike)}. "
            + ("A forecast will part them." if kept else "For cycling, add them to `variables`.")
        )
    timed = [name for name in names if name in found.timed]
    chosen = varying or state or timed or names
    deepest = max(map(ensemble.layout.field, chosen), key=lambda f: f.levels // f.copies).vertical
    fields = [ensemble.layout.fields[name] for name in dict.fromkeys([*kept, *chosen])]
    return tuple(
        field.name
        for field in fields
        if not (field.vertical and deepest)
        or found.settings.split == "domains"
        or bool(field.vertical.pascals) == bool(deepest.pascals)
    )


def _refined(trial: FileStore, found: Inventory, names: tuple[str, ...]) -> EnsembleFiles:
    """The settings for these variables, with their true levels in place of any nominal axis."""
    entries = trial.survey.entries
    truer = {name: true for name in names if (true := entries[name].truer)}
    settings, known = trial.survey.settings, found.profile.copies
    dims = [dim for name in names for dim in entries[name].storage.copy_dims if dim not in known]
    return replace(
        settings, variables=names, vertical=truer or None, copies=tuple(dict.fromkeys(dims))
    )


def _write(draft: Draft, settings: EnsembleFiles, first: FileSummary) -> None:
    draft.set("files", _names(settings.files))
    if settings.files_per_member > 1:
        draft.set("files_per_member", settings.files_per_member)
    if settings.split == "domains":
        draft.set("split", settings.split, "nests, or a coupled model's parts: analysed together")
    if settings.member_dimension:
        draft.set("member_dimension", settings.member_dimension)
    if settings.grid:
        paths = settings.grid.paths()
        grid = Files(pattern(paths)) if len(paths) > _LISTED_GRIDS else settings.grid
        draft.set("grid", _names(grid), "positions, masks and levels")
    if settings.time:
        span = f"{len(first.times)} times, from {first.times[0]}"
        draft.set("time", settings.time, f"the last of {span}")
    if settings.record is not None:
        draft.set("record", settings.record, "the latest of times that have no epoch, from 0")
    if settings.calendar:
        draft.set("calendar", settings.calendar, "the members do not say; it must be the model's")
    if settings.copies:
        draft.set("copies", settings.copies, "not levels: all their slices take the same weights")
    if settings.vertical:
        draft.set("vertical", settings.vertical, "the true levels, where the axis is nominal")
    if settings.period:
        draft.set("period", settings.period, "the lengths after which x and y repeat")
    if settings.mask:
        draft.set("mask", settings.mask)
    if settings.mixed_times:
        notices.warn(
            "mixed_times_assumed",
            "the members are valid at different times; the first one's is used",
        )
        draft.set("mixed_times", True)
    draft.set("variables", settings.variables)


def _names(files: Files) -> str | tuple[str, ...]:
    return files.patterns[0] if len(files.patterns) == 1 else files.patterns


def _describe(draft: Draft, ensemble: FileStore, found: Inventory) -> None:
    analysed, alike = ensemble.layout.analysed, dict[str, list[str]]()
    if found.profile.model:
        time = ensemble.time
        at = "" if time is None else f", at {to_text(time, ensemble.layout.calendar)}"
        draft.comment(f"These are files of {found.profile.model}{at}. {found.profile.advice}")
    for name in analysed:
        entry = ensemble.survey.entries[name]
        words = [str(entry.field.grid)]
        if vertical := entry.field.vertical:
            units = f" ({vertical.units})" if vertical.units else ""
            sense = "down" if vertical.down else "up"
            levels = entry.storage.levels
            words.append(f"{levels} levels of {vertical.name}{units}, positive {sense}")
        if entry.storage.copy_dims:
            words.append(f"{entry.field.copies} copies along {', '.join(entry.storage.copy_dims)}")
        if entry.mask:
            words.append(f"masked by {entry.mask.name}")
        alike.setdefault("; ".join(words), []).append(name)
    for description, names in alike.items():
        draft.comment(f"{', '.join(names)}: {description}")
    if ensemble.layout.nests:
        draft.comment("An observation meets the finest domain that holds it, and updates them all.")
    if others := [name for name in found.names if name not in analysed]:
        draft.comment(f"Also on the grid, and carried over unchanged: {', '.join(others)}")
