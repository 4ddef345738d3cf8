"""The demos, and the accuracy that the manual states for them."""

import shutil
from pathlib import Path

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pytest

from cycles import demo_history, members
from letkf_driver import cli, weather_demo
from letkf_driver.commands.demo import CONFIGS
from letkf_driver.config.document import Document
from letkf_driver.cycling.history import History
from letkf_driver.cycling.settings import read_config
from letkf_mpi.cf.time import Date


def demo(*words):
    return cli.run(["demo", *words])


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_default_demo_shows_the_error_falling_and_ends_with_a_report(tmp_path, capsys):
    assert demo("--set", "cycle.count=12", "--set", "model.nx=24", "--set", "model.ny=12") == 0
    run = tmp_path / "demo-qg/run"
    error = History.read(run / "history.nc")["analysis_rmse"][:, 0]
    assert error[-1] < 0.5 * error[0]
    assert members(run / "cycles/000012/members", "psi").shape == (20, 2, 12, 24)
    assert (run / "report.html").read_text().rstrip().endswith("</html>")
    said = capsys.readouterr().out
    assert "error at cycle" in said and "demo-qg/run/report.html" in said


def test_the_config_stays_for_the_user_to_edit(tmp_path, capsys):
    config = tmp_path / "mine/letkf.toml"
    words = "lorenz96", "--directory", "mine"
    assert demo(*words, "--set", "cycle.count=2") == 0
    config.write_text(config.read_text().replace("count = 2000", "count = 4"))
    assert demo(*words) == 0
    assert len(History.read(tmp_path / "mine/run/history.nc")) == 4
    assert demo("qg", "--directory", "mine") == 2
    assert "is not the qg demo's" in capsys.readouterr().err


def test_the_speedy_demo_is_a_sound_config():
    assert read_config(Document(CONFIGS / "speedy.toml", [])).twin.members == 20


@pytest.mark.parametrize(
    ("seeds", "count", "tolerance"),
    [(1, 1000, 0.03), pytest.param(8, 5000, 0.01, marks=pytest.mark.slow)],
)
def test_lorenz96_reaches_the_score_of_dapper(seeds, count, tolerance):
    settings = f"cycle.count={count}", "twin.free_run=false"
    runs = [demo_history("lorenz96", *settings, f"cycle.seed={seed}") for seed in range(seeds)]
    error = np.mean([run["analysis_rmse"][200:] for run in runs])
    assert error == pytest.approx(0.22, abs=tolerance)


@pytest.mark.slow
def test_qg_stays_below_its_observation_error_with_the_right_spread():
    history = demo_history("qg")
    error, spread, free = (
        history[name][:, 0] for name in ("analysis_rmse", "analysis_spread", "free_rmse")
    )
    settled = slice(100, None)
    assert error[settled].max() < 2e6
    assert error[settled].mean() < free[settled].mean() / 10
    assert spread[settled].mean() == pytest.approx(error[settled].mean(), rel=0.3)


@pytest.mark.slow
def test_speedy_cycles_and_keeps_its_humidity_positive(tmp_path):
    pytest.importorskip("jcm", reason="needs letkf-mpi[speedy]")
    short = "model.spinup_days=2", "model.parting_days=1", "twin.members=4", "cycle.count=2"
    assert demo("speedy", *(word for setting in short for word in ("--set", setting))) == 0
    run = tmp_path / "demo-speedy/run"
    history = History.read(run / "history.nc")
    assert (history["analysis_rmse"][0, :3] < history["background_rmse"][0, :3]).all()
    assert members(run / "cycles/000002/members", "q").min() >= 0


def test_the_weather_demo_takes_its_dates_from_its_files(tmp_path, capsys):
    assert demo("weather") == 2
    assert "--observations is missing" in capsys.readouterr().err
    assert demo("weather", "--observations", ".") == 2
    assert "holds no file such as" in capsys.readouterr().err
    for stamp in "2021070305", "2021070306", "2021070400", "2021070403":
        (tmp_path / f"vobs{stamp}").touch()
    config = tmp_path / "letkf.toml"
    config.write_text(weather_demo.dated((CONFIGS / "weather.toml").read_text(), tmp_path))
    settings = read_config(Document(config, []))
    assert (settings.cycle.start, settings.cycle.count) == (Date((2021, 7, 3, 0, 0, 0)), 4)
    files = settings.observations[1].file.at(cftime.datetime(2021, 7, 4, 0))
    assert files.patterns[0].endswith("vobs2021070322") and files.patterns[-1].endswith("0403")


@pytest.mark.slow
def test_speedy_finds_the_real_weather(shared, tmp_path, monkeypatch):
    """A short form: 12 members, and a day and a half of real reports."""
    pytest.importorskip("jcm", reason="needs letkf-mpi[speedy]")
    shutil.unpack_archive(shared / "data/weather/vobs.tar.xz", tmp_path)
    monkeypatch.setattr(weather_demo, "MEMBERS", 12)
    short = "cycle.count=7", "model.spinup_days=6", "model.parting_days=4"
    assert demo("weather", "--observations", "vobs", *(f"--set={one}" for one in short)) == 0
    scores = pd.read_csv("demo-weather/run/verification/scores.csv").query(
        "variable == 'geopotential_height' and level == 50000 and use == 'monitored'"
    )
    rmse = scores[scores.region.isna()].groupby("state").rmse.first()
    # With no observations it is near 180 m.
    assert rmse["analysis"] < rmse["background"] < 70 and rmse["forecast"] < 130
    assert "withheld stations" in Path("demo-weather/run/report.html").read_text()
    with netCDF4.Dataset("demo-weather/run/cycles/000007/members/member001.nc") as member:
        area = np.cos(np.radians(member["lat"][:]))
        assert np.average(member["ps"][:].mean(1), weights=area) == pytest.approx(98550, abs=300)
        assert 5000 < member["orog"][:].max() < 6000
