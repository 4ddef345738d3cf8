"""The files of a control run, or of an analysis from elsewhere."""

from dataclasses import replace
from pathlib import Path

import msgspec

from letkf_mpi.analysis.task import Beside
from letkf_mpi.analysis.window import Window
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.settings import Control
from letkf_mpi.in_memory import ToMemory
from letkf_mpi.netcdf.members import FileEnsemble, Group, groups_of
from letkf_mpi.netcdf.writing.members import MemberWriter
from letkf_mpi.times import to_date

ROLE = "control"


def open_control(settings: Control, like: FileEnsemble, time: float | None) -> FileEnsemble:
    """One state on the members' grid, at this time."""
    if settings.file is None:
        raise InputError("control.file is missing: give the control's background")
    files = settings.file if time is None else settings.file.at(to_date(time, like.layout.calendar))
    groups = groups_of(msgspec.structs.replace(like.survey.settings, files=files))
    if len(groups) > 1:
        raise InputError(f"control.file: {files} names {len(groups)} states; give one")
    return like.with_files(groups, time)


def from_elsewhere(settings: Control, like: FileEnsemble, time: float | None) -> dict[str, Beside]:
    """For `analyze`: an analysis that is only recentred on."""
    given = open_control(settings, like, time)
    return {ROLE: Beside(given, Window(), ToMemory(given))}


def beside_files(
    settings: Control | None, like: FileEnsemble, window: Window, folder: Path
) -> dict[str, Beside]:
    """For `analyze`. The control's analysis is `control.nc`, or in `control/` if it is several."""
    if settings is None:
        return {}
    if settings.analysed:
        return from_elsewhere(settings, like, like.time)
    control = open_control(settings, like, like.time)
    (first, *others), slots = control.paths(0), [control.at(slot.time) for slot in window.slots]
    alone: list[Group] | None = (
        None if others else [(folder / f"{ROLE}{'.zarr' if first.is_dir() else '.nc'}",)]
    )
    writer = MemberWriter(control, folder / ROLE, alone)
    return {ROLE: Beside(control, replace(window, slots=slots), writer)}
