"""Finding where a variable's columns are."""

from dataclasses import dataclass

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.grid.space import Space, lon_lat
from letkf_mpi.grid.stagger import restagger
from letkf_mpi.netcdf.catalog import Catalog
from letkf_mpi.netcdf.conventions import convention, in_radians, role
from letkf_mpi.netcdf.files import Variable
from letkf_mpi.netcdf.recognition import ugrid
from letkf_mpi.netcdf.settings import EnsembleFiles, for_variable

SPHERE = Space(spherical=True)


@dataclass(frozen=True, eq=False)
class Coordinate:
    name: str
    dims: tuple[str, ...]
    values: np.ndarray
    units: str = ""
    period: float = 0.0

    def equals(self, other: "Coordinate") -> bool:
        return np.array_equal(self.values, other.values, equal_nan=True)


Found = tuple[tuple[Coordinate, ...], bool]
"""Coordinates, and whether they are on the sphere."""


class Positions:
    """Finds the horizontal coordinates of variables."""

    def __init__(self, catalog: Catalog, settings: EnsembleFiles) -> None:
        self._catalog, self._settings = catalog, settings
        self._roles = [(v, kind) for v in catalog.variables() if v.dims and (kind := role(v))]

    def __call__(self, field: Variable) -> Found:
        ways = self._named, self._geographic, self._staggered, self._on_faces, self._rotated
        found = next(filter(None, (way(field) for way in (*ways, self._cartesian))), None)
        if found is None:
            raise InputError(
                f"{field}{field.outline()}: no longitude and latitude, or x and y, were found; "
                "name their file in `ensemble.grid`, or the variables in `ensemble.positions`"
            )
        return found

    def _named(self, field: Variable) -> Found | None:
        names = for_variable(self._settings.positions, field.name)
        if not names:
            return None
        pair = [self._catalog.require(n, field.file, " for `ensemble.positions`") for n in names]
        for variable in pair:
            if not self._catalog.spanned(variable, field):
                raise InputError(
                    f"{variable}{variable.outline()} does not fit {field.name}{field.outline()}; "
                    "give `ensemble.positions` by variable"
                )
        if role(pair[0]) in ("lat", "y"):
            raise InputError(f"{pair[0]} comes first in `ensemble.positions`; put {names[1]} first")
        units = pair[0].text("units").lower()
        spherical = units.startswith(("deg", "rad")) or (not units and role(pair[0]) != "x")
        return tuple(self._read(variable, field) for variable in pair), spherical

    def _geographic(self, field: Variable) -> Found | None:
        x, y = self._best(field, "lon"), self._best(field, "lat")
        # Some files have the variables, but nothing in them.
        if x and y and (x.values.size == 1 or _varies(x.values) or _varies(y.values)):
            return (x, y), True
        return None

    def _staggered(self, field: Variable) -> Found | None:
        habits, dims = convention(field.dims), field.dims[-2:]
        centres = [v for name in habits.centres if (v := self._catalog.find(name, field.file))]
        if len(centres) != 2 or not set(dims) & set(habits.between):
            return None
        lon, lat = map(self._catalog.constant, centres)
        if (
            not _varies(lon)
            or lon.ndim != 2
            or np.abs(np.subtract(lon.shape, field.shape[-2:])).max() > 1
        ):
            return None
        nodes = SPHERE.embed(lon.ravel(), lat.ravel()).reshape(*lon.shape, 3)
        for axis, (dim, size) in enumerate(zip(dims, field.shape[-2:])):
            nodes = restagger(nodes, axis, size, dim in habits.between, extrapolate=True)
        return _derived(nodes, dims, f"_{field.name}")

    def _on_faces(self, field: Variable) -> Found | None:
        """The centres of a mesh's faces or edges, where the file has only its nodes."""
        mesh, location = ugrid.topology(self._catalog, field), field.text("location") or "face"
        names = mesh.text("node_coordinates").split() if mesh else []
        nodes = {role(v): v for name in names if (v := self._catalog.find(name))}
        if not mesh or not {"lon", "lat"} <= nodes.keys():
            return None
        lon, lat = (self._read(nodes[kind], nodes[kind]).values for kind in ("lon", "lat"))
        index = ugrid.connectivity(self._catalog, mesh, location, len(lon))
        if index is None or len(index) not in field.shape:
            return None
        centres = (SPHERE.embed(lon, lat)[index] * (index >= 0)[..., None]).sum(axis=1)
        return _derived(centres, (field.dims[field.shape.index(len(index))],), f"_{location}")

    def _rotated(self, field: Variable) -> Found | None:
        x, y = self._best(field, "rlon"), self._best(field, "rlat")
        mapping = self._catalog.find(field.text("grid_mapping"), field.file)
        if not (x and y and mapping and mapping.text("grid_north_pole_latitude")):
            return None
        lon, lat, turn = (
            float(mapping.attributes.get(name, 0))
            for name in (
                "grid_north_pole_longitude",
                "grid_north_pole_latitude",
                "north_pole_grid_longitude",
            )
        )
        origin, pole = SPHERE.embed(np.array([lon + 180, lon]), np.array([90 - lat, lat]))
        axes = np.array([origin, np.cross(pole, origin) / np.linalg.norm(pole), pole])
        rlon, rlat = np.meshgrid(x.values - turn, y.values)
        nodes = SPHERE.embed(rlon.ravel(), rlat.ravel()) @ axes
        return _derived(nodes.reshape(*rlon.shape, 3), y.dims + x.dims, "")

    def _cartesian(self, field: Variable) -> Found | None:
        x, y = (self._best(field, axis) or _counted(field, axis) for axis in "xy")
        return ((x, y) if y else (x,), False) if x else None

    def _best(self, field: Variable, kind: str) -> Coordinate | None:
        """The likeliest coordinate of a kind."""
        listed = field.text("coordinates").split()

        def likelihood(variable: Variable) -> tuple[int, ...]:
            return (
                variable.name in listed and variable.dims != (variable.name,),
                set(variable.dims) <= set(field.dims),
                len(variable.dims),
                variable.file is field.file,
                variable.dims == (variable.name,),
            )

        fitting = [
            v
            for v, its_kind in self._roles
            if its_kind == kind and self._catalog.spanned(v, field)
            # A field may well be called x.
            and not (kind in "xy" and v.name in (field.name, *self._settings.variables))
        ]  # fmt: skip
        if not fitting:
            return None
        top = max(map(likelihood, fitting))
        best, *rivals = (self._read(v, field) for v in fitting if likelihood(v) == top)
        for rival in rivals:
            if not best.equals(rival):
                raise InputError(
                    f"{field}: may lie at {best.name} or at {rival.name}; "
                    "say which in `ensemble.positions`"
                )
        return best

    def _read(self, variable: Variable, field: Variable) -> Coordinate:
        dims = self._catalog.spanned(variable, field) or ()
        values = self._catalog.constant(variable).reshape([field.file.sizes[dim] for dim in dims])
        values = np.degrees(values) if in_radians(variable) else values
        modulo = variable.attributes.get("modulo", 0)
        if isinstance(modulo, str):  # Ferret leaves it blank, for the length of the axis
            modulo = np.ptp(values) * values.size / max(values.size - 1, 1)
        return Coordinate(variable.name, dims, values, variable.text("units"), float(modulo))


def _derived(nodes: np.ndarray, dims: tuple[str, ...], suffix: str) -> Found:
    lon, lat = lon_lat(nodes)
    return (Coordinate("lon" + suffix, dims, lon), Coordinate("lat" + suffix, dims, lat)), True


def _counted(field: Variable, axis: str) -> Coordinate | None:
    """A dimension called x or y, with no coordinate, is counted from 0."""
    for dim, (its_axis, first) in ({axis: (axis, 0.0)} | convention(field.dims).counted).items():
        if its_axis == axis and dim in field.dims:
            return Coordinate(dim, (dim,), first + np.arange(field.file.sizes[dim]))
    return None


def _varies(values: np.ndarray) -> bool:
    return bool(np.fmin.reduce(values, axis=None) < np.fmax.reduce(values, axis=None))
