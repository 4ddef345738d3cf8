"""How files lay out and wrap their rows."""

import gzip
import sys
import tracemalloc
from datetime import datetime

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest

from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers import netcdf_columns
from letkf_mpi.observations.table import Status
from observations.toy import SEA, read, write_netcdf

PLACES = {"lon": ("cast", [1.0, 2, 3]), "lat": ("cast", [41.0, 42, 43])}


def sea(tmp_path, dimensions, variables, **settings):
    path = write_netcdf(tmp_path / "obs.nc", dimensions, variables)
    return read(path, SEA, **{"variable": "temp", "error": 1.0} | settings)


def test_a_dimension_for_each_variable(tmp_path):
    """As the World Ocean Database has: the second cast measured no temperature."""
    variables = PLACES | {
        "z": ("z_obs", [0.0, 10, 5, 20, 30], {"standard_name": "altitude", "positive": "down"}),
        "z_row_size": ("cast", [2, 1, 2], {"sample_dimension": "z_obs"}),
        "T": ("T_obs", [1.0, 2, 3, 4]),
        "T_WODflag": ("T_obs", [0, 0, 0, 1]),
        "T_row_size": ("cast", np.ma.masked_equal([2, 0, 2], 0), {"sample_dimension": "T_obs"}),
        "S": ("S_obs", [34.0, 35, 36]),
        "S_row_size": ("cast", [0, 1, 2], {"sample_dimension": "S_obs"}),
    }
    sizes = {"cast": 3, "z_obs": 5, "T_obs": 4, "S_obs": 3}
    table = sea(tmp_path, sizes, variables, columns={"value": "T"}, good_flags=(0,))
    np.testing.assert_array_equal([table.x, table.level], [[1, 1, 3, 3], [0, 10, 20, 30]])
    np.testing.assert_array_equal(table.extra["S"], [np.nan, np.nan, 35, 36])
    assert list(table.status) == [0, 0, 0, Status.INPUT_FLAG]


def test_positions_with_dimensions_of_their_own(tmp_path):
    variables = {
        "LONGITUDE": ("LONGITUDE", [1.0, 2]),
        "LATITUDE": ("LATITUDE", [41.0, 42]),
        "DEPH": ("TIME DEPTH", [[0.0, 5], [1, 6]], {"standard_name": "depth"}),
        "value": ("TIME DEPTH", np.ones((2, 2))),
    }
    table = sea(tmp_path, dict.fromkeys(["TIME", "DEPTH", "LONGITUDE", "LATITUDE"], 2), variables)
    np.testing.assert_array_equal([table.y, table.level], [[41, 41, 42, 42], [0, 5, 1, 6]])


def test_profiles_on_fixed_levels_at_indexed_stations(tmp_path):
    """The last profile is room that has not been used yet."""
    index = "profile", np.ma.masked_equal([2, 0, -1], -1), {"instance_dimension": "cast"}
    variables = PLACES | {
        "i": index,
        "depth": ("z", [0.0, 9]),
        "value": ("profile z", np.ones((3, 2))),
    }
    table = sea(tmp_path, {"cast": 3, "profile": 3, "z": 2}, variables)
    np.testing.assert_array_equal(table.x, [3, 3, 1, 1, np.nan, np.nan])
    np.testing.assert_array_equal(table.level[:4], [0, 9, 0, 9])


def test_links_that_do_not_fit_are_refused(tmp_path):
    for link in (
        ("cast", [1, 1, 1], {"sample_dimension": "obs"}),
        ("obs", [0, 3], {"instance_dimension": "cast"}),
    ):
        with pytest.raises(InputError, match="link does not fit"):
            sea(
                tmp_path, {"cast": 3, "obs": 2}, PLACES | {"link": link, "value": ("obs", [1.0, 2])}
            )


def test_a_dimension_that_nothing_describes_is_refused(tmp_path):
    variables = PLACES | {"d": ("bin", [5.0, 9]), "value": ("cast bin", np.ones((3, 2)))}
    with pytest.raises(InputError, match=r"varies along bin.*columns.level.*among d"):
        sea(tmp_path, {"cast": 3, "bin": 2}, variables)
    assert len(sea(tmp_path, {"cast": 3, "bin": 2}, variables, columns={"level": "d"})) == 6


def test_a_swath_keeps_its_filled_cells_and_holds_no_others(tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf_columns, "_SLAB", 5000)
    j, i = np.indices((400, 500))
    value = np.ma.masked_where((500 * j + i) % 997, j + i / 1000)
    value[0, 0] = -999
    variables = {
        "lon": ("j i", i + j / 100),
        "lat": ("i j", j.T / 10),
        "scan": ("j", j[:, 0]),
        "value": ("one j i", value[None]),
    }
    path = write_netcdf(tmp_path / "obs.nc", {"one": 1, "j": 400, "i": 500}, variables)
    table = read(path, variable="ps", error=1.0)
    j, i = np.divmod(np.arange(997, 200_000, 997), 500)
    found = table.value, table.x, table.y, table.extra["scan"]
    np.testing.assert_array_equal(found, [j + i / 1000, i + j / 100, j / 10, j])
    tracemalloc.start()
    read(path, variable="ps", error=1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < value.nbytes / 4


@pytest.mark.parametrize("form", ["csv", "NETCDF4", "NETCDF3_CLASSIC"])
def test_gzip(tmp_path, form):
    path = tmp_path / "obs"
    path.write_text("lon,lat,value\n1,1,1\n")
    if form != "csv":
        with netCDF4.Dataset(path, "w", format=form) as file:
            file.createDimension("obs", 1)
            for name in "lon", "lat", "value":
                file.createVariable(name, "f8", ("obs",))[:] = 1
    data = path.read_bytes()
    path.write_bytes(gzip.compress(data))
    assert read(path, variable="ps", error=1.0).value == 1
    for cut in [gzip.compress(data)[:-9], *[gzip.compress(data[:-8])] * (form != "csv")]:
        path.write_bytes(cut)
        with pytest.raises(InputError, match="truncated"):
            read(path, variable="ps", error=1.0)


def test_parquet(tmp_path, monkeypatch):
    columns = {
        "variable": pd.Categorical(["ps", None]),
        "lon": pd.array([1, None], "Int64"),
        "lat": np.float32([40, 41]),
        "p (Pa)": [1e5, None],
        "valid_time": pd.to_datetime(["1970-01-02 09:00", None]).tz_localize("Asia/Tokyo"),
    }
    pd.DataFrame(columns).to_parquet(path := tmp_path / "obs.parquet")
    table = read(path, columns={"value": "p (Pa)"}, error=1.0)
    found = table.x, table.value, table.time
    np.testing.assert_array_equal(found, [[1, np.nan], [1000, np.nan], [86400, np.nan]])
    assert list(table.variable.strings()) == ["ps", ""]
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"letkf-mpi\[parquet\]"):
        read(path)


def test_xlsx(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the cruise"])
    sheet = book.create_sheet("data")
    for row in (
        ["Pressures"],
        [],
        ["lon", "lat", "value (kPa)", "time", "remark", "station"],
        [1.234, 40, 100.5, datetime(1970, 1, 2, 6), "1,5 m\nswell", 72.125],
        [2, 41, None, datetime(1970, 1, 3)],
    ):
        sheet.append(row)
    book.save(path := tmp_path / "obs.xlsx")
    table = read(path, variable="ps", error=1.0)
    found = table.x, table.value, table.time
    np.testing.assert_array_equal(found, [[1.234, 2], [1005, np.nan], [108000, 172800]])
    assert table.station.strings()[0] == "72.125"
    sheet["C5"] = "high"
    book.save(path)
    with pytest.raises(InputError, match="line 5, column value"):
        read(path, variable="ps", error=1.0)
