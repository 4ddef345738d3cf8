"""The grid of a GRIB field: its positions, and the order in which a message holds its points."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.stores.formats.grib import codec
from letkf_mpi.stores.formats.grib.messages import GribField, damaged

_REGULAR = ("regular_ll", "regular_gg")
_ROTATED = ("rotated_ll", "rotated_gg")
_PROJECTED = {
    "lambert": ("DxInMetres", "DyInMetres"),
    "polar_stereographic": ("DxInMetres", "DyInMetres"),
    "mercator": ("DiInMetres", "DjInMetres"),
}
"""With the keys of their steps."""
_LISTS = ("reduced_gg", "reduced_ll", "healpix")
_UNSTRUCTURED = "unstructured_grid"
KNOWN = (*_REGULAR, *_ROTATED, *_PROJECTED, *_LISTS, _UNSTRUCTURED)
SPECTRAL = (50, 51, 52, 53, 60, 61, 62, 63, 70, 80)
"""The numbers of the grid templates of spherical harmonics and Fourier series."""

_SCANNING = "iScansNegatively jScansPositively jPointsAreConsecutive alternativeRowScanning"


@dataclass(frozen=True, eq=False)
class GribGrid:
    """Rows run toward increasing x. Where winds may lie along the grid, y increases too."""

    shape: tuple[int, ...]
    lon: np.ndarray | None = None
    """An axis, or of the grid's shape; None if the positions are in another file."""
    lat: np.ndarray | None = None
    turned: bool = False
    """Whether x and y are other directions than east and north."""
    flipped: tuple[int, ...] = ()
    """The axes along which the message runs backward."""
    by_columns: bool = False
    alternating: bool = False

    def from_message(self, values: np.ndarray) -> np.ndarray:
        lines = self._straight(values.reshape(self.shape[::-1] if self.by_columns else self.shape))
        return np.flip(lines.T if self.by_columns else lines, self.flipped)

    def to_message(self, values: np.ndarray) -> np.ndarray:
        lines = np.flip(values, self.flipped)
        return self._straight(lines.T if self.by_columns else lines).ravel()

    def _straight(self, lines: np.ndarray) -> np.ndarray:
        if self.alternating:
            lines = lines.copy()
            lines[1::2] = lines[1::2, ::-1]
        return lines

    def lies_at(self, other: "GribGrid") -> bool:
        pairs: Any = (self.lon, other.lon), (self.lat, other.lat)
        return self.shape == other.shape and all(np.array_equal(a, b) for a, b in pairs)


_known: dict[bytes, GribGrid] = {}


def grid_of(field: GribField, kind: str) -> GribGrid:
    if field.grid not in _known:
        if len(_known) > 16:
            _known.clear()
        _known[field.grid] = _grid(field, kind)
    return _known[field.grid]


def _look_up(field: GribField, keys: str) -> list:
    return list(codec.call(field.place, "look_up", field.header, keys.split()).values())


def _grid(field: GribField, kind: str) -> GribGrid:
    count, nx, ny, angle = _look_up(field, "numberOfDataPoints Ni Nj angleOfRotationInDegrees")
    if kind == _UNSTRUCTURED:
        return GribGrid((count,))
    if kind in _LISTS:
        lon, lat = _positions(field, count)
        return GribGrid((count,), lon, lat)
    if not nx or not ny or nx * ny != count:
        raise damaged(field.place, f"its grid of {nx} by {ny} has {count} points")
    if angle:
        raise InputError(f"{field.place} has a grid that is turned about its pole; regrid it")
    westward, northward, by_columns, alternating = map(bool, _look_up(field, _SCANNING))
    if kind in _PROJECTED:
        lon, lat = _unprojected(field, kind, (ny, nx), westward, northward)
    else:
        lon, lat = (one.reshape(ny, nx) for one in _positions(field, count))
    turned = kind not in _REGULAR
    flipped = (0,) * (turned and not northward) + (1,) * westward
    lon, lat = np.flip(lon, flipped), np.flip(lat, flipped)
    if not turned:
        lon, lat = np.unwrap(lon[0], period=360), lat[:, 0].copy()
    return GribGrid((ny, nx), lon, lat, turned, flipped, by_columns, alternating)


def _positions(field: GribField, count: int) -> tuple[np.ndarray, np.ndarray]:
    lon, lat = codec.call(field.place, "locate", field.header)
    if len(lon) != count or not (np.isfinite(lon) & (np.abs(lat) < 90.001)).all():
        raise damaged(field.place, "its grid does not lie on the Earth")
    return lon, lat


def _unprojected(
    field: GribField, kind: str, shape: tuple[int, int], westward: bool, northward: bool
) -> tuple[np.ndarray, np.ndarray]:
    """By PROJ, from the first point and the steps, in whichever direction the grid is scanned."""
    import pyproj

    first = "longitudeOfFirstGridPointInDegrees latitudeOfFirstGridPointInDegrees"
    text, lon, lat, dx, dy = _look_up(field, f"projString {first} {' '.join(_PROJECTED[kind])}")
    try:
        projection = pyproj.Proj(text)
        x, y = projection(lon, lat)
        x += np.arange(shape[1]) * abs(dx) * (-1 if westward else 1)
        y += np.arange(shape[0]) * abs(dy) * (1 if northward else -1)
        x, y = np.meshgrid(x, y)
        lon, lat = projection(x, y, inverse=True)
    except (pyproj.exceptions.ProjError, TypeError) as error:
        raise damaged(field.place, f"its projection makes no sense ({error})") from None
    if not np.isfinite(lon + lat).all():
        raise damaged(field.place, "its grid does not lie on the Earth")
    return lon, lat
