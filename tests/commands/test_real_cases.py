"""Real ensembles, a peer's published answers, and an independent reference."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.path import Path as Outline

from program import letkf, read


def analysed(shared, tmp_path, case, *arguments, ranks=1):
    folder = shutil.copytree(
        shared / "data/cases" / case, tmp_path / case, copy_function=shutil.copyfile
    )
    folder.chmod(0o755)
    letkf("analyze", folder / "letkf.toml", *arguments, ranks=ranks)
    return folder


def test_a_real_forecast_improves_at_stations_it_was_not_given(shared, tmp_path):
    results = analysed(shared, tmp_path, "uwme", ranks=2) / "analysis"
    table = results / "observations.nc"
    monitored = read(table, "status") == 1
    before, after = (
        np.sqrt(np.mean((read(table, "value") - read(table, name))[monitored] ** 2))
        for name in ("background_mean", "analysis_mean")
    )
    assert before == pytest.approx(3.37, abs=0.05)
    assert after == pytest.approx(2.59, abs=0.05)
    counts = json.loads((results / "summary.json").read_text())["observations"]
    assert counts["read"] == 690
    grid = np.dstack([read(results.parent / "forecast.nc", name) for name in ("lon", "lat")])
    outline = Outline(np.vstack([grid[0], grid[:, -1], grid[-1, ::-1], grid[::-1, 0]]))
    inside = outline.contains_points(np.column_stack([read(table, "lon"), read(table, "lat")]))
    assert np.array_equal(read(table, "status") <= 1, inside)
    assert counts["rejected"] == {"outside_grid": np.count_nonzero(~inside)}


def test_era5(shared, tmp_path):
    folder = analysed(shared, tmp_path, "era5", ranks=3)
    for name in "tz":
        before, after = (
            read(folder / path, name) for path in ("members.nc", "analysis/members/members.nc")
        )
        np.testing.assert_array_max_ulp(after[:, 1], read(folder / "expected.nc", name), 1)
        assert np.array_equal(after[:, [0, 2, 3]], before[:, [0, 2, 3]])
        members = after[:, 1].astype(float)
        expected = {
            "mean": members.mean(0),
            "spread": members.std(0, ddof=1),
            "increment": (members - before[:, 1]).mean(0),
        }
        for kind, values in expected.items():
            found = read(folder / f"analysis/{kind}.nc", name).squeeze()
            np.testing.assert_allclose(found, values, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ("inflation.unobserved=false", "expected_letkf.nc"),
        ("inflation.unobserved=true", "expected_letkf_unobserved_inflated.nc"),
        ("localization.horizontal=inf", "expected_etkf_global.nc"),
    ],
)
def test_pdaf(shared, tmp_path, setting, expected):
    folder = analysed(shared, tmp_path, "pdaf", "--set", setting)
    found = read(folder / "analysis/members/background.nc", "field")
    assert np.abs(found - read(folder / expected, "field")).max() < 1e-9


@pytest.mark.parametrize(
    "case",
    ["small", *(pytest.param(name, marks=pytest.mark.slow) for name in ("atmosphere", "ocean"))],
)
def test_the_reference_accepts_the_standard_cases(shared, tmp_path, case):
    subprocess.run(
        [sys.executable, shared / "bench/make_case.py", case, tmp_path / case], check=True
    )
    letkf("analyze", tmp_path / case / "letkf.toml", ranks=2)
    subprocess.run([sys.executable, shared / "bench/reference.py", tmp_path / case], check=True)
    shutil.rmtree(tmp_path / case)
