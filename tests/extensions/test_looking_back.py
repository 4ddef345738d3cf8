"""The smoother, the repeated analyses, and each observation's impact."""

import json

import numpy as np
import pytest

from cycles import SIZE, members, read, write_observations, write_series
from literal import gaspari_cohn

GLOBAL = "localization.horizontal=inf"


@pytest.fixture
def observed(conveyor):
    """Five observations in each cycle, as (x, value)."""
    rng = np.random.default_rng(5)
    conveyor.rows = [(rng.choice(SIZE, 5, replace=False), rng.normal(size=5)) for _ in range(3)]
    for cycle, (x, value) in enumerate(conveyor.rows, 1):
        rows = zip(x, [4 * cycle] * 5, value.tolist())
        write_observations(conveyor.path, cycle, rows)
    return conveyor


def test_the_smoother_is_the_kalman_smoother(observed):
    """Rauch, Tung and Striebel's, one step back."""
    observed.cycle(GLOBAL, "cycle.smoother=true")
    m, mean, p = np.roll(np.eye(SIZE), 4, axis=0), observed.first.mean(0), np.cov(observed.first.T)
    for cycle, (x, value) in enumerate(observed.rows, 1):
        h, forecast, pf = np.eye(SIZE)[x], m @ mean, m @ p @ m.T
        gain = pf @ h.T @ np.linalg.inv(h @ pf @ h.T + 0.25 * np.eye(5))
        analysis, pa = forecast + gain @ (value - h @ forecast), pf - gain @ h @ pf
        back = p @ m.T @ np.linalg.pinv(pf, 1e-10)
        smoothed = members(observed.at(cycle) / "smoothed/members", "c")
        np.testing.assert_allclose(
            smoothed.mean(0), mean + back @ (analysis - forecast), atol=1e-10
        )
        np.testing.assert_allclose(np.cov(smoothed.T), p + back @ (pa - pf) @ back.T, atol=1e-10)
        mean, p = analysis, pa


def test_the_smoother_beats_the_filter_and_leaves_it_as_it_was(lorenz):
    settings = "cycle.count=80", "inflation.multiplicative=1.05"
    history, plain = lorenz.in_memory(*settings, "cycle.smoother=true"), lorenz.in_memory(*settings)
    assert np.array_equal(history["analysis_rmse"], plain["analysis_rmse"])
    assert history["smoothed_rmse"][21:].mean() < 0.95 * plain["analysis_rmse"][20:-1].mean()


@pytest.mark.parametrize("method", ["running-in-place", "outer-loop"])
def test_on_a_linear_model_a_repeat_assimilates_the_observations_twice(observed, method):
    def analysis(*settings):
        folder = observed.cycle(GLOBAL, "cycle.count=1", *settings, flags=["--overwrite"])
        return members(folder.at(1) / "members", "c")

    twice = analysis(f'iteration={{method="{method}",limit=2,noise=0,improvement=0}}')
    assert observed.history["iterations"].tolist() == [2]
    doubled = analysis('observations=[{file="obs/0104.csv"},{file="obs/0104.csv"}]')
    np.testing.assert_allclose(twice.mean(0), doubled.mean(0), atol=1e-10)
    np.testing.assert_allclose(np.cov(twice.T), np.cov(doubled.T), atol=1e-10)
    once = analysis(f'iteration={{method="{method}",improvement=1}}')
    assert np.array_equal(once, analysis())


@pytest.mark.parametrize("method", ["running-in-place", "outer-loop"])
def test_repeats_shorten_the_spin_up(lorenz, method):
    def rmse(*settings):
        poor = "cycle.count=12", "twin.initial_spread=1", "inflation.multiplicative=1.1"
        runs = [lorenz.in_memory(*poor, f"cycle.seed={n}", *settings) for n in range(3)]
        return np.mean([history["analysis_rmse"] for history in runs])

    assert rmse(f"iteration.method={method}") < 0.9 * rmse()


def summary(folder):
    return json.loads((folder / "impact/summary.json").read_text())


@pytest.mark.parametrize("region", [[], ["--region", "2", "7", "0", "0"]])
def test_the_impacts_add_up_to_the_change_in_error(observed, region):
    settings = GLOBAL, "diagnostics.impact=true", "inflation.multiplicative=1.2"
    observed.cycle(*settings).letkf("impact", *settings, flags=["--lead", "4h", *region])
    means = [observed.first.mean(0), *(read(observed.at(n) / "mean.nc", "c") for n in (1, 2, 3))]
    inside = slice(2, 8) if region else slice(None)
    errors = [
        [(np.roll(means[n + 1 - lead], 4 * lead) - means[n + 1])[inside] ** 2 for lead in (1, 2)]
        for n in (1, 2)
    ]
    change = [np.mean(with_them - without) for with_them, without in errors]
    np.testing.assert_allclose(summary(observed.run)["estimated"], change, rtol=1e-9)
    np.testing.assert_allclose(summary(observed.run)["actual"], change, rtol=1e-9)


@pytest.mark.parametrize(
    "relaxation",
    ["rtps=0.9", "rtps=1", "rtpp=0.7", "rtpp=0.5,rtps=0.5,rotate=true,posterior=1.1"],
)
@pytest.mark.parametrize("method", ["letkf", "ensrf"])
def test_relaxation_is_no_part_of_the_gain(observed, relaxation, method):
    """In 12 hours the conveyor comes full circle, so the model is the identity."""
    settings = GLOBAL, "diagnostics.impact=true", "cycle.count=4", f"analysis.method={method}"
    settings += (f"inflation={{multiplicative=1.2,{relaxation}}}",)
    write_observations(observed.path, 4, [(3, 16, 0.5)])
    observed.cycle(*settings).letkf("impact", *settings, flags=["--lead", "12h"])
    found = summary(observed.run)
    assert abs(found["actual"][0]) > 0.01
    np.testing.assert_allclose(found["estimated"], found["actual"], rtol=1e-9)


def test_impact_from_files_is_the_localized_formula(observed):
    path, (x, value), rng = observed.path, observed.rows[0], np.random.default_rng(6)
    observed.config.write_text(
        'ensemble = { files = "mem*.nc", variables = ["c"] }\n'
        'observations = [{ file = "obs/0104.csv", columns = { time = "" } }]\n'
        "localization.horizontal = 5\ndiagnostics.impact = true\noutput.directory = 'run'"
    )
    analysis = members(observed.letkf("analyze").run / "members", "c")
    forecasts, (earlier, truth) = analysis**2, rng.normal(size=(2, SIZE))
    for name, state in {"e": earlier, "v": truth, **dict(enumerate(forecasts))}.items():
        write_series(path / f"at-{name}.nc", state[None])
    files = {"forecasts": "[0-3]", "earlier": "e", "verifying": "v"}
    observed.letkf("impact", flags=[f"--{k}={path}/at-{name}.nc" for k, name in files.items()])

    mean, apart = forecasts.mean(0), (np.arange(SIZE) - x[:, None] + 6) % SIZE - 6
    covariance = (analysis - analysis.mean(0))[:, x].T @ (forecasts - mean) / 3
    gradient = (gaspari_cohn(apart / 5) * covariance) @ (mean + earlier - 2 * truth) / SIZE
    expected = (value - observed.first.mean(0)[x]) / 0.25 * gradient
    np.testing.assert_allclose(read(observed.run / "impact/observations.nc", "impact"), expected)


def test_a_biased_station_is_listed_as_harmful(lorenz, capsys):
    networks = 'twin.networks=[{error=0.2,x=[11,9]},{error=0.2,x=[10,10],bias=1,type="bad"}]'
    settings = "cycle.count=25", "diagnostics.impact=true", "inflation.multiplicative=1.2", networks
    lorenz.cycle(*settings).letkf("impact", *settings, flags=["--truth", "--lead", "6h"])
    assert summary(lorenz.run)["harmful"][0] == "bad at 10, 0"
    assert "harmful station" in capsys.readouterr().out
