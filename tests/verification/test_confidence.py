"""The bootstrap keeps its word on errors that are correlated in time and in space."""

import numpy as np
import pytest
from scipy.signal import lfilter

from letkf_driver.verification.confidence import relative_change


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


def test_a_real_gain_is_found():
    assert (verdicts(60, 0.5, 0.3, gain=0.15) == "better").mean() > 0.9


def test_too_few_times_and_boxes_give_no_verdict():
    found = relative_change(np.array([[1.0, 4.0]]), np.array([[1.0, 4.0]]), 0.95)
    assert (found.value, found.verdict) == (pytest.approx(-0.5), "not significant")
