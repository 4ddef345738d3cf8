"""Files as their makers publish them: other systems' names, groups, and tables with odd headers."""

import gzip
import struct
import tracemalloc

import h5py
import netCDF4
import numpy as np
import pytest

from letkf_mpi import text
from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers import obs_seq
from letkf_mpi.observations.readers.interface import ReadRequest
from letkf_mpi.observations.readers.registry import read_columns
from letkf_mpi.observations.readers.vocabularies import vocabulary
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.settings import Files
from observations.toy import field, layout_of, read, write_netcdf

SURFACE = layout_of(field("t2m", None, "K", "air_temperature"))
ANY = layout_of(field("q"))
PLACE = f"loc3d\n{np.radians(1)} {np.radians(41)} 10 3"


def columns(path):
    return read_columns(path, ReadRequest(ObservationSet(Files(())))).columns


def sequence(path, name, location=PLACE, more=""):
    path.write_text(
        f"obs_sequence\nobs_type_definitions\n1\n5 {name}\nnum_copies: 1 num_qc: 0\n"
        "num_obs: 1 max_num_obs: 1\nobservation\nfirst: 1 last: 1\n"
        f"OBS 1\n281\n-1 -1 -1\nobdef\n{location}\nkind\n5\n{more}0 150000\n4\n"
    )
    return path


@pytest.mark.parametrize("platform", ["SYNOP", "SHIP", "BUOY", "MESONET", "LAND_SFC"])
def test_darts_surface_temperatures(tmp_path, platform):
    table = read(sequence(tmp_path / "seq", f"{platform}_TEMPERATURE"), SURFACE)
    assert table.variable.strings() == "t2m" and table.extra["elevation_m"] == 10


@pytest.mark.parametrize(
    ("system", "name", "quantity"),
    [
        ("dart", "FERRYBOX_TEMPERATURE", "sea_water_temperature"),
        ("dart", "TOWER_SOIL_TEMPERATURE", "soil_temperature"),
        ("dart", "AMSUA_N18_CH5", "toa_brightness_temperature"),  # whose QTY is TEMPERATURE
        ("dart", "TEMPERATURE", ""),
        ("ioda", "windEastwardAt10M", "eastward_wind"),
        ("ioda", "seaIceFraction", "sea_ice_area_fraction"),
    ],
)
def test_vocabularies(system, name, quantity):
    assert vocabulary(system).quantity(name)[0] == quantity


def test_darts_other_locations(tmp_path):
    found = columns(sequence(tmp_path / "seq", "U_WIND_COMPONENT", "loc3Dxyz\n5000 7000 300"))
    assert [found[name] for name in ("x", "y", "height")] == [5000, 7000, 300]
    with pytest.raises(InputError, match="kind loc2D") as refusal:
        columns(sequence(tmp_path / "seq", "U_WIND_COMPONENT", "loc2D\n0.1 0.2"))
    assert "damaged" not in str(refusal.value)


@pytest.mark.parametrize(
    ("name", "words", "numbers", "beam"),
    [
        (
            "DOPPLER_RADIAL_VELOCITY",
            f"platform\n{PLACE}\ndir3d\n{-(0.75**0.5)} 0 0.5\n26.5\n1\n",
            [("3di", 0, 0, 0, 3), ("3d", -(0.75**0.5), 0, 0.5), ("d", 26.5), ("i", 1)],
            (270, 30),
        ),
        (
            "HFRADAR_RADIAL_VELOCITY",
            "HFRADAR\nInsID\n7\nangle\n30.0\n1\n",
            [("i", 7), ("d", 30), ("i", 1)],
            (60, 0),
        ),
    ],
)
def test_darts_beams(tmp_path, name, words, numbers, beam):
    def record(layout, *values):
        size = struct.calcsize(f"<{layout}")
        return struct.pack(f"<i{layout}i", size, *values, size)

    opening = [("3i", -1, -1, -1), ("3di", 0, 0, 10, 3), ("i", 5)]
    definition = b"".join(record(*one) for one in [*opening, *numbers, ("2i", 0, 9), ("d", 4)])
    one = obs_seq.ObsRecord(np.ones(1), (), 5, np.empty(0), 0, 4, definition)
    obs_seq.save(tmp_path / "bin", obs_seq.ObsSequence({5: name}, ["obs"], [], (1, 1), [one], "<"))
    for path in tmp_path / "bin", sequence(tmp_path / "seq", name, more=words):
        found = columns(path)
        np.testing.assert_allclose([*found["azimuth"], *found["beam_elevation"]], beam)


def test_swaths_in_the_groups_of_plain_hdf5(tmp_path):
    """As HDF-EOS has them: no names of dimensions, and attributes of its own."""
    with h5py.File(path := tmp_path / "swaths.he5", "w") as file:
        for swath, lon in ("Prior", 5.0), ("Retrieved", 1.0):
            file[f"{swath}/Places/Longitude"] = [lon, lon + 1]
            file[f"{swath}/Places/Latitude"] = [40.0, 41]
            value = file.create_dataset(f"{swath}/Data/T", data=np.array([10, -7], "i2"))
            value.attrs.update(Units="degC", MissingValue=np.int16(-7), ScaleFactor=0.5, Offset=1.0)
    keys = {"variable": "t2m", "error": 1.0}
    table = read(path, SURFACE, columns={"value": "Retrieved/Data/T"}, **keys)
    np.testing.assert_allclose([table.x, table.value], [[1, 2], [279.15, np.nan]])
    for name in "T", "value":
        with pytest.raises(InputError, match="Prior/Data/T"):
            read(path, SURFACE, columns={"value": name}, **keys)


def test_select_by_the_number_of_a_flag_that_has_a_name(tmp_path):
    kinds = {"flag_values": np.array([6, 7]), "flag_meanings": "temperature salinity"}
    variables = {name: ("n", [1.0, 2]) for name in ("lon", "lat", "value", "error")}
    path = write_netcdf(tmp_path / "o.nc", {"n": 2}, variables | {"obs_type": ("n", [7, 6], kinds)})
    for wanted in 6, "6", "temperature":
        assert read(path, ANY, variable="q", select={"obs_type": wanted}).value.tolist() == [2]


def test_a_table_with_no_header(tmp_path):
    (path := tmp_path / "gauges").write_text("# rain\nA1 20100101_120000 41 1 0.5\nB2 NA 42 2 7\n")
    with pytest.raises(InputError, match=r"Line 2 has A1, 20100101_120000, 41.*`header`"):
        read(path, ANY)
    keys = {"variable": "q", "error": 1.0, "header": ("station", "time", "lat", "lon", "value")}
    table = read(path, ANY, **keys)
    assert (table.value.tolist(), table.y[0], table.time[0]) == ([0.5, 7], 41, 1262347200)
    with pytest.raises(InputError, match="line 2: has 5 cells, and `header` names 4"):
        read(path, ANY, **keys | {"header": keys["header"][1:]})


def test_an_oversized_gzip_is_not_held(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_UNPACKED_AT_ONCE", 1000)
    (path := tmp_path / "big.gz").write_bytes(12 * gzip.compress(bytes(10**7), 1))
    monkeypatch.setattr(text, "LARGEST_UNPACKED", 1e8)
    tracemalloc.start()
    with pytest.raises(InputError, match="unpacks to over"):
        text.read_bytes(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6e7
    path.write_bytes(gzip.compress(b"1234" * 1000))
    assert text.read_bytes(path) == b"1234" * 1000


def test_aeronet(shared):
    keys = {"variable": "q", "error": 0.01, "columns": {"value": "AOD_500nm"}}
    table = read(shared / "data/providers/aeronet.txt", ANY, **keys)
    first = table.x[0], table.y[0], table.value[0], table.extra["elevation_m"][0]
    assert first == (-155.576755, 19.536006, 0.011728, 3402)
    assert table.time[0] == np.datetime64("2000-06-01T16:25:37").astype(int)


def test_an_ozone_lidar_in_geoms(shared):
    name, path = "O3_MIXING_RATIO_VOLUME_DERIVED", shared / "data/providers/tolnet.nc"
    table = read(path, ANY, variable="q", error=0.01, columns={"value": name})
    with netCDF4.Dataset(path) as file:
        stored, days = np.ravel(file[name][:]), file["DATETIME"][0]
    np.testing.assert_array_equal(table.value, np.where(stored == -90000, np.nan, stored))
    assert (table.x[0], table.y[0]) == pytest.approx((-86.645, 34.725))
    assert table.time[0] == pytest.approx(946684800 + 86400 * days, abs=0.01, rel=0)


def test_suominets_undeclared_fill(shared, notices):
    read(
        shared / "data/providers/suominet.nc",
        ANY,
        variable="q",
        error=1.0,
        columns={"value": "pwv"},
    )
    assert notices("assumed_no_fill_value")[0].values["fill"] == -9.9


@pytest.mark.parametrize(
    ("names", "cells"), [("day,hms", "20210801,0300"), ("Unix_time,note", "1627786800,a")]
)
def test_times_under_other_names(tmp_path, names, cells):
    (path := tmp_path / "o.csv").write_text(
        f"lon,lat,ObsValue,ObsError,{names}\n1,41,5,2,{cells}\n"
    )
    table = read(path, ANY, variable="q")
    assert (table.value, table.error) == (5, 2)
    assert table.time == np.datetime64("2021-08-01T03:00:00").astype(int)


def test_a_header_can_be_replaced_to_say_that_longitudes_run_west(tmp_path):
    (path := tmp_path / "o.txt").write_text("lat lon spd\n41 79.5 11\n")
    assert read(path, ANY, variable="q", error=1.0, header=("lat", "lon (W)", "value")).x == -79.5


def test_a_pressure_at_sea_level_is_no_level(tmp_path):
    variables = {name: ("n", [1.0]) for name in ("lon", "lat", "value")}
    variables["pressure"] = "n", [1013.0], {"long_name": "Pressure reduced to MSL", "units": "hPa"}
    path = write_netcdf(tmp_path / "o.nc", {"n": 1}, variables)
    assert "pressure" not in read_columns(path, ReadRequest(ObservationSet(Files(())))).roles
