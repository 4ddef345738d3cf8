"""Driving EnKF-C (Sakov 2014, arXiv:1410.1233), if the user has built it, on an ocean case."""

import shutil
from collections.abc import Iterable
from pathlib import Path

import netCDF4
import numpy as np

from letkf_driver.bench.blas import blas_of
from letkf_driver.bench.cases import BenchCase, errors, read_fields, write_fields
from letkf_driver.bench.harness import Bench, Row, launch, timed

PROGRAMS = ("enkf_prep", "enkf_calc", "enkf_update")


def run(bench: Bench, case: BenchCase, ranks: int, scheme: str, stride: int) -> Row:
    """Its three stages, with every observation kept, and a solve at every `stride`-th column."""
    assert bench.enkf_c
    ours = bench.folder(case)
    folder = ours / "enkf-c"
    if not folder.exists():
        _convert(case, ours, folder)
    for name, text in _parameters(case, scheme, stride).items():
        (folder / f"{name}.prm").write_text(text)
    (folder / "observations.nc").unlink(missing_ok=True)  # its own, from the last run
    prep, calc, update = (str(bench.enkf_c / program) for program in PROGRAMS)
    launcher = launch(bench.enkf_c_launcher or bench.launcher, ranks)
    # It writes faster with no tiles between, which is safe if no two ranks share a variable's file.
    direct = ["--direct-write"] * (len(case.variables) % ranks == 0)
    seconds = {
        "observe": timed([prep, "--no-superobing", "--no-thinning", "main.prm"], folder),
        "solve": timed([*launcher, calc, "main.prm"], folder),
        "write": timed([*launcher, update, *direct, "main.prm"], folder),
    }
    mean = np.array([_take_mean(folder / "members", name) for name in case.variables])
    return {
        "seconds": sum(seconds.values()),
        **seconds,
        "blas": blas_of(calc),
        **errors(mean, case, ours),
    }


def _take_mean(folder: Path, name: str) -> np.ndarray:
    paths = list(folder.glob(f"mem*_{name}.nc.analysis"))
    mean = sum(read_fields(path, (name,))[0] / len(paths) for path in paths)
    for path in paths:
        path.unlink()
    return np.asarray(mean)


def _convert(case: BenchCase, ours: Path, folder: Path) -> None:
    """It wants a file for each variable of each member, a sea floor, and times."""
    (folder / "members").mkdir(parents=True)
    for path in (ours / "background").iterdir():
        for name, values in zip(case.variables, read_fields(path, case.variables)):
            write_fields(folder / f"members/{path.stem}_{name}.nc", case, {name: values})
    everywhere = np.ones((case.ny, case.nx), "i4")
    floor = {"depth": 1000.0 * everywhere, "wet_levels": case.nz * everywhere}
    write_fields(folder / "grid.nc", case, floor)
    with netCDF4.Dataset(folder / "grid.nc", "r+") as file:
        file["level"][:] += file["level"][1] / 2  # the middles of layers
    shutil.copyfile(ours / "observations.nc", folder / "given.nc")
    with netCDF4.Dataset(folder / "given.nc", "r+") as file:
        file.createVariable("time", "f8", "obs")[:] = 0
        file["time"].units = "days since 2000-01-01"


def stride_for(settings: Iterable[str], case: BenchCase) -> int:
    """The STRIDE that puts its solves about as far apart, on the equator, as these put ours."""
    given = dict(setting.replace(" ", "").partition("=")[::2] for setting in settings)
    km = float(given.get("analysis.weight_spacing", 0)) * case.horizontal_km
    return max(int(given.get("analysis.weight_stride", 1)), round(km / (40_000 / case.nx)))


def _parameters(case: BenchCase, scheme: str, stride: int) -> dict[str, str]:
    files = {
        "main": [
            *("MODE = ENKF", f"SCHEME = {scheme}", "TIME = 0 days since 2000-01-01"),
            *("MODEL = model.prm", "GRID = grid.prm", "OBSTYPES = types.prm", "OBS = obs.prm"),
            *("ENSDIR = members", f"LOCRAD = {case.horizontal_km}", f"STRIDE = {stride}"),
            f"FIELDBUFFERSIZE = {case.nz}",  # so that it reads its transforms but once or twice
        ],
        "model": ["NAME = bench", *(f"VAR = {name}" for name in case.variables)],
        "grid": [
            *("NAME = grid", "VTYPE = z", "DATA = grid.nc", "GEOGRAPHIC = 1"),
            *("XVARNAME = lon", "YVARNAME = lat", "ZVARNAME = level"),
            *("DEPTHVARNAME = depth", "NUMLEVELSVARNAME = wet_levels"),
        ],
        "types": [
            "NAME = SST",
            "ISSURFACE = 1",
            f"VAR = {case.variables[0]}",
            "HFUNCTION = standard",
        ],
        "obs": [
            *("PRODUCT = bench", "TYPE = SST", "READER = scattered", "FILE = given.nc"),
            *("PARAMETER VARNAME = value", "PARAMETER ESTDNAME = error", "PARAMETER ZVALUE = 0"),
        ],
    }
    return {name: "\n".join(lines) + "\n" for name, lines in files.items()}
