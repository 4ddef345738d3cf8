"""GRIB members through the commands, from `letkf init` to what ecCodes reads of the result."""

import contextlib
import shutil
from pathlib import Path

import eccodes
import netCDF4
import numpy as np
import pytest

from grib.messages import fields, message, shifted, simply_packed, table, values_of
from letkf_driver.cli import run
from letkf_driver.config.analysis import Config
from letkf_driver.config.document import Document
from letkf_mpi.stores.files.members import open_ensemble
from program import letkf, read
from real_grids import analyze_here, initialise
from test_docs import run_page

SHIFTS = (-1, 0.25, 0.75)


def era5(shared, folder):
    case = shared / "data/cases/era5"
    shutil.copyfile(shared / "data/grib/era5-levels-members.grib", folder / "era5.grib")
    shutil.copyfile(case / "soundings.csv", folder / "soundings.csv")
    text = (case / "letkf.toml").read_text().replace("members.nc", "era5.grib")
    (folder / "letkf.toml").write_text(text)
    return folder / "letkf.toml"


def messages(path):
    return [eccodes.codes_get_message(handle) for handle in fields(path)]


def observed(folder, paths, rows, *options):
    """The config that `init` writes, and H of the background and of the analysis."""
    (folder / "o.csv").write_text(rows)
    config = initialise(folder, *(path.name for path in paths), "--observations", "o.csv")
    analyze_here(folder / "letkf.toml", *options)
    results = folder / "analysis/observations.nc"
    return config, read(results, "background_mean"), read(results, "analysis_mean")


def test_era5_gives_the_answer_of_its_netcdf_twin(shared, tmp_path):
    analyze_here(era5(shared, tmp_path))
    written = tmp_path / "analysis/members/era5.grib"
    found = table(written, "shortName", "validityDate", "validityTime", "number", "level")
    with netCDF4.Dataset(shared / "data/cases/era5/expected.nc") as file:
        for name, rounding in ("t", 1e-4), ("z", 0.02):
            ours = [[found[name, 20170101, 1200, n, p] for p in (850, 500)] for n in range(10)]
            assert np.abs(np.ravel(ours) - file[name][:].ravel()).max() < rounding
    before, after = messages(tmp_path / "era5.grib"), messages(written)
    assert sum(old == new for old, new in zip(before, after, strict=True)) == 120
    for data, values in list(zip(after, found.values()))[38:42]:
        np.testing.assert_allclose(simply_packed(data), values, rtol=1e-14)


@pytest.mark.slow
def test_the_same_bytes_on_three_ranks_and_one_error_for_a_garbled_message(shared, tmp_path):
    analyze_here(config := era5(shared, tmp_path))
    alone = (tmp_path / "analysis/members/era5.grib").read_bytes()
    letkf("analyze", config, "--overwrite", ranks=3)
    assert (tmp_path / "analysis/members/era5.grib").read_bytes() == alone
    with (tmp_path / "era5.grib").open("r+b") as file:
        file.seek(79 * 14760 + 106)  # the bits for each value, which only the reading rank meets
        file.write(b"\7")
    said = letkf("analyze", config, "--overwrite", ranks=3, status=2).stderr
    assert said.count("era5.grib: GRIB message 80") == 1


@pytest.mark.parametrize(
    ("source", "short", "name", "level"),
    [
        ("reduced_gg.grib", "10u", "u10", ""),
        ("O32_global.grib2", "t", "t", ""),
        ("regular_gg_ml_g2.grib", "t", "t", 101),
        ("rotated_wind_20x20.grib", "10u", "u10", ""),
        ("rain-2010010112/ST4.2010010112.24h", "tp", "tp", ""),
    ],
)
def test_an_observation_at_a_point_gives_the_kalman_update(
    shared, tmp_path, source, short, name, level
):
    paths = shifted(shared / "data/grib" / source, tmp_path, SHIFTS, {short: 1})
    for handle in fields(paths[0]):
        lon, lat = (eccodes.codes_get_array(handle, key) for key in ("longitudes", "latitudes"))
        values = values_of(handle) - SHIFTS[0]
    k = np.nanargmax(values[: values.size // 2]) if short == "tp" else values.size // 2 + 5
    rows = (
        f"variable,lon,lat,level,value,error\n{name},{lon[k]},{lat[k]},{level},{values[k] + 1},1\n"
    )
    _, before, _ = observed(tmp_path, paths, rows, "inflation={}")
    assert before[0] == pytest.approx(values[k], abs=2e-3)
    written = [
        [*table(tmp_path / "analysis/members" / p.name, "level").values()][-1] for p in paths
    ]
    variance = np.var(SHIFTS, ddof=1)
    assert np.mean(written, 0)[k] - values[k] == pytest.approx(variance / (variance + 1), abs=2e-3)
    assert np.array_equal(np.isnan(written[0]), np.isnan(values))


def test_hybrid_levels_follow_lnsp(shared, tmp_path):
    source = shared / "data/grib/forecast_ml.grib"
    paths = shifted(
        source, tmp_path, SHIFTS[:2], {"t": 1, "lnsp": 0.02}, levels=(1, *range(80, 110))
    )
    state = table(source, "shortName", "level")
    for handle in fields(paths[0]):
        a, b = eccodes.codes_get_array(handle, "pv").reshape(2, -1)
        lon, lat = (
            eccodes.codes_get_array(handle, key)[700] for key in ("longitudes", "latitudes")
        )
    t, expected = [state["t", level][700] for level in range(1, 138)], []
    for shift in SHIFTS[:2]:
        half = a + b * np.exp(state["lnsp", 1][700] + 0.02 * shift)
        expected.append(np.interp(np.log(6e4), np.log((half[1:] + half[:-1]) / 2), t) + shift)
    rows = f"variable,lon,lat,pressure,value,error\nair_temperature,{lon},{lat},60000,270,1\n"
    config, before, _ = observed(tmp_path, paths, rows)
    assert "lnsp" in config["ensemble"]["variables"]
    assert before[0] == pytest.approx(np.mean(expected), abs=2e-3)


def test_winds_along_a_lambert_grid_are_turned_and_other_messages_copied(shared, tmp_path):
    source = shared / "data/grib/nam.t00z.awp21100.tm00.grib2"
    paths = [shutil.copyfile(source, tmp_path / f"m{n}.grib2") for n in range(2)]
    state, k = table(source, "shortName"), 30 * 93 + 5
    for handle in fields(source):
        lon, lat = (eccodes.codes_get_array(handle, key)[k] for key in ("longitudes", "latitudes"))
    turn = np.sin(np.radians(25)) * np.radians(lon - 265)  # the cone's constant
    east = np.cos(turn) * state["10u",][k] + np.sin(turn) * state["10v",][k]
    rows = f"variable,lon,lat,value,error\neastward_wind,{lon},{lat},0,1\n"
    _, before, _ = observed(
        tmp_path, paths, rows, 'ensemble.variables=["u10", "v10", "v"]', "variables={}"
    )
    assert before[0] == pytest.approx(east, abs=0.01)
    assert abs(east - state["10u",][k]) > 0.1
    assert (tmp_path / "analysis/members/m0.grib2").read_bytes() == source.read_bytes()


def test_a_mesh_takes_its_positions_from_a_grid_file(tmp_path):
    lon, lat = np.random.default_rng(0).uniform(0, 0.2, (2, 60))
    with netCDF4.Dataset(tmp_path / "icon_grid.nc", "w") as file:
        file.createDimension("cell", 60)
        for name, axis, values in ("clon", "longitude", lon), ("clat", "latitude", lat):
            file.createVariable(name, "f8", "cell")[:] = values
            file[name].setncatts({"standard_name": f"grid_{axis}", "units": "radian"})
    paths = [tmp_path / f"m{n}.grib2" for n in range(3)]
    for path, shift in zip(paths, SHIFTS):
        keys = {"gridDefinitionTemplateNumber": 101, "numberOfDataPoints": 60}
        path.write_bytes(message("GRIB2", 280 + np.degrees(lon) + shift, **keys))
    rows = "variable,lon,lat,value,error\nt,5,5,286,1\n"
    _, before, after = observed(tmp_path, paths, rows)
    assert before[0] == pytest.approx(285, abs=0.01)
    assert 285.2 < after[0] < 286


def test_perturb_and_cycle_with_a_program_that_takes_grib(shared, tmp_path):
    source = shared / "data/grib/rain-2010010112/arw-fer-gep1.grib"
    (tmp_path / "o.csv").write_text(
        "variable,lon,lat,time,value,error\nu10,-120,40,2010-01-02,9,1\n"
    )
    (tmp_path / "letkf.toml").write_text("""\
ensemble = { files = "first/member*.grib", variables = ["u10", "v10"] }
model = { name = "external", command = ["cp", "{input}", "{output}"] }
cycle = { interval = "6h", count = 2 }
observations = [{ file = "o.csv" }]
localization = { horizontal_km = 300 }
output = { directory = "run" }
""")
    with contextlib.chdir(tmp_path):
        assert (
            run(
                [
                    "perturb",
                    str(source),
                    "--members",
                    "3",
                    "--output",
                    "first",
                    "--size",
                    "1",
                    "--variables",
                    "u10",
                    "v10",
                ]
            )
            == 0
        )
        assert run(["cycle", "letkf.toml"]) == 0
    last = tmp_path / "run/cycles/000002/members/member002.grib"
    found = table(last, "shortName", "validityDate", "validityTime", "stepRange")
    assert {("10u", 20100102, 0, "24"), ("tp", 20100102, 0, "0-24")} <= found.keys()
    results = tmp_path / "run/cycles/000002/observations.nc"
    assert read(results, "background_mean") < read(results, "analysis_mean") < 9


def test_one_member_at_one_time_is_exported_and_redated(shared, tmp_path):
    with open_ensemble(Document(era5(shared, tmp_path), ()).parse(Config).ensemble) as files:
        files.export(7, tmp_path / "one.grib", files.time + 5400)
    keys = "shortName", "level", "number", "validityDate", "validityTime"
    found, every = table(tmp_path / "one.grib", *keys), table(tmp_path / "era5.grib", *keys)
    assert {key[2:] for key in found} == {(7, 20170101, 1330)}
    assert len(found) == 4
    assert all(np.array_equal(values, every[*key[:4], 1200]) for key, values in found.items())


@pytest.mark.slow
def test_the_manual_page(shared, tmp_path):
    shutil.copy(shared / "data/grib/era5-levels-members.grib", tmp_path)
    done = run_page((Path(__file__).parents[2] / "docs/grib.md").read_text(), tmp_path)
    assert done.returncode == 0, done.stdout[-5000:]
    assert len(messages(tmp_path / "analysis/members/era5-levels-members.grib")) == 160


RAIN = """\
[ensemble]
files = "arw-*.grib"
variables = ["tp"]

[[observations]]
file = "precip24_2010010112.ascii"
header = [
    "kind", "station", "time", "lat", "lon", "elevation",
    "code", "hours", "height_of_gauge", "flag", "value",
]
variable = "precipitation_amount"
period = "24h"
error = 2.0
withhold = 0.25

[localization]
horizontal_km = 100

[variables]
tp = { min = 0 }

[output]
directory = "analysis"
"""


def test_real_gauges_bring_six_wrf_members_nearer_to_stage_iv(shared, tmp_path):
    for path in (shared / "data/grib/rain-2010010112").iterdir():
        shutil.copyfile(path, tmp_path / path.name)
    (tmp_path / "letkf.toml").write_text(RAIN)
    analyze_here(tmp_path / "letkf.toml")
    radar = table(tmp_path / "ST4.2010010112.24h", "shortName")["tp",]
    before, after = (
        np.array([table(path, "shortName")["tp",] for path in folder.glob("arw-*")])
        for folder in (tmp_path, tmp_path / "analysis/members")
    )
    errors = [np.sqrt(np.nanmean((members.mean(0) - radar) ** 2)) for members in (before, after)]
    print(f"RMS from Stage IV: {errors[0]:.2f} mm before, {errors[1]:.2f} mm after")
    assert errors[1] < errors[0]
    assert after.min() == 0
