"""Real observation files, from `letkf init` to the results, which other code reads again."""

import gzip
import re
import shutil
import struct
import subprocess

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from letkf_driver import cli
from observations.toy import write_netcdf

pytestmark = pytest.mark.slow

PRESSURES, DEPTHS = np.array([1050.0, 850, 500, 200, 50, 1]), np.array([0.0, 100, 1000, 3000])
AIR = {
    "t": ("lev", "air_temperature", "K", [290, 280, 255, 220, 210, 260], 2),
    "u": ("lev", "eastward_wind", "m s-1", [2, 5, 10, 20, 5, 5], 3),
    "v": ("lev", "northward_wind", "m s-1", [0] * 6, 3),
    "q": ("lev", "specific_humidity", "kg/kg", [8e-3, 5e-3, 1e-3, 1e-4, 1e-4, 1e-4], 1e-5),
}
GROUND = {"t2m": ("", "air_temperature", "K", 285, 3)}
PRESSURE = {"ps": ("", "surface_air_pressure", "Pa", 1e5, 300)}
SEA = {
    "temp": ("depth", "sea_water_temperature", "degC", [15, 12, 5, 2], 1),
    "salt": ("depth", "sea_water_salinity", "1e-3", [35] * 4, 0.1),
}
ARCTIC = {"temp": ("depth", "sea_water_temperature", "degC", [-1, 0, 0, -1], 1)}
LEVEL = {"zos": ("", "sea_surface_height_above_geoid", "m", 0, 0.1)}
SST = {"tos": ("", "sea_surface_temperature", "degC", 15, 1)}


@pytest.fixture
def data(shared):
    return shared / "data/observations"


@pytest.fixture
def analyze(tmp_path, monkeypatch, capsys):
    """Runs the config that `letkf init` prints, as it is, and gives observations.nc."""
    monkeypatch.chdir(tmp_path)

    def run(path, fields):
        axes = {
            "lon": ("lon", np.arange(0.0, 360, 30), {"units": "degrees_east"}),
            "lat": ("lat", np.arange(-90.0, 91, 30), {"units": "degrees_north"}),
            "lev": ("lev", PRESSURES, {"units": "hPa"}),
            "depth": ("depth", DEPTHS, {"units": "m", "positive": "down"}),
        }
        sizes, random = (
            {name: len(axis[1]) for name, axis in axes.items()},
            np.random.default_rng(0),
        )
        for member in range(4):
            variables = dict(axes)
            for name, (vertical, quantity, units, mean, spread) in fields.items():
                noise = spread * random.standard_normal((*np.shape(mean), 7, 12))
                attributes = {"standard_name": quantity, "units": units}
                values = np.asarray(mean, float)[..., None, None] + noise
                variables[name] = f"{vertical} lat lon", values, attributes
            write_netcdf(tmp_path / f"mem{member}.nc", sizes, variables)
        assert cli.run(["init", "mem*.nc", "--observations", str(path)]) == 0
        (tmp_path / "letkf.toml").write_text(capsys.readouterr().out)
        assert cli.run(["analyze", "letkf.toml"]) == 0, capsys.readouterr().err
        table = xr.load_dataset(tmp_path / "analysis/observations.nc")
        assert (table.status == 0).any()
        return table

    return run


def close(found, expected, **tolerance):
    np.testing.assert_allclose(found, np.ravel(expected), **{"rtol": 1e-6} | tolerance)


def same_times(found, expected):
    assert np.abs(found.values - np.ravel(expected)).max() <= np.timedelta64(1, "ms")


@pytest.mark.parametrize("name", ["gdas.t12z.adpupa_bufr.tm00.nc", "sfc_tv_obs_2018041500.nc4"])
def test_ioda(analyze, data, tmp_path, name):
    table = analyze(data / name, AIR)
    given, written = (
        xr.load_datatree(folder / name, decode_times=False)
        for folder in (data, tmp_path / "analysis/observations")
    )
    assert all(written[group].identical(given[group]) for group in given.children)
    for variable in written["hofx"].data_vars:
        rows, value = table.isel(obs=table.type == variable), given["ObsValue"][variable]
        assert written["ombg"][variable].dims == value.dims
        used = written["EffectiveQC"][variable].values.ravel() == 0
        np.testing.assert_array_equal(used, rows.status == 0)
        for group, mean in ("ombg", rows.background_mean), ("oman", rows.analysis_mean):
            close(value.values.ravel() - mean, written[group][variable], atol=1e-4)


def obs_seq_numbers(path):
    """By name, the copies and flags of an obs_seq file, in text or in little-endian records."""
    content = path.read_bytes()
    if content[4:16] != b"obs_sequence":
        head, *blocks = re.split(r"\n *OBS +\d+ *\n", content.decode())
        names = [
            name.strip() for name in re.search(r"(?s)max_num_obs.*?\n(.*)\n", head)[1].split("\n")
        ]
        return pd.DataFrame([map(float, b.split()[: len(names)]) for b in blocks], columns=names)
    records = []
    while content:
        (size,) = struct.unpack("<i", content[:4])
        records.append(content[4 : 4 + size])
        content = content[8 + size :]
    names = [record.decode().strip() for record in records if len(record) == 64]
    links = [i for i, record in enumerate(records) if len(record) == 28]  # the location is next
    numbers = [np.frombuffer(b"".join(records[i - 1 - len(names) : i - 1])) for i in links]
    return pd.DataFrame(numbers, columns=names)


@pytest.mark.parametrize("name", ["final.1000", "final.binary.small", "out.GSI.small"])
def test_obs_seq(analyze, data, tmp_path, name):
    table = analyze(data / f"obs_seq.{name}", AIR | PRESSURE)
    given = obs_seq_numbers(data / f"obs_seq.{name}")
    written = obs_seq_numbers(tmp_path / f"analysis/observations/obs_seq.{name}")
    np.testing.assert_array_equal(written.iloc[:, 0], given.iloc[:, 0])
    used = table.status.values == 0
    np.testing.assert_array_equal(written["DART quality control"] == 0, used)
    close(table.value[used], given.iloc[:, 0][used])
    close(table.background_mean[used], written["prior ensemble mean"][used])
    close(table.analysis_spread[used], written["posterior ensemble spread"][used])


def test_argo(analyze, data):
    table, file = analyze(data / "1900857_prof.nc", SEA), xr.load_dataset(data / "1900857_prof.nc")
    reached = file.PRES.notnull().values
    close(table.value[table.type == "PSAL"], file.PSAL_ADJUSTED.values[reached])
    same_times(
        table.time[table.type == "TEMP"], file.JULD.broadcast_like(file.PRES).values[reached]
    )


@pytest.mark.parametrize(
    ("kind", "fields", "names"),
    [
        ("metar", GROUND, "temperature longitude timeObs"),
        ("rawin", {"t": AIR["t"]}, "tpMan staLon synTime"),
    ],
)
def test_madis(analyze, data, tmp_path, kind, fields, names):
    path = data / f"2005082600_{kind}.nc.gz"
    table = analyze(path, fields)
    with netCDF4.Dataset("madis", memory=gzip.decompress(path.read_bytes())) as file:
        value, _, time = (file[name][:].filled(np.nan) for name in names.split())
        file.set_auto_mask(False)  # the soundings' valid range of longitude is North America's
        lon = np.where((lon := file[names.split()[1]][:]) < 361, lon, np.nan)
        file.set_auto_mask(True)
        levels = value.size // len(value)
        close(table.value, value)
        close(table.lon, lon.repeat(levels))
        same_times(table.time, time.astype("datetime64[s]").repeat(levels))
        if kind == "rawin":
            close(table.level, file["prMan"][:].filled(np.nan))
        else:
            assert 'good_flags = ["Z", "C", "S", "V"' in (tmp_path / "letkf.toml").read_text()


def test_a_gridded_analysis(analyze, data, tmp_path):
    """Every eighth row and column of it: the whole has 700,000 cells of sea."""
    file = xr.load_dataset(data / "sst.jan1.2004.nc").thin(lat=8, lon=8)
    file.to_netcdf(tmp_path / "sst.nc")
    table, cells = analyze(tmp_path / "sst.nc", SST), file.sst.to_dataframe().dropna().reset_index()
    for ours, theirs in ("value", "sst"), ("lon", "lon"), ("lat", "lat"):
        close(table[ours], cells[theirs])
    same_times(table.time, cells.time)


@pytest.mark.skipif(not shutil.which("ncgen"), reason="needs ncgen")
def test_ghrsst(analyze, data, tmp_path):
    subprocess.run(["ncgen", "-4", "-o", "l3u.nc", *data.glob("ghrsst*.cdl")], check=True)
    table, file = analyze("l3u.nc", ARCTIC), xr.load_dataset("l3u.nc", decode_timedelta=False)
    seen = file.sea_surface_temperature.notnull().values
    close(table.value + 273.15, file.sea_surface_temperature.values[seen])
    same_times(
        table.time, file.time.values + pd.to_timedelta(file.sst_dtime.values[seen], "s").values
    )


def test_altimetry(analyze, data):
    (path,) = data.glob("COAsT*")
    table, file = analyze(path, LEVEL), xr.load_dataset(path)
    close(table.value, file.sla_filtered)
    same_times(table.time, file.time)
    used = table.status.values == 0
    assert np.corrcoef(table.background_mean[used], file.mdt[used])[0, 1] < -0.9


def test_ragged_profiles(analyze, data):
    table = analyze(data / "tsprofile_ragged.nc", {"temp": SEA["temp"]})
    file = xr.load_dataset(data / "tsprofile_ragged.nc")
    close(table.value, file.t090C)
    close(table.level, file.z)
    assert set(table.lon.values) == {file.lon.item()}


def test_buoys(analyze, data):
    table = analyze(data / "ndbc_latest.txt", SST)
    file = pd.read_csv(data / "ndbc_latest.txt", sep=r"\s+", skiprows=[1], na_values="MM")
    close(table.value, file.WTMP)
    parts = {"year": "YYYY", "month": "MM", "day": "DD", "hour": "hh", "minute": "mm"}
    same_times(table.time, pd.to_datetime({part: file[name] for part, name in parts.items()}))
    assert list(table.station.values) == list(file["#STN"])


def test_stations(analyze, data):
    table = analyze(data / "uwme_stations_as_published.csv", GROUND)
    file = pd.read_csv(data / "uwme_stations_as_published.csv")
    close(table.value, file.observation)
    close(table.elevation, file.elevation.replace(-9999, np.nan))
    same_times(table.time, np.datetime64("2004-01-27"))
