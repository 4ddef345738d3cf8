"""Real files from other centres, each against a reading that shares no code with ours."""

import contextlib
import re
import struct

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import FortranFile

from letkf_mpi.errors import InputError
from letkf_mpi.observations.output import write_back
from letkf_mpi.observations.readers import obs_seq
from letkf_mpi.observations.table import Status
from observations.toy import AIR, SEA, field, layout_of, read, write_netcdf

SEQUENCES = {
    "obs_seq.final.1000": 80,
    "obs_seq.out.GSI.small": 60,
    "obs_seq.final.binary.small": 80,
}


@pytest.fixture(scope="module")
def folder(shared):
    return shared / "data/observations"


def seconds(times):
    return (np.asarray(times, "M8[us]") - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def results_for(table):
    spread = np.full(len(table), 0.5)
    means = {"background_mean": table.value - 2, "analysis_mean": table.value - 1}
    return means | {"background_spread": spread, "analysis_spread": spread}


def test_ioda_v3(folder):
    path = folder / "gdas.t12z.adpupa_bufr.tm00.nc"
    with pytest.raises(InputError, match="no `error`"):
        read(path)
    table = read(path, error=1.5)
    values, meta = (xr.load_dataset(path, group=group) for group in ("ObsValue", "MetaData"))
    names = ["airTemperature", "dewpointTemperature", "windDirection", "windSpeed"]
    assert table.variable.names == ("t", "dewpointTemperature", "wind_from_direction", "wind_speed")
    np.testing.assert_array_equal(table.value, np.ravel([values[name] for name in names]))
    np.testing.assert_allclose(table.level[:158], values.pressure / 100)
    np.testing.assert_array_equal(table.y[:158], meta.latitude)
    np.testing.assert_array_equal(table.time[:158], seconds(meta.dateTime))
    assert table.station.names == ("89664",)


def test_ioda_v2(folder, notices):
    path = folder / "sfc_tv_obs_2018041500.nc4"
    table = read(path, variables={"virtual_temperature": "t"})
    with netCDF4.Dataset(path) as file:
        np.testing.assert_array_equal(table.value, file["ObsValue/virtual_temperature"])
        np.testing.assert_array_equal(table.error, file["ObsError/virtual_temperature"])
        np.testing.assert_array_equal(table.x, file["MetaData/longitude"])
        times = [text[:-1] for text in file["MetaData/datetime"][:]]
        flags = file["PreQC/virtual_temperature"][:]
    np.testing.assert_array_equal(table.time, seconds(times))
    assert notices("flags_not_applied")[0].values["good_flags"] == "[0, 1, 2, 3]"
    assert list(read(path, good_flags=(2,)).in_use) == list(flags == 2)


def test_ioda_v1_with_write_back(tmp_path):
    variables = {
        "longitude@MetaData": ("nlocs", [1.0, 2]),
        "latitude@MetaData": ("nlocs", [40.0, 41]),
        "time@MetaData": ("nlocs", [-1.5, 0]),
        "surface_pressure@ObsValue": ("nlocs", [1e5, 99e3], {"units": "Pa"}),
        "surface_pressure@ObsError": ("nlocs", [100.0, 0]),
    }
    table = read(write_netcdf(tmp_path / "v1.nc", {"nlocs": 2}, variables, date_time=1970010200))
    assert table.variable.names == ("ps",)
    assert [list(table.value), list(table.time / 3600)] == [[1000, 990], [22.5, 24]]
    (path,) = write_back(tmp_path / "out", table, results_for(table))
    with netCDF4.Dataset(path) as file:
        np.testing.assert_allclose(file["surface_pressure@ombg"], 200)
        np.testing.assert_allclose(file["surface_pressure@hofx"], [99800, 98800])
        assert list(file["surface_pressure@EffectiveQC"]) == [0, 10]


def test_ioda_radiances_with_members(tmp_path):
    values, both = np.array([[1.0, 2], [3, 4]]), "Location Channel"
    variables = {
        "Channel": ("Channel", [5, 7]),
        "MetaData/longitude": ("Location", [1.0, 2]),
        "MetaData/latitude": ("Location", [40.0, 41]),
        "ObsValue/brightnessTemperature": (both, values),
        **{f"hofx0_{n}/brightnessTemperature": (both, n * values) for n in range(1, 12)},
    }
    path = write_netcdf(tmp_path / "amsua.nc", {"Location": 2, "Channel": 2}, variables)
    table = read(path, members=[1, 9], size=11, error={"*_5": 0.2, "*_7": 0.3})
    np.testing.assert_array_equal([table.x, table.error], [[1, 1, 2, 2], [0.2, 0.3, 0.2, 0.3]])
    np.testing.assert_array_equal(table.hx, [[2, 4, 6, 8], [10, 20, 30, 40]])
    (path,) = write_back(tmp_path / "out", table, results_for(table))
    with netCDF4.Dataset(path) as file:
        np.testing.assert_array_equal(file["hofx/brightnessTemperature"], values - 2)


def test_argo(folder):
    path = folder / "1900857_prof.nc"
    table = read(path, SEA, variables={"PSAL": "salt"}, good_flags=(1, 2))
    file = xr.load_dataset(path)
    assert set(file.DATA_MODE.values) == {b"D"}
    reached = file.PRES.notnull().values
    temp, salt = (table.take(rows) for rows in np.split(np.arange(len(table)), 2))
    if temp.variable.strings()[0] == "salt":
        temp, salt = salt, temp
    np.testing.assert_allclose(temp.value - 273.15, file.TEMP_ADJUSTED.values[reached], atol=1e-9)
    np.testing.assert_array_equal(salt.value, file.PSAL_ADJUSTED.values[reached])
    np.testing.assert_allclose(temp.level, 0.99 * file.PRES_ADJUSTED.values[reached], rtol=0.005)
    np.testing.assert_allclose(
        temp.time, np.repeat(seconds(file.JULD), reached.sum(1)), atol=1e-3, rtol=0
    )
    assert not salt.in_use[file.PSAL_ADJUSTED_QC.values[reached] == b"4"].any()
    assert temp.in_use.mean() > 0.9


def test_a_published_station_table(folder):
    path, layout = folder / "uwme_stations_as_published.csv", layout_of(field("t2m", None, "K"))
    table = read(path, layout, variable="t2m", error=2.0)
    frame = pd.read_csv(path)
    np.testing.assert_array_equal([table.value, table.x], [frame.observation, frame.longitude])
    assert list(table.station.strings()) == list(frame.station.str.strip())
    assert set(table.time) == {seconds("2004-01-27")}


@pytest.mark.parametrize("name", ["obs_seq.final.1000", "obs_seq.out.GSI.small"])
def test_dart_text(folder, name):
    text = (folder / name).read_text()

    def column(pattern):
        return np.array(re.findall(pattern, text), float).T

    table = read(folder / name, layout_of(field("other")), members=[1], size=SEQUENCES[name])
    lon, lat, pressure = column(r"loc3d\s+(\S+)\s+(\S+)\s+(\S+)")
    second, day, variance = column(r"(\d+) +(\d+)\s+(\S+)\s*(?:OBS|\Z)")
    member = r"external_FO.*\s+\S+\s+(\S+)" if "GSI" in name else r"OBS.*\n(?:.*\n){7}(.*)"
    np.testing.assert_array_equal(table.value, column(r"OBS +\d+\s+(\S+)"))
    np.testing.assert_array_equal(np.nan_to_num(table.hx[0], nan=-888888), column(member))
    np.testing.assert_array_equal(table.extra["pressure"], pressure)
    np.testing.assert_allclose(np.radians([table.x, table.y]), [lon, lat])
    np.testing.assert_allclose(table.error**2, variance)
    np.testing.assert_array_equal(table.time, seconds("1601-01-01") + 86400 * day + second)


@pytest.mark.slow
@pytest.mark.parametrize("name", SEQUENCES)
def test_dart_against_pydartdiags(folder, name):
    from pydartdiags.obs_sequence.obs_sequence import ObsSequence

    theirs = ObsSequence(str(folder / name)).df
    ours = read(folder / name, layout_of(field("other")), size=SEQUENCES[name])
    assert ours.type.strings().tolist() == theirs["type"].tolist()
    np.testing.assert_array_equal(ours.value, theirs["observation"])
    np.testing.assert_array_equal(ours.extra["pressure"], theirs["vertical"])
    np.testing.assert_array_equal(ours.time, seconds(theirs["time"]))
    np.testing.assert_allclose(ours.error**2, theirs["obs_err_var"])
    np.testing.assert_allclose([ours.x, ours.y], [theirs["longitude"], theirs["latitude"]])


def test_dart_binary(folder):
    path = folder / "obs_seq.final.binary.small"
    records = []
    with FortranFile(path) as file, contextlib.suppress(TypeError):
        while True:
            records.append(file.read_record("u1").tobytes())
    table = read(path, members=range(80), size=80)
    places = [i for i, record in enumerate(records) if len(record) == 28]
    lon, _, pressure, _ = np.transpose([struct.unpack("3di", records[i]) for i in places])
    copies = np.array([np.frombuffer(b"".join(records[i - 86 : i - 3])) for i in places]).T
    np.testing.assert_array_equal(table.value, copies[0])
    np.testing.assert_array_equal(np.nan_to_num(table.hx, nan=-888888), copies[3:])
    np.testing.assert_allclose([table.x, table.level], [np.degrees(lon), pressure / 100])
    assert set(table.variable.names) == {"t", "u", "v"}
    assert table.type.names[0] == "ACARS_TEMPERATURE"


@pytest.mark.parametrize("name", SEQUENCES)
def test_dart_write_back(folder, tmp_path, name):
    table = read(folder / name, precomputed=False)
    table = table.reject(np.arange(len(table)) == 1, Status.BACKGROUND_CHECK)
    (path,) = write_back(tmp_path, table, results_for(table))
    before, after = obs_seq.load(folder / name), obs_seq.load(path)
    assert [r.definition for r in after.records] == [r.definition for r in before.records]
    columns = dict(
        zip(after.copies + after.flags, np.transpose([r.numbers for r in after.records]))
    )
    departure = 200 if "GSI" in name else 2  # the file is in Pa, and the model in hPa
    np.testing.assert_allclose(columns["observation"] - columns["prior ensemble mean"], departure)
    assert list(columns["DART quality control"][:3]) == [0, 7, 0]


@pytest.mark.parametrize(("order", "real"), [("<", "d"), (">", "d"), ("<", "f")])
def test_binary_records_of_a_types_own_and_external_members(tmp_path, order, real):
    records = [("12s", b"obs_sequence"), ("20s", b"obs_type_definitions"), ("i", 1)]
    records += [("i31s", 9, b"RADAR".ljust(31)), ("4i", 1, 0, 2, 2)]
    records += [("64s", b"observations".ljust(64)), ("2i", 1, 2)]
    for n in 1, 2:
        records += [(real, n), ("3i", -1, -1, -1), (f"3{real}i", 0, 0.5, 100, 3), ("i", 9)]
        records += [(real, 7), (f"3{real}i", 0, 0, 0, 3), ("i", 1)] * n
        records += [("11s2i", b"external_FO", 3, n), (f"3{real}", n, 2 * n, 3 * n)]
        records += [("2i", 0, 134775), (real, 4)]
    with (tmp_path / "obs").open("wb") as file:
        for layout, *values in records:
            size = struct.calcsize(order + layout)
            file.write(struct.pack(f"{order}i{layout}i", size, *values, size))
    table = read(tmp_path / "obs", members=[2])
    np.testing.assert_array_equal(
        [table.value, table.error, table.time, *table.hx], [[1, 2], [2, 2], [86400] * 2, [3, 6]]
    )


@pytest.mark.parametrize("name", SEQUENCES)
def test_a_cut_sequence_is_refused(folder, tmp_path, name):
    data = (folder / name).read_bytes()
    (tmp_path / name).write_bytes(data[: len(data) * 9 // 10])
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path / name, precomputed=False)


JUNK = st.sampled_from([b"", b"\n", b"-", b"9" * 30, b"nan", b"x", b"\xff\xff\xff\x7f", b"\0" * 4])


@pytest.mark.parametrize("name", ["obs_seq.out.GSI.small", "obs_seq.final.binary.small"])
@settings(max_examples=200)
@given(st.lists(st.tuples(st.integers(0, 9000), st.booleans(), JUNK), min_size=1, max_size=3))
def test_a_mangled_sequence_is_read_or_refused(folder, tmp_path_factory, name, edits):
    data = bytearray((folder / name).read_bytes())
    for start, in_place, junk in edits:
        start %= len(data)
        data[start : start + (len(junk) if in_place else 5)] = junk
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(data)
    with contextlib.suppress(InputError):
        table = read(path, AIR, members=[0], size=SEQUENCES[name])
        used = table.take(table.in_use)
        assert np.isfinite([used.x, used.y, used.value, used.error]).all()


def test_the_units_and_meanings_of_darts_ocean_types(tmp_path):
    def sequence(*observations):
        blocks = "".join(
            f" OBS {n}\n{value}\n-1 -1 -1\nobdef\nloc3d\n0.1 0.7 10.0 3\n"
            f"kind\n{kind}\n0 150000\n{variance}\n"
            for n, (kind, value, variance) in enumerate(observations, 1)
        )
        count = len(observations)
        (path := tmp_path / "obs_seq.out").write_text(
            " obs_sequence\nobs_type_definitions\n3\n1 FLOAT_SALINITY\n2 CTD_SALINITY\n"
            "3 SEA_SURFACE_PRESSURE\nnum_copies: 1 num_qc: 0\n"
            f"num_obs: {count} max_num_obs: {count}\nobservation\nfirst: 1 last: {count}\n{blocks}"
        )
        return path

    path = sequence((1, 0.035, 1e-8), (2, 35.0, 0.01), (3, 500.0, 1.0))
    layout = layout_of(SEA.fields["salt"], AIR.fields["ps"])
    table = read(path, layout, variables={"*_SALINITY": "salt"})
    np.testing.assert_allclose([table.value, table.error], [[35, 35, 500], [0.1, 0.1, 1]])
    assert table.variable.strings()[2] == "SEA_SURFACE_PRESSURE"
