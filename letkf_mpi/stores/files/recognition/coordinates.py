"""Horizontal coordinates, and their computation from a stagger, a mesh or a map."""

from dataclasses import dataclass

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.units import is_radians, metres
from letkf_mpi.errors import InputError
from letkf_mpi.grid.space import Space, lon_lat
from letkf_mpi.grid.stagger import restagger
from letkf_mpi.stores.files.variables import FileVariable
from letkf_mpi.stores.formats.views import TILE


@dataclass(frozen=True, eq=False)
class Coordinate:
    name: str
    dims: tuple[str, ...]
    values: np.ndarray
    units: str = ""
    period: float = 0.0
    counted: bool = False
    """Whether its values only count the points, for want of any positions."""

    def equals(self, other: "Coordinate") -> bool:
        return np.array_equal(self.values, other.values, equal_nan=True)


Found = tuple[tuple[Coordinate, ...], bool]
"""Coordinates, and whether they are on the sphere."""


def varies(values: np.ndarray, axis: int | None = None) -> bool:
    return bool(np.any(np.fmin.reduce(values, axis=axis) < np.fmax.reduce(values, axis=axis)))


def bent(values: np.ndarray) -> bool:
    """Whether a coordinate changes along both rows and columns, so that no axis could give it."""
    return values.ndim > 1 and varies(values, -1) and varies(values, -2)


SPHERE = Space(spherical=True)
_FIGURES_OF_THE_EARTH = (
    "earth_radius", "semi_major_axis", "reference_ellipsoid_name", "horizontal_datum_name",
    "crs_wkt", "spatial_ref",
)  # fmt: skip


def staggered(
    lon: np.ndarray, lat: np.ndarray, source: FileVariable, field: FileVariable
) -> Found | None:
    """From the centres or corners of a field's cells, or from a supergrid, which has both and the
    middles of the faces. None if they are not of its shape. `source` holds `lon`."""
    dims = (TILE,) * (TILE in field.dims) + field.dims[-2:]
    sizes = [field.file.sizes[dim] for dim in dims]
    if lon.shape[:-2] != tuple(sizes[:-2]) or lon.ndim != len(dims) or len(field.dims) < 2:
        return None
    between = [dim in field.between for dim in dims[-2:]]
    given, wanted = np.array(lon.shape[-2:]), np.array(sizes[-2:])
    if np.abs(given - wanted).max() <= 1:
        nodes = SPHERE.embed(lon.ravel(), lat.ravel()).reshape(*lon.shape, 3)
        for axis, dim, size, shifted in zip((-3, -2), dims[-2:], sizes[-2:], between):
            if dim in source.between and lon.shape[axis + 1] == size:
                back = restagger(np.flip(nodes, axis), axis, size, not shifted, extrapolate=True)
                nodes = np.flip(back, axis)
            else:
                nodes = restagger(nodes, axis, size, shifted, extrapolate=True)
        return _found(*lon_lat(nodes), dims, f"_{field.short}")
    if (np.abs(given - 2 * wanted) == 1).all():
        j, i = (0 if n < 2 * m else 1 + shifted for n, m, shifted in zip(given, wanted, between))
        return _found(lon[..., j::2, i::2], lat[..., j::2, i::2], dims, f"_{field.short}")
    return None


def centres(lon: np.ndarray, lat: np.ndarray, nodes: np.ndarray, dim: str, kind: str) -> Found:
    """Of a mesh's faces or edges, whose (n, corner) `nodes` are padded with -1."""
    middles = (SPHERE.embed(lon, lat)[nodes] * (nodes >= 0)[..., None]).sum(axis=1)
    return _found(*lon_lat(middles), (dim,), f"_{kind}")


def unrotated(x: Coordinate, y: Coordinate, mapping: FileVariable) -> Found:
    """From the axes of a grid with a rotated pole."""
    names = "grid_north_pole_longitude", "grid_north_pole_latitude", "north_pole_grid_longitude"
    lon, lat, turn = (float(mapping.attributes.get(name, 0)) for name in names)
    origin, pole = SPHERE.embed(np.array([lon + 180, lon]), np.array([90 - lat, lat]))
    axes = np.array([origin, np.cross(pole, origin) / np.linalg.norm(pole), pole])
    rlon, rlat = np.meshgrid(x.values - turn, y.values)
    nodes = SPHERE.embed(rlon.ravel(), rlat.ravel()) @ axes
    return _found(*lon_lat(nodes.reshape(*rlon.shape, 3)), y.dims + x.dims)


def unprojected(x: Coordinate, y: Coordinate, mapping: FileVariable) -> Found:
    """From the axes of a map projection."""
    import pyproj

    described = {name: np.asarray(value).tolist() for name, value in mapping.attributes.items()}
    height = described.get("perspective_point_height", 1.0)  # a satellite's axes are angles
    scale = height if is_radians(x.units) else metres(x.units or "m")
    if "crs_wkt" not in described and "spatial_ref" not in described and scale:
        for name in {"false_easting", "false_northing"} & described.keys():  # in the axes' units
            described[name] *= scale
    parallel = np.ravel(described.get("standard_parallel", []))
    if described.get("grid_mapping_name") == "lambert_conformal_conic" and len(parallel) == 1:
        origin = described.get("latitude_of_projection_origin", parallel[0])
        if origin != parallel[0]:  # with one parallel, pyproj would put the origin there
            described["standard_parallel"] = parallel.tolist() * 2
    if described.keys().isdisjoint(_FIGURES_OF_THE_EARTH):
        notices.note(
            "assumed_figure_of_the_earth",
            "{mapping} gives no earth_radius or ellipsoid, so that of WGS 84 is taken",
            mapping=mapping,
        )
    try:
        crs = pyproj.CRS.from_cf(described)
        back = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{mapping} is not a projection that can be made out ({error}); correct it, or give "
            "`localization.horizontal` and observations in x and y"
        ) from None
    if crs.is_projected and scale is None:
        raise InputError(f"{mapping}: {x.name} is in {x.units}, which is not a known length")
    unit = (scale or 1) / crs.axis_info[0].unit_conversion_factor if crs.is_projected else 1
    lon, lat = back.transform(*np.meshgrid(unit * x.values, unit * y.values))
    if (datum := crs.geodetic_crs) and (meridian := datum.prime_meridian):  # Paris, in grads
        degrees = np.degrees(datum.axis_info[0].unit_conversion_factor).round(12)
        east = np.degrees(meridian.longitude * float(meridian.unit_conversion_factor))
        lon, lat = degrees * lon + east, degrees * lat
    seen = np.isfinite(lon + lat)
    return _found(np.where(seen, lon, np.nan), np.where(seen, lat, np.nan), y.dims + x.dims)


def _found(lon: np.ndarray, lat: np.ndarray, dims: tuple[str, ...], suffix: str = "") -> Found:
    return (Coordinate("lon" + suffix, dims, lon), Coordinate("lat" + suffix, dims, lat)), True
