"""Cross-validation against a literal filter, and `letkf tune` from end to end."""

import io
import shutil
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest
import tomlkit
import xarray as xr
from scipy.ndimage import gaussian_filter

import literal
from letkf_driver.cli import run
from letkf_driver.config.analysis import Config
from letkf_driver.config.document import Document
from letkf_driver.results.backgrounds import NAME, Background
from letkf_driver.tuning import inputs
from letkf_driver.tuning.choice import RHO, VERTICAL
from letkf_driver.tuning.withheld import Withheld
from letkf_mpi import analyze
from letkf_mpi.parallel.communicator import Communicator
from program import CONFIG, letkf
from report.pages import MARKUP, Page, twin

AXES = {"level": [900.0, 500, 200], "lat": np.arange(-40, 41, 4.0), "lon": np.arange(0, 120, 4.0)}


@pytest.fixture
def config(tmp_path):
    """Two unrelated variables, whose members have a third of the spread that they should."""
    rng = np.random.default_rng(0)
    noise = gaussian_filter(rng.normal(size=(2, 9, 3, 21, 30)), (0, 0, 0.5, 2, 2))
    fields = {name: (("member", *AXES), 3 * one / one.std()) for name, one in zip("tu", noise)}
    states = xr.Dataset(fields, AXES)
    states.level.attrs["units"] = "hPa"
    (states.isel(member=slice(1, None)) / 3).to_netcdf(tmp_path / "members.nc")
    at = {
        "lat": ("station", rng.uniform(-40, 40, 120)),
        "lon": ("station", rng.uniform(0, 116, 120)),
    }
    table = states.isel(member=0).interp(at).to_array().to_dataframe("value").reset_index()
    table = table.assign(value=rng.normal(table.value, 0.5), error=0.5)
    table["type"] = np.where(table.variable == "t", MARKUP, "wind")
    table["use"] = np.where(table.station < 20, "monitor", "assimilate")
    table.to_csv(tmp_path / "obs.csv", index=False)
    (tmp_path / "letkf.toml").write_text(CONFIG.replace('["t"]', '["t", "u"]  # both'))
    return tmp_path / "letkf.toml"


def tune(config, *more, status=0):
    output = config.with_name("tuned.toml")
    assert run(["tune", str(config), "--output", str(output), *more]) == status
    return tomllib.loads(output.read_text()) if output.exists() else None


def test_withheld_departures_are_those_of_a_literal_filter(config):
    settings = Document(config).parse(Config)
    withheld = Withheld(Communicator(), [inputs.of_analysis(Communicator(), settings)], settings, 5)
    choice = {
        RHO: 2.5,
        VERTICAL: 1.2,
        ("localization", "types", "wind", "horizontal_km"): 1500.0,
        ("localization", "variables", "t", "u"): 0.1,
    }
    rows = np.concatenate([withheld.scored[::23], withheld.monitored[::29]])
    found, of = withheld.after(choice, rows), withheld.columns
    at = {name: ("row", of[key]) for name, key in {"lon": "x", "lat": "y"}.items()}
    members = xr.load_dataset(config.with_name("members.nc")).interp(at)
    level = np.abs(np.exp(of["z"])[:, None] / 100 - AXES["level"]).argmin(axis=1)
    both = members.isel(level=xr.DataArray(level, dims="row")).transpose("member", "row")
    hx = np.where(of["variable"] == "t", both.t, both.u)
    value, taper = of["departure"] + hx.mean(axis=0), literal.TAPERS["gaspari-cohn"]
    for row, departure in zip(rows, found):
        apart = literal.great_circle(of["x"][row], of["y"][row], of["x"], of["y"])
        weight = taper(apart / np.where(of["variable"] == "u", 1500, 3000))
        weight *= taper(np.abs(of["z"] - of["z"][row]) / 1.2)
        weight *= np.where((of["variable"] == "t") & (of["variable"][row] == "u"), 0.1, 1)
        weight *= ~of["monitored"] & (withheld.fold != withheld.fold[row])
        assert not weight[apart < 1].any(), "its own station took part"
        analysis = literal.letkf(hx[:, row], hx, value, weight / 0.25, 2.5)
        assert departure == pytest.approx(value[row] - analysis.mean(), abs=1e-9)


def test_the_tuned_config_is_better_at_stations_that_it_never_saw(config, capsys):
    tuned = tune(config, "--set=localization.horizontal_km=20000", "--variables", "--by-type")
    said = capsys.readouterr().out
    assert "±" in said and "One analysis's best inflation is not a cycle's" in said
    assert tuned["inflation"]["multiplicative"] > 2 and tuned["inflation"]["fade"]
    assert tuned["localization"]["variables"]["t"]["u"] < 1
    assert "# both" in config.with_name("tuned.toml").read_text()
    page = Page(config.with_name("tuned.html"))
    assert MARKUP in page.text and len(page.all("figure")) == 3 + 1  # and the offsets
    assert not any(attributes.get("id") == "injected" for _, attributes in page.tags)

    def error(**settings):
        members = xr.load_dataset(config.with_name("members.nc"))
        rows = analyze(members, config.with_name("obs.csv"), **settings).observations
        return np.sqrt(np.mean((rows.value - rows.analysis_mean)[rows.status == "monitored"] ** 2))

    best = {name: tuned[name] for name in ("localization", "inflation")}
    assert error(**best) < 0.6 * error(localization={"horizontal_km": 20000})


def test_a_gain_that_may_be_chance_leaves_the_config_as_it_was(config, capsys):
    tuned = tune(config)
    tuned["inflation"]["multiplicative"] /= 2
    config.write_text(text := tomlkit.dumps(tuned))
    tune(config, "--overwrite")
    assert config.with_name("tuned.toml").read_text() == text
    said = capsys.readouterr().out
    assert "yours are kept" in said and "best score" in said


def test_monitored_rows_have_no_say(config):
    first, table = tune(config), pd.read_csv(config.with_name("obs.csv"))
    table.loc[table.use == "monitor", "value"] = 0
    table.to_csv(config.with_name("obs.csv"), index=False)
    assert tune(config, "--overwrite") == first


def test_patches_keep_the_density_of_a_network_that_is_too_large(config, monkeypatch):
    settings = Document(config).parse(Config)
    whole = inputs.of_analysis(Communicator(), settings).columns
    monkeypatch.setattr(inputs, "MOST_VALUES", 20 * 400)
    part = inputs.of_analysis(Communicator(), settings).columns
    assert 300 < len(part["x"]) <= 400 and 50 < part["inner"].sum() <= 100
    for x, y in zip(part["x"][part["inner"]], part["y"][part["inner"]]):
        near = (literal.great_circle(x, y, one["x"], one["y"]) < 300 for one in (whole, part))
        assert len({np.count_nonzero(one) for one in near}) == 1


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (["--folds=1"], "from 2"),
        (["--block=0"], "positive"),
        (["--block=1e9"], "blocks have observations"),
        (["--run=x"], "[cycle]"),
        (["--output=no/such/tuned.toml"], "no folder"),
        (["--set=observations.columns.use=''", "--set=observations.use=monitor"], "0 stations"),
        (["--set=observations=[]"], "no observation is in use"),
    ],
)
def test_refusals(config, capsys, more, words):
    assert tune(config, *more, status=2) is None
    assert words in capsys.readouterr().err


def test_identical_members_are_refused(config, capsys):
    members = xr.load_dataset(path := config.with_name("members.nc"))
    members.isel(member=[0, 0, 0]).to_netcdf(path)
    assert tune(config, status=2) is None
    assert "members are alike" in capsys.readouterr().err


def test_a_terminal_that_knows_only_ascii(config, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(said := io.BytesIO(), "ascii"))
    tune(config)
    assert b" +- " in said.getvalue()


def test_nothing_is_replaced_unasked(config, capsys):
    before = config.read_text()
    assert run(["tune", str(config), "--output", str(config)]) == 2
    assert "--overwrite" in capsys.readouterr().err and config.read_text() == before


def test_a_run_s_kept_backgrounds(tmp_path, capsys):
    """A cycled background is far better than an observation, so it takes many to tell."""
    poor = "localization.horizontal=1.5", "cycle.count=100", "output.every=1"
    folder, sets = twin(tmp_path, *poor), [f"--set={one}" for one in poor]
    tuned = tune(tmp_path / "letkf.toml", *sets)
    said = capsys.readouterr().out
    assert "50 cycles from 51 to 100" in said and "not a cycle's" in said
    assert tuned["localization"]["horizontal"] > 3 and tuned["inflation"] == {"multiplicative": 1.1}

    path = folder / "cycles/000100" / NAME
    kept, table = Background.read(path), xr.load_dataset(path.with_name("observations.nc"))
    assert kept.columns["Y"].std(axis=1, ddof=1) == pytest.approx(table.background_spread, rel=1e-6)
    path.write_bytes(path.read_bytes()[:500])
    tune(tmp_path / "letkf.toml", "--overwrite", status=2)
    assert f"{NAME} is damaged" in capsys.readouterr().err
    shutil.rmtree(folder)
    tune(tmp_path / "letkf.toml", "--overwrite", status=2)
    assert "letkf cycle" in capsys.readouterr().err


@pytest.mark.slow
def test_three_ranks_find_the_same(config):
    said = []
    for ranks in 1, 3:
        output = config.with_name("tuned.toml")
        done = letkf("tune", config, "--output", output, "--overwrite", "--variables", ranks=ranks)
        lines = [
            line for line in done.stdout.splitlines() if not line.startswith(("Tuning", "Comp"))
        ]
        said.append((lines, output.read_text(), output.with_suffix(".html").read_text()))
    assert said[0] == said[1]


def test_a_real_forecast_from_a_poor_start(shared, tmp_path):
    """A sweep of 72 settings over the monitored stations themselves does no better than 2.41 K."""
    folder = shutil.copytree(
        shared / "data/cases/uwme", tmp_path / "uwme", copy_function=shutil.copyfile
    )
    folder.chmod(0o755)
    poor = "--set=localization.horizontal_km=1000", "--set=inflation.multiplicative=1"
    tune(folder / "letkf.toml", *poor)
    assert run(["analyze", str(folder / "tuned.toml")]) == 0
    rows = xr.load_dataset(folder / "analysis/observations.nc")
    assert ((rows.value - rows.analysis_mean)[rows.status == 1] ** 2).mean() ** 0.5 < 0.95 * 2.41
