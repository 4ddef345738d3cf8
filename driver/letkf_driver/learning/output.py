"""Writes a file of samples or correction terms, laid out like `mean.nc`."""

from pathlib import Path

import netCDF4
import numpy as np

from letkf_mpi.ensemble.layout import Field
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.model_error.training import Trained
from letkf_mpi.extensions.stored import mark, open_stored, outline
from letkf_mpi.stores.files.members import FileStore
from letkf_mpi.stores.files.writing.template import Template
from letkf_mpi.stores.formats.dataset import writing

_FIELDS = {"samples": "standard deviation", "correction": "mean error"}


def check_output(path: Path, kind: str, overwrite: bool) -> None:
    if not path.exists():
        return
    try:
        open_stored(path, kind).close()
    except InputError:
        raise InputError(
            f"{path} exists and is not an earlier result, so it is never replaced. "
            "Choose another --output"
        ) from None
    if not overwrite:
        raise InputError(f"{path} holds an earlier result. Add --overwrite to replace it")


def write_trained(
    path: Path, kind: str, like: FileStore, trained: Trained, **attributes: float
) -> None:
    with writing(path), like, netCDF4.Dataset(path, "w") as file:
        file.setncatts({"Conventions": "CF-1.8", "title": f"letkf-mpi {kind}", **attributes})
        mark(file, kind)
        Template(file, like, _FIELDS[kind])
        for name in like.layout.analysed:
            _write_field(file, like.layout.fields[name], *trained.fields(name))
        for name, (dimensions, values) in trained.numbers.items():
            _define(file, name, "f8", dimensions, values.shape)[:] = values


def _write_field(
    file: netCDF4.Dataset, field: Field, values: np.ndarray, stacks: dict[str, np.ndarray]
) -> None:
    variable, axes = file[field.name], len(field.grid.shape) + bool(field.vertical)
    variable.letkf_outline = outline(field)
    variable[:] = np.where(np.isnan(values), variable._FillValue, values).reshape(variable.shape)
    for stack, patterns in stacks.items():
        dimensions = (stack, *variable.dimensions[-axes:])
        shape = (len(patterns), *variable.shape[-axes:])
        stored = _define(file, f"{field.name}_{stack}", field.dtype.str[1:], dimensions, shape)
        stored[:] = np.ma.masked_invalid(patterns).reshape(shape)


def _define(
    file: netCDF4.Dataset, name: str, dtype: str, dimensions: tuple[str, ...], shape: tuple
) -> netCDF4.Variable:
    for dimension, size in zip(dimensions, shape):
        if dimension not in file.dimensions:
            file.createDimension(dimension, size)
    return file.createVariable(name, dtype, dimensions, fill_value=netCDF4.default_fillvals[dtype])
