import argparse
import json
import shutil

import netCDF4
import numpy as np
import pytest

from letkf_driver.cli import run
from letkf_driver.commands import impact
from letkf_driver.cycling.history import History
from letkf_driver.report.drawing.scales import number
from letkf_driver.report.writing import write_report
from letkf_mpi.parallel.communicator import Communicator
from program import letkf, read
from report.pages import MARKUP, Page, twin


@pytest.fixture(scope="module")
def page(analysed):
    return Page(write_report(analysed))


def test_the_verdict_comes_first_and_then_all_the_rest(page):
    titles = [
        "A type is biased",
        "Increment of the mean",
        "Observations assimilated: 3,950 of t",
        "Background spread",
        "Analysis spread",
        "Increment and spread by level",
        "Rank histogram",
        "Departures by level",
        "Sensitivity:",
        "Rejected: 50",
        "solve",
        "localization.horizontal_km = 600",
    ]
    places = [page.text.index(title) for title in titles]
    assert places == sorted(places)
    assert "t (K)" in page.text
    assert "500 hPa (2 of 3)" in page.text


def test_names_stay_text(page):
    assert f"{MARKUP} t lies 3" in page.text
    assert f"q<b> ({MARKUP})" in page.text
    assert "<i>case/analysis" in page.text
    assert not any(attributes.get("id") == "injected" for _, attributes in page.tags)
    assert page.all("b") == [{}]  # the page's own


def test_nothing_is_fetched(page):
    links = [one[key] for _, one in page.tags for key in ("src", "href") if key in one]
    assert len(links) > 10
    assert all(link.startswith(("data:image/png;", "#")) for link in links)


def test_a_reliable_ensemble_has_flat_ranks_and_a_biased_type_does_not(analysed):
    ranks = read(analysed / "observations.nc", "background_rank")
    counts = np.bincount(ranks[250:].astype(int))
    assert len(counts) == 10
    assert ((counts - 375) ** 2 / 375).sum() < 27.9  # chi-squared with 9 degrees, at 0.1%
    assert ranks[:200].mean() > 8
    assert (ranks[200:250] > 1e30).all()


@pytest.mark.slow
def test_ranks_are_the_same_on_three_ranks(analysed, tmp_path):
    letkf(
        "analyze", analysed.parent / "letkf.toml", "--set", f"output.directory={tmp_path}", ranks=3
    )
    one, three = (
        read(path / "observations.nc", "background_rank") for path in (analysed, tmp_path)
    )
    assert np.array_equal(one, three)
    assert "Time by rank" in Page(write_report(tmp_path)).text


def test_an_unfinished_run(paused):
    text = Page(write_report(paused)).text
    assert "40 of its 60 cycles" in text
    assert "the 2 cycles written from 30 to 40" in text
    assert f"{read(paused / 'history.nc', 'analysis_rmse')[20:].mean():.3g}" in text
    for title in "Error against the truth", "Departures and spread", "Observation error: state":
        assert title in text


@pytest.mark.parametrize(
    ("gone", "kept"),
    [
        (["history.nc"], "Rank histogram"),
        (["cycles"], "Departures and spread"),
        (["history.nc", "cycles"], "0 of its 60 cycles"),
    ],
)
def test_a_run_that_has_written_little(paused, tmp_path, gone, kept):
    folder = shutil.copytree(paused, tmp_path / "run", ignore=shutil.ignore_patterns(*gone))
    assert kept in Page(write_report(folder)).text


def test_a_filter_with_no_inflation_and_few_members_is_seen_to_diverge(tmp_path):
    poor = "twin.members=3", "inflation.multiplicative=1", "localization.horizontal=inf"
    assert "The filter is diverging" in Page(write_report(twin(tmp_path, *poor))).text


def test_impact_bias_and_local_inflation(tmp_path):
    overrides = ["cycle.count=8", "output.every=1", "diagnostics.impact=true"]
    overrides += ['inflation.adaptive="local"', 'adaptive.bias.state=["constant"]']
    folder = twin(tmp_path, *overrides)
    sets = [word for override in overrides for word in ("--set", override)]
    impact.add_arguments(parser := argparse.ArgumentParser())
    impact.run(parser.parse_args([str(tmp_path / "letkf.toml"), *sets]), Communicator())
    text = Page(write_report(folder)).text
    (total,) = json.loads((folder / "impact/summary.json").read_text())["types"]
    assert f"{total['helpful']:.0%} {number(total['impact'])}" in text
    for title in "Mean impact of an", "sum of the impacts", "Estimated inflation", "Bias: state":
        assert title in text


def test_a_method_without_an_ensemble(tmp_path):
    method = 'analysis.method="3dvar"', "baseline.samples=100"
    folder = twin(tmp_path, *method, "localization.horizontal=inf", "inflation.multiplicative=1")
    text = Page(write_report(folder)).text
    assert "Increment of the mean" in text
    assert "Rank histogram" not in text
    assert "spread is too" not in text


def test_many_cycles_and_ranks_make_a_small_page(paused, tmp_path):
    folder, rng = shutil.copytree(paused, tmp_path / "run"), np.random.default_rng(0)
    history = History.read(folder / "history.nc")
    for _ in range(50_000):
        history.append({"inflation": rng.uniform(1, 2), "departure_ratio": rng.uniform(0.5, 2)})
    history.write(folder / "history.nc")
    summary = json.loads((path := folder / "cycles/000040/summary.json").read_text())
    stages = {stage: rng.random(4096).tolist() for stage in summary["seconds_by_rank"]}
    path.write_text(json.dumps(summary | {"seconds_by_rank": stages, "peak_memory_mb": [9] * 4096}))
    page = write_report(folder)
    assert "Each bar is the worst of about 32 ranks" in Page(page).text
    assert page.stat().st_size < 300_000


def later_json(folder):
    (folder / "summary.json").write_text('{"format_version": 99}')


def later_netcdf(folder):
    with netCDF4.Dataset(folder / "observations.nc", "a") as file:
        file.letkf_format_version = 99


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (shutil.rmtree, "no such folder"),
        (lambda folder: (folder / "summary.json").unlink(), "holds no result"),
        (lambda folder: (folder / "summary.json").write_text("{"), "summary.json is damaged"),
        (lambda folder: (folder / "spread.nc").write_text("no"), "spread.nc: is truncated"),
        (lambda folder: (folder / "report.html").mkdir(), "Name another place with --output"),
        (later_json, "summary.json was written by a later version"),
        (later_netcdf, "observations.nc was written by a later version"),
    ],
)
def test_refusals(analysed, tmp_path, capsys, harm, words):
    harm(shutil.copytree(analysed, tmp_path / "a", ignore=shutil.ignore_patterns("report.html")))
    assert run(["report", str(tmp_path / "a")]) == 2
    assert words in capsys.readouterr().err
    assert not any(path.is_file() for path in tmp_path.glob("a/*report*"))


def test_a_config_given_by_mistake_leads_to_its_result(paused, capsys):
    assert run(["report", str(paused.parent / "letkf.toml")]) == 2
    assert f"Try: letkf report {paused}" in capsys.readouterr().err


def test_the_page_may_go_elsewhere_but_not_over_data(paused, tmp_path):
    assert run(["report", str(paused), "--output", str(tmp_path / "page.html")]) == 0
    assert run(["report", str(paused), "--output", str(tmp_path / "mean.nc")]) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["page.html"]
