"""The files of a control run, or of an analysis from elsewhere."""

from dataclasses import replace
from pathlib import Path

import msgspec

from letkf_mpi.analysis.task import DeterministicRun
from letkf_mpi.analysis.window import Window
from letkf_mpi.cf.time import to_date
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.settings import ControlSettings
from letkf_mpi.stores.arrays import ArrayWriter
from letkf_mpi.stores.files.members import FileStore, groups_of
from letkf_mpi.stores.files.writing.members import MemberWriter

ROLE = "control"


def open_control(settings: ControlSettings, like: FileStore, time: float | None) -> FileStore:
    """One state on the members' grid, at this time."""
    if settings.file is None:
        raise InputError("control.file is missing: give the control's background")
    files = settings.file if time is None else settings.file.at(to_date(time, like.layout.calendar))
    groups = groups_of(msgspec.structs.replace(like.survey.settings, files=files))
    if len(groups) > 1:
        raise InputError(f"control.file: {files} names {len(groups)} states; give one")
    return like.with_files(groups, time)


def from_elsewhere(
    settings: ControlSettings, like: FileStore, time: float | None
) -> dict[str, DeterministicRun]:
    """For `analyze`: an analysis that is only recentred on."""
    given = open_control(settings, like, time)
    return {ROLE: DeterministicRun(given, Window(), ArrayWriter(given))}


def beside_files(
    settings: ControlSettings | None, like: FileStore, window: Window, folder: Path
) -> dict[str, DeterministicRun]:
    """For `analyze`. The control's analysis is `control.nc`, or in `control/` if it is several."""
    if settings is None:
        return {}
    if settings.analysed:
        return from_elsewhere(settings, like, like.time)
    control = open_control(settings, like, like.time)
    others, slots = control.paths(0)[1:], [control.at(slot.time) for slot in window.slots]
    alone = folder / f"{ROLE}{'.nc' if control.suffix == '.h5' else control.suffix}"
    writer = MemberWriter(control, control.paths_in(folder / ROLE) if others else [(alone,)])
    return {ROLE: DeterministicRun(control, replace(window, slots=slots), writer)}
