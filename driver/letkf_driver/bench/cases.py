"""Synthetic cases: smooth random members, a truth drawn like them, and observations of it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import netCDF4
import numpy as np

from letkf_driver.bench.restarts import RESTARTS, Restart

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
    like: str | None = None
    """One of `RESTARTS`; or None for one rectilinear grid with fixed levels."""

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
        """As if every variable had all levels and columns."""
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


def _like(name: str, nx: int, ny: int, nz: int, *others: Any) -> BenchCase:
    case = BenchCase(nx, ny, nz, tuple(RESTARTS[name].spreads), *others)
    return replace(case, smoothness=3.0, like=name)


_ATMOSPHERE = BenchCase(192, 96, 20, ("t", "u", "v", "q"), 40, 100_000, 1000, 1.0)
CASES = {
    "regional": _like("regional", 200, 150, 40, 30, 100_000, 150, 0.4),
    "orca": _like("orca", 360, 240, 46, 20, 300_000, 600, 300),
    "mesh": _like("mesh", 480, 240, 30, 30, 100_000, 1000, 300),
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
    restart = RESTARTS[case.like](case.nz, case.ny, case.nx) if case.like else None
    if restart:
        _write_restarts(case, restart, folder, rng)
    else:
        truth = _draw(case, rng)
        write_fields(folder / "truth.nc", case, truth)
        _write_table(folder / "observations.nc", _observe(case, truth, rng), rng)
        mean = {name: np.zeros_like(values) for name, values in truth.items()}
        for member in range(1, case.members + 1):
            write_fields(folder / f"background/mem{member:03}.nc", case, fields := _draw(case, rng))
            for name, values in fields.items():
                mean[name] += values / case.members
        write_fields(folder / "mean.nc", case, mean)
    vertical = f"vertical = {case.vertical}\n" if case.vertical else ""
    (folder / "letkf.toml").write_text(
        f'[ensemble]\nfiles = "background/mem*.nc"\nvariables = {list(case.variables)}\n'
        f"{restart.ensemble_settings if restart else ''}\n"
        '[[observations]]\nfile = "observations.nc"\n\n'
        f"[localization]\nhorizontal_km = {case.horizontal_km}\n{vertical}\n"
        '[output]\ndirectory = "analysis"\n'
    )


def _write_restarts(
    case: BenchCase, restart: Restart, folder: Path, rng: np.random.Generator
) -> None:
    larger = replace(case, nx=case.nx + 1, ny=case.ny + 1, nz=case.nz + 1)

    def noise() -> dict[str, np.ndarray]:
        drawn = _draw(larger, rng)
        return {name: (drawn[name] - MEAN) * (s / SPREAD) for name, s in restart.spreads.items()}

    restart.write_static(folder)
    restart.write(folder / "truth.nc", truth := restart.state(noise()))
    fields = {name: values for name, (_, values, _) in truth.items()}
    _write_table(folder / "observations.nc", restart.observe(fields, case.observations, rng), rng)
    mean: dict[str, np.ndarray] = {}
    for member in range(1, case.members + 1):
        restart.write(folder / f"background/mem{member:03}.nc", restart.state(own := noise()))
        mean = {name: mean.get(name, 0) + own[name] / case.members for name in own}
    restart.write(folder / "mean.nc", restart.state(mean))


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


def read_state(path: Path, case: BenchCase) -> np.ndarray:
    """(variable, level, y, x). Of a restart: the variables with levels, cut to one shape, and
    scaled to the same spread as the other cases'."""
    if not case.like:
        return read_fields(path, case.variables)
    found = []
    with netCDF4.Dataset(path) as file:
        for name, spread in RESTARTS[case.like].spreads.items():
            values = np.ma.filled(file[name][:], 0).squeeze() * np.float32(SPREAD / spread)
            if case.like == "mesh":
                found.append(values[:, None])
            elif values.ndim == 3:
                found.append(values[: case.nz, : case.ny, : case.nx])
    return np.array(found)


def error_of(mean: np.ndarray, case: BenchCase, folder: Path) -> float:
    """The root mean square of an ensemble mean's difference from the truth."""
    return float(np.sqrt(np.mean(np.square(error_by_level(mean, case, folder)))))


def error_by_level(mean: np.ndarray, case: BenchCase, folder: Path) -> list[float]:
    """Land, where the truth is 0, is left out."""
    truth = read_state(folder / "truth.nc", case)
    squares = np.where(sea := truth != 0, mean - truth, 0) ** 2
    total, count = squares.sum(axis=(0, 2, 3), dtype=float), sea.sum(axis=(0, 2, 3))
    return list(np.sqrt(total / count).tolist())


def errors(mean: np.ndarray, case: BenchCase, folder: Path) -> dict[str, float | list[float]]:
    """An analysis mean's errors, beside the background's."""
    means = {"error": mean, "background_error": read_state(folder / "mean.nc", case)}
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


def _observe(
    case: BenchCase, truth: dict[str, np.ndarray], rng: np.random.Generator
) -> dict[str, np.ndarray]:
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
    variable = np.array(case.variables, object)[kind]
    return {"variable": variable, **places, "value": exact, "error": np.full(count, ERROR)}


def _write_table(path: Path, exact: dict[str, np.ndarray], rng: np.random.Generator) -> None:
    """With errors drawn, and added to the values."""
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("obs", len(exact["value"]))
        for name, values in (exact | {"value": rng.normal(exact["value"], exact["error"])}).items():
            file.createVariable(name, str if name == "variable" else "f8", "obs")[:] = values
        if "pressure" in exact:
            file["pressure"].units = "Pa"
