"""Run by `.ci/hosts`, on the first of two hosts that a wire joins."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from clusters import bits

HOSTS = os.environ.get("LETKF_TEST_HOSTS", "").split()
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not HOSTS, reason="run by .ci/hosts")]

REMOTE_SHELL = """#!/bin/sh
host=$1
shift
exec ip netns exec "$host" unshare --uts sh -c "hostname $host; $*"
"""


def bytes_received():
    return int(Path("/sys/class/net/wire/statistics/rx_bytes").read_text())


@pytest.mark.parametrize("case", ["era5", "uwme"])
def test_two_hosts_give_the_bits_of_one(case, shared, tmp_path):
    shutil.copytree(shared / "data/cases" / case, tmp_path, dirs_exist_ok=True)
    shell = tmp_path / "remote-shell"
    shell.write_text(REMOTE_SHELL)
    shell.chmod(0o755)

    def analyze(output, *launcher):
        command = ["letkf", "analyze", "letkf.toml", "--set", f"output.directory={output}"]
        subprocess.run([*launcher, *command], cwd=tmp_path, check=True, timeout=600)
        return bits(tmp_path / output)

    one, before = analyze("one"), bytes_received()
    launcher = ["mpirun", "-launcher", "rsh", "-launcher-exec", shell, "-iface", "wire"]
    assert analyze("two", *launcher, "-hosts", ",".join(HOSTS), "-n", "4") == one
    assert bytes_received() - before > 50_000  # the state itself crossed the wire
