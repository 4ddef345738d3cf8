"""A member's whole state, as a model takes it from a file and leaves it in one."""

import logging
from pathlib import Path

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.netcdf.catalog import Catalog
from letkf_mpi.netcdf.conventions import role
from letkf_mpi.netcdf.files import Variable
from letkf_mpi.netcdf.members import FileEnsemble
from letkf_mpi.netcdf.packing import Packing
from letkf_mpi.netcdf.writing.extract import extract, set_time
from letkf_mpi.netcdf.writing.members import copy_file, replace_values

log = logging.getLogger("letkf")


def read_state(files: FileEnsemble, member: int) -> dict[str, np.ndarray]:
    """Every real-valued field of a member, with its dimensions in the file's order."""
    catalog, missing = files.catalog(member), files.survey.settings.missing
    described = {
        name
        for variable in catalog.variables()
        for attribute in ("coordinates", "bounds")
        for name in variable.text(attribute).split()
    }
    return {
        variable.name: variable.packing(missing).decode(variable.raw())
        for variable in catalog.variables()
        if variable.name in files.layout.fields
        or (variable.name not in described and _is_gridded(files, variable))
    }


def _is_gridded(files: FileEnsemble, variable: Variable) -> bool:
    if not variable.real or variable.dims == (variable.name,):
        return False
    horizontal = {dim for e in files.survey.entries.values() for dim in e.storage.placement.dims}
    placed = len(variable.dims) > 1 and "coordinates" in variable.attributes
    on_grid = placed or not horizontal.isdisjoint(variable.dims)
    return on_grid and role(variable) not in ("lon", "lat")


def write_state(
    background: FileEnsemble, member: int, state: dict[str, np.ndarray], time: float, path: Path
) -> None:
    """Write a member's file again, for one time and that member alone, holding `state`."""
    source, settings = background.catalog(member), background.survey.settings
    if len(source.files) > 1:
        raise InputError(f"{source}: a forecast starts from one file a member; merge these")
    file = source.files[0]
    if any(file.sizes[dim] > 1 for dim in file.fixed):
        extract(file, path, without=source.member_dims.get(file))
    else:
        copy_file(file.path, path)
    with Catalog([path], settings, mode="r+") as target:
        before = target.turn_to(None)
        for name, values in state.items():
            if variable := target.find(name):
                packing = variable.packing(settings.missing)
                if _replace_all(variable, packing, values):
                    log.warning("%s: values beyond its packing or valid range were clipped", name)
        set_time(target.files[0], before, time, background.layout.calendar)


def _replace_all(variable: Variable, packing: Packing, values: np.ndarray) -> int:
    """Likewise, but a NaN is stored too, so that a model's failure is not hidden."""
    if np.squeeze(values).shape != tuple(size for size in variable.shape if size != 1):
        raise InputError(
            f"{variable}{variable.outline()} cannot hold values of shape {values.shape}"
        )
    values = np.where(np.isinf(values), np.nan, values).reshape(variable.shape)
    lost = np.isnan(values)
    if lost.any() and packing.fill is not None:
        lost &= ~np.isnan(packing.decode(variable.raw()))
        variable.store(np.where(lost, packing.fill, variable.raw()))
    return replace_values(variable, packing, values, {})
