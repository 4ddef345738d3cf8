"""`letkf check --restart` names the variables whose increment a model loses, and no others."""

import sys

import netCDF4
import numpy as np
import pytest

from cycles import Folder

# Each model is one statement on the last record of a copy of its input.
PROGRAM = """\
import os, shutil, sys, netCDF4, numpy as np
shutil.copy(*sys.argv[1:3])
with netCDF4.Dataset(sys.argv[2], "a") as file:
    old = {name: np.array(file[name][:]) for name in ("T", "THM", "U", "P")}
    T, THM, U, P = (0.98 * one[-1] + 0.02 * np.roll(one[-1], 1) for one in old.values())
    %s
    now = file["time"][-1]
    for name in old:
        file[name][0], file[name][1] = old[name][-1], vars()[name]
    file["time"][0], file["time"][1] = now, now + float(sys.argv[3])
shutil.copy(sys.argv[2], "own.nc")
"""
CONFIG = """\
model = {{ name = "external", time_step = "60s", carry = ["own.nc"], command = [
    "{python}", "./model.py", "{{input}}", "{{output}}", "{{seconds}}",
] }}
cycle = {{ interval = "6h", count = 1 }}
ensemble = {{ files = "mem*.nc", variables = {variables} }}
localization = {{ horizontal = 5 }}
output = {{ directory = "run" }}
"""


def checked(path, statement, variables, capsys):
    """The table's `kept` and remark, by variable. The first files have a single record."""
    folder = Folder(path, CONFIG.format(python=sys.executable, variables=variables))
    (path / "model.py").write_text(PROGRAM % statement)
    for member in range(3):
        with netCDF4.Dataset(path / f"mem{member}.nc", "w") as file:
            for name, size in ("time", None), ("x", 200):
                file.createDimension(name, size)
                file.createVariable(name, "f8", name)[:] = np.arange(size or 1)
            file["time"].units = "seconds since 2020-01-01"
            t, u, p = np.random.default_rng(member).standard_normal((3, 1, 200))
            for name, values in {"T": t, "THM": 1.01 * t, "U": u, "P": p}.items():
                file.createVariable(name, "f8", ("time", "x"))[:] = values
    folder.letkf("check", flags=["--restart"])
    assert not folder.run.exists() and not list(path.glob(".letkf*"))
    rows = [line.split() for line in capsys.readouterr().out.partition("Restart:")[2].splitlines()]
    return {row[0]: (float(row[2]), " ".join(row[4:])) for row in rows[2 : 2 + len(variables)]}


@pytest.mark.parametrize(
    ("statement", "variables", "lost"),
    [
        ("T = THM / 1.01", ["T", "U"], ["T"]),
        ("T = THM / 1.01", ["T", "THM", "U"], []),
        ("U = 0.98 * old['U'][0]", ["THM", "U"], []),
        (
            "U = netCDF4.Dataset('own.nc')['U'][0] if os.path.exists('own.nc') else U",
            ["T", "U"],
            ["U"],
        ),
    ],
    ids=[
        "starts from another variable",
        "both are analysed",
        "reads the first record, and is handed only the analysed one",
        "reads an older record, which it has kept",
    ],
)
def test_lost_increments(tmp_path, capsys, notices, statement, variables, lost):
    table = checked(tmp_path, statement, variables, capsys)
    assert [one.values["variable"] for one in notices("increment_lost")] == lost
    for name, (kept, _) in table.items():
        assert kept == pytest.approx(0 if name in lost else 0.98, abs=0.011)


def test_an_increment_that_leaves_as_a_wave_is_not_lost(tmp_path, capsys, notices):
    table = checked(tmp_path, "U, P = U + P, 0.1 * P", ["U", "P"], capsys)
    assert table["P"] == (0.1, "read, and passed on")
    assert notices("increment_lost") == []


def test_a_python_model(ring, capsys, notices):
    ring.letkf("check", "cycle.interval=1h", flags=["--restart"])
    assert 0.9 < float(capsys.readouterr().out.partition("correlation")[2].split()[2]) < 1.1
    assert notices("increment_lost") == []
