"""Incremental updating with a Python model."""

import numpy as np
import pytest

from cycles import HOUR, Folder, members
from letkf_driver.cycling.experiment import Experiment
from letkf_mpi.parallel.communicator import Communicator

WAVES = """\
model = { name = "shallow-water", wind = 0.0 }
cycle = { interval = "6h", count = 1, incremental = "6h" }
twin = { members = 2 }
localization = { horizontal = inf }
output = { directory = "run" }
"""


@pytest.mark.parametrize(("parts", "slots"), [(12, 1), (12, 5), (96, 2)])
def test_a_wave_is_damped_as_theory_says(tmp_path, parts, slots):
    config = Folder(tmp_path, WAVES).read(
        f"cycle.incremental_parts={parts}", f"cycle.slots={slots}"
    )
    experiment = Experiment(Communicator(), config, tmp_path)
    runner, span, f, depth = experiment.runner, 6 * HOUR, 1e-4, 3e4

    def ensemble(**fields):
        state = {name: fields.get(name, np.zeros(16)) for name in ("u", "v", "phi")}
        return runner.hold({0: state, 1: state}, experiment.schedule.start)

    def kept(**increment):
        """The share of its amplitude that an increment has after it has all been added."""
        end = experiment.forecast(
            ensemble(**increment), 1, pending={"background": ensemble()}
        ).background
        weights = {"u": depth, "v": depth, "phi": 1}
        energy = [
            sum(weights[n] * (v**2).sum() for n, v in s.items()) for s in (end.states[0], increment)
        ]
        return np.sqrt(energy[0] / energy[1])

    for number in range(1, 8):
        k, phase = 2 * np.pi * number / 14e6, 2 * np.pi * number * np.arange(16) / 16
        half = np.sqrt(f**2 + depth * k**2) * span / 2
        gravity = kept(u=np.cos(phase))  # has no potential vorticity, and so is gravity waves alone
        assert gravity == pytest.approx(abs(np.sin(half) / (parts * np.sin(half / parts))))
        assert gravity == pytest.approx(abs(np.sin(half) / half), rel=0.05 * (12 / parts) ** 2)
        assert kept(phi=np.cos(phase), v=-k / f * np.sin(phase)) == pytest.approx(1)


def test_each_part_travels_from_when_it_was_added_and_a_resume_changes_nothing(conveyor):
    settings = "cycle.incremental=3h", "cycle.incremental_parts=3", "output.member_increments=true"
    conveyor.cycle(*settings, flags=["--until", "1"]).cycle(*settings)
    expected = np.roll(conveyor.first, 4, axis=1)
    for cycle in 1, 2, 3:
        increment = members(conveyor.at(cycle) / "increments", "c").reshape(4, -1)
        assert abs(increment).max() > 0.1
        assert members(conveyor.at(cycle) / "members", "c") - increment == pytest.approx(expected)
        parts = sum(np.roll(increment / 3, hours, axis=1) for hours in (4, 3, 2))
        expected = np.roll(expected, 4, axis=1) + parts


def test_a_centred_span_goes_back_to_the_slot_before_the_analysis(conveyor):
    settings = "cycle.incremental=4h", "cycle.incremental_parts=4", "output.member_increments=true"
    settings += "cycle.incremental_span=centred", "cycle.slots=2"
    conveyor.cycle(*settings, flags=["--until", "1"]).cycle(*settings)
    expected = np.roll(conveyor.first, 4, axis=1)
    for cycle in 1, 2, 3:
        increment = members(conveyor.at(cycle) / "increments", "c").reshape(4, -1)
        assert members(conveyor.at(cycle) / "members", "c") - increment == pytest.approx(expected)
        parts = sum(np.roll(increment / 4, hours, axis=1) for hours in (6, 5, 4, 3))
        expected = np.roll(expected, 4, axis=1) + parts
    assert members(conveyor.at(3) / "members", "age")[:, 0].tolist() == [13, 14, 15, 16]
    conveyor.cycle(*settings, "cycle.slots=3", flags=["--overwrite"], status=2)


@pytest.mark.slow
def test_a_twin_keeps_track_of_the_truth(lorenz):
    history = lorenz.in_memory(
        "cycle.incremental=3h", "cycle.count=80", "inflation.multiplicative=1.1"
    )
    assert history["analysis_rmse"][40:].mean() < 0.4
