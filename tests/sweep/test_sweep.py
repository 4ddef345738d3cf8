import csv

import numpy as np
import pytest

import small_twin
from letkf_driver.sweep.grid import SettingsGrid
from letkf_driver.sweep.runs import in_words
from program import letkf, read

VARY = ("--vary=localization.horizontal=2,5", "--vary=inflation.multiplicative=1.05,4,9")


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return small_twin.write(tmp_path)


def rows(config):
    with (config.parent / "sweep/sweep.csv").open() as file:
        return list(csv.DictReader(file))


def test_each_row_is_the_run_that_cycle_makes(config, capsys):
    assert small_twin.run("sweep", config, *VARY, "--seeds=2") == 0
    found, said = rows(config), capsys.readouterr().out
    assert len(found) == 12
    row = found[9]
    keys = "localization.horizontal", "inflation.multiplicative"
    assert [row[key] for key in (*keys, "seed")] == ["5", "4", "1"]
    settings = [*(f"{key}={row[key]}" for key in keys), "cycle.seed=1"]
    assert small_twin.run("cycle", config, settings=settings) == 0
    expected = read(config.parent / "run/history.nc", "analysis_rmse")[3:].mean()
    assert float(row["analysis_rmse.state"]) == pytest.approx(expected, rel=1e-12)

    means = np.reshape([float(row["analysis_rmse.state"]) for row in found], (6, 2)).mean(axis=1)
    best = found[2 * means.argmin()]
    assert "Best: " + " ".join(f"--set {key}={best[key]}" for key in keys) in said
    assert "inflation.multiplicative is at the end of its range" in said
    assert (config.parent / "sweep/sweep.png").read_bytes().startswith(b"\x89PNG")


def test_ranks_share_the_runs_and_change_nothing(config):
    arguments = "sweep", config, "--vary=twin.members=4,5,6", "--seeds=1"
    assert small_twin.run(*arguments) == 0
    alone = rows(config)
    assert small_twin.run(*arguments) == 2
    letkf(*arguments, "--overwrite", ranks=2)
    assert rows(config) == alone


def test_a_run_that_blows_up_is_a_cell_of_the_table(config, capsys):
    assert small_twin.run("sweep", config, "--vary=inflation.posterior=1e6,1", "--seeds=1") == 0
    said = capsys.readouterr()
    assert "1 of 1 failed" in said.out and "Best: --set inflation.posterior=1\n" in said.out
    assert [bool(row["failure"]) for row in rows(config)] == [True, False]
    assert "runs failed" in said.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--vary=inflation.multiplicativ=1,2"], "Did you mean multiplicative"),
        (["--vary=inflation.multiplicative=1,-2"], "inflation.multiplicative"),
        (["--vary=model.sise=8,9"], "Did you mean size"),
        (["--vary=inflation.posterior"], "section.key=value,value"),
        (["--vary=twin.members=4,4"], "once"),
        (["--vary=twin.members=4", "--seeds=0"], "--seeds"),
        (["--vary=twin.members=4", "--spin-up=1"], "--spin-up"),
        (["--vary=twin.members=4", "--score=analysis_rms"], "Did you mean analysis_rmse"),
        (["--vary=twin.members=4", "--directory=."], "not an earlier result"),
    ],
)
def test_refusals_write_nothing(config, capsys, arguments, message):
    assert small_twin.run("sweep", config, *arguments) == 2
    assert message in capsys.readouterr().err
    assert list(config.parent.iterdir()) == [config]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1, 2,inf", ["1", "2", "inf"]),
        ("[1,2]", ["1", "2"]),
        ("[0,5],[0,9]", ["[0,5]", "[0,9]"]),
        ('{u=1,v=2},"a,]b"', ["{u=1,v=2}", '"a,]b"']),
    ],
)
def test_values_are_split_at_the_outer_commas(text, values):
    assert SettingsGrid.parse([f"a.b={text}"]).axes == {"a.b": values}


@pytest.mark.parametrize(
    ("scores", "words"),
    [
        ([0.2, 0.22], "0.210 ± 0.014"),
        ([2e6, 2.2e6], "2.100e6 ± 0.141e6"),
        ([0.2, np.inf], "1 of 2 failed"),
        ([np.nan], "-"),
        ([0.0], "0.000"),
    ],
)
def test_scores_in_words(scores, words):
    assert in_words(np.array(scores)) == words
