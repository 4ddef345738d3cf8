"""From a variable's coordinates to its grid."""

import re
from dataclasses import dataclass

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.grid.base import Grid
from letkf_mpi.grid.curvilinear import Curvilinear
from letkf_mpi.grid.mesh import Mesh
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.netcdf.catalog import Catalog
from letkf_mpi.netcdf.files import Variable
from letkf_mpi.netcdf.recognition import ugrid
from letkf_mpi.netcdf.recognition.positions import SPHERE, Coordinate, Positions
from letkf_mpi.netcdf.settings import EnsembleFiles

_X_DIMENSION = re.compile(r"n?[ix]|nlon|(x|west_east|r?lon).*", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Placement:
    """A grid, and what a file calls its parts."""

    grid: Grid
    dims: tuple[str, ...]
    coordinates: tuple[Coordinate, ...]
    """x, and y unless the grid is a line."""

    @property
    def has_axes(self) -> bool:
        """Whether each coordinate runs along a dimension of its own."""
        return len(self.coordinates) == len(self.dims) and len(self.coordinates[0].dims) == 1

    def lies_at(self, coordinates: tuple[Coordinate, ...], rank: int) -> bool:
        alike = (len(self.coordinates), len(self.dims)) == (len(coordinates), rank)
        return alike and all(map(Coordinate.equals, self.coordinates, coordinates))


class Horizontal:
    """Places variables. Those at the same positions are given the same `Grid`."""

    def __init__(self, catalog: Catalog, settings: EnsembleFiles) -> None:
        self._catalog, self._period = catalog, settings.period
        self._positions = Positions(catalog, settings)
        self._known: list[Placement] = []

    def __call__(self, field: Variable) -> Placement:
        coordinates, spherical = self._positions(field)
        try:
            dims = _dimensions(coordinates)
            for known in self._known:
                if known.lies_at(coordinates, len(dims)):
                    return Placement(known.grid, dims, known.coordinates)
            grid = self._grid(field, coordinates, dims, self._space(coordinates, spherical))
        except ValueError as error:
            names = " and ".join(coordinate.name for coordinate in coordinates)
            raise InputError(f"{field}: no grid can be made of {names}: {error}") from None
        self._known.append(Placement(grid, dims, coordinates))
        return self._known[-1]

    def _space(self, coordinates: tuple[Coordinate, ...], spherical: bool) -> Space:
        if spherical and self._period:
            raise ValueError("`ensemble.period` is only for x/y grids; remove it")
        x, y, *_ = *(coordinate.period for coordinate in coordinates), 0.0
        return SPHERE if spherical else Space(False, self._period or (x, y))

    def _grid(
        self,
        field: Variable,
        coordinates: tuple[Coordinate, ...],
        dims: tuple[str, ...],
        space: Space,
    ) -> Grid:
        if len(coordinates) == 1:
            return Rectilinear(coordinates[0].values, None, space)
        if len(coordinates[0].dims) < len(dims):
            return Rectilinear(coordinates[0].values, coordinates[1].values, space)
        x, y = (c.values.transpose([c.dims.index(dim) for dim in dims]) for c in coordinates)
        x, y = _cleaned(x, y, space)
        if len(dims) == 2 and (x == x[:1]).all() and (y == y[:, :1]).all():
            return Rectilinear(x[0], y[:, 0], space)
        if any(space.period):
            raise ValueError("only a grid of axes can be periodic")
        if len(dims) == 2:
            return Curvilinear(x, y, space)
        mesh = ugrid.topology(self._catalog, field)
        if mesh and coordinates[0].name in mesh.text("node_coordinates").split():
            return Mesh(x, y, space, ugrid.connectivity(self._catalog, mesh, "face", x.size))
        return Mesh(x, y, space)


def _dimensions(coordinates: tuple[Coordinate, ...]) -> tuple[str, ...]:
    """The grid's, with that of x last."""
    x, y = coordinates[0].dims, coordinates[-1].dims
    if len(x) == len(y) == 1:
        return x if x == y else y + x
    if len(coordinates) == 1 or set(x) != set(y):
        raise ValueError("coordinates must be axes, or a pair with the same dimensions")
    return x[::-1] if len(x) == 2 and _X_DIMENSION.fullmatch(x[0]) else x


def _cleaned(x: np.ndarray, y: np.ndarray, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """With NaN for the undeclared fills that models leave as the positions of land."""
    unknown = np.isnan(x + y)
    if space.spherical:
        unknown |= (np.abs(y) > 90.001) | (np.abs(x) > 720)
        for fill in (0, -1):
            if np.count_nonzero(filled := (x == fill) & (y == fill)) > 2:
                unknown |= filled
    if unknown.all():
        raise ValueError("there are no positions in them")
    return np.where(unknown, np.nan, x), np.where(unknown, np.nan, y)
