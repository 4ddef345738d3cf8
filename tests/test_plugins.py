"""Another package adds a solver, a reader, a store, an operator and a profile by entry points."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from program import letkf

EXAMPLE = Path(__file__).parents[1] / "docs/examples/plugin"
CONFIG = """\
ensemble = { files = "member*.json", variables = ["tpond"] }
analysis = { method = "denkf" }
localization = { horizontal_km = inf }
output = { directory = "analysis" }

[[observations]]
file = "reports.json"
operators.flux = { kind = "emission", of = ["tpond"] }
"""


@pytest.fixture
def with_the_package(tmp_path):
    """The environment of a command that has the example's wheel installed."""
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=EXAMPLE, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    paths = filter(None, [str(tmp_path / "site"), os.environ.get("PYTHONPATH")])
    return {"PYTHONPATH": os.pathsep.join(paths)}


def test_all_five_serve_one_analysis(tmp_path, with_the_package):
    x = np.random.default_rng(0).normal(274.5, 1, (6, 2, 3))
    for n, member in enumerate(x):
        arrays = {
            "lat": [["lat"], [50, 51], {}],
            "lon": [["lon"], [0, 1, 2], {}],
            "tpond": [["lat", "lon"], member.tolist(), {}],
        }
        (tmp_path / f"member{n}.json").write_text(json.dumps({"arrays": arrays}))
    y, error = np.array([273.2, 324.0]), np.array([0.2, 2.0])
    reports = [
        {"variable": "sea_surface_temperature", "lon": 1, "lat": 50, "value": y[0], "error": 0.2},
        {"variable": "flux", "lon": 2, "lat": 51, "value": y[1], "error": 2.0},
    ]
    (tmp_path / "reports.json").write_text(json.dumps({"reports": reports}))
    (tmp_path / "letkf.toml").write_text(CONFIG)

    assert "denkf" in letkf("analyze", tmp_path / "letkf.toml", status=2).stderr
    letkf("analyze", tmp_path / "letkf.toml", ranks=2, **with_the_package)

    hx = np.column_stack([x[:, 0, 1], 5.67e-8 * x[:, 1, 2] ** 4])
    X, Y = (x - x.mean(0)).reshape(6, -1).T, (hx - hx.mean(0)).T
    K = X @ Y.T @ np.linalg.inv(Y @ Y.T + 5 * np.diag(error**2))
    expected = x.reshape(6, -1).T + (K @ (y - hx.mean(0)))[:, None] - K @ Y / 2
    files = sorted((tmp_path / "analysis/members").iterdir())
    found = [json.loads(path.read_text())["arrays"]["tpond"][1] for path in files]
    np.testing.assert_allclose(np.reshape(found, (6, -1)).T, expected, rtol=1e-12)
