"""Cycling a user's files and observations, against the equations written out."""

import json

import numpy as np
import pytest

import literal
from cycles import SIZE, demo_history, members, read, write_observations
from letkf_driver.cycling.schedule import Schedule
from letkf_driver.cycling.settings import Cycle
from letkf_mpi.cf.time import Duration


def literal_cycle(start, rows, knots, time_radius=np.inf):
    """`rows` have hours from `start`, and `knots` are the hours at which the forecast stops."""
    x, hours, value = np.transpose(rows)

    def seen(member, cell, hour):
        return np.interp(hour, knots, [np.roll(member, knot)[int(cell)] for knot in knots])

    hx = np.array([[seen(member, *place) for place in zip(x, hours)] for member in start])
    background = np.roll(start, 4, axis=1)
    precision = literal.gaspari_cohn((hours - 4) / time_radius) / 0.5**2
    apart = (np.arange(SIZE)[:, None] - x + SIZE / 2) % SIZE - SIZE / 2
    return np.transpose(
        [
            literal.letkf(point, hx, value, precision * literal.gaspari_cohn(distance / 5))
            for point, distance in zip(background.T, apart)
        ]
    )


@pytest.mark.parametrize(
    ("window", "slots", "hours", "knots", "time_radius"),
    [
        ("ending", 1, [1, 2, 3, 4], [0, 4], np.inf),
        ("ending", 2, [1, 2, 3, 4], [0, 2, 4], np.inf),
        ("ending", 4, [1, 2, 3, 4], [0, 1, 2, 3, 4], 5),
        ("centred", 1, [3, 4, 5, 6], [0, 4, 6], np.inf),
        ("centred", 4, [3, 4, 5, 6], [0, 1, 2, 3, 4, 5, 6], 3),
    ],
)
def test_each_observation_meets_the_forecast_at_its_own_time(
    conveyor, window, slots, hours, knots, time_radius
):
    rng, expected, analyses = np.random.default_rng(1), conveyor.first, []
    for cycle in 1, 2, 3:
        rows = [(int(rng.integers(SIZE)), hour, float(rng.normal())) for hour in hours]
        outside = [(0, hours[0] - 1, 9.0), (0, hours[-1] + 1, 9.0)]
        dated = [(x, 4 * (cycle - 1) + hour, value) for x, hour, value in rows + outside]
        write_observations(conveyor.path, cycle, dated)
        analyses.append(expected := literal_cycle(expected, rows, knots, time_radius))
    timely = [f'localization.time="{time_radius}h"'] * (time_radius < np.inf)
    conveyor.cycle(f'cycle.window="{window}"', f"cycle.slots={slots}", *timely)
    for cycle, expected in enumerate(analyses, 1):
        folder = conveyor.at(cycle)
        assert members(folder / "members", "c") == pytest.approx(expected, abs=1e-12)
        assert read(folder / "mean.nc", "c").ravel() == pytest.approx(expected.mean(0), abs=1e-12)
        counts = json.loads((folder / "summary.json").read_text())["observations"]
        assert (counts["assimilated"], counts["rejected"]) == (4, {"outside_window": 2})


@pytest.mark.parametrize(
    ("window", "slots", "hours"),
    [
        ("ending", 1, [12]),
        ("ending", 3, [8, 10, 12]),
        ("centred", 1, [12, 15]),
        ("centred", 2, [9, 12, 15]),
        ("centred", 3, [8, 10, 12, 14, 15]),
    ],
)
def test_the_second_forecast_stops_at_these_hours(window, slots, hours):
    schedule = Schedule(0.0, Cycle(Duration(6 * 3600), 9, window=window, slots=slots))
    assert [time / 3600 for time in schedule.slots(2)] == hours


def test_4d_beats_3d_when_observations_are_spread_over_the_window():
    spread = "cycle.count=100", 'cycle.interval="1d"', "cycle.slots=4", "twin.members=12"
    network = 'twin.networks=[{{error=1.0, times="scattered", timed={}}}]'

    def error(timed, inflation):
        settings = *spread, network.format(timed), f"inflation.posterior={inflation}"
        return demo_history("lorenz96", *settings)["analysis_rmse"][20:].mean()

    assert error("true", 1.1) < 0.7 * min(error("false", factor) for factor in (1.1, 1.4, 1.8))


def test_a_missing_file_stops_the_run_where_it_can_go_on(conveyor, capsys):
    (file := conveyor.path / "obs/0108.csv").rename(late := conveyor.path / "late.csv")
    conveyor.cycle(status=2)
    assert "0108.csv" in capsys.readouterr().err
    assert len(conveyor.history) == 1
    late.rename(file)
    assert conveyor.cycle().history["assimilated"].tolist() == [1, 1, 1]


def test_in_a_gap_that_is_allowed_the_analysis_is_the_forecast(conveyor):
    (conveyor.path / "obs/0108.csv").unlink()
    conveyor.cycle("observations.0.optional=true", "inflation.multiplicative=1.5")
    first, second = (members(conveyor.at(n) / "members", "c") for n in (1, 2))
    assert np.array_equal(second, np.roll(first, 4, axis=1))
    assert conveyor.history["assimilated"].tolist() == [1, 0, 1]
    assert np.isnan(conveyor.history["background_departure"][:, 0]).tolist() == [False, True, False]


def test_history_holds_the_departures(conveyor):
    history = conveyor.cycle().history
    before = np.roll(conveyor.first, 4, axis=1)[:, 1]
    after = members(conveyor.at(1) / "members", "c")[:, 1]
    expected = {
        "background_bias": 1 - before.mean(),
        "analysis_departure": abs(1 - after.mean()),
        "background_spread_observed": before.std(ddof=1),
        "analysis_spread_observed": after.std(ddof=1),
        "departure_ratio": (1 - before.mean()) ** 2 / (before.var(ddof=1) + 0.25),
        "time": np.datetime64("2001-03-01T04", "s").astype(float),
    }
    assert {name: history[name][0].item() for name in expected} == pytest.approx(expected, 1e-12)
