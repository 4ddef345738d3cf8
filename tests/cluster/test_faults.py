"""Run by `.ci/faults`, whose mounts nothing else can see."""

import os
import subprocess
import sys

import pytest

from clusters import NOISY, ROOT
from letkf_driver import cli
from program import command, letkf

MOUNTS = os.environ.get("LETKF_TEST_MOUNTS")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not MOUNTS, reason="run by .ci/faults")]

PAGE = 4096


@pytest.fixture
def remount(case):
    """The output lies on a small disk of its own; this changes its options."""
    case.output.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "tmpfs", case.output], check=True)
    yield lambda options: subprocess.run(["mount", f"-oremount,{options}", case.output], check=True)
    subprocess.run(["umount", "--lazy", case.output], check=True)


def used(folder):
    disk = os.statvfs(folder)
    return (disk.f_blocks - disk.f_bfree) * disk.f_frsize


def test_each_kind_of_signal_at_a_random_moment(case):
    case.config.write_text(NOISY.replace("count = 6", "count = 200"))
    text = case.config.read_text().replace("every = 0", 'every = 20, checkpoint_every = "0.05s"')
    case.config.write_text(text)
    script = [sys.executable, ROOT / "scripts/faults", case.config, "--moments", "6"]
    done = subprocess.run(script, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "6 faults" in done.stdout


def test_a_disk_that_fills_at_any_point_of_a_cycle(case, unbroken, remount):
    """The disk grows by a few pages after each failure, so that one write after another fails.

    Each try is a process of its own: HDF5 never lets go of a file that it failed to close.
    """
    case.run(until=1)
    first, arguments = used(case.output), command("cycle", case.config, "--until", "2")
    for failures in range(100):
        remount(f"size={first + 5 * PAGE * (failures + 1)}")
        done = subprocess.run(arguments, capture_output=True, text=True, timeout=600)
        if not done.returncode:
            break
        assert done.returncode in (1, 2)
        assert "Traceback" not in done.stderr
        assert "checkpoints/000001 is damaged" not in done.stdout + done.stderr
        assert case.done >= 1
    assert 5 < failures < 99
    remount("size=100m")
    assert case.run().bits() == unbroken


def test_a_disk_that_fills_under_two_ranks(case, unbroken, remount):
    case.run(until=1)
    remount(f"size={used(case.output) + 12 * PAGE}")
    message = letkf("cycle", case.config, ranks=2, status=1).stderr
    assert "No space left" in message or "is the disk full?" in message
    assert case.done == 1
    remount("size=100m")
    assert case.run().bits() == unbroken


def test_a_folder_that_is_read_only_or_turns_so(case, unbroken, remount, capsys):
    case.run(until=1)
    remount("bind,ro")
    assert cli.run(["cycle", str(case.config)]) == 2
    assert "Read-only file system" in capsys.readouterr().err
    remount("bind,rw")
    case.hook(2, 3, 'mount --bind -o ro "$here/run/checkpoints" "$here/run/checkpoints"')
    assert cli.run(["cycle", str(case.config)]) != 0
    assert "Read-only file system" in capsys.readouterr().err
    assert case.done == 1
    subprocess.run(["umount", case.output / "checkpoints"], check=True)
    assert case.run().bits() == unbroken
