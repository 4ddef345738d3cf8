"""Whitening, against the Kalman filter with the full R."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import literal
from letkf_driver.report.correlation import correlation_by_distance
from letkf_mpi import InputError, analyze
from letkf_mpi.grid.space import Space
from program import letkf, read

LON, LAT, DEPTH = np.arange(0, 10, 0.1), np.arange(40, 42, 0.1), np.arange(0.0, 400, 10)
CORRELATION = {"horizontal_km": 40, "vertical": 60, "share": 0.8}
EVERYWHERE = {"horizontal_km": np.inf}


def ensemble(k=12):
    rng = np.random.default_rng(0)
    waves = rng.normal(size=(k, 6, 3, 1, 1, 1)) * np.reshape([0.01, 1.5, 1.5], (3, 1, 1, 1))
    phase = (waves * np.array(np.meshgrid(DEPTH, LAT, LON, indexing="ij"))).sum(axis=2)
    t = np.cos(phase + rng.uniform(0, 7, (k, 6, 1, 1, 1))).mean(axis=1)
    depth = ("depth", DEPTH, {"units": "m", "positive": "down"})
    return xr.Dataset(
        {"t": (("member", "depth", "lat", "lon"), t)}, {"depth": depth, "lat": LAT, "lon": LON}
    )


def network(kind):
    """Indices of level, latitude and longitude, and the station."""
    n = np.arange(100)
    return {
        "tracks": (0 * n, np.r_[n[:50] // 3, 19 - n[:50] // 4], 2 * (n % 50), n // 50),
        "profiles": (n[:80] % 40, 5 + n[:80] // 40, 50 + n[:80] // 40, n[:80] // 40),
        "short": (n[:24] % 12, 5 + n[:24] // 12, 50 + n[:24] // 12, n[:24] // 12),
        "swath": (*np.mgrid[:1, 4:16, 20:60].reshape(3, -1), np.zeros(480, int)),
    }[kind]


def case(kind):
    """The table in no order, its R, and H."""
    rng, columns = np.random.default_rng(1), np.array(network(kind))
    k, j, i, station = columns[:, rng.permutation(columns.shape[1])]
    across = literal.great_circle(LON[i, None], LAT[j, None], LON[i], LAT[j]) / 40
    C = np.exp(-np.hypot(across, (DEPTH[k, None] - DEPTH[k]) / 60)) * (station[:, None] == station)
    error = rng.uniform(0.3, 0.6, len(i))
    R = error[:, None] * (0.2 * np.eye(len(i)) + 0.8 * C) * error
    value = ensemble(13).t.values[-1, k, j, i] + np.linalg.cholesky(R) @ rng.normal(size=len(i))
    rows = {"lon": LON[i], "lat": LAT[j], "depth": DEPTH[k], "value": value, "error": error}
    return (
        pd.DataFrame({"variable": "t", "station": [f"s{s}" for s in station], **rows}),
        R,
        (k, j, i),
    )


def kalman_increment(table, R, at, control=None):
    x = ensemble().t.values
    X, hx = (x - x.mean(0)).reshape(len(x), -1).T, x[:, *at]
    Y, start = (hx - hx.mean(0)).T, hx.mean(0) if control is None else control[at]
    return X @ Y.T @ np.linalg.solve(Y @ Y.T + (len(x) - 1) * R, table.value - start)


def analysed(table, **more):
    more = {"observations": {"error_correlation": CORRELATION}, "localization": EVERYWHERE} | more
    return analyze(ensemble(), table, **more)


def increment(result):
    return (result.ensemble.t - ensemble().t).mean("member").values.ravel()


@pytest.mark.parametrize(
    ("kind", "bound"), [("short", 1e-9), ("tracks", 1e-3), ("profiles", 1e-3), ("swath", 0.05)]
)
def test_the_mean_is_near_the_kalman_filters(kind, bound):
    table, R, at = case(kind)
    exact, size = kalman_increment(table, R, at), np.linalg.norm
    assert size(increment(analysed(table)) - exact) < bound * size(exact)
    assert size(kalman_increment(table, np.diag(np.diag(R)), at) - exact) > 0.2 * size(exact)


@pytest.mark.parametrize("method", ["ensrf", "getkf"])
def test_every_solver_gets_it(method):
    table, R, at = case("short")
    found = increment(analysed(table, analysis={"method": method}))
    np.testing.assert_allclose(found, kalman_increment(table, R, at), atol=1e-9)


def test_the_control_and_the_sensitivity_get_it():
    (table, R, at), run = case("short"), ensemble(14).isel(member=-1)
    result = analysed(table, control={"background": run}, diagnostics={"sensitivity": True})
    expected = kalman_increment(table, R, at, run.t.values)
    np.testing.assert_allclose((result.control.t - run.t).values.ravel(), expected, atol=1e-9)
    P = np.cov(ensemble().t.values[:, *at].T)
    signal = np.trace(P @ np.linalg.inv(P + R))
    assert result.observations.sensitivity.sum() == pytest.approx(signal, rel=1e-9)


def test_the_same_bits_on_any_ranks_and_the_same_answer_in_any_order(tmp_path):
    table = pd.concat([case("swath")[0].assign(station="swath"), case("profiles")[0]])
    ensemble().to_netcdf(tmp_path / "members.nc")
    (tmp_path / "letkf.toml").write_text(
        'ensemble = { files = "members.nc", variables = ["t"] }\n'
        "localization = { horizontal_km = 100 }\n"
        'observations = [{ file = "obs.csv", error_correlation = { horizontal_km = 40 } }]\n'
    )
    for name, rows, ranks in ("one", table, 1), ("three", table, 3), ("back", table[::-1], 1):
        rows.to_csv(tmp_path / "obs.csv", index=False)
        letkf("analyze", tmp_path / "letkf.toml", f"--set=output.directory={name}", ranks=ranks)
    one, three, back = (read(tmp_path / name / "mean.nc", "t") for name in ("one", "three", "back"))
    assert np.array_equal(one, three)
    np.testing.assert_allclose(back, one, atol=1e-12)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"share": 0.5}, "give a length"),
        ({"horizontal": 3}, "give `horizontal_km`"),
        ({"horizontal_km": 40, "share": 1}, "`share` below 1"),
    ],
)
def test_refusals(given, cause):
    with pytest.raises(InputError, match=cause):
        analysed(case("short")[0], observations={"error_correlation": given})


def test_the_report_finds_the_length():
    rng, x = np.random.default_rng(0), np.arange(100.0)
    C = 0.2 * np.eye(100) + 0.8 * np.exp(-np.abs(x[:, None] - x) / 5)
    value = (np.linalg.cholesky(C) @ rng.normal(size=(100, 150))).T.ravel()
    columns = {"x": np.tile(x, 150), "value": value, "station": np.repeat(np.arange(150), 100)}
    others = {"y": 0.0, "folder": 0, "error": 1.0, "background_mean": 0.0, "analysis_mean": 0.0}
    found = correlation_by_distance(pd.DataFrame(columns | others), Space(False))
    np.testing.assert_allclose(found["errors"], 0.8 * np.exp(-found["distance"] / 5), atol=0.06)
