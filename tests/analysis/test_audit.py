"""The audit names impossible values, with their count and place, and is silent on sound ones."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import letkf_mpi
from letkf_driver.cli import run
from letkf_driver.report.outcome import Outcome
from letkf_driver.report.verdict.findings import findings
from letkf_mpi.cf.ranges import full_turn, physical_range
from program import letkf

INF = np.inf
AXES = {"y": np.arange(9.0), "x": np.arange(24.0)}
PATTERN = np.array([-1.2, -0.4, 0.4, 1.2])[:, None, None] * np.ones((9, 24))
CONFIG = """\
ensemble = { files = "members.nc", variables = ["a"] }
observations = [{ file = "obs.csv" }]
localization = { horizontal = 5 }
output = { directory = "out" }
"""


def members(values, **attributes):
    return xr.Dataset({"a": (("member", *AXES), values, attributes)}, AXES)


def observation(value, error):
    return pd.DataFrame({"variable": ["a"], "x": 11.0, "y": 4.0, "value": value, "error": error})


def write_case(folder, ensemble, table):
    ensemble.to_netcdf(folder / "members.nc")
    table.to_csv(folder / "obs.csv", index=False)
    (folder / "letkf.toml").write_text(CONFIG)
    return str(folder / "letkf.toml")


def analysed(folder, ensemble, table, *settings):
    assert (
        run(["analyze", write_case(folder, ensemble, table), *(f"--set={s}" for s in settings)])
        == 0
    )
    return xr.load_dataset(folder / "out/members/members.nc").a.values


def snow_edge():
    """Deep snow in the west, and in the east a little in two members."""
    snow = 50 + 20 * PATTERN
    snow[:, :, 12:] = np.array([0, 0, 1, 30])[:, None, None]
    return snow


SNOW = {"standard_name": "surface_snow_amount", "units": "kg m-2"}
ICE = {"standard_name": "sea_ice_area_fraction", "units": "1"}
SEA = {"standard_name": "sea_water_temperature", "units": "K"}


@pytest.mark.parametrize(
    ("offset", "scale", "attributes", "code", "bound"),
    [
        (0, 1, SNOW, "outside_physical_range", 0),
        (0, 1, {}, "sign_changed", 0),
        (0, -1, {}, "sign_changed", 0),
        (1, -0.01, ICE, "outside_physical_range", 1),
        (271, 0.2, SEA, "outside_physical_range", 269.65),
    ],
)
def test_impossible_values(tmp_path, notices, offset, scale, attributes, code, bound):
    ensemble = members(offset + scale * snow_edge(), **attributes)
    after = analysed(tmp_path, ensemble, observation(offset + 10 * scale, 3 * abs(scale)))
    beyond = np.sign(scale) * (bound - after)
    (warning,) = notices(code)
    assert warning.values["count"] == np.sum(beyond > 0) > 0
    member, y, x = np.unravel_index(beyond.argmax(), after.shape)
    assert warning.values["value"] == after[member, y, x]
    assert all(part in warning.values["place"] for part in (f"member={member}", f"y={y}", f"x={x}"))
    assert "audit_failed" in [one.code for one in findings(Outcome.read(tmp_path / "out"))]


@pytest.mark.parametrize(
    ("attributes", "settings"),
    [(SNOW, ["variables.a.min=0"]), ({}, ["variables.a.min=-inf"]), ({"units": "degC"}, [])],
)
def test_a_bound_or_a_signed_quantity_ends_the_warning(tmp_path, notices, attributes, settings):
    analysed(tmp_path, members(snow_edge(), **attributes), observation(10, 3), *settings)
    assert notices() == []


def test_init_writes_the_bounds_that_follow_from_a_standard_name(tmp_path, capsys, notices):
    ensemble = members(snow_edge(), **SNOW).assign(
        ice=members(snow_edge() / 80, **ICE).a,
        mislabelled=members(snow_edge(), **ICE).a,
        air=members(280 + PATTERN, standard_name="air_temperature", units="K").a,
    )
    ensemble.to_netcdf(tmp_path / "members.nc")
    assert run(["init", str(tmp_path / "members.nc")]) == 0
    bounds = tomllib.loads(capsys.readouterr().out)["variables"]
    assert bounds == {"a": {"min": 0}, "ice": {"min": 0, "max": 1}, "mislabelled": {"min": 0}}


def test_what_may_be_an_angle_and_straddles_north(tmp_path, notices):
    angles = members(8 * PATTERN % 360, units="degree")
    analysed(tmp_path, angles, observation(5, 100))
    assert [one.code for one in notices()] == ["angle_analysed"]


def test_far_outside_the_background_in_the_api(notices):
    letkf_mpi.analyze(members(280 + PATTERN), observation(288, 0.5), localization={"horizontal": 5})
    (warning,) = notices("outside_background_range")
    assert (warning.values["low"], warning.values["high"]) == (278.8, 281.2)
    assert 286 < warning.values["value"] < 289


@pytest.mark.parametrize(
    ("settings", "cliff"), [((), True), (["inflation.unobserved=true"], False)]
)
def test_the_cliff_of_a_large_inflation(tmp_path, notices, settings, cliff):
    before = 280 + PATTERN + AXES["x"]
    after = analysed(
        tmp_path, members(before), observation(291, 3), "inflation.multiplicative=9", *settings
    )
    ratio = np.pad(after.std(axis=0) / before.std(axis=0), 1, "edge")
    beside = [np.roll(ratio, shift, axis)[1:-1, 1:-1] for shift in (1, -1) for axis in (0, 1)]
    edge = (ratio[1:-1, 1:-1] > 2) & np.isclose(beside, 1).any(axis=0)
    assert edge.any() == cliff
    assert [one.values["count"] for one in notices()] == [edge.sum()] * cliff


def test_the_same_on_three_ranks(tmp_path):
    config = write_case(tmp_path, members(snow_edge(), **SNOW), observation(10, 30))
    arguments = "analyze", config, "--set=inflation.multiplicative=16", "--overwrite"
    assert run([*arguments]) == 0
    kept = json.loads((tmp_path / "out/summary.json").read_text())["notices"]
    assert {one["code"] for one in kept} >= {"outside_physical_range", "inflation_edge"}
    letkf(*arguments, ranks=3)
    assert json.loads((tmp_path / "out/summary.json").read_text())["notices"] == kept


@pytest.mark.parametrize(
    ("name", "units", "expected"),
    [
        ("specific_humidity", "kg kg-1", (0, INF)),
        ("tendency_of_specific_humidity", "s-1", (-INF, INF)),
        ("specific_humidity standard_error", "1", (-INF, INF)),
        ("cloud_area_fraction", "percent", (0, 100)),
        ("sea_surface_temperature", "Celsius", (-2.3, INF)),
        ("sea_water_temperature_anomaly", "K", (-INF, INF)),
        ("temperature_in_surface_snow", "K", (0, 273.16)),
        ("sea_ice_thickness", "m", (0, INF)),
        ("wind_speed", "m s-1", (0, INF)),
        ("eastward_wind", "knots", (-INF, INF)),
        ("sea_surface_wind_wave_significant_height", "m", (0, INF)),
        ("sea_surface_height_above_geoid", "m", (-INF, INF)),
        ("", "m s-1", (-INF, INF)),
        ("", "kg", None),
    ],
)
def test_physical_ranges(name, units, expected):
    assert physical_range(name, units) == expected


def test_angles():
    assert full_turn("sea_surface_wave_to_direction", "degree") == 360
    assert full_turn("", "radians") == 2 * np.pi
    assert full_turn("latitude", "degrees") is None


@pytest.mark.parametrize(("hail", "warned"), [(0, False), (1, True)])
def test_what_no_member_has_is_not_said_to_lack_spread(tmp_path, notices, hail, warned):
    ensemble = members(PATTERN).assign(hail=lambda one: 0 * one.a + hail)
    settings = 'ensemble.variables=["a", "hail"]', "variables.hail.min=0"
    analysed(tmp_path, ensemble, observation(1, 1), *settings)
    assert bool(notices("no_spread")) == warned
