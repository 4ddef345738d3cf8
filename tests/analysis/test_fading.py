"""Inflation that fades out with the observations' weights."""

import numpy as np
import pytest
import xarray as xr

import literal
from letkf_mpi import analyze

X = np.random.default_rng(0).normal(0, 0.4, (8, 121))
PLACES, VALUES = np.array([30, 34]), np.array([2.0, -1.0])


def analysed(rho, fade, places=PLACES, **analysis):
    table = {"variable": "t", "x": places, "value": VALUES[: len(places)], "error": 1.0}
    sections = {"inflation": {"multiplicative": rho, "fade": fade}, "analysis": analysis}
    background = xr.Dataset({"t": (("member", "x"), X)})
    return analyze(background, table, localization={"horizontal": 50}, **sections).ensemble.t.values


@pytest.mark.parametrize("rho", [80, 1.1, 0.5])
def test_against_the_literal_filter(rho):
    hx, expected = X[:, PLACES], []
    for i, x in enumerate(X.T):
        weights = literal.gaspari_cohn((i - PLACES) / 50)
        full = literal.letkf(x, hx, VALUES, weights, rho)
        most = np.sqrt(1 + 2 * rho * weights @ hx.var(0, ddof=1))
        factor = np.sqrt(np.clip(rho, 1 / most, most) / rho) if weights.any() else 1
        expected.append(full.mean() + factor * (full - full.mean()))
    np.testing.assert_allclose(analysed(rho, True), np.transpose(expected), atol=1e-11)


@pytest.mark.parametrize(
    "analysis", [{}, {"method": "getkf"}, {"method": "ensrf"}, {"weight_spacing": 0.1}], ids=str
)
def test_a_vanishing_weight_changes_nothing_and_the_mean_is_as_before(analysis):
    abrupt, faded = (analysed(80, fade, **analysis) for fade in (False, True))
    np.testing.assert_allclose(faded.mean(0), abrupt.mean(0), atol=1e-11)
    assert np.abs(faded - X)[:, 83].max() < 1e-2 < 1 < np.abs(abrupt - X)[:, 83].max()
    np.testing.assert_array_equal(faded[:, 90:], X[:, 90:])


def test_the_serial_filter_fades_alike_at_a_lone_observation():
    one, other = (analysed(80, True, PLACES[:1], method=name) for name in ("letkf", "ensrf"))
    np.testing.assert_allclose(one[:, 30], other[:, 30], atol=1e-11)
