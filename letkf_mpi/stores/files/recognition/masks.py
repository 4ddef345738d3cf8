"""Land masks that are kept apart from the fields."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.names import LEVEL_COUNTS
from letkf_mpi.ensemble.settings import EnsembleFiles, for_variable
from letkf_mpi.errors import InputError
from letkf_mpi.grid.stagger import staggered
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.recognition.storage import Storage
from letkf_mpi.stores.files.variables import FileVariable, is_state

_VANISHED = 0.01
"""The thickness, in metres, of a layer that a model only keeps from being 0."""


@dataclass(frozen=True, eq=False)
class Mask:
    name: str
    dry: np.ndarray
    """(level, column), or (1, column) for all levels."""


class Masks:
    """Finds the masks of variables, and reads each once."""

    def __init__(
        self, catalog: Catalog, settings: EnsembleFiles, place: Callable[[FileVariable], Storage]
    ) -> None:
        self._catalog, self._settings, self._place = catalog, settings, place
        self._known: dict[tuple, Mask | None] = {}

    def __call__(self, field: FileVariable, storage: Storage) -> Mask | None:
        chosen, habits = for_variable(self._settings.mask, field.name), field.habits
        names = (habits.masks, habits.floor) if chosen is None else chosen
        key = names, field.file, storage.dims, storage.between
        if key not in self._known:
            find = self._habitual if chosen is None else partial(self._named, chosen)
            mask = find(field, storage)
            if mask and len(mask.dry) > 1 and storage.copies > 1:
                mask = Mask(mask.name, np.tile(mask.dry, (storage.copies, 1)))
            self._known[key] = mask
        return self._known[key]

    def _named(self, name: str, field: FileVariable, storage: Storage) -> Mask | None:
        if not name:
            return None
        mask = self._catalog.require(name, field, " for `ensemble.mask`")
        if (values := self._aligned(mask, field, storage)) is None:
            raise InputError(
                f"{mask}{mask.outline()} does not fit {field.name}{field.outline()}; "
                "give `ensemble.mask` by variable"
            )
        return Mask(mask.name, _dry(mask, values, storage.levels))

    def _habitual(self, field: FileVariable, storage: Storage) -> Mask | None:
        """The profile lists a variable's own mask, and then those of the centres."""
        names, land = field.habits.masks or (), None
        for k, name in enumerate(names):
            if (mask := self._catalog.find(name, field)) and not land:
                own = not (k and storage.between) and not is_state(
                    mask
                )  # as a salinity of 0 may be
                values = self._aligned(mask, field, storage) if own else None
                if values is not None:
                    land = Mask(mask.name, _dry(mask, values, storage.levels))
                else:
                    land = self._beside(mask, storage, partial(_dry, mask, levels=storage.levels))
        if names and not land and field.file.profile.masked:
            notices.warn(
                "land_mask_not_found",
                "{file}: no land mask was found, so land is taken for sea; name the file that has "
                '{masks} in `ensemble.grid`, or set `ensemble.mask = ""` if there is no land',
                file=field.file.path,
                masks=" or ".join(names),
            )
        thickness = self._catalog.find(field.habits.floor or "", field)
        if not thickness or not (floor := self._beside(thickness, storage, _vanished)):
            return land
        name = f"the sea floor in {floor.name}"
        return (
            Mask(f"{land.name} and {name}", land.dry | floor.dry) if land else Mask(name, floor.dry)
        )

    def _beside(
        self, other: FileVariable, storage: Storage, find_dry: Callable[[np.ndarray], np.ndarray]
    ) -> Mask | None:
        """From a variable at the centres: a face is dry if the cell on either side is."""
        try:
            source = self._place(other)
        except InputError:
            return None
        if not staggered(source.placement.grid, storage.placement.grid):
            return None
        own = other.file not in self._catalog.grid_files and other.real
        values = other.numbers() if own else self._catalog.constant(other)
        dry = find_dry(source.one_copy(source.from_file(values)))
        if len(dry) not in (1, storage.levels):
            dry = np.logical_and.reduce(dry, keepdims=True)
        if (around := source.around(storage)) is not None:
            dry = np.logical_or.reduce(dry[:, around.reshape(-1, around.shape[-1])], axis=1)
        return Mask(other.name, dry)

    def _aligned(
        self, mask: FileVariable, field: FileVariable, storage: Storage
    ) -> np.ndarray | None:
        """As (level, column). A field with no levels takes the first level of a mask that has."""
        values, horizontal = self._catalog.constant(mask), storage.placement.dims
        grid = storage.placement.grid
        dims = self._catalog.spanned(mask, field)
        if dims is None:
            surface = not storage.level_dim and values.squeeze().shape[1:] == grid.shape
            return values.squeeze()[0].reshape(1, -1) if surface else None
        if not set(horizontal) <= set(dims) or set(dims) & set(storage.copy_dims):
            return None
        values = values.reshape([field.file.sizes[dim] for dim in dims])
        order = [dim for dim in dims if dim not in horizontal] + list(horizontal)
        return values.transpose([dims.index(dim) for dim in order]).reshape(-1, grid.x.size)


def _dry(mask: FileVariable, values: np.ndarray, levels: int) -> np.ndarray:
    if mask.short in LEVEL_COUNTS:
        return ~(np.arange(levels)[:, None] < values - LEVEL_COUNTS[mask.short])
    if mask.text("standard_name") == "land_binary_mask":
        return ~(values < 0.5)
    return ~(np.abs(values) > 1e-3)  # the 0 of a packed mask is not exact


def _vanished(thickness: np.ndarray) -> np.ndarray:
    """The layers that have vanished, with all below them."""
    return np.logical_and.accumulate(thickness[::-1] < _VANISHED)[::-1]
