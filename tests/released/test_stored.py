"""What an earlier release stored must open, whole. Each archive is from freeze.py."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from cycles import members, read
from letkf_driver.results.backgrounds import Background
from letkf_driver.slurm.chain import Chain
from small_twin import run as letkf

ARCHIVES = sorted(Path(__file__).parent.glob("*.tar.xz"))
since_the_second = pytest.mark.parametrize(
    "stored", ARCHIVES[1:], indirect=True, ids=lambda path: path.name
)


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.name)
def stored(request, tmp_path, monkeypatch):
    shutil.unpack_archive(request.param, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def assert_same_numbers(folder, expected):
    """Not the same bits, for the archive may come from another kind of processor."""
    paths = [path.relative_to(expected) for path in expected.rglob("*.nc")]
    assert paths
    for path in paths:
        with xr.open_datatree(folder / path) as ours, xr.open_datatree(expected / path) as theirs:
            for group in theirs.subtree:
                known = ours[group.path].to_dataset()[list(group.data_vars)]
                xr.testing.assert_allclose(known, group.to_dataset(), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", ["twin", "external"])
def test_a_run_goes_on_as_if_unbroken(stored, name):
    config, run, unbroken = f"{name}.toml", stored / name, stored / "unbroken"
    # The first states are kept: a chaotic spin-up gives others on another kind of processor.
    progress = shutil.ignore_patterns("checkpoints", "cycles", "history.nc", "work")
    shutil.copytree(run, unbroken, ignore=progress)
    assert letkf("cycle", config, settings=["output.directory=unbroken"]) == 0

    written = (run / "cycles/000002/mean.nc").stat().st_mtime
    assert letkf("cycle", config) == 0
    assert (run / "cycles/000002/mean.nc").stat().st_mtime == written, "it began again"
    assert_same_numbers(unbroken / "cycles", run / "cycles")
    departures = (read(one / "history.nc", "background_departure") for one in (run, unbroken))
    np.testing.assert_allclose(*departures, rtol=1e-9)


@pytest.mark.parametrize("name", ["twin", "external", "analysis"])
def test_a_result_is_reported(stored, name):
    assert letkf("report", name) == 0
    assert "Estimates" in (stored / name / "report.html").read_text()


def test_impacts_come_from_the_stored_cycles(stored):
    before = shutil.move(stored / "twin/impact", stored / "before")
    assert letkf("impact", "twin.toml", "--lead=6h") == 0
    assert_same_numbers(stored / "twin/impact", before)


def test_a_forecast_starts_from_a_stored_analysis(stored):
    assert letkf("forecast", "external.toml", "--cycle=1", "--length=6h") == 0
    (forecast,) = stored.glob("external/forecasts/*/*/members")
    analysis = stored / "external/cycles/000001/members"
    assert np.array_equal(members(forecast, "state"), members(analysis, "state"))  # it is `cp`


def test_weights_give_their_analysis(stored):
    settings = ["output.directory=applied"]
    assert letkf("apply", "analysis.toml", "analysis/weights.nc", settings=settings) == 0
    assert_same_numbers(stored / "applied/members", stored / "analysis/members")


def test_estimates_are_taken_up(stored):
    settings = ["adaptive.resume=analysis/estimates.nc", "output.directory=next"]
    assert letkf("analyze", "analysis.toml", settings=settings) == 0
    factor = read(stored / "analysis/estimates.nc", "error/factor").item()
    assert factor != 1
    np.testing.assert_allclose(read(stored / "next/observations.nc", "error") ** 2, factor)


def test_a_chain_of_jobs_is_remembered(stored):
    record = Chain(stored / "external").load()
    assert (record.shape, record.count, record.round, record.reached) == ("array", 4, 1, 2)


@since_the_second
def test_a_stored_background_is_whole_and_can_be_tuned_on(stored):
    folder = stored / "twin/cycles/000002"
    kept = Background.read(folder / "background_at_observations.npz")
    departure = read(folder / "observations.nc", "value")
    departure -= read(folder / "observations.nc", "background_mean")
    np.testing.assert_allclose(kept.columns["departure"], departure, rtol=1e-12)
    assert kept.columns["Y"].shape == (20, 4)
    assert letkf("tune", "twin.toml", "--output=tuned.toml") == 0


@since_the_second
def test_a_perturbed_ensemble_is_known_for_what_it_is(stored):
    arguments = "perturb", "mem1.nc", "--members=3", "--output=perturbed"
    before = members(stored / "perturbed", "state")
    assert letkf(*arguments, "--overwrite") == 0  # which only an earlier result allows
    np.testing.assert_allclose(members(stored / "perturbed", "state"), before, rtol=1e-9)


@since_the_second
def test_a_stored_study_stays_on_the_page_beside_a_new_one(stored):
    shutil.copy("study.toml", "other.toml")
    before = (stored / "reproduced/results.md").read_text().partition("## study")[2]
    assert letkf("reproduce", "other.toml") == 0
    assert "A stored study" in before
    assert before in (stored / "reproduced/results.md").read_text()
