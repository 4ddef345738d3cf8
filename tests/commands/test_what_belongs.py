"""The order of the checks, the gaps, and what `init` will not guess: through the whole command."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from letkf_driver.cli import run
from letkf_mpi.observations.table import Status

OFFSETS = np.array([-1.5, -0.5, 0.5, 1.5])[:, None, None]
PLANE = {"x": np.arange(11.0), "y": np.arange(11.0)}
SPHERE = {
    "lon": ("lon", np.arange(10.0, 16), {"units": "degrees_east"}),
    "lat": ("lat", np.arange(50.0, 55), {"units": "degrees_north"}),
}
ON_PLANE, ON_SPHERE = ("member", "y", "x"), ("member", "lat", "lon")


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def analyze(members, rows, settings="", of_set=""):
    """Returns observations.nc."""
    members.to_netcdf("members.nc")
    Path("obs.csv").write_text("\n".join(rows))
    names = [name for name in members if "member" in members[name].dims]
    radius = "horizontal = 8" if "x" in members else "horizontal_km = 300"
    Path("letkf.toml").write_text(
        f'ensemble = {{ files = "members.nc", variables = {names} }}\n'
        f'localization = {{ {radius} }}\noutput = {{ directory = "out" }}\n{settings}\n'
        f'[[observations]]\nfile = "obs.csv"\n{of_set}'
    )
    assert run(["analyze", "letkf.toml", "--overwrite"]) == 0
    return xr.load_dataset("out/observations.nc", decode_times=False, decode_timedelta=False)


def island():
    sst = 15 + OFFSETS * np.ones((11, 11))
    sst[:, 4:7, 4:7] = np.nan
    return xr.Dataset({"sst": (ON_PLANE, sst)}, PLANE)


@pytest.mark.parametrize(("key", "value"), [("thin", 16), ("superob", 17.5)])
def test_a_box_keeps_a_row_that_h_can_use(key, value):
    """The row nearest the centre is on an island, and so is the mean position of the others."""
    rows = [f"sst,{x},{y},{v},0.5" for x, y, v in [(2, 2, 16), (2, 8, 17), (8, 2, 18), (8, 8, 19)]]
    table = analyze(
        island(),
        ["variable,x,y,value,error", "sst,5,5,99,0.5", *rows],
        f"quality.{key}.horizontal = 10",
    )
    assert table.status[0] == Status.MASKED
    assert table.value[table.status == 0].values.tolist() == [value]


@pytest.mark.parametrize(
    ("column", "lookup", "cells"),
    [("azimuth", "", (89, 91, 270)), ("sense", "90 * ", (1, 1, 3))],
)
def test_rows_merge_only_if_their_operator_is_the_same(column, lookup, cells):
    Path("op.py").write_text(
        "import numpy as np\n"
        f"def vr(c): return c['u'] * np.sin(np.radians({lookup}c.observations['{column}']))\n"
    )
    members = xr.Dataset({"u": (ON_PLANE, 20 + OFFSETS * np.ones((11, 11)))}, PLANE)
    rows = [f"vr,{n + 1},5,{cells[n]},{n},{v},1" for n, v in enumerate((20, 20, -20))]
    table = analyze(
        members,
        [f"variable,x,y,{column},unread,value,error", *rows],
        "quality.superob.horizontal = 10",
        'operators.vr = { kind = "function", of = ["u"], file = "op.py", function = "vr" }',
    )
    used = table.isel(obs=table.status == 0)
    np.testing.assert_allclose([used.value, used.background_mean], [[20, -20]] * 2)


def test_the_background_check_counts_the_inflation():
    limit = 5 * np.sqrt(1 + 36 * OFFSETS.var(ddof=1))
    rows = [f"sst,1,1,{15 + share * limit},1" for share in (0.99, 1.01)]
    settings = "inflation.multiplicative = 36\nquality.background_check = 5"
    table = analyze(island(), ["variable,x,y,value,error", *rows], settings)
    assert table.status.values.tolist() == [0, Status.BACKGROUND_CHECK]


def test_the_distance_is_to_the_points_that_are_read(notices):
    table = analyze(island(), ["variable,x,y,value,error", "sst,1.5,1.5,15,1", "sst,3.25,5,15,1"])
    np.testing.assert_allclose(table.distance_gap, [0.5**0.5, 0.25])
    assert not notices()


def test_a_gauge_that_meets_another_basin(notices):
    lon = [-97.71, -97.70, -97.67, -97.65, -97.662, -97.649, -97.645, -97.630, -97.636, -97.622]
    lat = [30.250, 30.251, 30.249, 30.262, 29.497, 29.500, 29.504, 29.501, 29.502, 29.491]
    flow = np.array([86.0] * 4 + [10, 10] + [np.nan] * 3 + [10]) + OFFSETS[:, 0]
    places = {"lon": ("reach", lon, SPHERE["lon"][2]), "lat": ("reach", lat, SPHERE["lat"][2])}
    members = xr.Dataset({"flow": (("member", "reach"), flow)}, places)
    analyze(members, ["variable,lon,lat,value,error", "flow,-97.6448,29.5042,80,10"])
    assert notices("far_from_grid_points")[0].values["distance"] == pytest.approx(83, abs=1)


def weather(**more):
    field = np.ones((5, 6))
    u10 = ON_SPHERE, 5 + OFFSETS * field, {"units": "m s-1", "standard_name": "eastward_wind"}
    orog = ("lat", "lon"), 200 * field, {"units": "m", "standard_name": "surface_altitude"}
    return xr.Dataset({"u10": u10, "orog": orog}, SPHERE | more)


def test_a_wind_on_a_summit(notices):
    rows = [
        "variable,lon,lat,elevation (ft),value,error",
        "u10,12,52,1000,5,1",
        "u10,13,52,8000,5,1",
    ]
    table = analyze(weather(), rows)
    np.testing.assert_allclose(table.height_gap, [104.8, 2238.4])
    assert not table.status.any() and notices("far_from_ground")[0].values["count"] == 1
    notices.clear()
    table = analyze(weather(), rows, "quality.max_height_gap = 300")
    assert table.status.values.tolist() == [0, Status.FAR_FROM_GROUND] and not notices()


def test_rows_of_another_year(notices):
    members = weather(time=np.datetime64("2021-03-24", "ns"))
    rows = ["variable,lon,lat,time,value,error", "u10,12,52,2021-03-24T03:00,5,1"]
    assert analyze(members, rows).time_gap == 3 * 3600 and not notices()
    analyze(members, [*rows, "u10,12,52,2020-03-24T00:00,5,1"])
    assert notices("far_in_time")[0].values.items() >= {"count": 1, "days": 365}.items()


def init(capsys, header, row, *overrides):
    weather().to_netcdf("members.nc")
    Path("obs.csv").write_text(f"{header}\n{row}\n")
    capsys.readouterr()
    sets = [word for one in overrides for word in ("--set", one)]
    status = run(["init", "members.nc", "--observations", "obs.csv", *sets])
    Path("letkf.toml").write_text(text := capsys.readouterr().out)
    return status, tomllib.loads(text)


@pytest.mark.parametrize("columns", ["network,code", "first (m/s),second (m/s)"])
def test_a_blind_guess_cannot_run(capsys, notices, columns):
    status, config = init(capsys, f"lon,lat,{columns}", "12,52,3.5,3.5")
    assert status == 0 and config["observations"] == [{"file": "obs.csv"}]
    assert notices("observed_column_unknown") and run(["analyze", "letkf.toml"]) != 0


def test_init_takes_settings_and_guesses_the_rest(capsys):
    overrides = (
        "observations.columns.value=b",
        "localization.horizontal_km=77",
        "quality.duplicates=true",
    )
    status, config = init(capsys, "lon,lat,a,b", "12,52,1,6", *overrides)
    assert status == 0 and config["localization"] == {"horizontal_km": 77}
    assert config["quality"] == {"background_check": 5, "max_height_gap": 300, "duplicates": True}
    assert config["analysis"]["strict"] and run(["analyze", "letkf.toml"]) == 0
    assert xr.load_dataset("analysis/observations.nc").value == 6
    assert init(capsys, "lon,lat,a,b", "12,52,1,6", "localization.radius=1")[0] != 0


def test_init_writes_what_it_could_work_out(capsys):
    status, config = init(capsys, "A,12,52,5", "B,13,53,6")
    assert status != 0 and config["ensemble"]["variables"] == ["u10"]
    overrides = 'observations.header=["station","lon","lat","u10"]', "quality.duplicates=true"
    assert init(capsys, "A,12,52,5", "B,13,53,6", *overrides)[0] == 0
