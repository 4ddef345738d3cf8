"""Shared disks: with no locks, with what killed runs left, and with the compiled kernels."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from clusters import ROOT, compile_c
from letkf_driver.results import staging
from letkf_driver.results.folder import staged
from letkf_mpi.analysis import precompile
from letkf_mpi.analysis.settings import AnalysisSettings, CoreSettings, Localization
from letkf_mpi.errors import LetkfError
from letkf_mpi.parallel.communicator import Communicator
from program import letkf, small_case


@pytest.mark.skipif(sys.platform != "linux", reason="preloads a library")
@pytest.mark.parametrize("number", ["524", "37"])
def test_files_need_no_locks(tmp_path, monkeypatch, number):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    library = compile_c("no_locks", tmp_path, "cc", "-shared", "-fPIC")
    config, disk = small_case(tmp_path), {"LD_PRELOAD": str(library), "FLOCK_ERRNO": number}
    letkf("analyze", config, **disk)
    assert not list(tmp_path.glob(".*"))
    done = letkf("check", config, status=2, HDF5_USE_FILE_LOCKING="TRUE", **disk)  # a site's choice
    assert "HDF5_USE_FILE_LOCKING=FALSE" in done.stderr
    assert "damaged" not in done.stderr


ELSEWHERE = """\
import socket, sys
from pathlib import Path
from letkf_driver.results.staging import hidden_beside
socket.gethostname = lambda: "n7.cluster"
with hidden_beside(Path(sys.argv[1])) as folder:
    print(folder, flush=True)
    sys.stdin.read()
"""


def publish(target):
    with staged(Communicator(), target) as folder:
        (folder / "result").touch()


def test_the_folder_of_another_hosts_run_goes_once_that_is_killed(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", ELSEWHERE, tmp_path / "out"], **pipes) as other:
        theirs = Path(other.stdout.readline().strip())
        publish(tmp_path / "out")
        assert theirs.is_dir()
        other.kill()
    publish(tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_with_no_lock_to_go_by_it_goes_after_a_day_of_silence(tmp_path):
    names = ".out.partial.n7.1", ".out.partial.n7.2", ".out.partial.notes", ".other.partial.n7.1"
    for name in names:
        (tmp_path / name).mkdir()
        (tmp_path / name / "member").touch()
        os.utime(tmp_path / name, (0, 0))
        if name != names[1]:
            os.utime(tmp_path / name / "member", (0, 0))
    publish(tmp_path / "out")
    assert {path.name for path in tmp_path.iterdir()} == {"out", *names[1:]}


def test_a_run_that_was_taken_for_dead_publishes_nothing(tmp_path):
    refusal = pytest.raises(LetkfError, match="another run has begun")
    with refusal, staged(Communicator(), tmp_path / "out") as folder:
        staging._remove(folder)
        (folder / "members").mkdir(parents=True)  # as its writers would
    assert not list(tmp_path.iterdir())


def test_of_two_runs_into_one_folder_the_later_replaces_nothing(tmp_path, monkeypatch):
    refusal = pytest.raises(LetkfError, match="another run has written it meanwhile")
    with refusal as said, staged(Communicator(), tmp_path / "out", overwrite=False) as folder:
        (folder / "slower").touch()
        monkeypatch.setattr("socket.gethostname", lambda: "elsewhere")
        publish(tmp_path / "out")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["result"]
    (kept,) = tmp_path.glob("out.*/slower")
    assert str(kept.parent) in str(said.value)


KERNEL = """\
from letkf_mpi.kernels.compiler import kernel

@kernel
def twice(x):
    return 2 * x
"""

CALL = """\
import sys, tempfile
tempfile.TemporaryFile = tempfile.mkstemp = None
sys.path.insert(0, sys.argv[1])
import letkf_mpi.kernels.compiler as ours
from doubling import twice
assert ours.__file__.startswith(sys.argv[1])
print(*(twice(eval(word)) for word in sys.argv[2:]), len(twice.stats.cache_misses))
"""


def test_installs_compile_at_once_and_share_the_code_and_a_warm_start_writes_nothing(tmp_path):
    def start(install, *numbers):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-c", CALL, tmp_path / install, *numbers]
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    def dates():
        return {path: path.stat().st_mtime_ns for path in (tmp_path / "cache").rglob("*")}

    for install in "ab":
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / "letkf_mpi", tmp_path / install / "letkf_mpi", ignore=ignored)
        (tmp_path / install / "doubling.py").write_text(KERNEL)
    both = [start("a", "2"), start("b", "1.25")]
    assert [one.communicate()[0] for one in both] == ["4 1\n", "2.5 1\n"]
    before = dates()
    assert start("b", "2", "1.25").communicate()[0] == "4 2.5 0\n"
    assert dates() == before


class Pair(Communicator):
    """The first of two ranks on one node."""

    def __init__(self):
        super().__init__()
        self.size = 2

    def allgather(self, item):
        return [item, item]

    def barrier(self):
        pass


def test_the_stamp_holds_for_its_own_kernels_while_their_files_last(tmp_path, monkeypatch):
    def rehearses(**sections):
        calls = []
        monkeypatch.setattr(precompile, "_analyze_tiny_case", lambda *_: calls.append(1))
        precompile.compile_once(Pair(), None, CoreSettings(**sections))
        return len(calls)

    monkeypatch.setattr(precompile, "cache_folder", lambda: tmp_path)
    (tmp_path / "update.nbc").touch()
    assert (rehearses(), rehearses(), rehearses(analysis=AnalysisSettings(threads=2))) == (1, 0, 0)
    assert rehearses(analysis=AnalysisSettings(precision="single"))
    assert rehearses(analysis=AnalysisSettings(method="ensrf"))
    assert rehearses(analysis=AnalysisSettings(weight_stride=3))
    assert rehearses(localization=Localization(vertical_weights="interpolated"))
    (tmp_path / "update.nbc").unlink()
    assert rehearses()
