"""`hybrid.offset`, against its equation."""

import numpy as np
import pytest
import xarray as xr

import literal
from letkf_mpi import InputError, analyze

X = np.random.default_rng(0).normal(size=(2, 5, 30))
BACKGROUND = xr.Dataset({"a": (("member", "x"), X[0]), "b": (("member", "x"), X[1])})
AT, WHICH = np.array([2, 4, 5, 7, 9, 6]), np.array([0, 0, 0, 0, 1, 1])
VALUE = np.array([2.0, 1.5, 2.5, 1.0, -2.0, -1.0])
TABLE = {"variable": ["ab"[n] for n in WHICH], "x": AT, "value": VALUE, "error": 0.5}


@pytest.mark.parametrize("offset", [{"a": 1.3}, {"a": 1.3, "b": 0.7}])
def test_the_mean_follows_the_equation(offset):
    rho, c = 2.5, np.diag([offset.get(name, 0) for name in "ab"])
    settings = {"localization": {"horizontal": 6}, "inflation": {"multiplicative": rho}}
    result = analyze(BACKGROUND, TABLE, hybrid={"offset": offset}, **settings)
    x = (rho / 4) ** 0.5 * (X - X.mean(axis=1, keepdims=True))
    Y, d = np.hstack([x[WHICH, :, AT], c[WHICH]]), VALUE - X.mean(axis=1)[WHICH, AT]
    for point in range(30):
        W = literal.gaspari_cohn((AT - point) / 6) / 0.25
        w = np.linalg.solve(np.eye(7) + Y.T * W @ Y, Y.T @ (W * d))
        expected = X[:, :, point].mean(axis=1) + np.hstack([x[:, :, point], c]) @ w
        found = [result.ensemble[name].values[:, point].mean() for name in "ab"]
        np.testing.assert_allclose(found, expected, atol=1e-11)
    assert np.array_equal(result.ensemble.a.values[:, 16:], X[0, :, 16:])
    np.testing.assert_allclose(result.observations.offset_spread, c.diagonal()[WHICH], atol=1e-12)


@pytest.mark.parametrize(
    ("hybrid", "cause"),
    [
        ({"offset": {"q": 1}}, "hybrid.offset.q"),
        ({"offset": {"a": 1}, "weight": 0.5}, "`covariance`"),
    ],
)
def test_refusals(hybrid, cause):
    with pytest.raises(InputError, match=cause):
        analyze(BACKGROUND, TABLE, hybrid=hybrid, localization={"horizontal": 6})
