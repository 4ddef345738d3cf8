"""Ranks write to one file at once only where the file system keeps their writes apart."""

from pathlib import Path

import numpy as np

from letkf_mpi.stores import file_systems
from program import read, small_case, write_member
from small_twin import run

MOUNTS = "/dev/a / ext4 rw 0 0\nb:/c /my\\040home nfs4 rw 0 0\nd /my\\040home/fast lustre rw 0 0\n"


def test_the_nearest_mount_decides(tmp_path, monkeypatch):
    monkeypatch.setattr(file_systems, "MOUNTS", tmp_path / "mounts")
    assert not file_systems.keeps_writes_apart(Path("/a.nc"))
    file_systems.MOUNTS.write_text(MOUNTS)
    paths = "/my homes/a.nc", "/my home/b/a.nc", "/my home/fast/a.nc"
    assert [file_systems.keeps_writes_apart(Path(one)) for one in paths] == [True, False, True]


def test_either_way_gives_the_same_bytes(tmp_path, monkeypatch):
    config = small_case(tmp_path)
    for member in range(4):
        write_member(tmp_path / f"mem{member + 1}.nc", member, format="NETCDF3_64BIT_OFFSET")
    monkeypatch.setattr(file_systems, "MOUNTS", tmp_path / "mounts")
    for kind in "nfs", "lustre":
        file_systems.MOUNTS.write_text(f"a / {kind} rw 0 0\n")
        assert run("analyze", config, settings=[f"output.directory={kind}"]) == 0
    one, other = (tmp_path / kind / "members/mem2.nc" for kind in ("nfs", "lustre"))
    assert one.read_bytes() == other.read_bytes()
    assert not np.array_equal(read(one, "t"), read(tmp_path / "mem2.nc", "t"))
