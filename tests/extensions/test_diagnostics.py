"""Sensitivity, the next sites, and the weights."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from cycles import members, read
from letkf_mpi.analysis.settings import Localization
from letkf_mpi.extensions.diagnostics.next_sites import best_columns
from letkf_mpi.parallel.communicator import Communicator
from program import small_case
from scenes import LOCAL, ensemble, observations, run
from small_twin import run as letkf


@pytest.mark.parametrize("localization", [LOCAL, {"horizontal_km": np.inf}])
def test_sensitivity_is_the_derivative_of_the_analysis_by_the_observation(localization):
    """On grid points, where the analysis at an observation is that of one local solve."""
    background, rng = ensemble(), np.random.default_rng(2)
    grid, columns = background.layout.fields["t"].grid, rng.choice(np.arange(12, 72), 20)
    table = observations(20, x=grid.x[columns], y=grid.y[columns], level=np.full(20, 700.0))
    sections = {"localization": localization, "inflation": {"multiplicative": 1.3, "rtps": 0.5}}
    result = run(background, table, diagnostics={"sensitivity": True}, **sections)
    for row, nudge in enumerate(np.eye(20) * 1e-3):
        nudged = run(background, replace(table, value=table.value + nudge), **sections)
        slope = (nudged.posterior.mean - result.posterior.mean)[row] / 1e-3
        assert result.extra["sensitivity"][row] == pytest.approx(slope, abs=1e-9)


def test_the_next_sites_are_at_peaks_of_spread_and_apart():
    background = ensemble(nx=36, ny=19)
    for column, factor in (300, 30), (301, 20), (318, 10):
        for member, fields in background.members.items():
            fields["ps"][0, column] = factor * member
    columns, spread = best_columns(
        Communicator(), background, "ps", 2, Localization(horizontal_km=9000)
    )
    assert columns.tolist() == [300, 318]
    np.testing.assert_allclose(spread, np.arange(7).std(ddof=1) * np.array([30, 10]))


def test_the_next_sites_are_listed(tmp_path):
    assert letkf("analyze", small_case(tmp_path), settings=["diagnostics.next_sites.t=3"]) == 0
    rows = list(csv.DictReader((tmp_path / "analysis/next_sites.csv").read_text().splitlines()))
    largest = read(tmp_path / "analysis/spread.nc", "t").max()
    assert len(rows) == 3 and float(rows[0]["spread"]) == pytest.approx(largest, rel=1e-4)


def test_a_station_placed_by_spread_beats_a_fixed_one(lorenz):
    land = "{error=0.2,x=[20,39]}"
    settings = "cycle.count=150", "twin.members=15", "inflation.multiplicative=1.1"

    def rmse(sea):
        history = lorenz.in_memory(*settings, f"twin.networks=[{land},{{error=0.2,{sea}}}]")
        return history["analysis_rmse"][50:].mean()

    assert rmse("x=[0,19],count=1,targeted=true") < 0.7 * rmse("x=[10,10]")


def test_the_weights_in_the_file_make_the_analysis(tmp_path):
    assert letkf("analyze", small_case(tmp_path), settings=["diagnostics.weights=true"]) == 0
    weights = read(tmp_path / "analysis/weights.nc", "grid1/weights")[:, :, 0].astype(float)
    background = members(tmp_path, "t").reshape(4, -1).astype(float)
    mean = background.mean(0)
    expected = mean + np.einsum("mcj,jc->mc", weights, background - mean)
    analysis = members(tmp_path / "analysis/members", "t").reshape(4, -1)
    np.testing.assert_allclose(analysis, expected, atol=3e-5)
    assert np.abs(analysis - background).max() > 0.1


def test_stored_weights_apply_with_their_relaxation(tmp_path, capsys):
    config, weights = small_case(tmp_path), tmp_path / "analysis/weights.nc"
    relaxed = ["diagnostics.weights=true", "inflation.rtps=0.6", "inflation.rotate=true"]
    assert letkf("analyze", config, settings=relaxed) == 0
    again = [f"output.directory={tmp_path}/again"]
    assert letkf("apply", config, weights, settings=again) == 0
    expected, found = (members(tmp_path / name / "members", "t") for name in ("analysis", "again"))
    np.testing.assert_allclose(found, expected, atol=6e-5)
    (tmp_path / "mem4.nc").unlink()
    assert letkf("apply", config, weights, "--overwrite", settings=again) == 2
    assert "holds weights for 4 members" in capsys.readouterr().err
