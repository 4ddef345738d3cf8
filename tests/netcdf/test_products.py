import shutil
import subprocess
from functools import partial

import netCDF4
import numpy as np
import pytest
import xarray

from letkf_driver.cycling.forecasts.incremental import write_increment
from letkf_mpi.cf.time import Date
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.settings import Files
from letkf_mpi.stores.files.members import open_ensemble
from letkf_mpi.stores.files.writing.products import ProductWriter
from netcdf.samples import members, opened
from restarts.steps import copy, values

REAL = {
    "cases/era5": ("t z", "members.nc", {"time": Date.parse("2017-01-01T12")}),
    "cases/pdaf": ("field", "background.nc", {"period": (36, 0)}),
    "grids/wrf": ("T U W T2", "*.nc", {"time": Date.parse("2005-08-28T15")}),
    "grids/roms": ("temp u zeta", "*1.nc", {}),
    "grids/nemo": ("tos", "*0101*.nc", {}),
    "grids/fesom": ("temp", "temp*", {"grid": "fesom.mesh.diag.nc"}),
    "grids/hybrid-sigma": ("T PS", "*.nc", {"member_dimension": "time"}),
}


def test_rows_and_fills_as_xarray_sees_them(tmp_path):
    members(tmp_path, time=("time", [6.0], {"units": "hours since 2000-01-01"}))
    writer = ProductWriter(opened(tmp_path), tmp_path / "spread.nc", "spread")
    assert not (tmp_path / "spread.nc").exists()
    values = np.arange(24.0).reshape(2, 3, 4)
    values[1, 2, 3] = np.nan
    for rows in slice(2, 3), slice(0, 2):
        writer.write("t", values[:, rows].reshape(2, -1), rows)
    writer.close()
    with xarray.open_dataset(tmp_path / "spread.nc") as file:
        np.testing.assert_array_equal(file.t, values)
        assert file.t.sel(lev=500, lat=50, lon=10) == 17
        assert file.time == np.datetime64("2000-01-01T06")
        assert (file.t.units, file.letkf_format_version) == ("K", 1)


@pytest.mark.parametrize("kind", ["mean", "spread"])
@pytest.mark.parametrize("folder", REAL)
def test_a_product_describes_its_own_grid(shared, tmp_path, folder, kind):
    variables, files, settings = REAL[folder]
    source = opened(shared / "data" / folder, variables, files, single=True, **settings)
    writer = ProductWriter(source, tmp_path / "m.nc", kind)
    for name in source.layout.analysed:
        writer.write(name, source.read(0, name) * (kind == "mean"))
    writer.close()
    product = opened(tmp_path, variables, single=True)
    assert (product.time, product.layout.space) == (source.time, source.layout.space)
    for name in source.layout.analysed:
        ours, theirs = product.layout.fields[name], source.layout.fields[name]
        np.testing.assert_array_equal(
            product.read(0, name), source.read(0, name) * (kind == "mean")
        )
        np.testing.assert_array_equal([ours.grid.x, ours.grid.y], [theirs.grid.x, theirs.grid.y])
        if theirs.vertical:
            np.testing.assert_allclose(
                ours.vertical.heights(partial(product.read, 0)),
                theirs.vertical.heights(partial(source.read, 0)),
                rtol=1e-7,
            )
    if cdo := shutil.which("cdo"):
        names = subprocess.run(
            [cdo, "-s", "showname", tmp_path / "m.nc"], capture_output=True, text=True
        )
        assert set(variables.split()) <= set(names.stdout.split())


@pytest.mark.parametrize("analysed", [("Temp", "u"), ("Temp", "h", "sfc")])
def test_mom6_is_given_its_whole_thickness_beside_the_increment(shared, tmp_path, analysed):
    paths = copy(shared, "mom6/*", tmp_path)[:3]
    with open_ensemble(EnsembleFiles(Files(tuple(map(str, paths))), analysed)) as files:
        write_increment(files, None, 1, 0.0, tmp_path / "increment.nc")
    with netCDF4.Dataset(tmp_path / "increment.nc") as file:
        assert np.array_equal(file["h"][:], values(paths, "h")[1])
        assert file["h"].dimensions == file["Temp"].dimensions
        assert ("h_increment" in file.variables) == ("h" in analysed)
