"""A Python model gets all that its file holds; and the checks take its config."""

import re
import sys

import netCDF4
import numpy as np
import pytest

from cycles import members, read
from letkf_driver.cycling.experiment import Experiment
from letkf_models.lorenz96 import Lorenz96
from letkf_mpi.parallel.communicator import Communicator

MODELS = """\
import sys

import numpy as np


class Ledger:
    def step(self, state, time, seconds, rng):
        assert type(state) is dict
        assert set(state) - {"x"} == {"c", "age", "speed", "store", "calls", "flags", "packed"}
        assert state["speed"].shape == () and state["calls"].dtype.kind == "i"
        assert state["x"].tolist() == list(range(12))
        return {
            "c": np.roll(state["c"], int(state["speed"])),
            "store": state["store"] + state["speed"],
            "calls": state["calls"] + 1,
            "flags": state["flags"] * 2.0,
            "packed": state["packed"] + 0.5,
        }


class Quitter(Ledger):
    def __init__(self, when):
        if when == "built":
            sys.exit("no licence")

    def step(self, *_):
        sys.exit("no licence")
"""


@pytest.fixture
def ledger(conveyor, monkeypatch):
    (conveyor.path / "ledger.py").write_text(MODELS)
    monkeypatch.delitem(sys.modules, "ledger", raising=False)
    for member in range(1, 5):
        with netCDF4.Dataset(conveyor.path / f"mem{member}.nc", "r+") as file:
            file.createDimension("box", 3)
            file.createVariable("speed", "f4")[...] = member
            file.createVariable("store", "f8", "box")[:] = 1, 2, np.nan
            file.createVariable("calls", "i8")[...] = 2**60
            file.createVariable("flags", "i2", "x")[:] = 1
            file.createVariable("packed", "i2").scale_factor = 0.25
            file["packed"][...] = 1
    return conveyor.with_sections('model = { name = "ledger:Ledger" }')


def test_scalars_counters_and_arrays_off_the_grid_go_in_and_come_out(ledger):
    ledger.cycle(flags=["--until", "1"]).cycle()
    last = ledger.at(3) / "members/mem2.nc"
    np.testing.assert_array_equal(read(last, "store"), [7, 8, np.nan])
    with netCDF4.Dataset(last) as file:
        assert (file["calls"][...], file["speed"][...], file["packed"][...]) == (2**60 + 3, 2, 2.5)
        assert file["flags"][:].tolist() == [8] * 12
    far = members(ledger.at(1) / "members", "c")[:, 7]  # beyond the observation's reach
    assert far.tolist() == [ledger.first[m, 6 - m] for m in range(4)]


def test_a_checkpoint_that_lacks_them_takes_them_from_the_first_files(ledger):
    experiment = Experiment(Communicator(), ledger.read(), ledger.run)
    start = experiment.runner.hold(
        {m: {"c": c, "age": np.ones(12)} for m, c in enumerate(ledger.first)},
        experiment.schedule.start,
    )
    assert experiment.forecast(start, 1).background.states[2]["store"][0] == 4


@pytest.mark.parametrize(("when", "status"), [("built", 2), ("stepping", 1)])
def test_sys_exit_in_a_model_is_a_failure(ledger, capsys, when, status):
    ledger.cycle("model.name=ledger:Quitter", f"model.when={when}", status=status)
    assert "no licence" in capsys.readouterr().err


def test_lorenz96_takes_its_forcing_from_the_state():
    rng = np.random.default_rng(0)
    state, dx = {"state": rng.normal(2, 3, 40)}, {"state": rng.normal(size=40)}
    usual, other = Lorenz96(bias=0.5), Lorenz96(forcing=6, bias=0.5)
    for forcing in np.array(6.0), np.full(40, 6.0):
        for method, last in ("step", rng), ("tangent", dx), ("adjoint", dx):
            found = getattr(usual, method)(state | {"forcing": forcing}, 0, 43200, last)
            assert np.array_equal(
                found["state"], getattr(other, method)(state, 0, 43200, last)["state"]
            )


def test_check_and_single_take_a_cycling_config(conveyor, capsys):
    before = set(conveyor.path.iterdir())
    out = conveyor.letkf("check", flags=["--forecast"]) and capsys.readouterr().out
    assert "1 read, 1 to assimilate" in out
    assert "analyses from 2001-03-01T04:00:00 to 2001-03-01T12:00:00" in out
    change = np.sqrt(np.mean((np.roll(conveyor.first[0], 4) - conveyor.first[0]) ** 2))
    assert float(out.split()[-1]) == pytest.approx(change, rel=1e-2)
    assert set(conveyor.path.iterdir()) == before
    conveyor.letkf("single", flags=["c", "3", "0"])
    increment = read(conveyor.path / "run-single/increment.nc", "c").ravel()
    assert increment[3] == pytest.approx(conveyor.first[:, 3].std(ddof=1) / 2)


def test_check_and_single_take_a_twin_that_makes_its_own_members(ring, capsys):
    ring.letkf("check").letkf("single", flags=["state", "3", "0"])
    assert re.search("5 members(.*\n)+Observations: 12 read, 12 to", capsys.readouterr().out)
    assert {path.name for path in ring.path.iterdir()} == {"letkf.toml", "run-single"}


def test_a_parameter_is_updated_gradually_in_python_and_refused_for_a_program(ledger, capsys):
    settings = "ensemble.variables=['c', 'speed']", "cycle.incremental=4h", "cycle.count=2"
    ledger.letkf("check", *settings, flags=["--forecast"]).cycle(*settings)
    assert "parameters: speed" in capsys.readouterr().out
    assert members(ledger.at(1) / "members", "speed").tolist() != [1, 2, 3, 4]
    ledger.with_sections('model = { name = "external", command = ["cp", "{input}", "{output}"] }')
    ledger.cycle(*settings, flags=["--overwrite"], status=2)
    assert "does not go with the parameter speed" in capsys.readouterr().err


@pytest.mark.parametrize("variables", ['["c"]', '["c", "age"]'])
def test_a_field_that_differs_and_is_left_out_is_named(conveyor, notices, variables):
    conveyor.cycle("cycle.count=1", f"ensemble.variables={variables}")
    named = [one.values["fields"] == ["age"] for one in notices("fields_left_out")]
    assert any(named) == ("age" not in variables)
