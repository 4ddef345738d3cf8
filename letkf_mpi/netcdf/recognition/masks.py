"""Land masks that are kept apart from the fields."""

from dataclasses import dataclass

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.netcdf.catalog import Catalog
from letkf_mpi.netcdf.conventions import LEVEL_COUNTS, convention
from letkf_mpi.netcdf.files import Variable
from letkf_mpi.netcdf.recognition.storage import Storage
from letkf_mpi.netcdf.settings import EnsembleFiles, for_variable


@dataclass(frozen=True, eq=False)
class Mask:
    name: str
    dry: np.ndarray
    """(level, column), or (1, column) for all levels."""


class Masks:
    """Finds the masks of variables, and reads each once."""

    def __init__(self, catalog: Catalog, settings: EnsembleFiles) -> None:
        self._catalog, self._settings = catalog, settings
        self._known: dict[tuple, Mask | None] = {}

    def __call__(self, field: Variable, storage: Storage) -> Mask | None:
        chosen = for_variable(self._settings.mask, field.name)
        if chosen is None:
            usual = (
                name for dim, name in convention(field.dims).masks.items() if dim in field.dims
            )
            mask = self._catalog.find(next(usual, ""), field.file)
        else:
            mask = (
                self._catalog.require(chosen, field.file, " for `ensemble.mask`")
                if chosen
                else None
            )
        if mask is None:
            return None
        key = mask, storage.dims, storage.shape
        if key not in self._known:
            self._known[key] = self._read(mask, field, storage)
        if chosen and self._known[key] is None:
            raise InputError(
                f"{mask}{mask.outline()} does not fit {field.name}{field.outline()}; "
                "give `ensemble.mask` by variable"
            )
        return self._known[key]

    def _read(self, mask: Variable, field: Variable, storage: Storage) -> Mask | None:
        values = self._aligned(mask, field, storage)
        if values is None:
            return None
        if mask.name in LEVEL_COUNTS:
            wet = np.arange(storage.levels)[:, None] < values - LEVEL_COUNTS[mask.name]
        elif mask.text("standard_name") == "land_binary_mask":
            wet = values < 0.5
        else:
            wet = np.abs(values) > 1e-3  # the 0 of a packed mask is not exact
        return Mask(mask.name, ~wet)

    def _aligned(self, mask: Variable, field: Variable, storage: Storage) -> np.ndarray | None:
        """As (level, column). A field with no levels takes the first level of a mask that has."""
        values, horizontal = self._catalog.constant(mask), storage.placement.dims
        grid = storage.placement.grid
        dims = self._catalog.spanned(mask, field)
        if dims is None:
            surface = not storage.level_dim and values.squeeze().shape[1:] == grid.shape
            return values.squeeze()[0].reshape(1, -1) if surface else None
        if not set(horizontal) <= set(dims):
            return None
        values = values.reshape([field.file.sizes[dim] for dim in dims])
        order = [dim for dim in dims if dim not in horizontal] + list(horizontal)
        return values.transpose([dims.index(dim) for dim in order]).reshape(-1, grid.x.size)
