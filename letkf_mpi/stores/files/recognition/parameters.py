"""Analysed variables that lie on no grid: parameters of the model."""

import math
from dataclasses import dataclass

import numpy as np

from letkf_mpi import notices
from letkf_mpi.ensemble.layout import ALL, Field
from letkf_mpi.errors import InputError
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.recognition.entries import Entry, FieldRecognizer
from letkf_mpi.stores.files.variables import FileVariable, Window

MOST_VALUES = 1000
"""A larger array is more likely a field whose positions were not found, and stays an error."""
_NOWHERE = Rectilinear(np.zeros(1), None, Space(False))


@dataclass(frozen=True, eq=False)
class Unplaced:
    """As much of a `Storage` as reading and writing use. The values travel as (value, 1)."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]

    def window(self, rows: slice, levels: slice = ALL) -> Window:
        return {}

    def from_file(self, values: np.ndarray) -> np.ndarray:
        return np.reshape(values, (-1, 1))

    def to_file(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.shape)

    def indices(self, level: int, column: int) -> dict[str, int]:
        return dict(zip(self.dims, map(int, np.unravel_index(level, self.shape))))


def parameters_among(
    names: tuple[str, ...], catalog: Catalog, recognizer: FieldRecognizer
) -> dict[str, Entry]:
    """The largest of the variables is taken to be a field, and shows what the grid is."""
    variables = {name: catalog.require(name) for name in names}
    largest = max(
        names, key=lambda name: (len(variables[name].dims), math.prod(variables[name].shape))
    )
    if not variables[largest].dims:
        raise InputError(
            f"{variables[largest]} has no dimensions, so it is a parameter, which is estimated on "
            "the grid of a field; add one to `ensemble.variables`"
        )
    grid = recognizer.entries(largest)[largest].storage.placement

    def is_placed(name: str) -> bool:
        variable = variables[name]
        if set(variable.dims) & set(grid.dims) or math.prod(variable.shape) > MOST_VALUES:
            return True
        try:
            return recognizer.entries(name)[name].field.grid.space == grid.grid.space
        except InputError:
            return variable.dims == (name,)  # a coordinate, which is refused as such

    found = {name: _entry(variables[name]) for name in names if not is_placed(name)}
    for name in (name for name in found if len(variables[name].dims) > 1):
        notices.warn(
            "field_taken_for_parameters",
            "{variable}{shape} has no positions, so it is estimated as parameters of the whole "
            "domain; if it is a field, give it `ensemble.positions`",
            variable=variables[name],
            shape=variables[name].outline(),
        )
    return found


def _entry(variable: FileVariable) -> Entry:
    count, dtype = math.prod(variable.shape), variable.packing().dtype
    if not variable.real:
        raise InputError(f"{variable} holds whole numbers, so cannot be estimated; leave it out")
    field = Field(variable.name, _NOWHERE, None, count, dtype, variable.text("units"), copies=count)
    storage = Unplaced(variable.dims, variable.shape)
    return Entry(field, storage, None, variable.name, False, field.limits, None)  # type: ignore[arg-type]
