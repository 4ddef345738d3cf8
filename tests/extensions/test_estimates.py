"""What the filter learns from its departures: inflation, errors and bias."""

from dataclasses import replace

import numpy as np
import pytest

from cycles import read
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.adaptive.estimates import FIELD, entries, in_brief, key
from letkf_mpi.observations.table import Status
from program import small_case
from scenes import Literal, ensemble, observations, run, stacked
from small_twin import run as letkf


def departures(result):
    """O - B, A - B and the background's spread, each over the observation's error."""
    table, prior = result.table, result.prior
    found = table.value - prior.mean, result.posterior.mean - prior.mean, prior.spread
    return (one / table.error for one in found)


@pytest.mark.parametrize("method", ["omb2", "amb-omb"])
def test_one_step_of_the_scalar_filter(method):
    inflation = {"multiplicative": 4.0}
    result = run(ensemble(), observations(), inflation=inflation | {"adaptive": method})
    fixed = run(ensemble(), observations(), inflation=inflation)
    assert np.array_equal(stacked(result.analysis, "t"), stacked(fixed.analysis, "t"))

    omb, amb, spread = departures(result)
    trace, prior = spread @ spread, 0.1 + (4 * 0.004) ** 2
    seen, noise = {
        "omb2": ((omb @ omb - 60) / trace, 2 / 60 * (4 + 60 / trace) ** 2),
        "amb-omb": (amb @ omb / trace, 2 / 60 * 4**2),
    }[method]
    expected = (noise * 4 + prior * seen) / (noise + prior), noise * prior / (noise + prior)
    np.testing.assert_allclose(result.estimates[key("inflation")], expected, rtol=1e-12)


def test_the_smoother_of_li_kalnay_and_miyoshi():
    """Two cycles of v_o = 1 and v_f = 1.03 v_a, for the inflation and for the error variance."""
    table = observations(200, variable=["t"] * 200, error=[0.8] * 200)
    sections = {"inflation": {"adaptive": "omb2", "multiplicative": 2.0}}
    sections["adaptive"] = {"forgetting": 0.03, "errors": ["*"]}
    expected, variance, estimates = np.array([2.0, 1.0]), np.array([0.1, 1.0]), {}
    for _ in range(2):
        result = run(ensemble(), table, options={"estimates": estimates}, **sections)
        (omb, amb, spread), estimates = departures(result), result.estimates
        seen = (omb @ omb - 200) / (spread @ spread), expected[1] * ((omb - amb) * omb).mean()
        variance *= 1.03
        expected, variance = (
            (expected + variance * seen) / (1 + variance),
            variance / (1 + variance),
        )
        found = estimates[key("inflation")][0], estimates[key("error", "t", "t")][0]
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_with_forgetting_the_inflation_of_an_imperfect_model_does_not_collapse(lorenz):
    settings = "cycle.count=200", "twin.members=10", "twin.initial_spread=0.3", "twin.model.noise=4"
    settings += "localization.horizontal=12", "inflation.adaptive=omb2", 'adaptive.errors=["*"]'
    history = lorenz.in_memory(*settings, "adaptive.forgetting=0.03")
    assert history["inflation"][100:].mean() > 1.15
    assert history["analysis_rmse"][100:].mean() < 0.45


def test_limits_hold_the_raw_estimate():
    far = observations(value=np.full(60, 50.0))
    sections = {"inflation": {"adaptive": "omb2"}, "adaptive": {"inflation_limits": [0.9, 1.2]}}
    assert 1.1 < in_brief(run(ensemble(), far, **sections).estimates)["inflation"] <= 1.2


def test_the_inflation_field_is_miyoshis_and_is_used_point_by_point():
    background, table = ensemble(), observations(value=np.linspace(5, 15, 60))
    inflation = {"adaptive": "local", "multiplicative": 1.5}
    first = run(background, table, inflation=inflation)
    oracle, (omb, _, spread) = Literal(background, table, first.prior.members), departures(first)
    field, expected = first.estimates[key(FIELD, "t")].ravel(), []
    for place in oracle.places("t"):
        weight = oracle.weight(*place)
        count, trace, prior = weight.sum(), weight @ spread**2, (0.04 * 1.5) ** 2
        if count:
            seen, noise = (weight @ omb**2 - count) / trace, 2 / count * (1.5 + count / trace) ** 2
        expected.append(1.5 + prior / (prior + noise) * (seen - 1.5) if count else 1.5)
    np.testing.assert_allclose(field, expected, rtol=1e-9)
    assert np.ptp(field) > 0.01

    second = run(background, table, inflation=inflation, options={"estimates": first.estimates})
    points = zip(stacked(background, "t").reshape(7, -1).T, field, oracle.places("t"))
    expected = [replace(oracle, rho=rho).at(x, *place) for x, rho, place in points]
    np.testing.assert_allclose(stacked(second.analysis, "t").reshape(7, -1).T, expected, atol=1e-9)


def test_errors_are_learnt_by_type_from_oma_times_omb():
    table = observations(
        200, variable=["t"] * 200, type=["sonde", "plane"] * 100, error=[1.0] * 200
    )
    first = run(ensemble(), table, adaptive={"errors": ["s*"]})
    (labels, (factor, *_)), (omb, amb, _) = (
        *entries(first.estimates, "error").items(),
        departures(first),
    )
    prior, seen = 1 + 0.004**2, ((omb - amb) * omb)[::2].mean()
    assert labels == ("sonde", "t")
    assert factor == pytest.approx(1 + prior / (prior + 2 / 100) * (seen - 1), rel=1e-12)

    options = {"estimates": first.estimates}
    second = run(ensemble(), table, adaptive={"errors": ["s*"]}, options=options)
    told = run(ensemble(), replace(table, error=np.tile([factor**0.5, 1], 100)))
    assert np.array_equal(stacked(second.analysis, "t"), stacked(told.analysis, "t"))


def test_a_filter_left_to_itself_finds_its_inflation_and_its_errors(lorenz):
    wrong = "cycle.count=400", "twin.networks.0.stated_error=2", "inflation.adaptive=omb2"
    left = lorenz.in_memory(*wrong, 'adaptive.errors=["*"]')
    assert left["estimated_error"][-1, 0] == pytest.approx(1, abs=0.05)
    assert 1.01 < left["inflation"][200:].mean() < 1.2
    rmse = left["analysis_rmse"][200:].mean()
    assert rmse < 0.3 and rmse < 0.8 * lorenz.in_memory(*wrong)["analysis_rmse"][200:].mean()


@pytest.mark.parametrize("method", ["omb2", "amb-omb", "local"])
def test_adaptive_inflation_rescues_a_biased_model(lorenz, method):
    biased = "cycle.count=120", "model.bias=2", "twin.model.bias=0", "localization.horizontal=8"
    fixed = lorenz.in_memory(*biased)["analysis_rmse"][60:].mean()
    adaptive = lorenz.in_memory(*biased, f"inflation.adaptive={method}")
    assert adaptive["analysis_rmse"][60:].mean() < 0.6 * fixed


def test_an_imposed_bias_is_recovered_beside_anchors(lorenz):
    networks = 'twin.networks=[{error=1,every=3,type="sonde"},{error=1,bias=1.5,type="satellite"}]'
    settings = "cycle.count=200", "inflation.multiplicative=1.08", networks
    history = lorenz.in_memory(*settings, 'adaptive.bias.satellite=["constant"]')
    assert history["bias_coefficient"][100:].mean() == pytest.approx(1.5, abs=0.15)
    plain = lorenz.in_memory(*settings)
    assert history["analysis_rmse"][100:].mean() < 0.5 * plain["analysis_rmse"][100:].mean()


def test_the_learnt_correction_is_a_fading_sum_of_increments():
    background, adaptive = ensemble(), {"correction": {"rate": 0.3, "decay": 0.1, "after": 1}}
    early = run(background, observations(), adaptive=adaptive, options={"cycle": 1})
    assert not early.estimates[key("correction", "t")].any()

    expected, estimates = 0, {}
    for cycle in 2, 3:
        options = {"estimates": estimates, "cycle": cycle}
        result = run(background, observations(), adaptive=adaptive, options=options)
        corrected = stacked(background, "t").mean(0) + expected
        expected = 0.9 * expected + 0.3 * (stacked(result.analysis, "t").mean(0) - corrected)
        estimates = result.estimates
        np.testing.assert_allclose(estimates[key("correction", "t")], expected, atol=1e-10)


def test_the_learnt_correction_finds_a_models_bias(lorenz):
    biased = "cycle.count=120", "model.bias=2", "twin.model.bias=0", "localization.horizontal=8"
    plain, learning = (
        lorenz.in_memory(*biased, "inflation.multiplicative=1.3", *more)["analysis_rmse"][60:]
        for more in ([], ["adaptive.correction={rate=0.05,decay=0.005}"])
    )
    assert learning.mean() < 0.8 * plain.mean()


def test_bias_is_fitted_to_a_column_of_the_table():
    """With no spread the analysis takes nothing, so the fit is plain least squares."""
    background, angle = ensemble(), np.linspace(-50, 50, 60)
    for member in background.members.values():
        member["t"] = np.full_like(member["t"], 10)
    table = observations(variable=["t"] * 60, type=["amsu"] * 60, value=10.5 + 0.02 * angle)
    table, adaptive = replace(table, extra={"angle": angle}), {"amsu": ["constant", "angle"]}
    first = run(background, table, adaptive={"bias": adaptive})
    found = in_brief(first.estimates)["bias_coefficient"]
    assert found == pytest.approx({"amsu: constant": 0.5, "amsu: angle": 0.02})
    options = {"estimates": first.estimates}
    second = run(background, table, adaptive={"bias": adaptive}, options=options)
    np.testing.assert_allclose(second.table.value, 10, atol=1e-12)
    with pytest.raises(InputError, match=r"no numbers in a column scan. Choose from .*angle"):
        run(background, table, adaptive={"bias": {"amsu": ["scan"]}})


@pytest.mark.parametrize(("withheld", "expected"), [(20, 0.5), (60, 1.5)])
def test_monitored_rows_set_the_bias_only_of_a_type_that_has_no_others(withheld, expected):
    background, first = ensemble(), np.arange(60) < 20
    for member in background.members.values():
        member["t"] = np.full_like(member["t"], 10)
    table = observations(variable=["t"] * 60, value=10.5 + 3 * first, error=[1.0] * 60)
    table = table.reject(np.arange(60) < withheld, Status.MONITORED)
    result = run(background, table, adaptive={"bias": {"t": ["constant"]}})
    assert result.estimates[key("bias", "t", "t", "constant")] == pytest.approx(expected)


@pytest.mark.parametrize("method", ["omb2", "local"])
def test_estimates_are_carried_between_analyses_by_a_file(tmp_path, method):
    config = small_case(tmp_path)
    learning = [f"inflation.adaptive={method}", "inflation.multiplicative=1.5"]
    learning += ['adaptive.errors=["*"]', 'adaptive.bias.t=["constant"]']
    learning += ["adaptive.correction.rate=0.5"]
    assert letkf("analyze", config, settings=learning) == 0
    first, second = tmp_path / "analysis", tmp_path / "second"
    resumed = [f"adaptive.resume={first}/estimates.nc", f"output.directory={second}"]
    assert letkf("analyze", config, settings=learning + resumed) == 0

    factor, bias = (read(first / "estimates.nc", name) for name in ("error/factor", "bias/value"))
    assert factor != 1 and bias != 0
    np.testing.assert_allclose(read(second / "observations.nc", "error") ** 2, factor * [1, 0.25])
    np.testing.assert_allclose(read(second / "observations.nc", "value"), [281, 279] - bias)
    means = [read(f / "mean.nc", "t") - read(f / "increment.nc", "t") for f in (first, second)]
    np.testing.assert_allclose(
        means[1] - means[0], read(first / "increment.nc", "t") / 2, atol=1e-3
    )
    name = "inflation/value" if method == "omb2" else f"{FIELD}/t"
    once, twice = (read(folder / "estimates.nc", name) for folder in (first, second))
    assert np.abs(twice - 1.5).max() > np.abs(once - 1.5).max() > 0
