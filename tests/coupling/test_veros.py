"""Veros, a real ocean model, cycled from its own restart file as docs/real-models.md says."""

import os
import shutil
import subprocess

import h5py
import numpy as np
import pytest

from clusters import ROOT
from letkf_driver import cli
from letkf_driver.cycling.history import History


def veros(arguments, folder):
    subprocess.run(["veros", *arguments.split()], cwd=folder, check=True, capture_output=True)


@pytest.mark.slow
def test_the_error_falls_well_below_the_free_runs(tmp_path, monkeypatch):
    if not shutil.which("veros"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("veros is not on the PATH")
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "docs/examples/veros/letkf.toml", tmp_path)
    (tmp_path / "spinup").mkdir()
    veros("copy-setup acc_basic --to rundir", tmp_path)
    veros(
        "run ../rundir/acc_basic.py -s runlen 86400 -s restart_output_filename restart.h5", "spinup"
    )
    noise = "--members 7 --size 0.5 --length 2000 --vertical 30 --output first"
    assert cli.run(f"perturb spinup/restart.h5 --config letkf.toml {noise}".split()) == 0
    assert cli.run(["cycle", "letkf.toml"]) == 0

    history = History.read(tmp_path / "run/history.nc")
    background, free = (history[f"{run}_rmse"][:, 0] for run in ("background", "free"))
    # A forecast is this good only if Veros started from the analysis.
    assert background[-1] < min(free[-1], background[0]) / 5
    with h5py.File(tmp_path / "run/cycles/000003/members/member002.h5") as restart:
        assert restart["core/time"][()] == 4 * 86400
        temp = restart["core/temp"][:, 2:-2]
        assert np.array_equal(temp[:2], temp[-4:-2])  # the channel's ghost cells
