"""Members in pieces: however a file is stored and cut, its analysis is that of a plain file."""

import h5py
import netCDF4
import numpy as np
import pytest

from letkf_mpi.ensemble import distributed as states
from letkf_mpi.ensemble import redistribute as pieces
from letkf_mpi.stores.files.members import open_ensemble
from letkf_mpi.stores.files.variables import FileVariable
from letkf_mpi.stores.formats.dataset import Replaced, copy_file
from letkf_mpi.stores.formats.netcdf import chunks, copying
from stored import SHAPE, STORAGES, analyse, fields_of, write_members


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    return fields_of(analyse(write_members(folder, "plain")))


@pytest.mark.parametrize("most_bytes", [4e6, 700])
@pytest.mark.parametrize("storage", STORAGES)
def test_any_storage_gives_the_same_values(storage, most_bytes, expected, tmp_path, monkeypatch):
    for module in states, pieces:
        monkeypatch.setattr(module, "ROUND_BYTES", most_bytes)
    monkeypatch.setattr(copying, "LARGE_BYTES", most_bytes)
    written = analyse(settings := write_members(tmp_path, storage))
    assert np.array_equal(fields_of(written), expected, equal_nan=True)
    for before, after in zip(settings.files.paths(), (group[0] for group in written.groups)):
        with netCDF4.Dataset(before) as old, netCDF4.Dataset(after) as new:
            assert_alike(old, new)


def assert_alike(old, new):
    """In all but the analysed fields' last time."""
    assert repr(new) == repr(old)
    for name, variable in old.variables.items():
        assert (repr(new[name]), new[name].filters()) == (repr(variable), variable.filters())
        assert new[name].chunking() == variable.chunking()
        same = (..., 0, *[slice(None)] * (variable.ndim - 1 - ("member" in old.dimensions)))
        index = same if name in ("t", "s") else ...
        assert np.array_equal(np.ma.getdata(new[name][index]), np.ma.getdata(variable[index]))
    for name, group in old.groups.items():
        assert_alike(group, new[name])


@pytest.mark.parametrize("storage", ["deflated", "by level", "one file"])
def test_each_chunk_is_decoded_and_encoded_once(storage, tmp_path, monkeypatch):
    settings, calls = write_members(tmp_path, storage), {"decode": 0, "encode": 0}

    def counted(name, method):
        def call(*arguments):
            calls[name] += 1
            return method(*arguments)

        monkeypatch.setattr(chunks.Chunks, name, call)

    for name in calls:
        counted(name, getattr(chunks.Chunks, name))
    written, count = analyse(settings), 0
    for before, (after,) in zip(settings.files.paths(), written.groups):
        assert after.stat().st_size < 1.1 * before.stat().st_size
        with h5py.File(before) as file:
            count += sum(file[name].id.get_num_chunks() // 2 for name in ("t", "s"))  # of two times
    assert calls == {"decode": count, "encode": count}


@pytest.mark.parametrize("storage", ["plain", "classic", "fixed", "fixed classic"])
def test_what_is_replaced_is_not_copied_first(storage, tmp_path, monkeypatch):
    monkeypatch.setattr(copying, "LARGE_BYTES", 0)
    with open_ensemble(write_members(tmp_path, storage)) as files:
        replaced = [Replaced(files.catalog(0).require("t").stored, [1, None, None, None])]
        copy_file(source := files.paths(0)[0], tmp_path / "copy.nc", replaced)
    with netCDF4.Dataset(source) as old, netCDF4.Dataset(tmp_path / "copy.nc") as new:
        assert not new["t"][1].any()
        assert_alike(old, new)


def test_land_is_written_without_being_read_again(tmp_path, monkeypatch):
    settings, read, raw = write_members(tmp_path, "plain"), [], FileVariable.block
    monkeypatch.setattr(FileVariable, "block", lambda v, *a: read.append(v.name) or raw(v, *a))
    written = analyse(settings)
    assert read.count("t") == written.size
    assert np.isnan(fields_of(written)).sum() == written.size * (SHAPE[0] + 1) * 6


def test_a_damaged_chunk_is_refused_by_file_and_variable(tmp_path):
    settings = write_members(tmp_path, "by level")
    with h5py.File(path := settings.files.paths()[2], "r+") as file:
        file["t"].id.write_direct_chunk((1, 2, 0, 0), b"not deflate")
    with pytest.raises(ValueError, match=rf"{path.name}: t: is truncated, damaged"):
        analyse(settings)
