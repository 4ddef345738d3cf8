"""Land masks that are kept apart from the fields."""

import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.names import LEVEL_COUNTS
from letkf_mpi.ensemble.layout import ALL
from letkf_mpi.ensemble.settings import EnsembleFiles, for_variable
from letkf_mpi.errors import InputError
from letkf_mpi.grid.mask import Mask, MaskByRows
from letkf_mpi.grid.stagger import staggered
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.recognition.storage import Storage
from letkf_mpi.stores.files.variables import FileVariable, Window, is_state

_VANISHED = 0.01
"""The thickness, in metres, of a layer that a model only keeps from being 0."""
LARGE = 2**21
"""A mask with more values, if they lie plainly in a grid file, is read as it is needed."""

Found = Mask | MaskByRows | None
Layers = Iterator[np.ndarray]
"""A variable's values at all columns, one level after another."""


class LayerChecksums(NamedTuple):
    """Those of a mask with levels in the first member's files, to hold the other members to."""

    outline: str
    dim: str
    window: Window
    sums: list[int]

    @classmethod
    def of(cls, variable: FileVariable, dim: str, window: Window) -> "LayerChecksums":
        # One member may hold as float32 what another holds as float64.
        layers = (np.nan_to_num(one).astype("f4") + 0 for one in _layers(variable, dim, window))
        return cls(variable.outline(), dim, window, [zlib.crc32(one.tobytes()) for one in layers])

    def difference(self, other: FileVariable) -> str | None:
        """Where another member's variable differs, if it does."""
        if other.outline() != self.outline:
            return "in its shape"
        pairs = enumerate(zip(self.of(other, self.dim, self.window).sums, self.sums))
        return next((f"at {self.dim}={k}" for k, (theirs, ours) in pairs if theirs != ours), None)


class Masks:
    """Finds the masks of variables, and reads each once."""

    def __init__(
        self, catalog: Catalog, settings: EnsembleFiles, place: Callable[[FileVariable], Storage]
    ) -> None:
        self._catalog, self._settings, self._place = catalog, settings, place
        self._known: dict[tuple, Found] = {}
        self.checksums: dict[tuple[int, str], LayerChecksums] = {}
        """By the member's file and the mask's name."""

    def __call__(self, field: FileVariable, storage: Storage) -> Found:
        chosen, known = for_variable(self._settings.mask, field.name), field.profile
        names = (known.masks, known.floor) if chosen is None else chosen
        key = names, field.file, storage.dims, storage.between
        if key not in self._known:
            find = self._by_profile if chosen is None else partial(self._named, chosen)
            mask = find(field, storage)
            if isinstance(mask, Mask) and len(mask.patterns) > 1 and storage.copies > 1:
                mask = replace(mask, patterns=np.tile(mask.patterns, (storage.copies, 1)))
            self._known[key] = mask
        return self._known[key]

    def _named(self, name: str, field: FileVariable, storage: Storage) -> Found:
        if not name:
            return None
        mask = self._catalog.require(name, field, " for `ensemble.mask`")
        if not (land := self._own(mask, field, storage)):
            raise InputError(
                f"{mask}{mask.outline()} does not fit {field.name}{field.outline()}; "
                "give `ensemble.mask` by variable"
            )
        return land

    def _by_profile(self, field: FileVariable, storage: Storage) -> Found:
        """The profile lists a variable's own mask, and then those of the centres."""
        names, land = field.profile.masks or (), None
        for k, name in enumerate(names):
            if (mask := self._catalog.find(name, field)) and not land:
                state = is_state(mask)  # as a salinity of 0 may be
                if not (k and storage.between) and not state:
                    land = self._own(mask, field, storage)
                land = land or self._beside(mask, storage, partial(_land, levels=storage.levels))
        if names and not land and field.file.profile.masked:
            notices.warn(
                "land_mask_not_found",
                "{file}: no land mask was found, so land is taken for sea; name the file that has "
                '{masks} in `ensemble.grid`, or set `ensemble.mask = ""` if there is no land',
                file=field.file.path,
                masks=" or ".join(names),
            )
        thickness = self._catalog.find(field.profile.floor or "", field)
        if not thickness or not (floor := self._beside(thickness, storage, _vanished)):
            return land
        name = f"the sea floor in {floor.name}"
        if isinstance(land, Mask):
            return replace(land | floor, name=f"{land.name} and {name}")
        return replace(floor, name=name)

    def _beside(
        self, other: FileVariable, storage: Storage, find: Callable[[FileVariable, Layers], Mask]
    ) -> Mask | None:
        """From a variable at the centres: a face is dry if the cell on either side is."""
        try:
            source = self._place(other)
        except InputError:
            return None
        if not staggered(source.placement.grid, storage.placement.grid):
            return None
        current = np.unravel_index(source.current or 0, source.stack[: len(source.copy_dims)])
        copy = {dim: slice(int(i), int(i) + 1) for dim, i in zip(source.copy_dims, current)}
        if other.file in self._catalog.grid_files or not other.real:  # or else it is of the state
            self._note(other, source.level_dim, copy)
        layers = _layers(other, source.level_dim, copy)
        mask = find(other, (source.from_file(layer)[0] for layer in layers))
        if len(mask.patterns) not in (1, storage.levels):
            mask = replace(mask, patterns=np.logical_and.reduce(mask.patterns, keepdims=True))
        if (around := source.around(storage)) is None:
            return mask
        return reduce(or_, map(mask.at, around.reshape(-1, around.shape[-1])))

    def _own(self, mask: FileVariable, field: FileVariable, storage: Storage) -> Found:
        """From a variable at the field's own points; None if it does not fit them."""
        if not (aligned := _Aligned.of(mask, self._catalog.spanned(mask, field), field, storage)):
            return None
        self._note(mask, aligned.level_dim, {})
        large = mask.file in self._catalog.grid_files and math.prod(mask.shape) > LARGE
        if large and storage.copies == 1 and not field.profile.floor and mask.stored.plain:
            return MaskByRows(mask.name, storage.placement.grid.shape, aligned.read)
        return aligned.read(ALL)

    def _note(self, variable: FileVariable, dim: str | None, window: Window) -> None:
        """All members must agree on this variable."""
        if variable.file in self._catalog.grid_files:
            self._catalog.consulted.add(variable.file)
        elif dim is None:
            self._catalog.constant(variable)
        elif (
            key := (self._catalog.files.index(variable.file), variable.name)
        ) not in self.checksums:
            self.checksums[key] = LayerChecksums.of(variable, dim, window)


class _Aligned(NamedTuple):
    """How a mask's variable lies along a field's dimensions."""

    mask: FileVariable
    levels: int
    level_dim: str | None
    row_dim: str
    """Both as the mask's file names them."""
    shape: list[int] | None = None
    """Of a layer, with -1 for the rows. None for a field with no levels under a deep mask, whose
    first level it takes."""
    axes: Sequence[int] = ()

    @classmethod
    def of(
        cls, mask: FileVariable, dims: tuple[str, ...] | None, field: FileVariable, storage: Storage
    ) -> "_Aligned | None":
        """`dims` are those of the field that it spans. None if it does not fit."""
        horizontal, sizes = storage.placement.dims, field.file.sizes
        own = {dim: size for dim, size in zip(mask.dims, mask.shape) if size > 1}
        if dims is None:
            if storage.level_dim or tuple(own.values())[1:] != storage.placement.grid.shape:
                return None
            level, row, *_ = own
            return cls(mask, storage.levels, level, row)
        if not set(horizontal) <= set(dims) or set(dims) & set(storage.copy_dims):
            return None
        named = dict(zip((dim for dim in dims if sizes[dim] > 1), own))
        flat = [dim for dim in dims if dim in horizontal]
        return cls(
            mask,
            storage.levels,
            named.get(storage.level_dim or ""),
            named.get(horizontal[0], ""),
            [-1 if dim == horizontal[0] else sizes[dim] for dim in flat],
            [*map(flat.index, horizontal)],
        )

    def read(self, rows: slice) -> Mask:
        """In some rows of the grid."""
        layers = _layers(self.mask, self.level_dim, {} if rows == ALL else {self.row_dim: rows})
        if self.shape is None:
            return _land(self.mask, iter([next(layers).ravel()]), self.levels)
        turned = (layer.reshape(self.shape).transpose(self.axes).ravel() for layer in layers)
        return _land(self.mask, turned, self.levels)


def _layers(variable: FileVariable, dim: str | None, window: Window) -> Layers:
    """A variable's numbers, one slice along `dim` at a time; or all of them, if that is None."""
    packing, slabs = variable.packing(), [window]
    if dim:
        chunk = dict(zip(variable.all_dims, variable.stored.chunks or ()))
        size = variable.file.sizes[dim]
        step = chunk.get(dim) or max(1, size * 2**20 // math.prod(variable.shape))
        slabs = [window | {dim: slice(top, min(top + step, size))} for top in range(0, size, step)]
    for slab in map(variable.raw, slabs):
        axis = variable.dims.index(dim) if dim else 0
        for raw in np.split(slab, slab.shape[axis], axis) if dim else [slab]:
            yield packing.decode(raw, ranged=False).astype(float, copy=False)


def _land(mask: FileVariable, layers: Layers, levels: int) -> Mask:
    if mask.short in LEVEL_COUNTS:
        count = next(layers) - LEVEL_COUNTS[mask.short]
        return Mask.of(mask.name, (~(level < count) for level in range(levels)))
    if mask.text("standard_name") == "land_binary_mask":
        return Mask.of(mask.name, (~(layer < 0.5) for layer in layers))
    # The 0 of a packed mask is not exact.
    return Mask.of(mask.name, (~(np.abs(layer) > 1e-3) for layer in layers))


def _vanished(thickness: FileVariable, layers: Layers) -> Mask:
    """The layers that have vanished, with all below them."""
    thin = Mask.of(thickness.name, (layer < _VANISHED for layer in layers))
    return replace(thin, patterns=np.logical_and.accumulate(thin.patterns[::-1])[::-1])
