"""`letkf forecast`."""

import json

import numpy as np
import pytest

from cycles import members, read


def test_members_go_on_from_the_chosen_analysis(conveyor):
    conveyor.cycle().letkf("forecast", flags=["--cycle", "2", "--length", "7h", "--every", "3h"])
    start, folder = members(conveyor.at(2) / "members", "c"), conveyor.run / "forecasts/000002"
    leads = json.loads((folder / "summary.json").read_text())["leads"]
    assert [(lead["folder"], lead["time"][11:]) for lead in leads] == [
        ("0003h", "11:00:00"),
        ("0006h", "14:00:00"),
        ("0007h", "15:00:00"),
    ]
    for hours in 3, 6, 7:
        there, expected = folder / f"{hours:04}h", np.roll(start, hours, axis=1)
        assert np.array_equal(members(there / "members", "c"), expected)
        assert read(there / "mean.nc", "c").ravel() == pytest.approx(expected.mean(0))
        assert read(there / "spread.nc", "c").ravel() == pytest.approx(expected.std(0, ddof=1))


def test_a_twin_is_scored_against_the_truth_that_the_run_goes_on_with(ring):
    settings = "model.noise=0.5", "cycle.slots=2"
    ring.cycle(*settings).letkf("forecast", *settings, flags=["--length", "1d"])
    history, folder = ring.cycle(*settings, "cycle.count=7").history, ring.run / "forecasts/000003"
    first = json.loads((folder / "summary.json").read_text())["leads"][0]
    for score in "rmse", "spread", "crps":
        assert first[score]["state"] == history[f"background_{score}"][3, 0]
    truths = (read(there / "truth.nc", "state") for there in (folder / "0024h", ring.at(7)))
    assert np.array_equal(*truths)


def test_refusals(ring, capsys):
    def refusal(*flags):
        ring.letkf("forecast", flags=["--length", "6h", *flags], status=2)
        return capsys.readouterr().err

    assert "holds no run" in refusal()
    ring.cycle()
    assert "the latest that have are 3. Set output.members_every" in refusal("--cycle", "2")
    assert "--every: '6' is not a duration" in refusal("--every", "6")
    assert "model.size was 12 and is now 13" in refusal("--set", "model.size=13")
    ring.letkf("forecast", flags=["--length", "12h"])
    assert "--overwrite" in refusal()
    ring.letkf("forecast", flags=["--length", "6h", "--overwrite"])
    assert [path.name for path in ring.run.glob("forecasts/000003/*h")] == ["0006h"]


def test_parameters_are_in_the_mean_and_the_spread(lorenz):
    settings = "model.forcing_spread=1.0", "twin.model.forcing_spread=0.0", "cycle.count=1"
    lorenz.cycle(*settings).letkf("forecast", *settings, flags=["--length", "6h"])
    folder = lorenz.run / "forecasts/000001/0006h"
    forcing = members(folder / "members", "forcing")
    assert read(folder / "mean.nc", "forcing") == pytest.approx(forcing.mean())
    assert read(folder / "spread.nc", "forcing") == pytest.approx(forcing.std(ddof=1))
