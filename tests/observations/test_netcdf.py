"""NetCDF tables, tables in memory, and observations.nc."""

import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from letkf_mpi.errors import InputError
from letkf_mpi.observations.operators.operator import Operator
from letkf_mpi.observations.output import write_observations
from letkf_mpi.observations.table import ObservationTable, Status, concatenate
from observations.toy import AIR, from_frame, layout_of, read, table_of, write_netcdf


def points(path, members=3, **more):
    variables = {
        "variable": ("obs", ["t", "radiance", "t"]),
        "lon": ("obs", [0.0, 1, 2]),
        "lat": ("obs", [40.0, 41, 42]),
        "level": ("obs", [850.0, 700, 500], {"units": "hPa"}),
        "value": ("obs", np.ma.masked_equal([280.0, 5, 0], 0)),
        "error": ("obs", [1.0, 2, 3]),
    }
    return write_netcdf(path / "obs.nc", {"obs": 3, "member": members}, variables | more)


def test_a_netcdf_table_needs_no_heavy_import(tmp_path):
    script = (
        "import sys, pathlib; from observations.toy import read;"
        f"assert list(read(pathlib.Path({str(points(tmp_path))!r})).status) == [0, 0, 2];"
        "assert not {'pandas', 'pint', 'xarray'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1], check=True)


@pytest.mark.parametrize("transposed", [False, True])
def test_hx_is_kept_for_the_members_asked_for(tmp_path, transposed):
    hx = np.ma.masked_equal([[0.0, 0, 0], [0, 5, 6], [7, 8, 9]], 0)
    path = points(tmp_path, hx=("member obs", hx.T) if transposed else ("obs member", hx))
    table = read(path, members=[0])
    np.testing.assert_array_equal(table.hx, [[np.nan, np.nan, 7]])
    assert list(table.has_hx) == [False, True, True]
    operator = Operator(table, AIR)
    assert operator.status[1] == Status.ASSIMILATED
    assert operator.z[1] == np.log(70000)


def test_hx_for_another_ensemble_size_is_refused(tmp_path):
    path = points(tmp_path, members=19, hx=("obs member", np.ones((3, 19))))
    with pytest.raises(InputError, match="19 members but the ensemble has 20"):
        read(path, size=20)
    assert read(path, size=20, precomputed=False).hx is None


def test_times_are_carried_from_the_files_calendar_to_the_models(tmp_path):
    path = points(tmp_path, time=("obs", [60.25, 59, 0], {"units": "days since 1972-01-01"}))
    table = read(path, layout_of(AIR.fields["t"], calendar="noleap"))
    np.testing.assert_array_equal(table.time / 86400, [730 + 59.25, np.nan, 730])
    assert table.status[1] == Status.INVALID_TIME


@pytest.mark.parametrize(
    ("dimensions", "link"),
    [
        ("time site", {}),
        ("obs", {"count": ("site", [2, 2], {"sample_dimension": "obs"})}),
        ("obs", {"index": ("obs", [0, 1, 0, 1], {"instance_dimension": "site"})}),
    ],
)
def test_cf_layouts_of_stations(tmp_path, dimensions, link):
    values = [1.0, 3, 2, 4] if "count" in link else [1.0, 2, 3, 4]
    variables = {
        "a": ("site", [5.0, 6], {"standard_name": "longitude"}),
        "b": ("site", [45.0, 46], {"standard_name": "latitude"}),
        "mslp": (dimensions, np.reshape(values, 4 if link else (2, 2)), {"units": "kPa"}),
    }
    path = write_netcdf(tmp_path / "cf.nc", {"obs": 4, "site": 2, "time": 2}, variables | link)
    table = read(path, columns={"value": "mslp"}, variable="ps", error=0.1)
    assert dict(zip(table.value, table.x)) == {10: 5, 20: 6, 30: 5, 40: 6}
    assert (table.error == 1).all()


def test_damaged_and_oversized_files_are_refused(tmp_path):
    path = points(tmp_path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match=r"obs.nc: is truncated"):
        read(path)
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        file.createDimension("obs", 10**10)
        file.createVariable("value", "f4", ("obs",), chunksizes=(1000,))
    with pytest.raises(InputError, match="10,000,000,000 observations are more than the limit"):
        read(tmp_path / "huge.nc")


@pytest.mark.parametrize("convert", [pd.DataFrame, lambda c: pd.DataFrame(c).to_xarray(), dict])
def test_tables_in_memory(convert):
    columns = {
        "variable": ["ps", "ps"],
        "longitude": [1, 2],
        "lat": [40.5, 41.5],
        "value": [1000.1, None],
        "error": [1.0, 1.0],
        "time": pd.to_datetime(["1970-01-02", None]),
    }
    table = from_frame(convert(columns))
    np.testing.assert_array_equal([table.x, table.time], [[1, 2], [86400, np.nan]])
    assert list(table.status) == [0, Status.MISSING_VALUE]


def test_output_opens_in_xarray_and_reads_back(tmp_path):
    first = table_of(
        level=[850, 700],
        value=[280, np.nan],
        use="monitor",
        station=["Zürich", "x" * 100],
        time="2017-01-31T12:00:00",
        **{"a/b c": [1, 2], "status": ["old", "old"]},
    )
    table = concatenate([first, table_of(variable="ps", value=[1000.1], remark=["é"])])
    path = tmp_path / "observations.nc"
    write_observations(path, table, {"background_mean": np.array([1, np.nan, 3])}, AIR)
    with xr.open_dataset(path) as file:
        assert list(file["variable"].values) == ["t", "t", "ps"]
        assert list(file.remark.values) == ["", "", "é"]
        assert file.status.flag_meanings.split()[file.status.values[1]] == "missing_value"
        assert file.time[0] == np.datetime64("2017-01-31T12:00:00")
        np.testing.assert_array_equal(file.background_mean, [1, np.nan, 3])
        np.testing.assert_array_equal(file.a_b_c, [1, 2, np.nan])
    again = read(path)
    for name in "x", "y", "level", "value", "error", "time", "status":
        np.testing.assert_array_equal(getattr(again, name), getattr(table, name))
    assert list(again.station.strings()) == list(table.station.strings())


def test_output_of_no_observations(tmp_path):
    write_observations(
        tmp_path / "o.nc", ObservationTable.empty(), {"background_mean": np.empty(0)}, AIR
    )
    assert len(read(tmp_path / "o.nc")) == 0


def test_flag_variables_are_read_as_their_meanings(tmp_path):
    flags = {"flag_values": [1, 0], "flag_meanings": "assimilate monitor"}
    assert list(read(points(tmp_path, use=("obs", [0, 1, 1], flags))).status[:2]) == [1, 0]


def test_an_error_in_units_of_its_own(tmp_path):
    value = "obs", [1000.0] * 3, {"units": "hPa"}
    error = "obs", np.ma.masked_equal([100.0, 200, 0], 0), {"units": "Pa"}
    path = points(tmp_path, variable=("obs", ["ps"] * 3), value=value, error=error)
    assert list(read(path, error=3.0).error) == [1, 2, 3]


def test_a_cut_netcdf3_file_is_refused(tmp_path):
    path = tmp_path / "obs.nc"
    xr.load_dataset(points(tmp_path)).to_netcdf(path, format="NETCDF3_CLASSIC")
    assert read(path).variable.names == ("t", "radiance")
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="truncated"):
        read(path)


def test_profiles_of_a_surface_field_are_warned_of(notices):
    table_of(variable="ps", lon=[1, 2, 3], pressure=[990, 1000, 1010])
    assert not notices()
    table_of(variable="ps", pressure=[990, 1000, 1010])
    assert notices("profiles_of_a_surface_field")[0].values["observed"] == "ps"
