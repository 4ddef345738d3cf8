"""`letkf perturb`, from files to files."""

import shlex

import netCDF4
import numpy as np
import pytest
import xarray as xr

from letkf_driver import cli
from netcdf import samples
from program import CONFIG, read
from real_grids import initialise
from restarts.steps import EAST, NORTH, between
from restarts.test_real_files import cube, degrees

LAT, LON = np.linspace(-60, 60, 13), np.arange(0, 360, 15.0)
SHAPE = 3, len(LAT), len(LON)
FILL = -999.0


def fields(day=0):
    lat, lon = np.meshgrid(np.radians(LAT), np.radians(LON + 20 * day), indexing="ij")
    t = 280 + np.array([20, 10, 2])[:, None, None] * np.cos(lat) * np.sin(lon)
    t[:, 4:7, 5:9] = FILL
    return {"t": t, "ice": np.clip(2 * np.sin(lat) + 0 * t, 0, 1), "u": np.zeros(SHAPE)}


def write(path, days=(0,)):
    with netCDF4.Dataset(path, "w") as file:
        axes = {"time": days, "depth": [5.0, 50, 500], "lat": LAT, "lon": LON}
        for axis, values in axes.items():
            file.createDimension(axis, len(values))
            file.createVariable(axis, "f8", axis)[:] = values
        file["time"].units = "days since 2000-01-01"
        file["depth"].setncatts({"units": "m", "positive": "down"})
        for name in fields():
            variable = file.createVariable(name, "f8", tuple(axes), zlib=True, fill_value=FILL)
            variable[:] = [fields(day)[name] for day in days]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("state.nc")
    return tmp_path


def perturb(arguments, members=8):
    words = ["perturb", "--members", str(members), "--output", "out", "--overwrite"]
    return cli.run(words + shlex.split(arguments))


def ensemble(arguments, name="t", members=8):
    assert perturb(arguments, members) == 0
    return np.array([read(f"out/member{n + 1:03}.nc", name)[0] for n in range(members)])


def test_the_mean_is_the_state_the_spread_is_the_size_and_land_is_left(folder):
    state, members = fields()["t"], ensemble("state.nc --size t=0.5 --length 800")
    sea = state != FILL
    np.testing.assert_allclose(members.mean(axis=0), state, rtol=1e-13)
    assert (members[:, ~sea] == FILL).all()
    assert members.var(axis=0, ddof=1)[sea].mean() ** 0.5 == pytest.approx(0.5, rel=0.1)
    np.testing.assert_array_equal(read("out/member001.nc", "ice")[0], fields()["ice"])

    (folder / "obs.csv").write_text("variable,lon,lat,level,value,error\nt,10,5,5,285,1\n")
    (folder / "letkf.toml").write_text(CONFIG.replace("mem*.nc", "out/member*.nc"))
    assert cli.run(["analyze", "letkf.toml"]) == 0


def test_unless_told_each_level_gets_a_tenth_of_its_own_deviation(notices):
    state = np.ma.masked_equal(fields()["t"], FILL)
    variance = np.ma.array(ensemble("state.nc", members=30).var(axis=0, ddof=1), mask=state.mask)
    found, expected = variance.mean(axis=(1, 2)) ** 0.5, 0.1 * state.std(axis=(1, 2))
    np.testing.assert_allclose(found, expected, rtol=0.2)
    assert [one.values["field"] for one in notices("uniform_field_not_perturbed")] == ["u"]
    assert not read("out/member030.nc", "u").any()


def test_bounds_hold_without_moving_the_mean():
    ice = fields()["ice"]
    members = ensemble("state.nc --size ice=0.3 u=0.1 --set variables.ice.max=1", "ice")
    assert (members.min(), members.max()) == (0, 1)
    np.testing.assert_allclose(members.mean(axis=0), ice, atol=1e-14)
    assert (np.ptp(members, axis=0)[(ice > 0.01) & (ice < 0.99)] > 0).all()
    assert read("out/member001.nc", "u").min() < 0  # zeros are no sign of a bound
    assert ensemble("state.nc --size ice=0.3 --set variables.ice.min=-inf", "ice").min() < 0


def test_a_velocity_that_has_one_sign_may_get_the_other(notices):
    with netCDF4.Dataset("state.nc", "r+") as file:
        file["u"][:], file["u"].standard_name = 0.01, "sea_water_x_velocity"
    assert ensemble("state.nc --size u=1", "u").min() < -1
    assert not notices("kept_positive")


def test_a_logarithm_can_be_taken_of_every_member():
    members = ensemble("state.nc --size t=1000 --set variables.t.log=true")
    assert members[members != FILL].min() > 0


def test_a_logit_implies_its_bounds():
    members = ensemble("state.nc --size ice=5 --set variables.ice.transform=logit", "ice")
    assert (members.min(), members.max()) == (0, 1)


def test_a_series_in_a_file_for_each_processor_gives_members_in_such_files():
    for part, x in enumerate(np.split(np.arange(8), 2)):
        with netCDF4.Dataset(f"run.nc.{part:04}", "w") as file:
            file.createDimension("time", None), file.createDimension("x", 4)
            file.createVariable("time", "f8", "time").units = "hours since 2001-03-01"
            axis = file.createVariable("x", "f8", "x")
            axis.setncatts({"axis": "X", "domain_decomposition": np.int32([1, 8, *x[[0, -1]] + 1])})
            file["time"][:], axis[:] = range(3), x
            file.createVariable("c", "f8", ("time", "x"))[:] = np.outer([1, 2, 3], x)
    assert perturb("run.nc.*", members=3) == 0
    assert read("out/member002/run.nc.0001", "c").tolist() == [[8, 10, 12, 14]]


def test_the_seed_and_the_name_alone_decide_a_variables_noise():
    first = ensemble("state.nc --size t=1")
    np.testing.assert_array_equal(ensemble("state.nc --size u=1 t=1"), first)
    assert not np.array_equal(ensemble("state.nc --size t=1 --seed 1"), first)


def test_a_config_names_the_variables_and_their_bounds(folder):
    text = CONFIG.replace('["t"]', '["u"]') + "[variables]\nu = { min = -0.1 }\n[cycle]\ncount = 2"
    (folder / "letkf.toml").write_text(text)
    assert ensemble("state.nc --config letkf.toml --size 1", "u").min() == pytest.approx(-0.1)
    np.testing.assert_array_equal(read("out/member001.nc", "t")[0], fields()["t"])


@pytest.mark.parametrize("files", ["series.nc", "day*.nc", "late.nc early.nc"])
def test_members_are_evenly_spaced_states_of_a_series_all_dated_as_the_last(files):
    write("series.nc", range(5)), write("early.nc", [0, 1]), write("late.nc", [2, 3, 4])
    for day in range(5):
        write(f"day{day}.nc", [day])
    expected = np.array([fields(day)["t"] for day in (0, 2, 4)])
    np.testing.assert_allclose(ensemble(files, members=3), expected, rtol=1e-14)
    assert read("out/member001.nc", "time").tolist() == [4]
    moved = expected[-1] + 0.5 * (expected - expected.mean(axis=0))
    np.testing.assert_allclose(ensemble(f"{files} --recentre --size 50%", members=3), moved)


def test_a_date_takes_one_state_out_of_a_series():
    write("series.nc", range(3))
    members = ensemble("series.nc --time 2000-01-02 --size t=1")
    np.testing.assert_allclose(members.mean(axis=0), fields(1)["t"], rtol=1e-13)
    assert read("out/member008.nc", "time").tolist() == [1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("state.nc --members 1", "at least 2"),
        ("absent.nc", "absent.nc: no such file"),
        ("state.nc --size T=1", "did you mean t?"),
        ("state.nc --size t=1,5", "write a standard deviation as"),
        ("state.nc --size nan", "write a standard deviation as"),
        ("state.nc --size t=1 t=2", "has a size already"),
        ("state.nc --length 0", "--length must be above 0"),
        ("state.nc --variables u", "would not differ"),
        ("state.nc --time 2001-01-01", "holds 2000-01-01T00:00:00"),
        ("state.nc --set variables.ise.min=0", "did you mean ice?"),
        ("state.nc --set ensemble.msk=land", "Did you mean mask?"),
        ("series.nc --size 0.5", "choose one state with --time"),
        ("state.nc --output .", "never replaced"),
    ],
)
def test_what_cannot_be_done_is_refused_with_nothing_written(folder, capsys, arguments, message):
    write("series.nc", range(3))
    assert perturb(arguments) == 2
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in folder.iterdir()) == ["series.nc", "state.nc"]


def test_parameters_get_noise_or_come_with_their_states(folder, notices):
    for day in range(3):
        write(f"day{day}.nc", [day])
        with netCDF4.Dataset(f"day{day}.nc", "r+") as file:
            file.createVariable("drag", "f8", "time")[:] = 10 * day
    drag = ensemble("day2.nc --size t=0 drag=10%", "drag", members=30)
    assert (drag.mean(), drag.std()) == (pytest.approx(20), pytest.approx(2, rel=0.4))
    assert ensemble("day?.nc --variables t drag", "drag", members=3).tolist() == [0, 10, 20]
    initialise(folder, "out/*.nc")
    assert notices("fields_left_out")[0].values["fields"] == ["drag"]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_a_series_in_zarr_gives_stores(version):
    write("series.nc", range(3))
    (series := xr.load_dataset("series.nc")[["t"]]).to_zarr("series.zarr", zarr_format=version)
    assert perturb("series.zarr", members=3) == 0
    first = xr.open_zarr("out/member001.zarr", chunks=None, consolidated=False)
    np.testing.assert_array_equal(first.t, series.t[:1])
    assert first.time.equals(series.time[2:])


def test_a_current_stays_opposite_across_a_fold(folder):
    lon, lat = np.meshgrid(np.arange(6.0), np.arange(5.0))
    lon, u = lon + 0.1 * lat, 1 + lon - lat
    lon[-1], lat[-1], u[-1] = lon[-2, ::-1], lat[-2, ::-1], -u[-2, ::-1]
    grid = {"lon": ("j i", lon, EAST), "lat": ("j i", lat, NORTH)}
    samples.write(folder / "fold.nc", grid | {"u": ("time j i", [u + 0.5 * np.sign(u)])})
    members = ensemble("fold.nc --size 1", "u")
    moving = u[-1] != 0
    np.testing.assert_array_equal(members[:, -1, moving], -members[:, -2, ::-1][:, moving])
    assert np.ptp(members, axis=0).all()


def test_the_tiles_of_a_cube_keep_the_same_wind_on_the_edges_that_they_share(folder):
    for tile, corners in enumerate(cube(4), 1):
        state = {
            "u": ("yaxis_1 xaxis_1", 0 * between(corners, 1)[..., 0]),
            "v": ("yaxis_2 xaxis_2", 0 * between(corners, 0)[..., 0]),
        }
        samples.write(folder / f"core.tile{tile}.nc", state)
        lon, lat = degrees(corners)
        grid = {"grid_lon": ("j i", lon, EAST), "grid_lat": ("j i", lat, NORTH)}
        samples.write(folder / f"grid_spec.tile{tile}.nc", grid)
    assert perturb("core.*.nc --size 1", members=2) == 0
    u, v = ([read(f"out/member001/core.tile{k}.nc", name) for k in (1, 2, 3)] for name in "uv")
    np.testing.assert_allclose(v[0][:, -1], v[1][:, 0], atol=1e-5)
    np.testing.assert_array_equal(u[0][-1], -v[2][::-1, 0])
    assert u[0][:-1].all()
    assert "grid" in initialise(folder, "out/*/core*")["ensemble"]
