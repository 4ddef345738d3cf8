"""Results in the input's own format, where not all of its rows were read as they stand."""

import gzip

import netCDF4
import numpy as np
import pytest

from letkf_mpi.observations.output import write_back
from observations.toy import read, write_netcdf


def written(path, folder, shift, **settings):
    table = read(path, error=1.0, **settings)
    means = dict.fromkeys(["background_mean", "analysis_mean"], table.value + shift)
    spreads = dict.fromkeys(["background_spread", "analysis_spread"], table.error)
    (target,) = write_back(folder, table, means | spreads)
    return target


@pytest.mark.parametrize("form", ["grouped", "NETCDF4", "NETCDF3_CLASSIC"])
def test_selected_rows_of_a_gzipped_file_and_then_again(tmp_path, form):
    def key(group, name):
        return f"{group}/{name}" if form == "grouped" else f"{name}@{group}"

    path = tmp_path / "obs.nc"
    with netCDF4.Dataset(path, "w", format=form.replace("grouped", "NETCDF4")) as file:
        file.createDimension("Location", 3)
        for group, name, values in (
            ("MetaData", "longitude", 1),
            ("MetaData", "latitude", 41),
            ("ObsType", "stationPressure", [181, 187, 181]),
            ("ObsValue", "stationPressure", [1e5, 9e4, 8e4]),
        ):
            (variable := file.createVariable(key(group, name), "f4", ("Location",)))[:] = values
        variable.units = "Pa"
    (zipped := tmp_path / "obs.nc.gz").write_bytes(gzip.compress(path.read_bytes()))
    first = written(zipped, tmp_path / "first", 1.0, select={"ObsType": 181})
    assert first.name == "obs.nc"
    with netCDF4.Dataset(first) as file:
        assert file[key("ombg", "stationPressure")][:].tolist() == [-100, None, -100]
        assert file[key("EffectiveQC", "stationPressure")][:].tolist() == [0, 11, 0]
    with netCDF4.Dataset(written(first, tmp_path / "second", 2.0)) as file:
        ombg = file[key("ombg", "stationPressure")]
        assert (ombg[:].tolist(), ombg.units, ombg.dimensions) == ([-200] * 3, "Pa", ("Location",))


def test_a_fill_in_supplied_h_is_none(tmp_path):
    variables = {name: ("obs", [1.0, 2]) for name in ("lon", "lat", "value")}
    variables["hx"] = "obs member", [[-999.0] * 3, [1, 2, 3]]
    path = write_netcdf(tmp_path / "obs.nc", {"obs": 2, "member": 3}, variables)
    table = read(path, members=[0], variable="ps", error=1.0)
    np.testing.assert_array_equal([table.has_hx, *table.hx], [[0, 1], [np.nan, 1]])
