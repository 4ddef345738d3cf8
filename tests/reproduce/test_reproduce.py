import json
from itertools import permutations
from pathlib import Path

import pytest

import small_twin
from letkf_driver.reproduce.page import write_page
from letkf_driver.reproduce.study import BUILT_IN, Study, settings_of

EXPERIMENT = """
[reproduce]
title = "Costs $5 | or $\\\\bad"
source = "nobody"
seeds = 2

[[reproduce.variants]]
name = "sharp"
set = ["twin.networks.0.error=0.1"]
published = { analysis_rmse = 5.0, inflation = 2.0, assimilated = 10.2 }

[[reproduce.variants]]
name = "blunt"
published = { analysis_rmse = 0.01 }

[[reproduce.variants]]
name = "wild"
set = ["analysis.method=etkf", "inflation.posterior=1e6"]

[[reproduce.variants]]
name = "mistyped"
set = ["model.sise=3"]

[[reproduce.claims]]
text = "True"
of = "sharp"
over = "blunt"
at_most = 0.5

[[reproduce.claims]]
text = "False"
of = "blunt"
score = "analysis_spread"
over_score = "background_spread"
at_least = 1

[[reproduce.claims]]
text = "A run that blows up is worse"
of = "wild"
at_least = 10

[[reproduce.claims]]
text = "But it shows nothing else"
of = "wild"
score = "assimilated"
at_least = 10

[[reproduce.claims]]
text = "And one that was refused shows nothing"
of = "mistyped"
at_least = 10
"""


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return small_twin.write(tmp_path, EXPERIMENT)


def test_figures_and_claims_are_judged_and_misses_are_shown(config, capsys):
    assert small_twin.run("reproduce", config) == 0
    said, page = capsys.readouterr().out, Path("reproduced/results.md").read_text()
    verdicts = [
        "missed" not in row for row in page.splitlines() if row.rstrip("| ").endswith(("met", "**"))
    ]
    assert verdicts == [True, False, True, False, True, False, True, False, False]
    assert "Met 2 of 4 published numbers, and 2 of 5 checks of our own" in said
    assert "**2 of 4 published numbers are met.**" in page and "2 of 5 hold" in page
    assert "2 of 2 failed" in said and "Did you mean size" in said
    assert Path("reproduced/letkf/plot.png").read_bytes().startswith(b"\x89PNG")
    scores = json.loads(Path("reproduced/letkf/result.json").read_text())["scores"]
    assert len(set(scores["sharp"]["analysis_rmse"])) == 2


def test_a_result_of_the_first_version_is_counted_apart(config):
    assert small_twin.run("reproduce", config) == 0
    path = Path("reproduced/letkf/result.json")
    result = json.loads(path.read_text())
    kept = {key: result[key] for key in ("title", "met", "missed", "scores", "markdown")}
    path.write_text(json.dumps({"format_version": 1} | kept))
    write_page(page := Path("reproduced/results.md"))
    assert "**2 of 4 published" in page.read_text() and "2 of 5 hold" in page.read_text()


def test_no_published_number_is_counted_twice():
    """A variant that only adds a clip to another is a second try at the same number."""
    for path in BUILT_IN.values():
        counted = [one for one in settings_of(path).variants if one.published]
        assert settings_of(path).tuned, path
        for one, other in permutations(counted, 2):
            more = {setting.partition("=")[0] for setting in {*one.set} - {*other.set}}
            assert more != {"adaptive.inflation_limits"}, (path, one.name)


def test_a_printed_experiment_runs_edited_and_as_a_plain_config(config, capsys):
    assert small_twin.run("reproduce", "dapper-lorenz63", "--print") == 0
    Path("mine.toml").write_text(capsys.readouterr().out.replace("count = ", "count = 4 # "))
    assert small_twin.run("reproduce", "mine.toml", settings=["reproduce.seeds=1"]) == 0
    assert "Seeds: 1. Cycles: 4," in " ".join(capsys.readouterr().out.split())
    assert small_twin.run("cycle", "mine.toml") == 0


def test_the_page_gathers_earlier_results_and_nothing_is_replaced_unasked(config, capsys):
    brief = ["cycle.count=2", "reproduce.seeds=1"]
    assert small_twin.run("reproduce", config, settings=brief) == 0
    assert small_twin.run("reproduce", "4d-letkf", config, settings=brief) == 2
    assert not Path("reproduced/4d-letkf").exists()
    assert small_twin.run("reproduce", "4d-letkf", settings=brief) == 0
    page = Path("reproduced/results.md")
    assert "## 4d-letkf" in page.read_text() and "## letkf" in page.read_text()
    Path("reproduced/letkf/result.json").write_text('{"format_version": 99}')
    assert small_twin.run("reproduce", "4d-letkf", "--overwrite", settings=brief) == 2
    assert "later version" in capsys.readouterr().err
    page.write_text("My own notes")
    assert small_twin.run("reproduce", config, "--overwrite") == 2
    assert page.read_text() == "My own notes"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["kalman-busy"], "Did you mean kalman-bucy"),
        (["all", "--print"], "one experiment"),
        (["absent.toml"], "cannot be read"),
        (["letkf.toml", "--set=reproduce.claims.0.of=shrp"], 'names "shrp"'),
        (["letkf.toml", "--set=reproduce.module=absent"], "cannot be imported"),
        (["letkf.toml", '--set=reproduce.scores=["analysis_rms"]'], "Did you mean analysis_rmse"),
        (["letkf.toml", '--set=reproduce.variants.1.set=["twin.membrs=3"]'], 'variant "blunt"'),
    ],
)
def test_refusals(config, capsys, arguments, message):
    assert small_twin.run("reproduce", *arguments) == 2
    assert message in capsys.readouterr().err
    assert not list(Path().glob("reproduced/*"))


def test_every_experiment_is_listed_and_sound(capsys):
    assert small_twin.run("reproduce", "--list") == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(BUILT_IN)
    for path in BUILT_IN.values():
        settings = Study(path).settings
        assert settings.claims or any(variant.published for variant in settings.variants), path


def test_land_and_ocean(config, capsys):
    """A linear model: what the filter expects does not depend on chance or on rounding."""
    settings = ["reproduce.seeds=1", "cycle.count=30", "baseline.samples=200", "baseline.runs=200"]
    assert small_twin.run("reproduce", "land-and-ocean", settings=settings) == 0
    rows = [row for row in capsys.readouterr().out.splitlines() if " of perfect model " in row]
    assert len(rows) == 4 and not any("missed" in row for row in rows)


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n, path in BUILT_IN.items() if settings_of(path).in_all])
def test_every_experiment_runs_and_draws(config, name):
    assert small_twin.run("reproduce", name, settings=["cycle.count=12", "reproduce.seeds=1"]) == 0
    assert Path("reproduced", name, "plot.png").exists()
