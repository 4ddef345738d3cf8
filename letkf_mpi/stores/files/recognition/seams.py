"""Finding which axes of a grid are periodic, and their ghost cells."""

from functools import cached_property

import numpy as np

from letkf_mpi import notices
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.grid.curvilinear import Curvilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.profiles.schema import Seam
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.recognition.coordinates import Coordinate

Axes = tuple[np.ndarray, np.ndarray | None]


class Seams:
    """From the settings, or the `modulo` of a coordinate, or else the model's profile."""

    def __init__(self, catalog: Catalog, settings: EnsembleFiles) -> None:
        self._catalog, self._period = catalog, settings.period
        self._lengths: dict[str, float] = {}

    def space(
        self, coordinates: tuple[Coordinate, ...], spherical: bool, axes: Axes | None
    ) -> Space:
        """`axes` are the values of x and y, if the grid is their product."""
        if self._period:
            x, y = self._period
        else:
            x, y, *_ = *(0.0 if spherical else c.period for c in coordinates), 0.0
            if axes:
                x = x or self._length("x", axes[0], spherical)
                y = y or (0.0 if spherical else self._length("y", axes[1], spherical))
        if spherical and (y or x > 360):
            raise ValueError("on the sphere, `ensemble.period` is up to 360 degrees of x, and 0")
        x = 0.0 if spherical and x == 360 else x
        if (x or y) and not axes:
            raise ValueError("only a grid of axes can be periodic")
        return (
            Space(True, channel=x)
            if spherical
            else Space(False, (x, y), units=coordinates[0].units)
        )

    def _length(self, axis: str, values: np.ndarray | None, spherical: bool) -> float:
        """The period, or 0. It is measured once, so that staggered grids agree on it."""
        if axis not in self._lengths and values is not None and len(values) > 2:
            values = np.unwrap(values, period=360) if spherical else values
            steps, span = np.abs(np.diff(values)), abs(values[-1] - values[0])
            around = spherical and span + 1.5 * steps.max() > 360  # the globe needs no telling
            if around or not (cells := self._cells.get(axis)):
                self._lengths[axis] = 0.0
            elif len(values) > cells:
                self._lengths[axis] = float(abs(values[cells] - values[0]))
            else:
                self._lengths[axis] = float(span + (steps[0] + steps[-1]) / 2)
        return self._lengths.get(axis, 0.0)

    def tie(self, grid: Curvilinear) -> None:
        """Keep the profile's ghost cells equal to their originals, though they lie apart."""
        seams = self._catalog.profile.seams
        if self._period or grid.originals is not None or not any(s.ghosts for s in seams.values()):
            return
        j, i = (np.arange(n) % self._cells.get(axis, n) for axis, n in zip("yx", grid.shape))
        grid.originals = (j[:, None] * grid.shape[1] + i).ravel()
        notices.warn(
            "periodic_grid_ends_apart",
            "{files}: the grid is periodic, but bent, and its ends lie apart; ghost cells are kept "
            "equal to their originals, and no observation reaches across the seam",
            files=self._catalog,
        )

    @cached_property
    def _cells(self) -> dict[str, int]:
        """By periodic axis, how many distinct cells it has."""
        found = {}
        for axis, seam in self._catalog.profile.seams.items():
            sizes = (file.sizes.get(seam.dimension) for file in self._catalog.files)
            if (size := next(filter(None, sizes), 0)) and self._flows(seam, size):
                found[str(axis)] = size - seam.ghosts
        return found

    def _flows(self, seam: Seam, cells: int) -> bool:
        """A wall lets nothing through, and an open boundary not the same at both ends."""
        if not seam.through:
            return True
        velocity = self._catalog.find(seam.through)
        if not velocity or not velocity.between:
            return False
        size = velocity.file.sizes[faces := min(velocity.between)]
        first, last = (
            np.nan_to_num(velocity.packing().decode(velocity.raw({faces: slice(k, k + 1)})))
            for k in (0, size - 1)
        )
        return bool(last.any()) and (size == cells or np.array_equal(first, last))
