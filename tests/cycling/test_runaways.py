"""What would grow or run without end stops, and says why."""

import pytest

from cycles import Conveyor
from letkf_driver.cycling.history import History

ADAPTIVE = "inflation.adaptive=omb2", "adaptive.forgetting=0.03", "cycle.count=25"
OVERCONFIDENT = "twin.networks=[{error=1.0, stated_error=0.01}]"


def test_an_inflation_that_runs_away_stops_the_run(lorenz, capsys):
    lorenz.cycle(*ADAPTIVE, OVERCONFIDENT, status=1)
    assert "the adaptive inflation has run away" in capsys.readouterr().err
    rho = History.read(lorenz.run / "history.nc")["inflation"]
    assert len(rho) < 25 and rho[-4] < 1000 < rho[-3] < rho[-2] < rho[-1]


def test_a_large_inflation_that_the_user_bounds_is_only_reported(lorenz, capsys):
    lorenz.cycle(*ADAPTIVE, OVERCONFIDENT, "adaptive.inflation_limits=[1, 5000]")
    said = capsys.readouterr().out
    assert "The adaptive inflation is very large" in said and "Raise" not in said


class Fragile(Conveyor):
    def step(self, state, time, seconds, rng):
        if state["age"].max() >= 12:
            raise FloatingPointError
        return super().step(state, time, seconds, rng)


def test_a_failure_after_the_inflation_grew_names_it(conveyor, notices):
    settings = f"model.name={__name__}:Fragile", "observations.0.file=far.csv"
    (conveyor.path / "far.csv").write_text("variable,x,value,error\nc,3,500,30\n")
    conveyor.cycle(*ADAPTIVE, *settings, status=1)
    (warning,) = notices("inflation_grew")
    assert warning.values["inflation"] > 2


@pytest.mark.parametrize(
    "text", ["{% for n in range(10**15) %}{% endfor %}", "{{ seconds ** (9**9) }}"]
)
def test_a_template_that_never_ends(conveyor, capsys, text):
    (conveyor.path / "rundir").mkdir()
    (conveyor.path / "rundir/input.nml.j2").write_text(text)
    command = '["cp", "{input}", "{output}"]'
    model = f'model={{name="external", command={command}, template="rundir", timeout="0.2s"}}'
    conveyor.cycle(model, status=2)
    assert "input.nml.j2: cannot be rendered: it was stopped" in capsys.readouterr().err
