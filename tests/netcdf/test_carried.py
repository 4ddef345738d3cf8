"""What lies beside the analysed fields is carried over, and the input is never written to."""

import shutil

import h5py
import netCDF4
import numpy as np
import pytest

from letkf_mpi.errors import InputError
from letkf_mpi.stores.files.variables import File
from letkf_mpi.stores.formats.netcdf import afresh
from netcdf.samples import AXES, LAT, LON, noise, opened, raw, write

OLD, NEW = noise(0, 3, 4), noise(1, 3, 4)


def rewritten(folder):
    with opened(folder, files="m.nc", single=True) as files:
        writer = files.writer(folder / "out")
        writer.write(0, "t", NEW.reshape(1, -1))
        (path,) = writer.close().paths(0)
    assert np.array_equal(raw(path, "t").squeeze(), NEW)
    return path


def deflated(folder):
    path = write(folder / "m.nc", AXES | {"t": ("lat lon", OLD)}, zlib=True)
    return netCDF4.Dataset(path, "r+")


def plain_hdf5(folder, make=None, **options):
    file = h5py.File(folder / "m.nc", "w", **options)
    make(file) if make else file.create_dataset("t", data=OLD, compression=1)
    for axis, (name, values) in enumerate({"lat": LAT, "lon": LON}.items()):
        file[name] = values
        file[name].make_scale(name)
        file["t"].dims[axis].attach_scale(file[name])
    return file


@pytest.mark.parametrize("most_bytes", [16e6, 4])
def test_characters_and_strings_beside_a_deflated_field(most_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr(afresh, "_COPIED_BYTES", most_bytes)
    letters = np.array(list("abcdefghijkl"), "S1").reshape(3, 4)
    with deflated(tmp_path) as file:
        file.createVariable("names", "S1", ("lat", "lon"))[:] = letters
        file.createVariable("flag", "S1")[...] = b"x"
        file.createVariable("words", str, "lat", fill_value="none")[0] = "é"
        file.createVariable("word", str)[...] = "one"
    path = rewritten(tmp_path)
    assert np.array_equal(raw(path, "names"), letters)
    assert (raw(path, "flag"), raw(path, "word")) == (b"x", "one")
    assert raw(path, "words").tolist() == ["é", "none", "none"]


def test_other_filters_beside_a_deflated_field(tmp_path):
    with deflated(tmp_path) as file:
        there = {"szip": file.has_szip_filter(), "blosc_lz4": file.has_blosc_filter()}
        file.createDimension("n", 512)
        for name in filter(there.get, there):
            file.createVariable(name, "f4", "n", compression=name)[:] = 7
    path = rewritten(tmp_path)
    assert all((raw(path, name) == 7).all() for name in filter(there.get, there))


def test_the_latest_format_of_hdf5(tmp_path):
    plain_hdf5(tmp_path, libver="latest").close()
    rewritten(tmp_path)


def test_a_user_block(tmp_path):
    plain_hdf5(tmp_path, userblock_size=512).close()
    with (tmp_path / "m.nc").open("r+b") as stream:
        stream.write(b"the model's own header")
    assert rewritten(tmp_path).read_bytes().startswith(b"the model's own header")


def test_two_names_for_one_dataset(tmp_path):
    with plain_hdf5(tmp_path) as file:
        file["again"] = file["t"]
    with h5py.File(rewritten(tmp_path)) as file:
        assert file["again"] == file["t"]


def test_references_to_a_region_or_to_nothing(tmp_path):
    with plain_hdf5(tmp_path) as file:
        file["t"].attrs["north"] = file["lat"].regionref[1:]
        file["gone"] = LAT
        file["gone"].dims[0].attach_scale(file["lat"])
        del file["gone"]
    with h5py.File(rewritten(tmp_path)) as file:
        assert np.array_equal(file["lat"][file["t"].attrs["north"]], LAT[1:])


@pytest.mark.parametrize("how", ["virtual", "external", "linked"])
def test_values_that_another_file_holds_are_not_written(how, tmp_path):
    other = tmp_path / "other"

    def borrow(file):
        if how == "external":
            file.create_dataset("t", data=OLD, external=[(str(other), 0, OLD.nbytes)])
        else:
            layout = h5py.VirtualLayout(OLD.shape, OLD.dtype)
            layout[:] = h5py.VirtualSource(other, "t", OLD.shape)
            file.create_virtual_dataset("t", layout)

    plain_hdf5(tmp_path).close()
    shutil.move(tmp_path / "m.nc", other)
    if how == "linked":
        with h5py.File(tmp_path / "m.nc", "w") as file:
            for name in "lat", "lon", "t":
                file[name] = h5py.ExternalLink(str(other), name)
    else:
        plain_hdf5(tmp_path, borrow).close()
    before, message = other.read_bytes(), r"m\.nc: t keeps its values in another file"
    with pytest.raises(InputError, match=message):
        rewritten(tmp_path)
    files = opened(tmp_path, files="m.nc", single=True)
    with files, pytest.raises(InputError, match=message):
        files.export(0, tmp_path / "next.nc", 0.0, {"t": NEW})
    assert other.read_bytes() == before


def extracted(folder, **fixed):
    with File(folder / "m.nc") as file:
        file.fixed = fixed
        file.extract(folder / "one.nc", "member")
    return netCDF4.Dataset(folder / "one.nc")


def test_one_member_of_many_keeps_its_types_and_filters(tmp_path):
    pair = np.dtype([("a", "f4"), ("b", "i4")])
    with deflated(tmp_path) as file:
        file.createDimension("member", 2)
        on, group = ("member", "lat"), file.createGroup("inner")
        sky = file.createEnumType("u1", "skies", {"clear": 0, "cloudy": 1})
        group.createVariable("sky", sky, on)[:] = np.array([[0, 0, 0], [0, 1, 1]], "u1")
        file.createVariable("pair", file.createCompoundType(pair, "pairs"), on)[:] = np.ones(
            (2, 3), pair
        )
        ragged = file.createVLType("i4", "lists")
        file.createVariable("list", ragged, on)[1, 2] = np.arange(4, dtype="i4")
        file.createVariable("own", ragged, "member")[1] = np.arange(2, dtype="i4")
        file.createVariable("label", str, "member")[1] = "second"
        file.createVariable("big", ">f4", on, endian="big", zlib=True, fletcher32=True)[:] = 3
        file.createVariable("number", ">f4", "member", endian="big", fletcher32=True)[:] = [1, 2]
        filters = file["big"].filters()
    with extracted(tmp_path, member=1) as one:
        assert one["inner/sky"].datatype.enum_dict == {"clear": 0, "cloudy": 1}
        assert one["inner/sky"][:].tolist() == [0, 1, 1]
        assert one["pair"][:].tolist() == [(1, 1)] * 3
        assert (one["list"][2].tolist(), one["own"][...].tolist()) == ([0, 1, 2, 3], [0, 1])
        assert (one["label"][...], one["number"][...]) == ("second", 2)
        assert (one["big"].endian(), one["big"].filters()) == ("big", filters)
        assert one["big"][:].tolist() == [3] * 3


def test_each_group_is_taken_at_its_own_index_of_time(tmp_path):
    with deflated(tmp_path) as file:
        for group, times in (file, [0, 6, 12]), (file.createGroup("sea"), [6, 12]):
            group.createDimension("time", None)
            group.createVariable("time", "f8", "time")[:] = times
    with extracted(tmp_path, **{"time": 1, "sea/time": 0}) as one:
        assert one["time"][:].tolist() == one["sea/time"][:].tolist() == [6]


def test_a_record_added_later_starts_as_missing(tmp_path):
    """Its room is in a chunk that was written."""
    variables = AXES | {"time": ("time", [0.0], {"units": "days since 2000-01-01"})}
    with netCDF4.Dataset(write(tmp_path / "m.nc", variables), "r+") as file:
        on, options = ("time", "lat", "lon"), {"zlib": True, "chunksizes": (2, 3, 4)}
        file.createVariable("t", "f4", on, fill_value=-99, **options)[0] = OLD
    with netCDF4.Dataset(rewritten(tmp_path), "r+") as file:
        file["t"][1, 0, 0] = 1
        assert file["t"][1].count() == 1
