"""Running `letkf` as a user does, and small inputs for it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np

CONFIG = """\
[ensemble]
files = "mem*.nc"
variables = ["t"]

[[observations]]
file = "obs.csv"

[localization]
horizontal_km = 3000

[output]
directory = "analysis"
"""


def command(*arguments, ranks=1):
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    launcher = [mpirun, "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, "-m", "letkf_driver", *map(str, arguments)]


def letkf(*arguments, ranks=1, status=0, **environment):
    environment = {**os.environ, "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", **environment}
    done = subprocess.run(
        command(*arguments, ranks=ranks),
        capture_output=True,
        text=True,
        env=environment,
        timeout=600,
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def read(path, name):
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        return file[name][...]


def write_member(path, seed, lon=None, name="t", **options):
    axes = {"lat": np.linspace(-60, 60, 7), "lon": np.arange(0, 360, 30.0) if lon is None else lon}
    with netCDF4.Dataset(path, "w", **options) as file:
        for axis, values in axes.items():
            file.createDimension(axis, len(values))
            file.createVariable(axis, "f8", axis)[:] = values
        values = np.random.default_rng(seed).normal(280, 1, (7, len(axes["lon"])))
        file.createVariable(name, "f4", ("lat", "lon"))[:] = values


def small_case(folder, members=4):
    for member in range(members):
        write_member(folder / f"mem{member + 1}.nc", member)
    (folder / "obs.csv").write_text(
        "variable,lon,lat,value,error\nt,10,5,281,1\nt,-100,40,279,0.5\n"
    )
    (folder / "letkf.toml").write_text(CONFIG)
    return folder / "letkf.toml"
