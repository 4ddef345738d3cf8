"""Real models' files, made into ensembles with one observation each."""

import contextlib
import io
import shutil
import tomllib
import warnings
from dataclasses import dataclass

import netCDF4
import numpy as np

from letkf_driver.cli import run
from letkf_driver.config.analysis import Config
from letkf_driver.config.document import Document
from letkf_driver.single_analysis import analyze_files
from letkf_mpi.parallel.communicator import Communicator


@dataclass(frozen=True)
class Case:
    """A value to observe, and its place as worked out from the file without the product's help."""

    files: str
    variable: str
    index: tuple[int, ...]
    positions: callable
    level: callable = lambda file, index: ""
    copies: bool = True
    land: callable = lambda file: False


def named(lon, lat, index=...):
    return lambda file: (file[lon][index], file[lat][index])


def axes(lon, lat):
    return lambda file: np.meshgrid(file[lon][:], file[lat][:])


def roms_u_points(file):
    return [(file[name][:] + np.roll(file[name][:], -1, 1)) / 2 for name in ("lon_rho", "lat_rho")]


def roms_height(file, index):
    _, k, j, i = index
    file["Cs_r"].set_auto_mask(False)  # netCDF4 holds the packed numbers to the unpacked range
    h, zeta, hc = (
        file["h"][j, i : i + 2].mean(),
        file["zeta"][0, j, i : i + 2].mean(),
        file["hc"][:],
    )
    return zeta + (zeta + h) * (hc * file["s_rho"][k] + h * file["Cs_r"][k]) / (hc + h)


def wrf_pressure(file, index):
    t, k, j, i = index
    return (file["P"][t, k, j, i - 1 : i + 1] + file["PB"][t, k, j, i - 1 : i + 1]).mean()


def hybrid_pressure(file, index):
    t, k, j, i = index
    return 1e5 * file["hyam"][k] + file["hybm"][k] * file["PS"][t, j, i]


CASES = {
    "wrf": Case("katrina.nc", "U", (3, 6, 20, 30), named("XLONG_U", "XLAT_U", 3), wrf_pressure),
    "roms": Case(
        "*1.nc",
        "u",
        (0, 20, 12, 18),
        roms_u_points,
        roms_height,
        land=lambda f: f["mask_u"][:] < 0.5,
    ),
    "nemo": Case(
        "*0101*.nc",
        "tos",
        (0, 329, 100),
        named("nav_lon", "nav_lat"),
        land=lambda f: f["tos"][:].mask,
    ),
    "fesom": Case(
        "temp*.nc",
        "temp",
        (0, 5, 700),
        named("lon", "lat"),
        lambda f, i: f["nz1"][5],
        land=lambda f: f["temp"][:] == 0,
    ),
    "icon": Case(
        "*.nc",
        "S",
        (0, 1, 12000),
        lambda f: np.degrees(named("clon", "clat")(f)),
        lambda f, i: 30,
        land=lambda f: f["wet_c"][:] == 0,
    ),
    "hybrid-sigma": Case("*.nc", "T", (1, 12, 40, 0), axes("lon", "lat"), hybrid_pressure),
    "glosea4": Case(
        "*.nc", "surface_temperature", (5, 40, 191), axes("longitude", "latitude"), copies=False
    ),
    "gust": Case("*.nc", "fg10_3", (0, 2, 15, 25), axes("longitude", "latitude"), copies=False),
}


def copied(shared, name, folder):
    shutil.copytree(
        shared / "data/grids" / name, folder, copy_function=shutil.copyfile, dirs_exist_ok=True
    )
    folder.chmod(0o755)


def make_members(folder, case):
    """Each is offset by a constant, so that the increment has the shape of the localization."""
    (original,) = folder.glob(case.files)
    paths = [shutil.copy(original, folder / f"member{k}.nc") for k in range(4)]
    for k, path in enumerate(paths):
        with netCDF4.Dataset(path, "r+") as file:
            sea, variable = ~np.asarray(case.land(file)), file[case.variable]
            variable.set_auto_maskandscale(False)
            step = 1000 if variable.dtype == "i2" else 0.5
            variable[:] = np.where(sea, variable[:] - k * step, variable[:])
    return paths


def initialise(folder, *arguments):
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
        assert run(["init", *arguments]) == 0
    (folder / "letkf.toml").write_text(printed.getvalue())
    return tomllib.loads(printed.getvalue())


def analyze_here(config, *overrides, overwrite=False):
    """`letkf analyze`, without the cost of a process."""
    analyze_files(Communicator(), Document(config, overrides).parse(Config), overwrite)


@dataclass(frozen=True)
class Prepared:
    paths: list
    config: dict
    value: float
    """Of the first member at the observation, which is 0.1 more and has an error of 0.05."""
    lon: np.ndarray
    lat: np.ndarray
    land: np.ndarray


def prepare(shared, name, folder):
    """Members, o.csv, and letkf.toml as `letkf init` writes it."""
    case = CASES[name]
    copied(shared, name, folder)
    with warnings.catch_warnings(action="ignore"):  # netCDF4's, of these files' odd fill values
        paths = make_members(folder, case) if case.copies else sorted(folder.glob(case.files))
        with netCDF4.Dataset(next(folder.glob("*mesh*"), paths[0])) as file:
            lon, lat = case.positions(file)
        with netCDF4.Dataset(paths[0]) as file:
            value, level = float(file[case.variable][case.index]), case.level(file, case.index)
            land = np.broadcast_to(case.land(file), file[case.variable].shape)
    column = case.index[-lon.ndim :]
    place = f"{float(lon[column])},{float(lat[column])},{level}"
    (folder / "o.csv").write_text(
        f"variable,lon,lat,level,value,error\n{case.variable},{place},{value + 0.1},0.05\n"
    )
    config = initialise(folder, *(path.name for path in paths), "--observations", "o.csv")
    return Prepared(paths, config, value, lon, lat, land)
