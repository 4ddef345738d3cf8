"""What the tests under cluster/ share: a small experiment with a program for a model."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import netCDF4
import numpy as np
import pytest

from letkf_driver.config.document import Document
from letkf_driver.cycling.run import run_cycles
from letkf_driver.cycling.settings import read_config
from letkf_driver.cycling.storage.directory import cycles_done
from letkf_mpi.parallel.communicator import Communicator

ROOT = Path(__file__).resolve().parents[1]
AWKWARD = """a b's "c" $HOME `d` %j;*"""
MEMBERS = 3

CONFIG = """\
[ensemble]
files = "mem*.nc"
variables = ["state"]

[model]
name = "external"
command = ["./model", "{{input}}", "{{output}}", "{{seconds}}", "{{member}}", "{{start}}"]

[cycle]
interval = "1d"
count = {count}

[[observations]]
file = "obs{{time:%d}}.csv"

[localization]
horizontal = 4

[inflation]
multiplicative = 1.2

[output]
directory = "run"
"""

# A model in memory, with all that is random or remembered from cycle to cycle.
NOISY = """\
model = { name = "lorenz96", noise = 0.1 }
cycle = { interval = "6h", count = 6 }
twin = { members = 5, free_run = true, networks = [{ error = 1.0, count = 20, moving = true }] }
localization = { horizontal = 8 }
inflation = { adaptive = "omb2", rotate = true }
output = { directory = "run", every = 0 }
"""

# The day of the month on which a forecast starts is the number of its cycle.
MODEL = """\
#!/bin/bash
here=${0%/*} input=$1 output=$2 seconds=$3 member=$4 cycle=$((10#${5:8:2}))
step() { "$here/step" "$input" "$output" "$seconds"; }
once() { mkdir "$here/once-$cycle-$member" 2>/dev/null; }
echo "$cycle $member" >>"$here/calls"
[ ! -e "$here/hook-$cycle-$member" ] || source "$here/hook-$cycle-$member"
step
"""


class Case:
    def __init__(self, folder, step, count=3, more=""):
        self.folder, self.config, self.output = folder, folder / "letkf.toml", folder / "run"
        folder.mkdir(parents=True)
        self.config.write_text(CONFIG.format(count=count) + more)
        shutil.copy(step, folder / "step")
        (folder / "model").write_text(MODEL)
        (folder / "model").chmod(0o755)
        rng = np.random.default_rng(0)
        for member in range(MEMBERS):
            write_ring(folder / f"mem{member + 1}.nc", rng.normal(2, 1, 40))
        for day in range(2, 13):
            rows = "".join(f"state,{x},0,{rng.normal(2, 3)},2\n" for x in range(0, 40, 2))
            (folder / f"obs{day:02}.csv").write_text("variable,x,y,value,error\n" + rows)

    def hook(self, cycle, member, lines):
        """Lines of bash that come before this forecast. None removes them."""
        path = self.folder / f"hook-{cycle}-{member}"
        path.unlink() if lines is None else path.write_text(lines)

    def read(self, *overrides):
        return read_config(Document(self.config, overrides))

    def run(self, *overrides, **options):
        """In this process."""
        run_cycles(Communicator(), self.read(*overrides), **options)
        return self

    def calls(self):
        """The forecasts begun since the last look, each as (cycle, member)."""
        path = self.folder / "calls"
        lines = path.read_text().splitlines() if path.exists() else []
        path.unlink(missing_ok=True)
        return [tuple(map(int, line.split())) for line in lines]

    @property
    def done(self):
        return cycles_done(self.output)

    def bits(self):
        return bits(self.output)


def write_ring(path, state):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("x", 40)
        file.createVariable("time", "f8").units = "days since 2000-01-01"
        file.createVariable("x", "f8", "x").setncatts({"axis": "X", "modulo": 40.0})
        file.createVariable("state", "f8", "x")
        file["time"][...], file["x"][:], file["state"][:] = 0, np.arange(40), state


def compile_c(name, folder, compiler, *flags):
    found = shutil.which(compiler, path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    if not (found and shutil.which("cc")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"there is no {compiler}")
    source = ROOT / f"tests/cluster/{name}.c"
    subprocess.run([found, *flags, source, "-o", folder / name], check=True)
    return folder / name


def compile_step(folder, compiler, *flags):
    return compile_c("step", folder, compiler, *flags)


def bits(folder):
    """Every value in every NetCDF file of a result. When a checkpoint is due is up to the clock."""
    found = {}
    for path in set(folder.rglob("*.nc")) - set(folder.glob("checkpoints/*/*.nc")):
        with netCDF4.Dataset(path) as file:
            file.set_auto_maskandscale(False)
            for group in file, *file.groups.values():
                for name, variable in group.variables.items():
                    values, full = variable[...], f"{group.path}/{name}".lstrip("/")
                    key = f"{path.relative_to(folder)}:{full}"
                    found[key] = values.tolist() if values.dtype == object else values.tobytes()
    assert found
    return found


def running(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def until(condition, what, patience=600):
    """The limit only tells a hang from a slow machine."""
    deadline = time.monotonic() + patience
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)
    return found
