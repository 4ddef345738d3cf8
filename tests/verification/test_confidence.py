"""The bootstrap keeps its word on errors that are correlated in time and in space."""

from itertools import combinations

import numpy as np
import pytest
from scipy.signal import lfilter

from letkf_driver.config.document import Document
from letkf_driver.cycling.experiment import Experiment
from letkf_driver.cycling.loop import run_in_memory
from letkf_driver.cycling.settings import read_config
from letkf_driver.verification.confidence import relative_change
from letkf_mpi.parallel.communicator import Communicator

TWIN = """\
model = { name = "lorenz96" }
cycle = { interval = "6h", count = 50 }
localization = { horizontal = 8 }
inflation = { multiplicative = 1.1 }
twin = { members = 10, initial_spread = 0.1, networks = [{ error = 1.0 }] }
output = { directory = "run" }
"""


def verdicts(times, persistence, shared, gain=0.0, trials=300):
    """Squared errors by time and box. `shared` of their variance is common to all boxes."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((trials, times + 50, 9, 2))
    noise = (1 - shared) ** 0.5 * noise[:, :, 1:] + shared**0.5 * noise[:, :, :1]
    series = lfilter([(1 - persistence**2) ** 0.5], [1, -persistence], noise, axis=1)[:, 50:]
    squares = np.exp(0.3 * series) * [(1 - gain) ** 2, 1]
    return np.array([relative_change(s.sum(1), s.sum(0), 0.95).verdict for s in squares])


@pytest.mark.parametrize(
    ("times", "persistence", "shared"),
    [(1, 0, 0), (8, 0.95, 0), (8, 0, 0.9), (30, 0.5, 0.5), (200, 0.8, 0.9)],
)
def test_equal_runs_are_seldom_called_different(times, persistence, shared):
    wrong = (verdicts(times, persistence, shared) != "not significant").mean()
    assert wrong <= 0.05 + 2 * (0.05 * 0.95 / 300) ** 0.5


def squares_in_boxes(config, seed):
    """(time, box): of a twin's analyses, after its spin-up."""
    errors = []

    def watch(experiment, before, after):
        mean = np.mean([after.members.read(member, "state") for member in range(10)], axis=0)
        errors.append(mean - after.runs["truth"].read(0, "state"))
        return {}

    settings = read_config(Document(config, [f"cycle.seed={seed}"]))
    run_in_memory(Experiment(Communicator(), settings, config.parent / str(seed)), watch)
    return np.square(errors[18:]).reshape(32, 5, 8).sum(axis=2)


@pytest.mark.slow
def test_twins_that_differ_only_in_seed_are_seldom_called_different(tmp_path):
    (config := tmp_path / "letkf.toml").write_text(TWIN)
    runs = [squares_in_boxes(config, seed) for seed in range(12)]
    for times in 1, 2, 4, 16:
        pairs = [np.stack(pair, axis=2).reshape(-1, times, 5, 2) for pair in combinations(runs, 2)]
        found = [relative_change(s.sum(1), s.sum(0), 0.95).verdict for s in np.vstack(pairs)]
        assert np.mean(np.array(found) != "not significant") <= 0.05, times


def test_a_real_gain_is_found():
    assert (verdicts(60, 0.5, 0.3, gain=0.15) == "better").mean() > 0.9


def test_too_few_times_and_boxes_give_no_verdict():
    found = relative_change(np.array([[1.0, 4.0]]), np.array([[1.0, 4.0]]), 0.95)
    assert (found.value, found.verdict) == (pytest.approx(-0.5), "not significant")
