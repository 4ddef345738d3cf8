"""From a variable's coordinates to its grid."""

from dataclasses import dataclass

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.names import X_DIMENSIONS
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.grid.base import Grid
from letkf_mpi.grid.curvilinear import Curvilinear
from letkf_mpi.grid.mesh import Mesh
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.recognition import ugrid
from letkf_mpi.stores.files.recognition.coordinates import Coordinate
from letkf_mpi.stores.files.recognition.positions import Positions
from letkf_mpi.stores.files.recognition.seams import Seams
from letkf_mpi.stores.files.variables import FileVariable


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
        self._catalog, self._seams = catalog, Seams(catalog, settings)
        self._positions = Positions(catalog, settings)
        self._known: list[Placement] = []

    def __call__(self, field: FileVariable) -> Placement:
        coordinates, spherical = self._positions(field)
        try:
            dims = _dimensions(coordinates)
            for known in self._known:
                if known.lies_at(coordinates, len(dims)):
                    return Placement(known.grid, dims, known.coordinates)
            grid = self._grid(field, coordinates, dims, spherical)
        except ValueError as error:
            names = " and ".join(coordinate.name for coordinate in coordinates)
            raise InputError(f"{field}: no grid can be made of {names}: {error}") from None
        self._known.append(Placement(grid, dims, coordinates))
        return self._known[-1]

    def _grid(
        self,
        field: FileVariable,
        coordinates: tuple[Coordinate, ...],
        dims: tuple[str, ...],
        spherical: bool,
    ) -> Grid:
        if len(coordinates[0].dims) < len(dims) or len(coordinates) == 1:
            x, y = coordinates[0].values, coordinates[1].values if len(dims) > 1 else None
            return Rectilinear(x, y, self._seams.space(coordinates, spherical, (x, y)))
        x, y = (c.values.transpose([c.dims.index(dim) for dim in dims]) for c in coordinates)
        x, y = _cleaned(x, y, spherical)
        if len(dims) == 2 and (x == x[:1]).all() and (y == y[:, :1]).all():
            axes = x[0], y[:, 0]
            return Rectilinear(*axes, self._seams.space(coordinates, spherical, axes))
        space = self._seams.space(coordinates, spherical, None)
        if len(dims) == 2:
            grid = Curvilinear(x, y, space)
            grid.find_repeats()
            self._seams.tie(grid)
            return grid
        mesh = ugrid.topology(self._catalog, field)
        if mesh and coordinates[0].name in mesh.text("node_coordinates").split():
            return Mesh(x, y, space, ugrid.connectivity(self._catalog, mesh, "face", x.size))
        table = self._catalog.find(field.profile.triangles or "", field)
        # On a periodic plane, some of the triangles would stretch across the whole domain.
        if table and spherical:
            faces = ugrid.triangles(table, x.size)
            faces = ugrid.polygons(table, x.ravel(), y.ravel(), space) if faces is None else faces
            if faces is not None:
                return Mesh(x, y, space, faces)
        return self._points(field, x, y, space)

    def _points(self, field: FileVariable, x: np.ndarray, y: np.ndarray, space: Space) -> Mesh:
        weights = self._catalog.find(field.profile.weights or "", field)
        shares = weights.numbers().ravel() if weights and weights.shape == x.shape else None
        mesh = Mesh(x, y, space, shares=shares)
        if mesh.coincident and shares is None:
            notices.warn(
                "points_coincide",
                "{field}: {count} of its {points} points coincide with others, and an observation "
                "is compared with their plain mean; a profile can name their `weights`",
                field=field,
                count=mesh.coincident,
                points=x.size,
            )
        return mesh


def _dimensions(coordinates: tuple[Coordinate, ...]) -> tuple[str, ...]:
    """The grid's, with that of x last."""
    x, y = coordinates[0].dims, coordinates[-1].dims
    if len(x) == len(y) == 1:
        return x if x == y else y + x
    if len(coordinates) == 1 or set(x) != set(y):
        raise ValueError("coordinates must be axes, or a pair with the same dimensions")
    return x[::-1] if len(x) == 2 and X_DIMENSIONS.fullmatch(x[0]) else x


def _cleaned(x: np.ndarray, y: np.ndarray, spherical: bool) -> tuple[np.ndarray, np.ndarray]:
    """With NaN for the undeclared fills that models leave as the positions of land."""
    unknown = np.isnan(x + y)
    if spherical:
        unknown |= (np.abs(y) > 90.001) | (np.abs(x) > 720)
        for fill in (0, -1):
            if np.count_nonzero(filled := (x == fill) & (y == fill)) > 2:
                unknown |= filled
    if unknown.all():
        raise ValueError("there are no positions in them")
    if not unknown.any():
        return x, y
    return np.where(unknown, np.nan, x), np.where(unknown, np.nan, y)
