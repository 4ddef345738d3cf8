"""Benchmark cases that are laid out as real restarts are: like WRF's, like NEMO's, and a mesh.

Each makes a state from smooth noise of unit variance, and observes one such state, the truth.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import netCDF4
import numpy as np

Fields = Mapping[str, np.ndarray]
Variables = Mapping[str, tuple[str, np.ndarray, dict[str, str]]]
"""By name: the dimensions, separated by spaces; the values; and the attributes."""


class Restart(ABC):
    """A model's way with files, on nz levels of ny by nx columns."""

    spreads: ClassVar[dict[str, float]]
    """By analysed variable. An observation's error is half of its variable's spread."""
    format: ClassVar[Any] = "NETCDF4"
    ensemble_settings = ""

    def __init__(self, nz: int, ny: int, nx: int) -> None:
        self.shape = nz, ny, nx

    @abstractmethod
    def state(self, noise: Fields) -> Variables:
        """A member. `noise` has each variable's spread, and one more index along each axis."""

    @abstractmethod
    def observe(self, truth: Fields, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Columns of a table, with exact values."""

    def write_static(self, folder: Path) -> None:  # noqa: B027
        """Any file that the members share."""

    def write(self, path: Path, variables: Variables) -> None:
        with netCDF4.Dataset(path, "w", format=self.format) as file:
            for name, (dimensions, values, attributes) in variables.items():
                names = dimensions.split()
                shape = (1,) * (len(names) - values.ndim) + values.shape
                for dimension, size in zip(names, shape):
                    if dimension not in file.dimensions:
                        file.createDimension(
                            dimension, None if "time" in dimension.lower() else size
                        )
                variable = file.createVariable(name, "i1" if values.dtype == bool else "f4", names)
                variable.setncatts(attributes)
                variable[:] = values.reshape(shape)


class Regional(Restart):
    """A rotated C grid of 2300 by 1750 km, whose levels follow the terrain and the state. Its
    observations of temperature and wind must be derived."""

    spreads: ClassVar = {
        "U": 2, "V": 2, "W": 0.1, "PH": 50, "T": 1, "P": 30, "QVAPOR": 3e-4, "MU": 50,
    }  # fmt: skip
    format = "NETCDF3_64BIT_OFFSET"

    def place(self, j: np.ndarray, i: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The longitude and latitude at fractional indices of the mass points."""
        _, ny, nx = self.shape
        east, north = (
            np.radians(21 * ((i + 0.5) / nx - 0.5)),
            np.radians(16 * ((j + 0.5) / ny - 0.5)),
        )
        x, y, z = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
        x, z = (x - z) * 0.5**0.5, (x + z) * 0.5**0.5  # from the equator to 45 N
        return 10 + np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z))

    @cached_property
    def _static(self) -> Variables:
        nz, ny, nx = self.shape
        found = {}
        for suffix, y, x in ("", "", ""), ("_U", "", "_stag"), ("_V", "_stag", ""):
            j, i = (np.arange(n + bool(stag)) - bool(stag) / 2 for n, stag in ((ny, y), (nx, x)))
            lon, lat = self.place(j[:, None], i)
            dimensions = f"Time south_north{y} west_east{x}"
            found["XLONG" + suffix] = dimensions, lon, {"units": "degree_east"}
            found["XLAT" + suffix] = dimensions, lat, {"units": "degree_north"}
        flat, lon, _ = found["XLONG"]
        terrain = 1200 * (np.sin(lon / 5) * np.cos(found["XLAT"][1] / 3)) ** 2
        faces = np.linspace(1e5 * np.exp(-terrain / 8000), 5000, nz + 1)
        return found | {
            "HGT": (flat, terrain, {"units": "m"}),
            "PB": (_wrf(), (faces[1:] + faces[:-1]) / 2, {"units": "Pa"}),
            "PHB": (_wrf(z="_stag"), 9.81 * 8000 * np.log(1e5 / faces), {"units": "m2 s-2"}),
        }

    def state(self, noise: Fields) -> Variables:
        mass, theta = np.s_[:-1, :-1, :-1], 265 * (1e5 / self._static["PB"][1]) ** (2 / 7)
        return {
            **self._static,
            "U": (_wrf(x="_stag"), 8 + noise["U"][:-1, :-1], {"units": "m s-1"}),
            "V": (_wrf(y="_stag"), noise["V"][:-1, :, :-1], {"units": "m s-1"}),
            "W": (_wrf(z="_stag"), noise["W"][:, :-1, :-1], {"units": "m s-1"}),
            "PH": (_wrf(z="_stag"), noise["PH"][:, :-1, :-1], {"units": "m2 s-2"}),
            "T": (_wrf(), theta - 300 + noise["T"][mass], {"units": "K"}),
            "P": (_wrf(), noise["P"][mass], {"units": "Pa"}),
            "QVAPOR": (_wrf(), 0.003 + noise["QVAPOR"][mass], {"units": "kg kg-1"}),
            "MU": (self._static["HGT"][0], noise["MU"][0, :-1, :-1], {"units": "Pa"}),
        }

    def observe(self, truth: Fields, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        k, j, i = (rng.uniform(0.03, 0.9, count) * (n - 1) for n in self.shape)
        (lon, lat), pressure = self.place(j, i), truth["PB"] + truth["P"]
        further = self.place(j, i + 0.01)
        angle = np.arctan2(further[1] - lat, (further[0] - lon) * np.cos(np.radians(lat)))
        wind = _at(truth["U"], k, j, i + 0.5) + 1j * _at(truth["V"], k, j + 0.5, i)
        wind *= np.exp(1j * angle)
        exact = {
            "air_temperature": _at((truth["T"] + 300) * (pressure / 1e5) ** (2 / 7), k, j, i),
            "eastward_wind": wind.real,
            "northward_wind": wind.imag,
            "specific_humidity": _at(truth["QVAPOR"] / (1 + truth["QVAPOR"]), k, j, i),
        }
        spreads = np.array([self.spreads[name] for name in ("T", "U", "V", "QVAPOR")])
        columns = {"lon": lon, "lat": lat, "pressure": np.exp(_at(np.log(pressure), k, j, i))}
        return columns | _chosen(exact, spreads, rng.integers(4, size=count))


class Orca(Restart):
    """A curved global C grid with a 3-D mask, observed densely at the surface, and by profiles."""

    spreads: ClassVar = {"tn": 0.5, "sn": 0.1, "un": 0.1, "vn": 0.1, "sshn": 0.1}
    ensemble_settings = 'grid = "mesh_mask.nc"\n'
    _FLAT, _DEEP = "time_counter y x", "time_counter nav_lev y x"

    def place(self, j: np.ndarray, i: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, ny, nx = self.shape
        lon, lat = np.broadcast_arrays(360 * i / nx - 180, 150 * j / ny - 75)
        return lon, lat + 5 * np.cos(np.radians(2 * lon)) * np.maximum(lat / 75, 0) ** 2

    @cached_property
    def _masks(self) -> Fields:
        lon, lat = np.radians(self.place(*np.indices(self.shape[1:])))
        wet = _depths(self.shape[0])[:, None, None] < 3000 + 8000 * np.cos(2 * lon) * np.sin(
            3 * lat
        )
        return {"t": wet, "u": wet & np.roll(wet, -1, 2), "v": wet & np.roll(wet, -1, 1)}

    @cached_property
    def _static(self) -> Variables:
        lon, lat = self.place(*np.indices(self.shape[1:]))
        levels: Variables = {"nav_lev": ("nav_lev", _depths(self.shape[0]), {})}
        return {"nav_lon": ("y x", lon, {}), "nav_lat": ("y x", lat, {}), **levels}

    def write_static(self, folder: Path) -> None:
        (j, i), variables = np.indices(self.shape[1:]), dict(self._static)
        for point, north, east in ("t", 0, 0), ("u", 0, 0.5), ("v", 0.5, 0):
            lon, lat = self.place(j + north, i + east)
            variables[f"glam{point}"] = self._FLAT, lon, {}
            variables[f"gphi{point}"] = self._FLAT, lat, {}
            variables[f"{point}mask"] = self._DEEP, self._masks[point], {}
        self.write(folder / "mesh_mask.nc", variables)

    def state(self, noise: Fields) -> Variables:
        # The thin upper levels vary together, on the scale of depths and not of level numbers.
        variables, nz = dict(self._static), self.shape[0]
        k = np.minimum(np.arange(nz), np.rint(_depths(nz) / 75)).astype(int)
        for name, mean, point in ("tn", 10, "t"), ("sn", 35, "t"), ("un", 0, "u"), ("vn", 0, "v"):
            values = (mean + noise[name][k, :-1, :-1]) * self._masks[point]
            variables[name] = self._DEEP, values, {}
        return variables | {
            "sshn": (self._FLAT, noise["sshn"][0, :-1, :-1] * self._masks["t"][0], {})
        }

    def observe(self, truth: Fields, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """A quarter are in profiles of 100, to 2000 m. Those near land are left out."""
        depths, profiles = _depths(self.shape[0]), count // 400
        sizes = np.append(np.full(profiles, 100), np.ones(count - 100 * profiles, int))
        j, i = (np.repeat(rng.uniform(0, n - 1, len(sizes)), sizes) for n in self.shape[1:])
        depth, kind = np.full(count, depths[0]), np.zeros(count, int)
        depth[: 100 * profiles] = np.tile(np.geomspace(5, 2000, 50), 2 * profiles)
        kind[: 100 * profiles] = np.tile(np.repeat([0, 1], 50), profiles)
        k, (lon, lat) = np.interp(depth, depths, np.arange(len(depths))), self.place(j, i)
        exact = {name: _at(truth[name], k, j, i) for name in ("tn", "sn")}
        spreads = np.array([self.spreads[name] for name in exact])
        columns = {"lon": lon, "lat": lat, "depth": depth} | _chosen(exact, spreads, kind)
        at_sea = _at(self._masks["t"].astype("f4"), k, j, i) > 1 - 1e-6
        return {name: values[at_sea] for name, values in columns.items()}


class OceanMesh(Restart):
    """Nodes spread evenly over the globe, with no rows or columns, and observed at some of them."""

    spreads: ClassVar = {"temp": 0.5, "salt": 0.1}

    @cached_property
    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """A Fibonacci lattice, as fine as the noise is at the equator."""
        count = round(self.shape[1] * self.shape[2] * 2 / np.pi)
        n = np.arange(count)
        return n * 180 * (3 - 5**0.5) % 360, np.degrees(np.arcsin((2 * n + 1) / count - 1))

    def state(self, noise: Fields) -> Variables:
        (nz, ny, nx), (lon, lat) = self.shape, self._nodes
        j, i = np.rint((lat / 180 + 0.5) * ny).astype(int), (lon / 360 * (nx + 1)).astype(int)
        placed = {"coordinates": "lon lat"}
        return {
            "lon": ("node", lon, {"units": "degrees_east"}),
            "lat": ("node", lat, {"units": "degrees_north"}),
            "depth": ("depth", _depths(nz), {"units": "m", "positive": "down"}),
            "temp": ("depth node", 10 + noise["temp"][:-1, j, i], placed),
            "salt": ("depth node", 35 + noise["salt"][:-1, j, i], placed),
        }

    def observe(self, truth: Fields, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        (lon, lat), depths = self._nodes, _depths(self.shape[0])
        k, node = rng.integers(len(depths) * 2 // 3, size=count), rng.integers(len(lon), size=count)
        exact = {name: truth[name][k, node] for name in self.spreads}
        chosen = _chosen(exact, np.array([*self.spreads.values()]), rng.integers(2, size=count))
        return {"lon": lon[node], "lat": lat[node], "depth": depths[k]} | chosen


RESTARTS: dict[str, type[Restart]] = {"regional": Regional, "orca": Orca, "mesh": OceanMesh}


def _wrf(z: str = "", y: str = "", x: str = "") -> str:
    return f"Time bottom_top{z} south_north{y} west_east{x}"


def _depths(count: int) -> np.ndarray:
    return np.round(3 + 5500 * np.linspace(0, 1, count) ** 3, 1).astype("f4").astype(float)


def _at(field: np.ndarray, *index: np.ndarray) -> np.ndarray:
    """Linear interpolation to fractional indices."""
    from scipy.ndimage import map_coordinates

    return map_coordinates(field, index, output=float, order=1, mode="nearest")


def _chosen(exact: Fields, spreads: np.ndarray, kind: np.ndarray) -> dict[str, np.ndarray]:
    """For each row, one of the variables."""
    value = np.choose(kind, list(exact.values()))
    return {
        "variable": np.array([*exact], object)[kind],
        "value": value,
        "error": spreads[kind] / 2,
    }
