"""Real models' files go through `init`, `check` and `analyze`, with no edit to the config."""

import json
import shutil
import tomllib
from dataclasses import dataclass

import netCDF4
import numpy as np
import pytest

from letkf_driver.cli import run
from netcdf.samples import header, raw
from program import letkf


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


def initialise(folder, capsys, monkeypatch, *arguments):
    monkeypatch.chdir(folder)
    assert run(["init", *arguments]) == 0
    (folder / "letkf.toml").write_text(text := capsys.readouterr().out)
    return tomllib.loads(text)


def kilometres(lon, lat, lon0, lat0):
    lon, lat, lon0, lat0 = (np.radians(np.asarray(a, float)) for a in (lon, lat, lon0, lat0))
    h = np.sin((lat - lat0) / 2) ** 2 + np.cos(lat) * np.cos(lat0) * np.sin((lon - lon0) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(h))


@pytest.mark.filterwarnings("ignore:.*_FillValue", "ignore:invalid value", "ignore:.*valid_m")
@pytest.mark.parametrize("name", CASES)
def test_an_observation_moves_the_field_there_and_nothing_else(
    shared, tmp_path, capsys, monkeypatch, name
):
    case = CASES[name]
    copied(shared, name, tmp_path)
    paths = make_members(tmp_path, case) if case.copies else sorted(tmp_path.glob(case.files))
    with netCDF4.Dataset(next(tmp_path.glob("*mesh*"), paths[0])) as file:
        lon, lat = case.positions(file)
    with netCDF4.Dataset(paths[0]) as file:
        value, level = float(file[case.variable][case.index]), case.level(file, case.index)
        land = np.broadcast_to(case.land(file), file[case.variable].shape)
    column = case.index[-lon.ndim :]
    place = f"{float(lon[column])},{float(lat[column])},{level}"
    (tmp_path / "o.csv").write_text(
        f"variable,lon,lat,level,value,error\n{case.variable},{place},{value + 0.1},0.05\n"
    )

    config = initialise(
        tmp_path, capsys, monkeypatch, *(p.name for p in paths), "--observations", "o.csv"
    )
    assert config["ensemble"]["variables"] == [case.variable]
    letkf("check", "letkf.toml")
    letkf("analyze", "letkf.toml")
    letkf("analyze", "letkf.toml", "--set", "output.directory=three", ranks=3)

    before, after = (
        [read(folder / p.name, case) for p in paths]
        for folder in (tmp_path, tmp_path / "analysis/members")
    )
    at_place = (slice(None), *case.index[1:]) if name == "gust" else case.index
    prior, posterior = (np.ravel([member[at_place] for member in e]) for e in (before, after))
    table = tmp_path / "analysis/observations.nc"
    assert raw(table, "background_mean") == pytest.approx(prior.mean(), abs=1e-3)
    gain = prior.var(ddof=1) / (prior.var(ddof=1) + 0.05**2)
    assert posterior.mean() - prior.mean() == pytest.approx(
        gain * (value + 0.1 - prior.mean()), abs=1e-3
    )

    far = (
        kilometres(lon, lat, lon[column], lat[column])
        > 1.01 * config["localization"]["horizontal_km"]
    )
    assert far.any()
    for path in paths:
        ours, three = (
            tmp_path / folder / "members" / path.name for folder in ("analysis", "three")
        )
        assert header(ours) == header(path)
        assert raw(ours, case.variable).tobytes() == raw(three, case.variable).tobytes()
        changed = raw(ours, case.variable) != raw(path, case.variable)
        assert not (changed & (far | land)).any()
        assert contents(ours, but=case.variable) == contents(path, but=case.variable)


def read(path, case):
    with netCDF4.Dataset(path) as file:
        return file[case.variable][:].astype(float)


def contents(path, but):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return {name: v[...].tobytes() for name, v in file.variables.items() if name != but}


def test_glosea4_assimilates_its_argo_temperatures(shared, tmp_path, capsys, monkeypatch):
    copied(shared, "glosea4", tmp_path)
    initialise(tmp_path, capsys, monkeypatch, "ensemble_*.nc", "--observations", "argo*.csv")
    letkf("analyze", "letkf.toml", "--set", "observations.error=0.5")
    table = tmp_path / "analysis/observations.nc"
    used = raw(table, "status") == 0
    before, after = (
        np.sqrt(np.mean((raw(table, "value") - raw(table, name))[used] ** 2))
        for name in ("background_mean", "analysis_mean")
    )
    assert after < before < 3  # kelvins, though the file is in Celsius
    counts = json.loads((tmp_path / "analysis/summary.json").read_text())["observations"]
    assert counts["read"] == 53
    assert counts["assimilated"] > 40
