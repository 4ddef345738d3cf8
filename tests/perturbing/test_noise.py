"""The noise has the variance and the correlation that its formula says."""

import numpy as np
import pytest

from letkf_driver.perturbing.draws import series_weights
from letkf_mpi.ensemble.layout import Field
from letkf_mpi.extensions.model_error.noise import Noise
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space

DRAWS = 1500
ERROR = 4 * np.sqrt(2 / DRAWS)  # four standard errors of a sample variance


def sample(grid, length, levels=1, copies=1):
    noise = Noise(Field("t", grid, None, levels, np.dtype("f8"), copies=copies), length, 2.0)
    rng = np.random.default_rng(0)
    return np.array([noise.draw(rng)(slice(None)) for _ in range(DRAWS)])


def covariance(values):
    return values.T @ values / len(values)


def test_on_the_sphere_it_falls_with_the_chord_and_a_pole_is_one_place():
    grid = Rectilinear(np.arange(0, 360, 45.0), np.array([60.0, 75.0, 90.0]), Space(True))
    lon, lat = np.radians(grid.x), np.radians(grid.y)
    cosine = np.outer(np.sin(lat), np.sin(lat))
    cosine += np.outer(np.cos(lat), np.cos(lat)) * np.cos(lon[:, None] - lon)
    expected = np.exp(-(6371**2) * (1 - cosine) / 2000**2)
    values = sample(grid, 2000)[:, 0]
    np.testing.assert_allclose(covariance(values), expected, atol=ERROR)
    assert np.ptp(values[:, -8:], axis=1).max() < 1e-12


@pytest.mark.parametrize("period", [0.0, 40.0])
def test_a_line_is_smooth_across_its_ends_only_if_it_is_periodic(period):
    x = np.arange(40.0)
    values = sample(Rectilinear(x, None, Space(False, (period, 0.0))), 3)[:, 0]
    distance = np.minimum(x, period - x) if period else x
    np.testing.assert_allclose(covariance(values)[0], np.exp(-(distance**2) / 18), atol=ERROR)


def test_a_channel_is_smooth_across_its_seam():
    lon = np.arange(0, 60, 2.0)
    values = sample(Rectilinear(lon, np.array([60.0]), Space(True, channel=60.0)), 300)[:, 0]
    km = np.minimum(lon, 60 - lon) * 111.2 / 2
    np.testing.assert_allclose(covariance(values)[0], np.exp(-0.5 * (km / 300) ** 2), atol=ERROR)


def test_levels_are_correlated_and_time_levels_are_alike():
    values = sample(Rectilinear(np.arange(2.0), None, Space(False)), 1, 12, copies=2)[:, :, 0]
    np.testing.assert_array_equal(values[:, :6], values[:, 6:])
    apart = np.arange(6)[:, None] - np.arange(6)
    np.testing.assert_allclose(covariance(values[:, :6]), np.exp(-(apart**2) / 8), atol=ERROR)


def test_mixtures_of_too_few_states_have_their_mean_and_covariance(notices):
    states = np.random.default_rng(1).normal(5, 2, (4, 6))
    members = series_weights(4, 9, seed=0) @ states
    np.testing.assert_allclose(members.mean(axis=0), states.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(np.cov(members.T), np.cov(states.T), atol=1e-12)
    assert notices("members_mixed_from_few_states")[0].values["rank"] == 3
