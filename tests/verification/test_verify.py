"""`letkf verify`, against scores worked out from the files that a run leaves."""

import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from cycles import members, read
from letkf_driver.verification.groups import Grouping
from letkf_mpi.grid.space import Space
from program import letkf, small_case
from small_twin import run

TWIN = """\
model = { name = "lorenz96", size = 20 }
cycle = { interval = "6h", count = 8 }
localization = { horizontal = 5 }
inflation = { multiplicative = 1.1 }
output = { directory = "%s", members_every = 2 }

[twin]
members = 6
initial_spread = 0.3
free_run = true
networks = [{ error = %s, every = 2 }, { error = 1.0, use = "monitor", type = "withheld" }]
"""


def closed_form(x, y):
    """Of members x, (member, row), against y."""
    between = np.abs(x[:, None] - x).mean(axis=(0, 1))
    return {
        "count": len(y),
        "bias": (x.mean(0) - y).mean(),
        "rmse": np.sqrt(((x.mean(0) - y) ** 2).mean()),
        "spread": np.sqrt(x.var(0, ddof=1).mean()) if len(x) > 1 else np.nan,
        "crps": (np.abs(x - y).mean(0) - between / 2).mean(),
    }


def rows(folder, name="scores", **labels):
    table = pd.read_csv(folder / f"{name}.csv")
    for column, value in ({"type": None, "level": None, "region": None} | labels).items():
        table = table[table[column].isna() if value is None else table[column] == value]
    return table


def assert_scores(table, expected):
    (found,) = table.to_dict("records")
    np.testing.assert_allclose([found[name] for name in expected], [*expected.values()], rtol=1e-6)


@pytest.fixture(scope="module")
def twins(tmp_path_factory):
    folder = tmp_path_factory.mktemp("twins")
    for name, error in ("good", 0.3), ("poor", 30.0):
        (folder / f"{name}.toml").write_text(TWIN % (name, error))
        assert run("cycle", folder / f"{name}.toml") == 0
    forecast = "forecast", folder / "good.toml", "--length=12h", "--cycles", 2, 6
    assert run(*forecast) == 0
    return folder


def withheld(run_folder, cycle):
    return read(run_folder / f"cycles/{cycle:06}/observations.nc", "value")[10:]


def test_every_state_meets_the_observations_of_its_time(twins, tmp_path):
    assert run("verify", twins / "good.toml", "--output", tmp_path, "--cycles", 4, 8) == 0
    good, ours = twins / "good", {"use": "monitored"}
    y = np.concatenate([withheld(good, n) for n in (4, 6, 8)])

    x = np.hstack([members(good / f"forecasts/{n:06}/0012h/members", "state") for n in (2, 4, 6)])
    assert_scores(rows(tmp_path, state="forecast", lead_hours=12, **ours), closed_form(x, y))

    for state, lead, name, back in ("persistence", 12, "mean", 2), ("free", 0, "free", 0):
        cycles = range(4, 9, back or 1)
        y = np.concatenate([withheld(good, n) for n in cycles])
        x = np.hstack([read(good / f"cycles/{n - back:06}/{name}.nc", "state") for n in cycles])
        found = rows(tmp_path, state=state, lead_hours=lead, **ours)
        assert_scores(found, closed_form(x.reshape(1, -1), y))


def test_a_background_is_scored_though_its_members_are_gone(twins, tmp_path):
    assert run("verify", twins / "good.toml", "--output", tmp_path, "--cycles", 3, 3) == 0
    x = members(twins / "good/forecasts/000002/0006h/members", "state")
    expected = closed_form(x, withheld(twins / "good", 3))
    assert_scores(rows(tmp_path, state="background", lead_hours=6, use="monitored"), expected)
    ranks = rows(tmp_path, "ranks", state="background", use="monitored")
    assert list(ranks["rank"]) == list(range(7)) and ranks["count"].sum() == 20


def test_fields_meet_the_truth_and_another_runs_analyses(twins, tmp_path):
    last, when = twins / "good/cycles/000008", ("--cycles", 8, 8)
    x = members(last / "members", "state")
    for name, truth, flag in (
        ("own", last / "truth.nc", []),
        ("other", twins / "poor/cycles/000008/mean.nc", [twins / "poor"]),
        ("file", last / "free.nc", [last / "free.nc"]),
    ):
        output = "--output", tmp_path / name
        assert run("verify", twins / "good.toml", *output, *when, "--truth", *flag) == 0
        expected = closed_form(x, read(truth, "state").ravel())
        assert_scores(rows(tmp_path / name, state="analysis"), expected)


def test_a_better_run_is_called_better_on_any_number_of_ranks(twins, tmp_path):
    arguments = "verify", twins / "poor.toml", twins / "good.toml", "--output"
    assert run(*arguments, tmp_path / "one") == 0
    letkf(*arguments, tmp_path / "three", ranks=3)
    for path in (tmp_path / "one").iterdir():
        assert path.read_bytes() == (tmp_path / "three" / path.name).read_bytes(), path.name

    labels = {"state": "analysis", "use": "assimilated"}
    (row,) = rows(
        tmp_path / "one", "comparisons", reference_run="poor", run="good", **labels
    ).itertuples()
    good, poor = (
        rows(tmp_path / "one", run=name, **labels).rmse.item() for name in ("good", "poor")
    )
    assert row.change == pytest.approx(good / poor - 1)
    assert row.change_low < row.change < row.change_high < 0 and row.verdict == "better"
    assert 'class="better"' in (tmp_path / "one/scores.html").read_text()


def test_the_report_shows_the_forecasts_scores(twins):
    assert run("verify", twins / "good.toml") == 0
    assert run("report", twins / "good") == 0
    assert "forecast 12h" in (twins / "good/report.html").read_text()


def test_forecasts_from_many_cycles_resume_and_leads_have_whole_names(twins):
    kept = twins / "good/forecasts/000004/summary.json"
    before = kept.stat().st_mtime_ns
    assert run("forecast", twins / "good.toml", "--length=12h", "--cycles", 4, 6) == 0
    assert kept.stat().st_mtime_ns == before
    assert run("forecast", twins / "poor.toml", "--length=3h", "--every=90min") == 0
    leads = sorted(path.name for path in (twins / "poor/forecasts/000008").glob("0*"))
    assert leads == ["0003h", "0090min"]


@pytest.fixture
def single(tmp_path):
    config = small_case(tmp_path, members=5)
    rng = np.random.default_rng(1)
    j, i, y = rng.integers(7, size=40), rng.integers(12, size=40), rng.normal(280, 1, 40).round(2)
    lines = [
        f"t,{30 * b},{20 * a - 60},{v},1,{'ab'[n % 2]}" for n, (a, b, v) in enumerate(zip(j, i, y))
    ]
    (tmp_path / "obs.csv").write_text("\n".join(["variable,lon,lat,value,error,type", *lines]))
    assert run("analyze", config) == 0
    return config, j, i, y


def test_a_single_analysis_by_type_region_and_threshold(single, tmp_path):
    config, j, i, y = single
    flags = "--region=west=-65,-25,-90,90", "--threshold=t=280.2"
    found = tmp_path / "scores"
    assert run("verify", config, "--output", found, *flags) == 0
    for state, folder in ("background", tmp_path), ("analysis", tmp_path / "analysis/members"):
        x = np.array([read(path, "t")[j, i] for path in sorted(folder.glob("mem*.nc"))], float)
        assert_scores(rows(found, state=state), closed_form(x, y))
        assert_scores(rows(found, state=state, type="b"), closed_form(x[:, 1::2], y[1::2]))
        assert_scores(rows(found, state=state, region="west"), closed_form(x[:, i > 9], y[i > 9]))
        brier = (((x >= 280.2).mean(0) - (y >= 280.2)) ** 2).mean()
        assert_scores(rows(found, "thresholds", state=state), {"brier": brier})


def test_the_fractions_skill_score(single, tmp_path):
    flags = "--truth", tmp_path / "mem1.nc", "--threshold=t=280.5", "--scales=3"
    assert run("verify", single[0], "--output", tmp_path / "scores", *flags) == 0
    events = np.array([read(path, "t") for path in sorted(tmp_path.glob("mem*.nc"))]) >= 280.5
    f, o = (
        np.lib.stride_tricks.sliding_window_view(np.pad(one, 1), (3, 3)).mean(axis=(2, 3))
        for one in (events.mean(0), events[0] * 1.0)
    )
    expected = 1 - ((f - o) ** 2).sum() / (f**2 + o**2).sum()
    assert_scores(rows(tmp_path / "scores", "fractions", state="background"), {"fss": expected})


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--truth", "no truth of its own"),
        ("--threshold=q=1", "the variables are t"),
        ("--region=a=1,2,3", "write it as in"),
        ("--set=output.directory=none", "holds no analysis"),
    ],
)
def test_refusals(single, flag, cause, capsys, tmp_path):
    assert run("verify", single[0], "--output", tmp_path / "scores", flag) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "scores").exists()


def test_observations_that_changed_since_are_refused(single, tmp_path, capsys):
    (tmp_path / "obs.csv").write_text("variable,lon,lat,value,error\nt,0,0,280,1\n")
    assert run("verify", single[0]) == 2
    assert "other observations" in capsys.readouterr().err


def test_real_members_in_one_file_at_a_threshold(shared, tmp_path):
    shutil.copytree(shared / "data/cases/uwme", tmp_path / "case", copy_function=shutil.copyfile)
    (tmp_path / "case").chmod(0o700)
    config, result = tmp_path / "case/letkf.toml", tmp_path / "case/analysis"
    assert run("analyze", config) == 0
    assert run("verify", config, "--threshold=t2m=273.15") == 0
    withheld = {"use": "monitored"}
    scores = rows(result / "verification", **withheld).set_index("state").rmse
    assert [scores.background, scores.analysis] == pytest.approx([3.37, 2.59], abs=0.03)
    brier = rows(result / "verification", "thresholds", **withheld).set_index("state").brier
    assert 0 < brier.analysis < brier.background


def test_a_sounders_channels_and_a_run_with_no_members(tmp_path):
    """The channels' operators are in no file, so only the filter's own record scores them."""
    (tmp_path / "qg.toml").write_text(
        'model = { name = "qg", nx = 16, ny = 8 }\n'
        'cycle = { interval = "6h", count = 3 }\n'
        "localization = { horizontal = 4000 }\n"
        'output = { directory = "run" }\n'
        "[twin]\nmembers = 4\nnetworks = [{ error = 2e6, count = 9 }, "
        "{ error = 2e6, count = 5, levels = [250, 750], weights = [[1, 1]] }]\n"
    )
    assert run("cycle", tmp_path / "qg.toml") == 0
    assert run("verify", tmp_path / "qg.toml") == 0
    counts = rows(tmp_path / "run/verification").set_index(["variable", "state"])["count"]
    assert counts["psi", "persistence"] == counts["psi", "background"] == 3 * 9 * 2
    assert counts["psi channel 1", "background"] == 15
    assert ("psi channel 1", "persistence") not in counts
    assert len(rows(tmp_path / "run/verification", variable="psi", level=750)) == 3


def test_a_rows_level_and_region_depend_on_no_other_row():
    vertical = SimpleNamespace(levels=np.array([61000.0, 85000.0]), z=np.log, pascals=1.0)
    layout = SimpleNamespace(
        fields={"t": SimpleNamespace(vertical=vertical)}, space=Space(False, (20.0, 0.0))
    )
    grouping = Grouping(layout, {"seam": (18, 1, -1, 1)}, (), 1.0)
    assert grouping.level("t", np.array([61000.0])).tolist() == [61000]
    assert grouping.level("t", np.array([61000.0, 52000.0])).tolist() == [61000, 50000]

    labels = {"variable": "t", "use": "monitored", "type": "", "level": np.nan, "y": 0.0}
    groups, rows_of = grouping.membership(pd.DataFrame({"x": [0.5, 10, 19]} | labels))
    (seam,) = (n for n, group in enumerate(groups) if group.region)
    assert rows_of.toarray()[seam].tolist() == [1, 0, 1]
