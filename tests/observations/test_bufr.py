"""WMO BUFR and PREPBUFR. The real files' values were read with pybufrkit and earth2bufr."""

import gzip
import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers.bufr.messages import messages_of
from letkf_mpi.observations.table import Status
from letkf_mpi.stores.formats.eccodes_process import parent
from observations.toy import read
from observations.weather_reports import columns_of, first, rows

approx = pytest.approx


@pytest.fixture(scope="module")
def beginning(shared, tmp_path_factory):
    """A file of the first messages of a real one."""
    folder = tmp_path_factory.mktemp("bufr")

    def cut(name, count):
        messages = messages_of(shared / "data/bufr" / name)[:count]
        (folder / name).write_bytes(b"".join(one.content for one in messages))
        return folder / name

    return cut


def wind(direction, speed):
    return -speed * np.sin(np.radians(direction))


@pytest.fixture(scope="module")
def wmo(beginning, tmp_path_factory):
    """All the kinds in one file, under bulletin headings, so that ecCodes starts only once."""
    names = [
        "perf_synop",
        "temp",
        "perf_aircraft",
        "synop_wigos",
        "amv2_87",
        "rado_250",
        "amsa_55",
        "ship_9",
    ]
    parts = [beginning(f"{name}.bufr", 1).read_bytes() for name in (*names, "ship_9")]
    path = tmp_path_factory.mktemp("wmo") / "bulletins.gz"
    path.write_bytes(gzip.compress(b"".join(b"\x01\r\r\nIUSK01 AMMC\r\r\n" + p for p in parts)))
    return columns_of(path)


@pytest.mark.parametrize(
    ("kind", "variable", "expected"),
    [
        ("synop", "air_pressure_at_mean_sea_level", {"lat": 29.55, "lon": 35, "value": 101310}),
        ("synop", "air_temperature", {"value": 304.4, "station": "40340"}),
        ("synop", "surface_air_pressure", {"lat": 46.19844, "station": "0-705-0-1931"}),
        ("sonde", "air_temperature", {"lon": -78.08, "value": 258.3, "pressure": 100300}),
        ("sonde", "surface_air_pressure", {"value": 100300, "elevation": 26, "station": "71907"}),
        ("sonde", "geopotential_height", {"value": 250 / 9.80665, "use": "monitor"}),
        # Flight level 250, in the ICAO's standard atmosphere.
        ("aircraft", "air_temperature", {"lat": 60.95, "value": 230.8, "pressure": 37600.9}),
        ("aircraft", "eastward_wind", {"value": wind(168, 29)}),
        ("satellite_wind", "eastward_wind", {"lat": 23.72102, "value": wind(290, 11.6)}),
        ("satellite_wind", "northward_wind", {"lon": -55.0457, "pressure": 28930}),
        ("occultation", "bending_angle", {"lat": 16.902, "lon": 161.629}),
        ("radiance", "brightness_temperature_28", {"lat": 49.2875, "value": 162.72}),
        ("ship", "air_pressure_at_mean_sea_level", {"value": 101020, "elevation": 0}),
        ("ship", "air_temperature", {"value": 276.0}),
    ],
)
def test_first_reports(wmo, kind, variable, expected):
    wanted = [x if isinstance(x, str) else approx(x, rel=1e-5) for x in expected.values()]
    assert first(wmo, variable, *expected, type=kind) == wanted


def test_occultations_after_tables_give_angles_and_not_their_errors(beginning, wmo, notices):
    assert first(wmo, "bending_angle", "value") == approx([0.013533], abs=1e-6)
    found = columns_of(beginning("gnssro_kompsat5_20180415_00Z.bufr", 4))
    angles = rows(found, "bending_angle")
    assert len(angles) == 300 and not notices()
    assert found["value"][angles[:2]] == approx([0.01564, 0.01439], abs=1e-5)
    assert found["lat"][angles[:2]] == approx([44.2852, 44.2646], abs=1e-4)
    assert 200 < first(found, "refractivity", "value")[0] < 400


ENCODE = """
import sys, eccodes as ec
def write(file, category, sequence, values, subsets=1, **replications):
    h = ec.codes_bufr_new_from_samples("BUFR4")
    ec.codes_set(h, "dataCategory", category), ec.codes_set(h, "numberOfSubsets", subsets)
    ec.codes_set(h, "compressedData", 0)
    for key, counts in replications.items():
        ec.codes_set_array(h, key, counts)
    ec.codes_set_array(h, "unexpandedDescriptors", sequence)
    for key, value in values.items():
        (ec.codes_set_array if isinstance(value, list) else ec.codes_set)(h, key, value)
    ec.codes_set(h, "pack", 1), ec.codes_write(h, file)
date = dict(year=2020, month=1, day=2, hour=11, minute=15)
with open(sys.argv[1], "wb") as file:
    write(file, 2, [309052], date | dict(
        blockNumber=1, stationNumber=2, latitude=40.0, longitude=2.0, height=55,
        timePeriod=[0, 1200], pressure=[100000.0, 50000.0], airTemperature=[280.0, 250.0],
        latitudeDisplacement=[0.0, 0.1], longitudeDisplacement=[0.0, -0.3],
        nonCoordinateGeopotentialHeight=[55, 5500],
    ), inputExtendedDelayedDescriptorReplicationFactor=[2],
    inputDelayedDescriptorReplicationFactor=[0])
    write(file, 1, [1005, 301011, 301012, 301021, 12101, 4024, 13011, 4025, 13011],
        {key: [value] * 2 for key, value in date.items()} | dict(
        buoyOrPlatformIdentifier=[62001, 62002], latitude=[41.0, 42.0], longitude=[1.0, 2.0],
        airTemperature=[281.0, 282.0], timePeriod=[-6, -10, -6, -10],
        totalPrecipitationOrTotalWaterEquivalent=[3.0, -0.1, 4.0, 0.5],
    ), subsets=2)
    write(file, 6, [301021], dict(latitude=1.0, longitude=1.0))
"""


def test_drift_buoys_and_periods_of_rain(tmp_path, notices):
    subprocess.run([sys.executable, "-c", ENCODE, path := tmp_path / "made"], check=True)
    found, launch = columns_of(path), datetime(2020, 1, 2, 11, 15, tzinfo=UTC).timestamp()
    place = "lat", "lon", "time", "value"
    for name in "air_temperature", "geopotential_height":
        lat, lon, time, _ = first(found, name, *place, pressure=50000)
        assert (lat, lon, time - launch) == approx((40.1, 1.7, 1200))
    assert first(found, "air_temperature", "lat", "value", station="62002", type="buoy") == approx(
        [42, 282]
    )
    rain = rows(found, "precipitation_amount")
    assert list(zip(found["period"][rain], found["value"][rain])) == [
        (21600, 3),
        (600, 0),
        (21600, 4),
        (600, 0.5),
    ]
    assert notices("messages_not_read")[0].values["count"] == 1

    (tmp_path / "made again").write_bytes(path.read_bytes())
    table = read(
        tmp_path / "made*", error=1.0, select={"type": "sonde", "variable": "air_temperature"}
    )
    assert list(table.status) == [0, 0, Status.DUPLICATE, Status.DUPLICATE]


@pytest.mark.parametrize(
    ("name", "variable", "expected"),
    [
        (
            "gdas.t12z.adpupa.prepbufr",
            "geopotential_height",
            {"station": "89002", "lat": -70.67, "lon": 351.73, "pressure": 1e5},
        ),
        (
            "gdas.t12z.adpsfc.prepbufr",
            "eastward_wind",
            {"station": "11916", "lat": 48.93, "value": 6.1},
        ),
        (
            "gdas.t12z.acft_profiles.prepbufr",
            "air_temperature",
            {"lat": 47.40166, "lon": 239.78834},
        ),
        (
            "rap.t06z.adpsfc.prepbufr.tm00",
            "eastward_wind",
            {"station": "78714", "lat": 14.9, "lon": 274.07},
        ),
    ],
)
def test_first_reports_of_prepbufr(beginning, name, variable, expected):
    found = columns_of(beginning(name, 12))
    assert first(found, variable, *expected) == approx(list(expected.values()))


def test_prepbufr_events_marks_and_errors(shared):
    path = shared / "data/bufr/gdas.t12z.adpupa.prepbufr"
    found = columns_of(path)
    virtual, humid = rows(found, "virtual_temperature"), rows(found, "specific_humidity")
    assert (len(virtual), len(rows(found, "air_temperature"))) == (2735, 1493)
    assert np.nanmedian(found["error"][virtual]) == approx(0.8)
    # Humidity's error is a fifth of saturation, which the dampest air reaches.
    low = humid[found["pressure"][humid] > 7e4]
    assert np.nanpercentile(found["value"][low] / found["error"][low], 99) == approx(5, rel=0.03)
    table = read(path, select={"variable": "specific_humidity"})
    np.testing.assert_array_equal(table.status == Status.INPUT_FLAG, found["flag"][humid] > 3)


@pytest.fixture(scope="module")
def prepbufr(beginning):
    path = beginning("gdas.t12z.adpsfc.prepbufr", 99)
    data = next(one for one in messages_of(path) if one.category != 11 and one.subsets)
    return path.read_bytes()[: data.start + len(data.content)], data.number


@given(at=st.floats(0, 1), new=st.binary(min_size=1, max_size=3))
def test_garbled_prepbufr_is_read_or_refused_by_name(prepbufr, tmp_path_factory, at, new):
    content, start = prepbufr[0], 8 + int(at * (len(prepbufr[0]) - 8))
    path = tmp_path_factory.getbasetemp() / "garbled"
    path.write_bytes(content[:start] + new + content[start + len(new) :])
    try:
        assert len(columns_of(path)["value"]) < 2000
    except InputError as error:
        assert str(path) in str(error)


@given(lost=st.integers(1, 5000))
def test_a_cut_is_always_noticed(prepbufr, tmp_path_factory, lost):
    (path := tmp_path_factory.getbasetemp() / "cut").write_bytes(prepbufr[0][:-lost])
    with pytest.raises(InputError, match=rf"message {prepbufr[1]} .*cut short"):
        columns_of(path)


def test_garbled_wmo_messages_are_named(beginning, monkeypatch):
    path = beginning("ship_9.bufr", 3)
    sound, second = path.read_bytes(), messages_of(path)[1]
    descriptors = second.start + len(second.content) - len(second.data) - 14
    for at, new, words in (second.start, b"XX", "not begin"), (descriptors, b"\xff" * 4, "ecCodes"):
        path.write_bytes(sound[:at] + new + sound[at + len(new) :])
        with pytest.raises(InputError, match=rf"ship_9.bufr, message 2 .*{words}"):
            columns_of(path)
    path.write_bytes(sound)
    parent._start().process.kill()  # as if ecCodes had crashed
    with pytest.raises(InputError, match=r"message 1\b.*ecCodes stopped at it"):
        columns_of(path)
    monkeypatch.setitem(sys.modules, "eccodes", None)
    with pytest.raises(InputError, match=r"letkf-mpi\[bufr\]"):
        columns_of(path)
