"""Synthetic cases: smooth random members, a truth drawn like them, and observations of it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import netCDF4
import numpy as np

MEAN, SPREAD, ERROR = 10.0, 2.0, 1.0


@dataclass(frozen=True)
class BenchCase:
    nx: int
    ny: int
    nz: int
    variables: tuple[str, ...]
    members: int
    observations: int
    horizontal_km: float
    vertical: float | None
    """None for an ocean: it is observed at the surface, and a column has one solve."""
    clustered: float = 0.0
    """The fraction of the observations that lie in one box of 60 by 30 degrees."""
    smoothness: float = 2.0
    """The sigma, in grid cells, of the Gaussian that smooths the noise."""
    deflate: int = 0
    """The level at which the members are compressed; 0 for none."""

    def finer(self, factor: float) -> Self:
        """The same weather on `factor` times the columns."""
        nx, ny = (max(4, round(n * factor**0.5)) for n in (self.nx, self.ny))
        return replace(self, nx=nx, ny=ny, smoothness=self.smoothness * factor**0.5)

    def scaled(self, factor: float) -> Self:
        """`factor` times the columns and the observations, with the same work at each point."""
        return replace(
            self.finer(factor),
            smoothness=self.smoothness,
            observations=max(1, round(self.observations * factor)),
            horizontal_km=self.horizontal_km / factor**0.5,
        )

    @property
    def member_mb(self) -> float:
        return 4 * self.nx * self.ny * self.nz * len(self.variables) / 1e6

    @property
    def axes(self) -> dict[str, np.ndarray]:
        edge = 90 if self.vertical else 80
        level = np.geomspace(1000, 50, self.nz) if self.vertical else np.linspace(0, 950, self.nz)
        return {
            "level": level,
            "lat": np.linspace(-edge, edge, 2 * self.ny + 1)[1::2],
            "lon": np.linspace(0, 360, self.nx, endpoint=False),
        }

    def network(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        """Random places, even over the sphere's area and in ln(p)."""
        top = np.sin(np.radians(self.axes["lat"][-1]))
        lon, lat = rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-top, top, count)))
        dense = rng.random(count) < self.clustered
        lon[dense], lat[dense] = rng.uniform((0, 30), (60, 60), (dense.sum(), 2)).T
        level = 1000 * 0.05 ** rng.random(count) if self.vertical else np.zeros(count)
        return {"level": level, "lat": lat, "lon": lon}


_ATMOSPHERE = BenchCase(192, 96, 20, ("t", "u", "v", "q"), 40, 100_000, 1000, 1.0)
CASES = {
    "small": BenchCase(48, 24, 5, ("t", "u"), 20, 2000, 2500, 1.0),
    "atmosphere": _ATMOSPHERE,
    "clustered": replace(_ATMOSPHERE, clustered=0.8),
    "ocean": BenchCase(360, 160, 20, ("temp", "salt"), 48, 100_000, 500, None),
    "large": BenchCase(43, 21, 20, ("t", "u", "v", "q"), 256, 5000, 2000, 1.0),
    "wide": BenchCase(768, 384, 20, ("t", "u", "v", "q"), 4, 2_000_000, 60, 1.0),
    "compressed": replace(_ATMOSPHERE, members=20, horizontal_km=300, deflate=1),
    "jma": BenchCase(320, 160, 40, ("t", "u", "v", "q", "w"), 50, 500_000, 1000, 0.5),
}


def write_case(case: BenchCase, folder: Path) -> None:
    """background/mem*.nc and their mean.nc, truth.nc, observations.nc and letkf.toml."""
    rng = np.random.default_rng(0)
    (folder / "background").mkdir(parents=True)
    truth = _draw(case, rng)
    write_fields(folder / "truth.nc", case, truth)
    _write_observations(folder / "observations.nc", case, truth, rng)
    mean = {name: np.zeros_like(values) for name, values in truth.items()}
    for member in range(1, case.members + 1):
        write_fields(folder / f"background/mem{member:03}.nc", case, fields := _draw(case, rng))
        for name, values in fields.items():
            mean[name] += values / case.members
    write_fields(folder / "mean.nc", case, mean)
    vertical = f"vertical = {case.vertical}\n" if case.vertical else ""
    (folder / "letkf.toml").write_text(
        f'[ensemble]\nfiles = "background/mem*.nc"\nvariables = {list(case.variables)}\n\n'
        '[[observations]]\nfile = "observations.nc"\n\n'
        f"[localization]\nhorizontal_km = {case.horizontal_km}\n{vertical}\n"
        '[output]\ndirectory = "analysis"\n'
    )


def write_fields(path: Path, case: BenchCase, fields: dict[str, np.ndarray]) -> None:
    with netCDF4.Dataset(path, "w") as file:
        for name, values in case.axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        file["lon"].units, file["lat"].units = "degrees_east", "degrees_north"
        file["level"].setncatts({"units": "hPa" if case.vertical else "m", "positive": "down"})
        storage: dict[str, Any] = {"zlib": case.deflate > 0, "complevel": case.deflate}
        for name, values in fields.items():
            axes = tuple(case.axes)[-values.ndim :]
            file.createVariable(name, values.dtype, axes, **storage)[:] = values


def read_fields(path: Path, names: tuple[str, ...]) -> np.ndarray:
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        return np.array([file[name][:] for name in names])


def error_of(mean: np.ndarray, case: BenchCase, folder: Path) -> float:
    """The root mean square of an ensemble mean's difference from the truth."""
    return float(np.sqrt(np.mean(np.square(error_by_level(mean, case, folder)))))


def error_by_level(mean: np.ndarray, case: BenchCase, folder: Path) -> list[float]:
    wrong = mean - read_fields(folder / "truth.nc", case.variables)
    return list(np.sqrt(np.mean(wrong**2, axis=(0, 2, 3), dtype=float)).tolist())


def errors(mean: np.ndarray, case: BenchCase, folder: Path) -> dict[str, float | list[float]]:
    """An analysis mean's errors, beside the background's."""
    means = {"error": mean, "background_error": read_fields(folder / "mean.nc", case.variables)}
    whole = {name: error_of(values, case, folder) for name, values in means.items()}
    return whole | {f"{n}_by_level": error_by_level(v, case, folder) for n, v in means.items()}


def _draw(case: BenchCase, rng: np.random.Generator) -> dict[str, np.ndarray]:
    up, north = _smoother(case.nz, 2.0), _smoother(case.ny, case.smoothness)
    east = _smoother(case.nx, case.smoothness, periodic=True)
    shape = len(case.variables), up.shape[1], north.shape[1], east.shape[1]
    noise = rng.standard_normal(shape, "f4")
    noise = np.tensordot(_smoother(len(case.variables), 0.7, periodic=True), noise, 1)
    fields = (north @ (np.tensordot(SPREAD * up, one, 1) @ east.T) + MEAN for one in noise)
    return dict(zip(case.variables, fields))


def _smoother(size: int, sigma: float, periodic: bool = False) -> np.ndarray:
    """The matrix from white noise, at knots about a sigma apart, to unit variance on an axis."""
    knots = np.linspace(0, size, min(size, int(np.ceil(size / sigma))), endpoint=False)
    apart = np.abs(np.arange(size)[:, None] - knots)
    apart = np.minimum(apart, size - apart) if periodic else apart
    bell = np.exp(-0.5 * (apart / sigma) ** 2) * (apart < 5 * sigma)  # subnormals are slow
    return (bell / np.linalg.norm(bell, axis=1, keepdims=True)).astype("f4")


def _write_observations(
    path: Path, case: BenchCase, truth: dict[str, np.ndarray], rng: np.random.Generator
) -> None:
    from scipy.ndimage import map_coordinates

    count, axes = case.observations, case.axes
    places = case.network(rng, count)
    kind = rng.integers(len(case.variables) if case.vertical else 1, size=count)
    up = np.log(places["level"] / 1000) / np.log(0.05) if case.vertical else places["level"]
    index = [
        kind,
        up * (case.nz - 1),
        np.interp(places["lat"], axes["lat"], np.arange(case.ny)),
        places["lon"] / 360 * case.nx,
    ]
    exact = map_coordinates(np.array(list(truth.values())), index, order=1, mode="grid-wrap")
    columns = {**places, "value": rng.normal(exact, ERROR), "error": np.full(count, ERROR)}
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("obs", count)
        file.createVariable("variable", str, "obs")[:] = np.array(case.variables, object)[kind]
        for name, values in columns.items():
            file.createVariable(name, "f8", "obs")[:] = values
