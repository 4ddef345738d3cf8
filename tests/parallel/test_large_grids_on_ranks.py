"""A large grid is read by one rank, and held once on each node."""

import errno
import socket
import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from letkf_driver.bench.cases import CASES, write_case
from letkf_driver.config.analysis import Config
from letkf_driver.config.document import Document
from letkf_driver.single_analysis import analyze_files
from letkf_mpi.ensemble import subdomain
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.grid.mesh import Mesh
from letkf_mpi.parallel import mapped
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.settings import Files
from letkf_mpi.stores.files import members
from letkf_mpi.stores.files.recognition import masks
from letkf_mpi.stores.files.recognition.horizontal import Horizontal
from letkf_mpi.stores.formats.netcdf import dataset
from netcdf.samples import AXES, write

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.fixture
def folder(comm, tmp_path, monkeypatch):
    """Stands for TMPDIR, and every array for a large one."""
    folder = comm.broadcast(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(mapped, "LARGE_BYTES", 64)
    monkeypatch.setattr(mapped, "PIECE_BYTES", 1000)
    return folder


def made():
    values = np.arange(600.0).reshape(20, 30)
    return {"all": values, "flat": values.ravel(), "gaps": values[::2, ::3], "few": np.arange(3)}


def file_of(array):
    """The number of the file that an array is mapped from; 0 for none."""
    for line in Path("/proc/self/maps").read_text().splitlines():
        start, stop = (int(end, 16) for end in line.split()[0].split("-"))
        if start <= array.ctypes.data < stop:
            return int(line.split()[4])
    raise AssertionError("it is in no part of memory")


def assert_as_made(found):
    assert all(np.array_equal(found[name], values) for name, values in made().items())


@pytest.mark.parametrize("per_node", [1, 2, 7])
def test_the_ranks_of_a_node_map_one_file(comm, folder, monkeypatch, per_node):
    monkeypatch.setattr(socket, "gethostname", lambda: f"node{comm.rank // per_node}")
    with comm.guard():
        found = mapped.made_once(comm, made if comm.rank == 0 else None)
        assert_as_made(found)
        files = comm.allgather(file_of(found["all"]))
        assert not [*folder.iterdir()]
        if comm.size > 1:
            assert all(files) and len(set(files)) == -(-comm.size // per_node)
            assert file_of(found["gaps"]) == files[comm.rank] and not file_of(found["few"])
            assert np.shares_memory(found["all"], found["flat"])
            assert not found["all"].flags.writeable
        mapped.release()
        assert_as_made(found)


def test_with_a_full_disk_each_rank_has_a_copy(comm, folder, monkeypatch, notices):
    def full(descriptor, size):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(mapped, "reserve", full)
    with comm.guard():
        assert_as_made(mapped.made_once(comm, made))
        assert any(comm.allgather(bool(notices("arrays_held_by_every_rank")))) == (comm.size > 1)
        assert not [*folder.iterdir()]


def test_an_error_in_the_making_reaches_every_rank(comm, folder):
    def refuse():
        raise InputError("no positions")

    with pytest.raises(InputError, match="no positions"), comm.guard():
        mapped.made_once(comm, refuse)


@pytest.mark.parametrize("name", ["regional", "orca", "mesh"])
def test_one_rank_reads_the_grid_and_the_bits_are_the_same(comm, folder, monkeypatch, name):
    def analyse(ranks, output):
        config = Document(folder / "letkf.toml", [f"output.directory={output}"]).parse(Config)
        analyze_files(ranks, config, overwrite=False)
        return [path.read_bytes() for path in sorted((folder / output / "members").iterdir())]

    def spy(owner, method):
        real = getattr(owner, method)
        monkeypatch.setattr(owner, method, lambda *args: calls.add(method) or real(*args))

    case, calls = replace(CASES[name].scaled(0.004), members=3, nz=9), set()
    with comm.guard():
        comm.on_root(lambda: write_case(case, folder))
        alone = comm.on_root(lambda: analyse(Communicator(), "alone"))
        for module, limit in (members, "LARGE_FIELD"), (subdomain, "LARGE_GRID"), (masks, "LARGE"):
            monkeypatch.setattr(module, limit, 0)
        monkeypatch.setattr(subdomain, "MOST_TILERS", 2)
        spy(Horizontal, "_grid")
        spy(Mesh, "_triangles")
        assert analyse(comm, "together") == alone
        assert bool(calls) == (comm.rank == 0)


def in_parts(folder, count=20):
    """Two members, each in a file for every two columns, as FMS writes them."""
    for member, part in product(range(2), range(count)):
        span = np.int32([1, 2 * count, 2 * part + 1, 2 * part + 2])
        lon = (
            "lon",
            2.0 * part + np.arange(2),
            {"units": "degrees_east", "domain_decomposition": span},
        )
        values = "lat lon", np.tile(100 * member + lon[1], (3, 1))
        write(folder / f"m{member}" / f"t.nc.{part:04}", AXES | {"lon": lon, "t": values})
    return EnsembleFiles(Files(("m*/t.nc.*",), folder), ("t",))


def test_the_ranks_share_the_headers_of_a_member_in_many_files(comm, folder, monkeypatch):
    opened, real = set(), dataset.open_netcdf
    with comm.guard():
        settings = comm.on_root(lambda: in_parts(folder))
        groups = members.groups_of(settings)
        monkeypatch.setattr(dataset, "_headers", dataset.Headers())
        monkeypatch.setattr(dataset, "open_netcdf", lambda p, *a: opened.add(p) or real(p, *a))
        store = members.open_groups(groups, settings, (), comm=comm)
        assert opened == set(groups[0][comm.rank :: comm.size])
        assert np.array_equal(store.read(1, "t")[0], np.tile(100 + np.arange(40), 3))
        comm.on_root(lambda: groups[0][7].write_bytes(groups[0][7].read_bytes()[:3000]))
    with pytest.raises(InputError, match=r"t\.nc\.0007"), comm.guard():
        members.open_groups(groups, settings, (), comm=comm)
