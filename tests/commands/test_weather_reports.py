"""Real BUFR and PREPBUFR files, from `letkf init` to the written analysis."""

import tomllib

import netCDF4
import numpy as np
import pytest

from letkf_driver import cli
from letkf_mpi.observations.physics import standard_atmosphere
from letkf_mpi.observations.readers.bufr.messages import messages_of
from letkf_mpi.observations.table import Status
from program import letkf, read

LEVELS = np.array([1000, 850, 700, 500, 300, 200, 100, 30, 5.0])
FIELDS = {
    "t": (
        "air_temperature",
        "K",
        standard_atmosphere.temperature(standard_atmosphere.height(100 * LEVELS)),
        5,
    ),
    "u": ("eastward_wind", "m/s", 0 * LEVELS, 10),
    "v": ("northward_wind", "m/s", 0 * LEVELS, 10),
    "q": ("specific_humidity", "kg/kg", 6e-3 * (LEVELS / 1000) ** 3, 1e-4 * (LEVELS / 1000) ** 3),
    "qr": ("mass_fraction_of_rain_in_air", "kg/kg", 0 * LEVELS + 2e-5, 5e-6),
    "ps": ("surface_air_pressure", "Pa", 101325, 1000),
    "orog": ("surface_altitude", "m", 0, 0),
}


def write_members(folder, time):
    """The standard atmosphere, with noise, on a coarse globe."""
    axes = {
        "time": ([0.0], f"hours since {time}"),
        "lev": (LEVELS, "hPa"),
        "lat": (np.arange(-85.0, 86, 10), "degrees_north"),
        "lon": (np.arange(0.0, 360, 10), "degrees_east"),
    }
    rng = np.random.default_rng(0)
    for member in range(4):
        with netCDF4.Dataset(folder / f"mem{member}.nc", "w") as file:
            for name, (values, units) in axes.items():
                file.createDimension(name, len(values))
                file.createVariable(name, "f8", name).units, file[name][:] = units, values
            for name, (meaning, units, mean, spread) in FIELDS.items():
                field = file.createVariable(
                    name, "f4", ("time", *["lev"] * np.ndim(mean), "lat", "lon")
                )
                field.setncatts({"standard_name": meaning, "units": units})
                mean, spread = (np.reshape(one, (-1, 1, 1)) for one in (mean, spread))
                field[:] = mean + spread * rng.standard_normal(field.shape)


@pytest.fixture
def initialised(tmp_path, monkeypatch, capsys, shared):
    def init(name, time, messages=None):
        monkeypatch.chdir(tmp_path)
        write_members(tmp_path, time)
        content = (source := shared / "data" / name).read_bytes()
        if messages:
            content = content[: messages_of(source)[messages].start]
        (tmp_path / "reports").write_bytes(content)
        assert cli.run(["init", "mem*.nc", "--observations", "reports"]) == 0
        (config := tmp_path / "letkf.toml").write_text(capsys.readouterr().out)
        return config

    return init


@pytest.mark.parametrize(
    ("name", "time", "messages", "error", "scale"),
    [
        ("bufr/temp.bufr", "2008-12-08 12:00", 12, "sonde:air_temperature", 20),
        ("bufr/rado_250.bufr", "2012-10-31 00:00", None, "bending_angle", 2e-3),
    ],
)
def test_a_first_config_runs(initialised, name, time, messages, error, scale):
    config = initialised(name, time, messages)
    assert error in tomllib.loads(config.read_text())["observations"][0]["error"]
    assert "CHECK: reports does not say" in config.read_text()
    assert cli.run(["analyze", str(config)]) == 0
    path = config.with_name("analysis") / "observations.nc"
    used = read(path, "status") == Status.ASSIMILATED
    departures = (read(path, "value") - read(path, "background_mean"))[used]
    assert used.mean() > 0.2 and np.median(np.abs(departures)) < scale


def test_ranks_share_the_messages_and_fail_together(initialised):
    config = initialised("bufr/gdas.t12z.adpupa.prepbufr", "2020-11-01 12:00", 14)
    reports, settings = config.with_name("reports"), ["--set=observations.0.withhold=0.3"]
    reports.write_bytes(2 * (content := reports.read_bytes()))
    assert cli.run(["analyze", str(config), *settings]) == 0
    letkf("analyze", config, *settings, "--set=output.directory=three", ranks=3)
    one, three = (config.with_name(run) / "observations.nc" for run in ("analysis", "three"))
    for name in "status", "station", "analysis_mean":
        np.testing.assert_array_equal(read(one, name), read(three, name))
    first, again = read(one, "status").reshape(2, -1)
    assert (first == 0).any() and (again[first == 0] == Status.DUPLICATE).all()

    last = messages_of(reports)[-1]
    at, number = last.start + len(last.content) - len(last.data) - 4, last.number
    reports.write_bytes((2 * content)[:at] + b"\0\1" + (2 * content)[at + 2 :])
    done = letkf("analyze", config, "--overwrite", ranks=2, status=2)
    assert done.stderr.count(f"message {number} ") == 1


@pytest.mark.parametrize(
    ("fields", "held"),
    [
        (
            {"standard_name": "lwe_thickness_of_precipitation_amount", "units": "m"},
            [1e-3, 2e-3, 7e-3],
        ),
        ({"standard_name": "precipitation_flux", "units": "kg m-2 s-1"}, [0, 0, 5 / 10800]),
    ],
)
def test_a_gauge_meets_the_rain_of_its_own_period(tmp_path, fields, held):
    """5 mm fall in the last 6 hours, and twice that in the second member."""
    for member in 1, 2:
        with netCDF4.Dataset(tmp_path / f"mem{member}.nc", "w") as file:
            for name, values in ("time", [0, 6, 12]), ("lat", [40, 42]), ("lon", [0, 2]):
                file.createDimension(name, len(values))
                file.createVariable(name, "f8", name)[:] = values
            file["time"].units = "hours since 2019-02-17"
            rain = file.createVariable("rain", "f8", ("time", "lat", "lon"))
            rain.setncatts(fields | {"long_name": "accumulated" * (fields["units"] == "m")})
            rain[:] = member * np.reshape(held, (3, 1, 1)) * np.ones((2, 2))
    (tmp_path / "vobs2019021712").write_text("1 0 4\n1\nPE6 6\n1001 41 1 9 7.5\n")
    (config := tmp_path / "letkf.toml").write_text(
        'ensemble = { files = "mem*.nc", variables = ["rain"], time = 2019-02-17T12:00:00 }\n'
        'observations = [{ file = "vobs2019021712", error = 1 }]\n'
        'localization = { horizontal_km = 500 }\noutput = { directory = "analysis" }\n'
    )
    assert cli.run(["analyze", str(config)]) == 0
    path = tmp_path / "analysis/observations.nc"
    assert read(path, "background_mean") == pytest.approx(read(path, "value"), rel=1e-9)
    assert read(path, "background_spread") / read(path, "value") == pytest.approx(2**0.5 / 3)
