"""A member's whole state, as a model takes it from a file and leaves it in one."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.time import EPOCH
from letkf_mpi.errors import InputError
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.conventions import role
from letkf_mpi.stores.files.packing import Packing
from letkf_mpi.stores.files.parts import paths_of
from letkf_mpi.stores.files.reader import MemberReader
from letkf_mpi.stores.files.times import SAME_TIME, TimeVariable, clocks
from letkf_mpi.stores.files.variables import File, FileVariable
from letkf_mpi.stores.formats.dataset import copy_file, writing


def read_state(files: MemberReader, member: int) -> dict[str, np.ndarray]:
    """Every variable of a member but its coordinates, with the dimensions in the file's order."""
    catalog = files.catalog(member)
    coordinates = _coordinates(catalog) - files.layout.fields.keys()
    return {
        variable.name: _values(files, variable)
        for variable in catalog.variables()
        if variable.file in catalog.files and variable.numeric and variable.name not in coordinates
    }


def read_coordinate(files: MemberReader, name: str) -> np.ndarray | None:
    """What `read_state` leaves out, from the first member, if it has that."""
    with files:
        variable = files.catalog(0).find(name)
        return _values(files, variable) if variable else None


def _coordinates(catalog: Catalog) -> set[str]:
    """The variables that say where and when the others are."""
    names = {clock.variable.name for file in catalog.files for clock in clocks(file)}
    for variable in catalog.variables():
        for attribute in "coordinates", "bounds", "grid_mapping":
            names.update(variable.text(attribute).split())
        placed = variable.dims and role(variable) in ("lon", "lat")
        if placed or variable.all_dims == (variable.name,):
            names.add(variable.name)
    return names


def _values(files: MemberReader, variable: FileVariable) -> np.ndarray:
    """Floats, with NaN for none; but counters, flags and text are as they are stored."""
    if variable.real or variable.name in files.layout.fields:
        return variable.packing(files.survey.settings.missing).decode(variable.raw())
    return variable.raw()


def copy_state(background: MemberReader, member: int, paths: Sequence[Path]) -> None:
    """A member's files as they are, but for other times and members that they may hold."""
    source = background.catalog(member)
    targets = dict(zip(background.paths(member), paths, strict=True))
    for file in source.files:
        for part in paths_of(file):
            if any(file.sizes[dim] > 1 for dim in file.fixed):
                with background.opener(part, "r") as one:
                    one.fixed = file.fixed
                    one.extract(targets.pop(part), without=source.member_dims.get(file))
            else:
                copy_file(part, targets.pop(part))
    for header, target in targets.items():
        copy_file(header, target)


def redate(
    like: MemberReader, paths: Sequence[Path], time: float, state: Mapping[str, np.ndarray] = {}
) -> None:
    """Give the files of one state another time, and perhaps other values."""
    with Catalog(paths, like.survey.settings, mode="r+") as target:
        before, coordinates = (
            target.select_time(None),
            _coordinates(target) - like.layout.fields.keys(),
        )
        for name, values in state.items():
            variable = target.find(name)
            if variable and variable.numeric and name not in coordinates:
                _store(like, variable, values)
        for file in target.files if before is not None or len(paths) == 1 else ():
            _set_time(file, before, time, like.layout.calendar)


def _store(like: MemberReader, variable: FileVariable, values: np.ndarray) -> None:
    if np.squeeze(values).shape != tuple(size for size in variable.shape if size != 1):
        raise InputError(
            f"{variable}{variable.outline()} cannot hold values of shape {values.shape}"
        )
    if not values.size:
        return
    if values.dtype == variable.stored.dtype and not variable.real:
        variable.store(values.reshape(variable.shape))
    elif _replace(variable, variable.packing(like.survey.settings.missing), values):
        notices.warn(
            "state_clipped",
            "{variable}: values beyond its packing or valid range were clipped",
            variable=variable.name,
        )


def _replace(variable: FileVariable, packing: Packing, values: np.ndarray) -> int:
    """Returns how many were clipped. A new NaN is stored too, so that a model's failure shows."""
    values = np.where(np.isinf(values), np.nan, values).reshape(variable.shape)
    raw, clipped = packing.encode(values)
    if (missing := np.isnan(values)).any():
        raw = np.where(missing, variable.raw(), raw)
        if packing.fill is not None:
            raw[missing & ~np.isnan(packing.decode(variable.raw()))] = packing.fill
    variable.store(raw)
    return clipped


def _set_time(file: File, before: float | None, time: float, calendar: str) -> None:
    """Set every clock that told the time `before`; or add one, if there was none and it can be."""
    if before is not None:
        for clock in clocks(file):
            if _tells(clock, before):
                clock.set(time)
        return
    with writing(file.path):
        file.dataset.add_time(time, {"standard_name": "time", "units": EPOCH, "calendar": calendar})


def _tells(clock: TimeVariable, time: float) -> bool:
    try:
        return not clock.dims and bool(abs(clock.seconds() - time) < SAME_TIME)
    except ValueError:
        return False
