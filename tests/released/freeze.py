"""Store one of everything that users keep: PYTHONPATH=tests python freeze.py NEW.tar.xz"""

import contextlib
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from clusters import write_ring
from cycles import write_series
from letkf_driver.slurm.chain import Chain, ChainState
from program import letkf

LEARNING = """\
localization = { horizontal = 8 }
adaptive = { errors = ["*"], bias = { state = ["constant"] } }
diagnostics = { sensitivity = true, weights = true, impact = true }
"""
TWIN = """\
model = { name = "lorenz96", noise = 0.1 }
cycle = { interval = "6h", count = 4, smoother = true }
twin = { members = 4, free_run = true, networks = [{ error = 1.0, count = 20, moving = true }] }
inflation = { adaptive = "omb2", rotate = true }
model_error = { additive = "samples.nc", correction = "correction.nc", scale = 0.1 }
output = { directory = "twin" }
"""
FILES = """\
ensemble = { files = "mem*.nc", variables = ["state"] }
observations = [{ file = "obs.csv" }]
inflation = { adaptive = "local", multiplicative = 1.2 }
"""
EXTERNAL = """\
model = { name = "external", command = ["cp", "{input}", "{output}"] }
cycle = { interval = "6h", count = 4 }
output = { directory = "external" }
"""
SINGLE = 'output = { directory = "analysis" }\n'
STUDY = """\
model = { name = "lorenz96" }
cycle = { interval = "6h", count = 4 }
twin = { members = 4, networks = [{ error = 1.0, count = 20 }] }
localization = { horizontal = 8 }
output = { directory = "run" }

[reproduce]
title = "A stored study"
source = "nowhere"
tuned = "Nothing."
seeds = 1
variants = [{ name = "plain", published = { analysis_rmse = 100.0 } }]
claims = [{ text = "The error is finite", of = "plain", at_most = 100.0 }]
"""


def write_inputs():
    rng = np.random.default_rng(0)
    for name, text in ("twin", TWIN), ("external", FILES + EXTERNAL), ("analysis", FILES + SINGLE):
        Path(f"{name}.toml").write_text(text + LEARNING)
    Path("study.toml").write_text(STUDY)
    for name in "forecasts", "references":
        write_series(f"{name}.nc", rng.normal(2, 0.2, (12, 40)), "state", hours=6)
    for member in 1, 2, 3:
        write_ring(f"mem{member}.nc", rng.normal(2, 1, 40))
    rows = "".join(f"state,{x},{rng.normal(2, 2):.3f},1\n" for x in range(0, 40, 2))
    Path("obs.csv").write_text("variable,x,value,error\n" + rows)


def write_results():
    letkf("covariance", "twin.toml", "--states=forecasts.nc", "--output=samples.nc")
    series = "--forecasts=forecasts.nc", "--references=references.nc"
    modes = "--state-modes=1", "--diurnal-modes=1"
    letkf("train", "twin.toml", *series, *modes, "--output=correction.nc")
    letkf("analyze", "analysis.toml")
    letkf("cycle", "external.toml", "--until=2")
    letkf("cycle", "twin.toml", "--until=2")
    letkf("impact", "twin.toml", "--lead=6h")
    letkf("perturb", "mem1.nc", "--members=3", "--output=perturbed")
    letkf("reproduce", "study.toml")
    chain = Chain(Path("external"))
    chain.folder.mkdir()
    chain.save(ChainState(shape="array", count=4, queued_cycles=2, attempts=3, round=1, reached=2))


def without_traces(entry):
    """Logs and locks name the machine, and nothing reads them back."""
    if Path(entry.name).name in ("logs", ".lock"):
        return None
    entry.uid, entry.gid, entry.uname, entry.gname = 0, 0, "", ""
    return entry


if __name__ == "__main__":
    target = Path(sys.argv[1]).absolute()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_inputs()
        write_results()
        with tarfile.open(target, "x:xz") as archive:  # "x": a released one is never replaced
            archive.add(".", filter=without_traces)
