import shutil
import subprocess
import sys
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import literal
from datasets import LOCAL, dataset, frame, same_bits
from letkf_mpi import InputError, analyze, analyze_part
from netcdf.samples import raw
from real_grids import CASES, analyze_here, prepare

CONFIG = """
ensemble = { files = "members.nc", variables = ["t", "u", "sst"] }
observations = [{ file = "obs.csv" }]
localization = { horizontal_km = 2500, vertical = 1.0 }
inflation = { multiplicative = 1.1, rtps = 0.3, rotate = true }
variables = { u = { min = 4.5 } }
output = { directory = "analysis" }
"""


def test_against_the_literal_filter():
    x = np.random.default_rng(0).normal(size=(6, 10))
    table = {"variable": "q", "x": [2, 7], "value": [1.0, -1.0], "error": [0.5, 2]}
    background = xr.Dataset({"q": (("member", "x"), x)})
    result = analyze(background, table, localization={"horizontal": np.inf})
    value, precision = np.array([1.0, -1.0]), np.array([4, 0.25])
    expected = [literal.letkf(point, x[:, [2, 7]], value, precision, 1.0) for point in x.T]
    assert pytest.approx(np.array(expected), abs=1e-12) == result.ensemble.q.values.T


def test_the_same_bits_as_the_command_line(tmp_path):
    dataset().to_netcdf(tmp_path / "members.nc")
    frame().to_csv(tmp_path / "obs.csv")
    (tmp_path / "letkf.toml").write_text(CONFIG)
    analyze_here(tmp_path / "letkf.toml")
    for table in frame(), frame().to_xarray(), tmp_path / "obs.csv":
        result = analyze(
            dataset(),
            table,
            localization=LOCAL,
            inflation={"multiplicative": 1.1, "rtps": np.float64(0.3), "rotate": True},
            variables={"u": {"min": 4.5}},
        )
        for name in "t", "u", "sst":
            written = raw(tmp_path / "analysis/members/members.nc", name)
            assert same_bits(result.ensemble[name], written)
        with xr.open_dataset(tmp_path / "analysis/observations.nc") as file:
            assert (result.observations.status.cat.codes == file.status.values).all()
            assert np.array_equal(result.observations.analysis_mean, file.analysis_mean, True)
        assert result.clipped["u"] > 0


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["wrf", "roms", "fesom", "hybrid-sigma", "gust"])
def test_real_grids_are_found_as_in_their_files(shared, tmp_path, monkeypatch, name):
    made, variable = prepare(shared, name, tmp_path), CASES[name].variable
    monkeypatch.chdir(tmp_path)
    analyze_here(tmp_path / "letkf.toml")
    members = [xr.load_dataset(path, mask_and_scale=name != "roms") for path in made.paths]
    background = members[0]
    if len(members) > 1:
        background = xr.concat(
            members, "member", data_vars="all", coords="minimal", compat="equals"
        )
    del made.config["ensemble"]["files"]
    sections = {
        key: made.config.get(key) for key in ("ensemble", "localization", "analysis", "quality")
    }
    result = analyze(background, "o.csv", **sections).ensemble[variable].values
    written = [raw(tmp_path / "analysis/members" / path.name, variable) for path in made.paths]
    assert same_bits(result, np.reshape(written, result.shape))
    assert not same_bits(result, background[variable])


def test_other_times_in_the_window_as_on_the_command_line(shared, tmp_path):
    shutil.copytree(shared / "data/cases/era5", tmp_path / "era5", copy_function=shutil.copyfile)
    (folder := tmp_path / "era5").chmod(0o755)
    table = pd.read_csv(folder / "soundings.csv")[:100]
    table["time"] = pd.date_range("2017-01-01T03", "2017-01-01T21", 100).round("s")
    table.to_csv(folder / "soundings.csv")
    analyze_here(folder / "letkf.toml", "window.length=6h", "inflation.multiplicative=1")
    with xr.open_dataset(folder / "members.nc") as background:
        result = analyze(
            background,
            table,
            ensemble={"time": np.datetime64("2017-01-01T12", "ns"), "variables": ("t", "z")},
            window={"length": timedelta(hours=6)},
            localization={"horizontal_km": 2000, "vertical": 1.0},
        )
    assert same_bits(result.ensemble.t, raw(folder / "analysis/members/members.nc", "t"))
    assert (result.observations.time == table.time).all()
    assert (result.observations.status == "outside_window").sum() == 67


def test_inputs_are_unchanged_and_the_rest_is_carried_over():
    background, table, local = dataset(), frame().set_index("lat"), dict(LOCAL)
    background.t.values[:, 0, 0, 0] = 1e36  # a fill, which reading turns to NaN
    before = background.copy(deep=True)
    result = analyze(background, table, localization=local, ensemble={"variables": ["t"]})
    xr.testing.assert_identical(background, before)
    pd.testing.assert_frame_equal(table, frame().set_index("lat"))
    assert local == LOCAL
    xr.testing.assert_identical(result.ensemble.drop_vars("t"), before.drop_vars("t"))
    assert result.ensemble.t.attrs == before.t.attrs
    assert (result.ensemble.t[:, 0, 0, 0] == np.float32(1e36)).all()
    assert result.observations.index.equals(table.index)
    assert result.observations.analysis_mean[table.variable == "sst"].notna().any()


def test_each_table_has_settings_of_its_own():
    kelvin = frame().query("variable == 'sst'")
    celsius = kelvin.assign(value=kelvin.value - 273.15).drop(columns="error")
    sets = [{}, {"units": "degC", "error": 2.0, "use": "monitor"}]
    result = analyze(dataset(), [kelvin, celsius], localization=LOCAL, observations=sets)
    first, second = result.observations[: len(kelvin)], result.observations[len(kelvin) :]
    assert second.value.values == pytest.approx(first.value.values)
    assert set(second.error) == {2.0}
    assert "monitored" in set(second.status) - set(first.status)


def test_an_unclear_zone_is_refused_only_where_times_matter(caplog):
    table = frame().assign(**{"time (local)": "2020-03-01 05:00"})
    found = analyze(dataset(), table, localization=LOCAL).ensemble
    assert "time_zone" in caplog.text
    assert same_bits(found.t, analyze(dataset(), frame(), localization=LOCAL).ensemble.t)
    with pytest.raises(InputError, match="time_zone"):
        analyze(dataset(), table, localization=LOCAL | {"time": "3h"})


def test_hx_may_lie_either_way():
    hx = np.random.default_rng(0).normal(280, 1, (5, 5))
    table = frame(5).assign(variable="radiance", value=280.0).to_xarray()
    for dims, values in (("index", "ens"), hx), (("ens", "index"), hx.T):
        result = analyze(dataset(), table.assign(hx=(dims, values)), localization=LOCAL)
        assert result.observations.background_mean.values == pytest.approx(hx.mean(axis=1))


def test_estimates_carry_on():
    settings = {"localization": LOCAL, "inflation": {"adaptive": "omb2"}}
    table = frame().assign(value=frame().value + 3)
    first = analyze(dataset(), table, **settings)
    second = analyze(dataset(), table, after=first, **settings)
    assert (first.cycle, second.cycle) == (0, 1)
    assert not same_bits(second.ensemble.t, first.ensemble.t)


def test_a_region_may_be_in_any_order():
    region = {"lon": np.array([3, 1, 0, 2, 7, 6, 5, 4]), "member": slice(4, -1, -1)}
    chosen = region | {"member": slice(None, None, -1)}
    part = analyze_part(dataset().isel(chosen), frame(), None, region, localization=LOCAL)
    whole = analyze(dataset(), frame(), localization=LOCAL)
    xr.testing.assert_identical(part.ensemble, whole.ensemble.isel(chosen))


def with_a_hole():
    background = dataset()
    background.t[3, 1, 2, 4] = np.nan
    return background


@pytest.mark.parametrize(
    ("background", "settings", "message"),
    [
        (dataset().t, {}, "must be an xarray Dataset, not a DataArray"),
        (dataset().rename(member="run"), {}, "name one of .*run.* with ensemble="),
        (dataset(1), {}, "needs 2 to"),
        (with_a_hole(), {}, r"member 3: t\[level=1, lat=2, lon=4\] is missing"),
        (dataset(), {"inflation": {"rtsp": 1}}, "inflation.rtsp .* mean rtp"),
        (dataset(), {"inflaton": {}}, "mean inflation"),
        (dataset(), {"output": {"directory": "x"}}, "output is about files"),
        (dataset(), {"diagnostics": {"weights": True}}, "diagnostics.weights is about files"),
        (dataset(), {"observations": [{}, {}]}, "2 entries for 1 tables"),
        (dataset(), {"ensemble": {"variables": ["sstt"]}}, "did you mean sst"),
        (dataset(), {"ensemble": {"variables": ["orography"]}}, "no dimension member"),
        (dataset(), {"ensemble": {"time": "2021-01-01"}}, "holds 2020-03-01T06:00:00, not"),
    ],
)
def test_refusals(background, settings, message):
    with pytest.raises(InputError, match=message):
        analyze(background, frame(), localization=LOCAL, **settings)


def test_the_package_loads_nothing_and_the_call_needs_no_mpi():
    program = """
import sys
sys.modules["mpi4py"] = None
import letkf_mpi
assert "numpy" not in sys.modules and "analyze" in dir(letkf_mpi)
import xarray
background = xarray.Dataset({"q": (("member", "x"), [[0.0, 0], [2, 2]])})
table = {"variable": "q", "x": [0], "value": [3], "error": 2**0.5}
result = letkf_mpi.analyze(background, table, localization={"horizontal": 5})
assert abs(result.ensemble.q[:, 0].mean() - 2) < 1e-12
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=600)
