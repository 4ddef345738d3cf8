"""A model of the user's own, in Python."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray

import cycles
from cycles import Conveyor, Folder, Still, members
from letkf_models.protocol import Variable

EXAMPLE = Path(__file__).parents[2] / "docs/examples/python"


@pytest.fixture
def stepping(conveyor, monkeypatch):
    """The Conveyor, with a function of its forecast, its start and its time as its result."""
    honest = Conveyor.step

    def use(change):
        def step(self, state, time, seconds, rng):
            return change(honest(self, state, time, seconds, rng), state, time)

        monkeypatch.setattr(Conveyor, "step", step)
        return conveyor

    return use


def test_the_example_beside_its_config_beats_its_observations(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(EXAMPLE / "ring.py", tmp_path)
    history = Folder(tmp_path, (EXAMPLE / "letkf.toml").read_text()).cycle().history
    assert history["analysis_rmse"][50:].mean() < 0.3 < history["free_rmse"][50:].mean() / 2


def test_what_is_not_analysed_is_forecast_and_written(conveyor):
    ages = members(conveyor.cycle().at(3) / "members", "age")
    assert ages[:, 0].tolist() == [13, 14, 15, 16]
    assert np.array_equal(members(conveyor.path, "c"), conveyor.first)


def test_products_describe_levels_that_follow_a_field(tmp_path):
    folder = Folder(tmp_path, cycles.RING).with_sections(
        'model = { name = "cycles:Sigma" }',
        "twin = { members = 4, networks = [{ error = { t = 1.0, ps = 100.0 } }] }",
        "localization = { horizontal_km = 5000, vertical = 1.0 }",
        "variables.ps.level = 95000",
    )
    folder.cycle().letkf("forecast", flags=["--length", "6h"])
    first = cycles.read(folder.run / "initial/member001.nc", "ps")
    for there, day in (folder.at(3), "01T18"), (folder.run / "forecasts/000003/0006h", "02T00"):
        spread = xarray.load_dataset(there / "spread.nc")
        assert spread.time == np.datetime64(f"2000-01-{day}")
        assert "ps: ps_2" in spread.sigma.formula_terms
        assert np.array_equal(spread.ps_2.squeeze(), first.squeeze())


def test_members_may_start_in_one_file(conveyor):
    expected = members(conveyor.cycle().at(3) / "members", "c")
    each = [xarray.load_dataset(path) for path in sorted(conveyor.path.glob("mem*.nc"))]
    xarray.concat(each, "member").to_netcdf(conveyor.path / "all.nc")
    conveyor.cycle('ensemble.files="all.nc"', flags=["--overwrite"])
    assert np.array_equal(members(conveyor.at(3) / "members", "c"), expected)


def test_a_state_carries_anything_through_a_resume(stepping):
    def count(result, state, time):
        calls = state.get("file", 0) + 1  # a keyword of np.savez, and in no NetCDF file
        return result | {"file": calls, "age": np.full(12, calls)}

    folder = stepping(count).cycle(flags=["--until", "2"]).cycle()
    assert (members(folder.at(3) / "members", "age") == 3).all()


def test_a_model_may_work_in_place(stepping):
    def scribble(result, state, time):
        state["c"][:] = result["c"]
        return state

    expected = members(
        stepping(lambda result, *_: result).cycle("cycle.slots=2").at(3) / "members", "c"
    )
    folder = stepping(scribble).cycle("cycle.slots=2", flags=["--overwrite"])
    assert np.array_equal(members(folder.at(3) / "members", "c"), expected)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda r: 1 / 0, "ZeroDivisionError"),
        (lambda r: sys.exit("no fuel"), "SystemExit: no fuel"),
        (lambda r: r["c"], "must return a dict of arrays, not ndarray"),
        (lambda r: {"C": r["c"]}, "the model returned no c"),
        (lambda r: {"c": r["c"][1:]}, "c has shape (11,), and had (12,)"),
        (lambda r: r | {"age": np.ones(3)}, "age has shape (3,), and had (12,)"),
        (lambda r: {"c": r["c"] * np.inf}, "NaN or no number for 12 of the values of c"),
        (lambda r: {"c": np.ma.masked_equal(r["c"], r["c"][0])}, "for 1 of the values of c"),
        (lambda r: {"c": r["c"] * 1j}, "'c' must be an array of numbers"),
        (lambda r: r | {"solver": object()}, "'solver' must be an array of numbers"),
    ],
)
def test_a_bad_forecast_is_named_and_the_cycle_before_is_kept(stepping, capsys, harm, message):
    folder = stepping(lambda result, *_: harm(result) if result["age"][0] == 11 else result)
    folder.cycle(status=1)
    error = capsys.readouterr().err
    assert "member 3, from 2001-03-01T04:00:00 to 2001-03-01T08:00:00" in error
    assert message in error
    assert len(folder.history) == 1
    assert [path.name for path in (folder.run / "cycles").iterdir()] == ["000001"]


class Postponed(Still):
    def __init__(self, depth: "int"):
        pass


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ('{name="lorenz96", forceing=9}', "not a setting of lorenz96. Did you mean forcing?"),
        ('{name="lorenz96", size=4.5}', "model.size: expected `int`, got `float`"),
        ('{name="lorenz96", size=2}', "size must be at least 4"),
        ('{name="lorenz96", time_step=9, forcing=1e9}', "as if it had blown up"),
        ('{name="cycles:Conveyor"}', "no `variables` and `initial`"),
        ('{name="cycles:Postponed"}', "missing a required argument: 'depth'"),
        ('{name="cycles:Postponed", depth="3"}', "model.depth: expected `int`, got `str`"),
        ('{name="absent:Model"}', "cannot import absent"),
    ],
)  # fmt: skip
def test_a_bad_model_section_is_refused(ring, capsys, monkeypatch, model, message):
    monkeypatch.setattr(cycles, "Postponed", Postponed, raising=False)
    ring.with_sections(f"model={model}").cycle(status=2)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("method", "result", "message"),
    [
        ("initial", None, "must return a dict, not NoneType"),
        ("initial", {"a": np.ones((4, 30, 40))}, "gives no b on the dimensions ('y', 'x')"),
        ("initial", {"a": np.ones((4, 1, 40))}, "a has 1 values along y, and its other"),
        ("variables", {}, "has no state"),
        ("variables", {"time": Variable(())}, "must leave out time"),
    ],
)
def test_a_bad_first_state_is_refused(ring, capsys, monkeypatch, method, result, message):
    monkeypatch.setattr(Still, method, lambda *_: result)
    ring.with_sections('model={name="cycles:Still"}').cycle(status=2)
    assert message in capsys.readouterr().err
    assert not (ring.run / "initial").exists()
