"""Values that are read and written at their bytes, and members in very many files."""

import os

import netCDF4
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import netcdf_file

from letkf_mpi.errors import InputError
from letkf_mpi.stores.files.reader import MemberReader
from letkf_mpi.stores.files.variables import File
from letkf_mpi.stores.formats.netcdf import dataset
from restarts.steps import AXES, FLAT, SHIFTS, analyse, members, values, written

SHAPE = 3, 4, 5, 7
FORMS = {
    "classic": ("NETCDF3_64BIT_OFFSET", {}),
    "records": ("NETCDF3_CLASSIC", {}),
    "contiguous": ("NETCDF4", {"contiguous": True}),
    "ragged chunks": ("NETCDF4", {"chunksizes": (2, 3, 2, 4), "endian": "big"}),
}
ONE = [("t", 2, 2, "", 1, 1)]


def along(size):
    ends = st.lists(st.integers(0, size), min_size=2, max_size=2, unique=True).map(sorted)
    return st.integers(0, size - 1) | ends.map(lambda both: slice(*both))


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=15, deadline=None)
@given(index=st.tuples(*map(along, SHAPE)))
def test_any_box_is_where_the_library_has_it(tmp_path_factory, form, index):
    path, whole = tmp_path_factory.mktemp("plain") / "m.nc", np.arange(420).reshape(SHAPE)
    with netCDF4.Dataset(path, "w", format=FORMS[form][0]) as file:
        for dim, size in zip("tzyx", SHAPE):
            file.createDimension(dim, None if (dim, form) == ("t", "records") else size)
        for name in "abc":
            dtype = ">i2" if "endian" in FORMS[form][1] else "i2"
            file.createVariable(name, dtype, tuple("tzyx"), **FORMS[form][1])[:] = whole
    with File(path) as file:
        layout = file.variables["b"].stored.layout
    assert np.array_equal(layout.read(index), whole[index])
    layout.write(path, index, -whole[index])
    expected = whole.copy()
    expected[index] *= -1
    for name, right in zip("abc", (whole, expected, whole)):
        assert np.array_equal(values([path], name)[0], right)


def test_a_big_endian_field_is_written_as_its_twin_is(tmp_path):
    paths = members(tmp_path, lambda e: AXES | {"t": ("lat lon", FLAT + 0.1 + e)})
    for path in paths:
        with netCDF4.Dataset(path) as old, netCDF4.Dataset(new := tmp_path / "new", "w") as file:
            for name, size in old.dimensions.items():
                file.createDimension(name, len(size))
            for name, one in old.variables.items():
                file.createVariable(name, "f8", one.dimensions).setncatts(one.__dict__)
                file[name][:] = one[:]
            file.createVariable("big", ">f8", ("lat", "lon"), endian="big")[:] = old["t"][:]
        new.replace(path)
    analyse(tmp_path, 'variables = ["t", "big"]', ONE)
    assert np.array_equal(values(written(paths), "big"), values(written(paths), "t"))
    assert values(written(paths), "big")[:, 2, 2].mean() == pytest.approx(0.55)


@pytest.mark.filterwarnings("ignore")
def test_a_fill_value_of_the_wrong_type(tmp_path):
    paths = [tmp_path / f"m{n}.nc" for n in range(3)]
    for path, shift in zip(paths, SHIFTS):
        with netcdf_file(path, "w", version=2) as file:
            for name, (_, axis, attributes) in AXES.items():
                file.createDimension(name, len(axis))
                one = file.createVariable(name, "d", (name,))
                one[:], one.units = axis, attributes["units"]
            t = file.createVariable("t", "h", ("lat", "lon"))
            t[:], t.scale_factor, t._FillValue = 100 * shift, np.float64(0.01), np.float64("nan")
    analyse(tmp_path, 'variables = ["t"]', ONE)
    assert values(written(paths), "t")[:, 2, 2].mean() == pytest.approx(50, abs=0.5)


@pytest.mark.parametrize("options", [{}, {"zlib": True}], ids=["plain", "deflated"])
def test_a_member_in_more_files_than_may_be_open(tmp_path, monkeypatch, options):
    state = np.random.default_rng(0).normal(size=(2, 6, 6))
    for member, j, i in np.ndindex(2, 2, 3):
        (tmp_path / f"m{member}").mkdir(exist_ok=True)
        with netCDF4.Dataset(tmp_path / f"m{member}/res.nc.{3 * j + i:04}", "w") as file:
            for name, first, size in ("lat", 3 * j, 3), ("lon", 2 * i, 2):
                file.createDimension(name, size)
                file.createVariable(name, "f8", name)[:] = first + np.arange(size)
                file[name].domain_decomposition = [1, 6, first + 1, first + size]
            own = state[member, 3 * j : 3 * j + 3, 2 * i : 2 * i + 2]
            file.createVariable("t", "f8", ("lat", "lon"), **options)[:] = own

    def result():
        analyse(tmp_path, 'variables = ["t"]', ONE, files="m*/res*")
        return values(sorted(tmp_path.glob("analysis/members/*/*")), "t")

    expected, held, open_netcdf = result(), [], dataset.open_netcdf

    def counting(*arguments):
        held.append(open_netcdf(*arguments))
        assert sum(one.isopen() for one in held) <= 3
        return held[-1]

    monkeypatch.setattr(dataset.resource, "getrlimit", lambda _: (8, 8))
    monkeypatch.setattr(dataset, "open_netcdf", counting)
    assert np.array_equal(result(), expected)
    assert not np.array_equal(expected, values(sorted(tmp_path.glob("m?/*")), "t"))
    assert options or len(held) <= 12 + 4  # once each, and two that are asked if they are parts


def test_a_member_that_is_replaced_after_it_is_read_is_refused(tmp_path, monkeypatch):
    paths, read = (
        members(tmp_path, lambda e: AXES | {"t": ("lat lon", FLAT + e)}),
        MemberReader.read,
    )

    def replacing(store, member, *arguments):
        if member == 2:
            os.utime(paths[1], (0, 0))
        return read(store, member, *arguments)

    monkeypatch.setattr(MemberReader, "read", replacing)
    with pytest.raises(InputError, match=r"m1\.nc: was changed after it had been read"):
        analyse(tmp_path, 'variables = ["t"]', ONE)
    assert not (tmp_path / "analysis").exists()


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_only_a_file_with_a_new_header_is_opened_by_the_library(tmp_path, monkeypatch, form):
    units, opened, open_netcdf = ["m", "m", "m", "K", "m"], [], dataset.open_netcdf
    for n, unit in enumerate(units):
        with netCDF4.Dataset(tmp_path / f"{n}.nc", "w", format=form) as file:
            file.createDimension("x", 3)
            one = file.createVariable("t", "f4", "x")
            one[:], one.units = n + np.arange(3), unit
    monkeypatch.setattr(dataset, "_headers", dataset.Headers())
    monkeypatch.setattr(dataset, "open_netcdf", lambda *a: opened.append(a[0]) or open_netcdf(*a))
    for n, unit in enumerate(units):
        with File(tmp_path / f"{n}.nc") as file:
            assert file.variables["t"].text("units") == unit
            assert file.variables["t"].raw().tolist() == [n, n + 1, n + 2]
    assert [path.stem for path in opened] == ["0", "1", "3"]
