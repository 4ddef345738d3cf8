"""Bad set-ups, run for real, are named on the terminal; healthy ones raise no alarm."""

import shutil

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

from letkf_driver.cli import run
from letkf_driver.report.outcome import Outcome
from letkf_driver.report.products import Products
from letkf_driver.report.verdict.findings import findings
from letkf_driver.report.writing import write_report
from program import CONFIG
from report.pages import Page, twin

CLEAR = "all_clear"
AXES = {"lat": np.arange(20, 61, 2.0), "lon": np.arange(-130, -59, 2.0)}
M = {"units": "m"}


def case(folder, seed=0, stations=422, reports=1):
    """A reliable ensemble, and its table. Stations lie in the middles of cells."""
    rng = np.random.default_rng(seed)
    noise = gaussian_filter(rng.normal(size=(21, 21, 36)), (0, 1.5, 1.5), mode="wrap")
    fields = xr.DataArray(280 + noise / noise.std(), AXES, ("member", *AXES), "t", {"units": "K"})
    fields[0].to_netcdf(folder / "truth.nc")
    fields[1:].to_netcdf(folder / "members.nc")
    cells = np.unravel_index(rng.choice(20 * 35, stations, replace=False), (20, 35))
    at = {name: ("obs", AXES[name][index] + 1) for name, index in zip(AXES, cells)}
    table = fields[0].interp(at).to_dataframe("value").assign(variable="t", error=1.0)
    table = pd.concat([table.assign(station=[f"S{n}" for n in range(stations)])] * reports)
    (folder / "letkf.toml").write_text(CONFIG.replace("3000", "900"))
    return table.assign(value=rng.normal(table.value, 1)).reset_index(drop=True)


def alarms(directory):
    return [one for one in findings(Outcome.read(directory)) if one.severity != "info"]


def analysed(folder, table, *settings):
    table.to_csv(folder / "obs.csv", index=False)
    assert run(["analyze", str(folder / "letkf.toml"), *(f"--set={s}" for s in settings)]) == 0
    return alarms(folder / "analysis")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("network", [(422, 1), (40, 10)])
def test_a_healthy_analysis(tmp_path, seed, network):
    (finding,) = analysed(tmp_path, case(tmp_path, seed, *network))
    assert finding.code == CLEAR


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_healthy_run(tmp_path, seed):
    folder = twin(tmp_path, f"cycle.seed={seed}", "cycle.count=100", "output.every=5")
    assert [finding.code for finding in alarms(folder)] == [CLEAR]


@pytest.mark.slow
def test_one_station_of_forty_is_biased_by_three_sigma(tmp_path, capsys):
    networks = "[{error=1.0, x=[0, 38]}, {error=1.0, x=[39, 39], bias=3.0}]"
    folder = twin(
        tmp_path, f"twin.networks={networks}", "inflation.multiplicative=1.3", "output.every=1"
    )
    page = Page(write_report(folder))
    assert run(["report", str(folder)]) == 0
    said = capsys.readouterr().out
    assert "A station is biased" in said and "state at (39, 0) lies" in said and "monitor" in said
    assert "Raise" not in said
    assert "worst stations type reports error mean O−B RMS O−B score (39, 0) state 30" in page.text


def test_a_named_station_is_named(tmp_path):
    """The error is the larger part of a departure: one background cannot tell more."""
    table = case(tmp_path, stations=40, reports=20).assign(error=3.0)
    table.value += np.random.default_rng(1).normal(0, 8**0.5, len(table))
    table.loc[table.station == "S7", "value"] -= 9
    assert "t at station S7 lies" in analysed(tmp_path, table)[0].values["evidence"]


@pytest.mark.parametrize(("rows", "words"), [(3, "3 of 422"), (211, "211 of"), (422, "All 422")])
def test_rows_in_celsius(tmp_path, capsys, rows, words):
    table = case(tmp_path)
    table.loc[: rows - 1, "value"] -= 273.15
    (finding,) = analysed(tmp_path, table)
    assert (finding.severity, finding.code) == ("fault", "wrong_units")
    capsys.readouterr()
    assert run(["report", str(tmp_path / "analysis")]) == 0
    said = capsys.readouterr().out
    assert words in said and "in Celsius" in said and "observations.units" in said
    assert "Raise" not in said


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda value: value * 1.8 - 459.67, "Fahrenheit"),
        (lambda value: value * 100, "100 times too large"),
        (lambda value: 888.8, "lie far from the background: at station S"),
    ],
)
def test_other_gross_errors(tmp_path, spoil, words):
    table = case(tmp_path)
    table.loc[:1, "value"] = spoil(table.value[:2])
    (finding,) = analysed(tmp_path, table)
    assert words in finding.values["evidence"]


def test_a_gross_error_that_is_only_monitored_hides_no_other_fault(tmp_path):
    table = case(tmp_path).assign(use="assimilate")
    table.value += 2
    table.loc[0, ["use", "value"]] = "monitor", 888.8
    codes = [finding.code for finding in analysed(tmp_path, table)]
    assert codes == ["gross_departures", "type_biased"]


@pytest.mark.parametrize("stations", [2, 422])
def test_identical_members(tmp_path, stations):
    table = case(tmp_path, stations=stations)
    with netCDF4.Dataset(tmp_path / "members.nc", "a") as file:
        file["t"][:] = file["t"][0]
    (finding,) = analysed(tmp_path, table)
    assert finding.code == "members_identical"
    assert "letkf perturb" in finding.values["advice"]


@pytest.mark.parametrize("stations", [2, 422])
def test_a_radius_under_the_grid_s_step(tmp_path, stations):
    table = case(tmp_path, stations=stations)
    (finding,) = analysed(tmp_path, table, "localization.horizontal_km=50")
    assert finding.code == "observations_without_increment"
    assert "Raise the radius, `localization.horizontal_km`" in finding.values["advice"]


def test_no_increment_from_observations_that_bring_their_own_members(tmp_path):
    table = case(tmp_path).to_xarray().rename(index="obs")
    hx = xr.load_dataarray(tmp_path / "members.nc").interp(lat=table.lat, lon=table.lon)
    table.assign(hx=(("obs", "member"), hx.values.T)).to_netcdf(tmp_path / "obs.nc")
    settings = "observations.file=obs.nc", "localization.horizontal_km=50"
    assert analysed(tmp_path, pd.DataFrame(), *settings)[0].code == "variable_without_increment"


@pytest.mark.parametrize("series", ["analysis_rmse", "background_departure"])
def test_the_error_doubles_over_the_last_cycles(paused, tmp_path, series):
    folder = shutil.copytree(paused, tmp_path / "run")
    with netCDF4.Dataset(folder / "history.nc", "a") as file:
        file[series][-8:] = 2 * file[series][-8:]
    assert "error_growing" in [finding.code for finding in alarms(folder)]
    assert "error_growing" not in [finding.code for finding in alarms(paused)]


def one_file(folder, start, missing):
    """Forty stations, for twelve cycles; of which the first `missing` give no value."""
    times = pd.date_range(start, periods=12, freq="6h")
    table = pd.MultiIndex.from_product([times, range(40)], names=["time", "x"]).to_frame()
    table.assign(variable="state", error=4.0, value=np.where(table.x < missing, np.nan, 2)).to_csv(
        folder / "all.csv", index=False
    )
    settings = 'observations=[{file="all.csv"}]', "twin.networks=[]", "cycle.count=12"
    return {one.code: one for one in alarms(twin(folder, *settings, "output.every=3"))}


def test_one_observation_file_for_a_whole_run(tmp_path):
    assert not any("rejected" in code for code in one_file(tmp_path, "2000-01-01T06", 2))


def test_one_file_that_is_poor_or_of_another_year_is_still_seen(tmp_path):
    found = one_file(tmp_path, "2000-01-01T06", 20)
    assert found["many_rejected"].values["evidence"].startswith("40 of 80")
    shutil.rmtree(tmp_path / "run")
    assert (
        "cycle.start" in one_file(tmp_path, "2001-01-01", 0)["nothing_assimilated"].values["advice"]
    )


def test_maps_of_the_background_s_spread_and_of_the_error(tmp_path, capsys):
    analysed(tmp_path, case(tmp_path))
    folder, members = tmp_path / "analysis", xr.load_dataarray(tmp_path / "members.nc")
    spread = xr.load_dataset(folder / "background_spread.nc").t.squeeze()
    np.testing.assert_allclose(spread, members.std("member", ddof=1))

    truth = xr.load_dataset(folder / "mean.nc").t.squeeze()
    truth.copy(data=truth - 3 * (truth.lat > 40)).to_netcdf(tmp_path / "true.nc")
    page = Page(write_report(folder, truth=tmp_path / "true.nc"))
    error = page.shown("Error of the mean against the truth")
    assert (error[0] == 12).all() and (error[-1] == 24).all()
    assert page.shown("Background spread").size and "Natural Earth" in page.text

    truth.assign_coords(lon=truth.lon + 1).to_netcdf(tmp_path / "other.nc")
    assert run(["report", str(folder), "--truth", str(tmp_path / "other.nc")]) == 2
    assert "not one state on the analysis's grid" in capsys.readouterr().err


def test_a_twin_has_its_own_truth(paused):
    assert "Error of the mean against the truth" in Page(write_report(paused)).text


def test_dense_observations_share_the_background_s_error(tmp_path):
    """It is half a spread over a domain of few radii, as chance often has it. Three is a bias."""
    table = case(tmp_path)
    settings = "localization.horizontal_km=3000"
    (finding,) = analysed(tmp_path, table.assign(value=table.value + 0.7), settings)
    assert finding.code == CLEAR
    shutil.rmtree(tmp_path / "analysis")
    (finding,) = analysed(tmp_path, table.assign(value=table.value + 3), settings)
    assert finding.code == "type_biased"


@pytest.mark.parametrize("key", ["horizontal_km", "types.t.horizontal_km"])
def test_a_radius_under_the_step_for_stations_on_grid_points(tmp_path, notices, key):
    table = case(tmp_path)
    table[["lon", "lat"]] -= 1
    found = analysed(tmp_path, table, f"localization.{key}=50")
    assert found[0].code == "radius_too_short"
    (warning,) = notices("radius_below_grid_spacing")
    assert warning.values == {"key": f"localization.{key}", "radius": 50, "spacing": 222}


def test_a_truth_whose_positions_only_the_config_names(tmp_path):
    values = np.random.default_rng(0).normal(size=(6, 8, 10))
    axes = {"eastings": ("na", np.arange(10.0), M), "northings": ("nb", np.arange(8.0), M)}
    for name, one in zip(["truth", *(f"mem{n}" for n in range(5))], values):
        xr.Dataset({"t": (("nb", "na"), one), **axes}).to_netcdf(tmp_path / f"{name}.nc")
    (tmp_path / "letkf.toml").write_text(CONFIG.replace("horizontal_km = 3000", "horizontal = 4"))
    table = pd.DataFrame({"variable": ["t"], "x": 4, "y": 5, "value": 1, "error": 1})
    analysed(tmp_path, table, 'ensemble.positions=["eastings", "northings"]')
    products = Products(tmp_path / "analysis", tmp_path / "truth.nc")
    mean = xr.load_dataset(tmp_path / "analysis/mean.nc").t.values
    np.testing.assert_allclose(products.error(products.fields["t"])[0], (mean - values[0]).ravel())


def test_a_forecast_s_folder_is_not_called_damaged(ring, capsys):
    ring.cycle().letkf("forecast", flags=["--length", "6h"])
    assert run(["report", str(ring.run / "forecasts/000003")]) == 2
    said = capsys.readouterr().err
    assert "damaged" not in said and said.endswith(f"letkf report {ring.run}\n")
