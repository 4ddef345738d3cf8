"""Real models' files go through `init`, `check` and `analyze`, with no edit to the config."""

import json

import netCDF4
import numpy as np
import pytest

from letkf_driver.cli import run
from letkf_mpi.errors import InputError
from netcdf.samples import header, raw
from program import letkf
from real_grids import CASES, analyze_here, copied, initialise, prepare


def kilometres(lon, lat, lon0, lat0):
    lon, lat, lon0, lat0 = (np.radians(np.asarray(a, float)) for a in (lon, lat, lon0, lat0))
    h = np.sin((lat - lat0) / 2) ** 2 + np.cos(lat) * np.cos(lat0) * np.sin((lon - lon0) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(h))


@pytest.mark.filterwarnings("ignore:.*_FillValue", "ignore:invalid value", "ignore:.*valid_m")
@pytest.mark.parametrize("name", CASES)
def test_an_observation_moves_the_field_there_and_nothing_else(shared, tmp_path, name):
    case, made = CASES[name], prepare(shared, name, tmp_path)
    paths, config, value, lon, lat = made.paths, made.config, made.value, made.lon, made.lat
    column = case.index[-lon.ndim :]
    assert config["ensemble"]["variables"] == [case.variable, *["ubar"] * (name == "roms")]
    assert run(["check", str(tmp_path / "letkf.toml")]) == 0
    analyze_here(tmp_path / "letkf.toml", f"ensemble.variables=['{case.variable}']")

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
        ours = tmp_path / "analysis/members" / path.name
        assert header(ours) == header(path)
        changed = raw(ours, case.variable) != raw(path, case.variable)
        assert not (changed & (far | made.land)).any()
        assert contents(ours, but=case.variable) == contents(path, but=case.variable)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_three_ranks_give_the_same_bits(shared, tmp_path, name):
    paths, variable = prepare(shared, name, tmp_path).paths, CASES[name].variable
    analyze_here(tmp_path / "letkf.toml")
    letkf("analyze", tmp_path / "letkf.toml", "--set", "output.directory=three", ranks=3)
    for file in "mean.nc", *(f"members/{path.name}" for path in paths):
        one, three = (raw(tmp_path / folder / file, variable) for folder in ("analysis", "three"))
        assert one.tobytes() == three.tobytes()


def read(path, case):
    with netCDF4.Dataset(path) as file:
        return file[case.variable][:].astype(float)


def contents(path, but):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return {name: v[...].tobytes() for name, v in file.variables.items() if name != but}


def test_a_moving_nest_is_not_observed_on_the_grid_of_another_time(shared, tmp_path):
    prepare(shared, "wrf", tmp_path)
    header = "variable,lon,lat,level,value,error,time"
    (tmp_path / "o.csv").write_text(f"{header}\nU,-89,25,70000,1,1,2005-08-28T20:00")
    with pytest.raises(InputError, match="if the grid moves"):
        analyze_here(tmp_path / "letkf.toml")


def test_glosea4_assimilates_its_argo_temperatures(shared, tmp_path):
    copied(shared, "glosea4", tmp_path)
    initialise(tmp_path, "ensemble_*.nc", "--observations", "argo*.csv")
    analyze_here(tmp_path / "letkf.toml", "observations.error=0.5")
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
