"""Logarithm, logit and ranks: of the state, and of its observations."""

from dataclasses import replace
from statistics import NormalDist

import netCDF4
import numpy as np
import pytest

from letkf_mpi.analysis.observation_transform import Tangent
from letkf_mpi.analysis.settings import Rules
from letkf_mpi.analysis.state.transforms import fitted
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.adaptive.estimates import in_brief
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.observations.table import ObservationTable, Status
from letkf_mpi.stores.arrays import ArrayStore
from scenes import Literal, ensemble, observations, run, stacked

BOUNDED = [Rules(transform="logit"), Rules(transform="rank", min=0, max=1)]
ALL = [*BOUNDED, Rules(log=True), Rules(transform="rank"), Rules(transform="rank", min=0)]


def fractions(k=9, points=5):
    return np.random.default_rng(0).beta(0.7, 2, (k, points)).clip(0.002)


@pytest.mark.parametrize("rules", ALL)
def test_a_transform_rises_and_has_an_inverse(rules):
    transform, x = fitted(rules, fractions()), np.tile(np.linspace(0.0015, 0.998, 300)[:, None], 5)
    assert (np.diff(transform.forward(x), axis=0) > 0).all()
    np.testing.assert_allclose(transform.backward(transform.forward(x)), x, rtol=1e-10)


@pytest.mark.parametrize("rules", BOUNDED)
def test_the_whole_line_maps_within_the_bounds(rules):
    x = fitted(rules, fractions()).backward(np.tile(np.linspace(-8, 8, 99)[:, None], 5))
    assert x.min() >= 0 and x.max() < 1 and (np.diff(x[40:], axis=0) > 0).all()


def test_ranks_are_normal_quantiles_and_ties_share_theirs():
    rain = np.array([[0, 7.0, 0, 0.5, 0, 30]]).T
    expected = [NormalDist().inv_cdf((rank + 0.5) / 6) for rank in (1, 4, 1, 3, 1, 5)]
    transform = fitted(Rules(transform="rank", min=0), rain)
    np.testing.assert_allclose(transform.forward(rain)[:, 0], expected)
    z = np.array([[-3.0, expected[0], np.mean([expected[1], expected[3]])]]).T
    np.testing.assert_allclose(transform.backward(z)[:, 0], [0, 0, 3.75])


@pytest.mark.parametrize("rules", ALL)
@pytest.mark.parametrize("value", [-0.2, 0.0, 0.4, 1.0, 1.3])
def test_an_observation_at_or_beyond_a_bound_still_counts(rules, value):
    hx = fractions() + 0.05
    tangent = Tangent.of(rules, hx, np.full(5, value), np.full(5, 0.1))
    seen = tangent.forward(hx)
    assert (seen.std(axis=0) > 0.03).all()
    np.testing.assert_allclose(tangent.backward(seen), hx, rtol=1e-9)


def on_grid(values, grid=None):
    """values[member, column], as the variable c."""
    grid = grid or Rectilinear(np.arange(float(values.shape[1])), None, Space(False))
    layout = Layout({"c": Field("c", grid, None, 1, np.dtype(float))}, ("c",))
    return ArrayStore(
        layout, len(values), {m: {"c": row[None]} for m, row in enumerate(values)}, 0.0
    )


def analyse(values, value, error, rules, hx=None, **sections):
    table = ObservationTable.of("c", x=[0.0], value=[value], error=error, hx=hx)
    sections |= {"localization": {"horizontal": 1.5}, "variables": {"c": rules}}
    return run(on_grid(values), table, **sections)


def lognormal(k=200):
    """Of mean 1.26, with a spread of 1 in the logarithm; in three columns."""
    z = np.array([NormalDist().inv_cdf((n + 0.5) / k) for n in range(k)])
    x = np.exp(z / z.std(ddof=1))
    return np.tile(1.26 * x[:, None] / x.mean(), 3)


@pytest.mark.parametrize("rules", [{"log": True}, {"transform": "log"}, {"transform": "rank"}])
@pytest.mark.parametrize("method", ["letkf", "ensrf"])
def test_a_lognormal_prior_is_drawn_to_the_observation_and_not_past_it(rules, method):
    result = analyse(lognormal(), 10.0, 1.0, rules, analysis={"method": method})
    assert result.posterior.mean[0] == pytest.approx(9.7, abs=0.3 if "rank" in str(rules) else 0.1)
    assert result.posterior.spread[0] == pytest.approx(1, abs=0.15)
    assert result.prior.mean[0] == pytest.approx(1.26) and result.table.value[0] == 10


@pytest.mark.parametrize(
    ("rules", "g", "slope", "inverse"),
    [
        ({"log": True}, np.log, lambda y: 1 / y, np.exp),
        (
            {"transform": "logit", "min": 5, "max": 15},
            lambda x: np.log((x - 5) / (15 - x)),
            lambda y: 10 / (y - 5) / (15 - y),
            lambda z: 5 + 10 / (1 + np.exp(-z)),
        ),
    ],
)
def test_state_h_observation_and_error_are_transformed_alike(rules, g, slope, inverse):
    background, table = ensemble(), observations(8)
    result, of_t = run(background, table, variables={"t": rules}), table.variable.strings() == "t"
    assert 0 < of_t.sum() < 8
    hx, y = result.prior.members, table.value
    error = table.error * np.where(of_t, slope(y), 1)
    members = {m: x | {"t": g(x["t"])} for m, x in background.members.items()}
    expected = Literal(
        replace(background, members=members),
        replace(table, value=np.where(of_t, g(y), y), error=error),
        np.where(of_t, g(hx), hx),
    )
    np.testing.assert_allclose(stacked(result.analysis, "t"), inverse(expected("t")), rtol=1e-11)
    np.testing.assert_allclose(stacked(result.analysis, "u"), expected("u"), rtol=1e-11)


@pytest.mark.parametrize("rules", [{"log": True}, {"transform": "rank", "min": 0}])
def test_a_supplied_hx_is_transformed_too(rules):
    x = lognormal(20)
    direct, supplied = analyse(x, 4.0, 1.0, rules), analyse(x, 4.0, 1.0, rules, hx=x[:, :1])
    np.testing.assert_allclose(supplied.posterior.members, direct.posterior.members, rtol=1e-10)


def test_checks_estimates_and_sensitivity_are_those_of_the_logarithms():
    x, sections = lognormal(20), {"inflation": {"adaptive": "omb2"}, "adaptive": {"errors": ["*"]}}
    sections |= {"diagnostics": {"sensitivity": True}, "quality": {"background_check": 3}}
    ours = analyse(x, 10.0, 1.0, {"log": True}, **sections)
    logs = analyse(np.log(x), np.log(10), 0.1, {}, **sections)
    assert ours.table.status[0] == Status.ASSIMILATED
    assert analyse(x, 10.0, 1.0, {}, **sections).table.status[0] == Status.BACKGROUND_CHECK
    found, expected = in_brief(ours.estimates), in_brief(logs.estimates)
    assert found["inflation"] == pytest.approx(expected["inflation"])
    assert found["estimated_error"]["c"] == pytest.approx(10 * expected["estimated_error"]["c"])
    assert ours.extra["sensitivity"] == pytest.approx(logs.extra["sensitivity"])


@pytest.mark.parametrize("transform", ["logit", "rank"])
@pytest.mark.parametrize("value", [0.0, 1.0])
def test_ice_stays_within_its_bounds_with_no_clipping(transform, value):
    cover = np.random.default_rng(1).normal(0.5, 0.5, (12, 4)).clip(0, 1)
    cover[:, 1] = 0  # open water in every member
    bounds, inflation = {"min": 0, "max": 1}, {"multiplicative": 1.3}
    assert analyse(cover, value, 0.05, bounds, inflation=inflation).clipped["c"] > 0
    result = analyse(cover, value, 0.05, bounds | {"transform": transform}, inflation=inflation)
    assert not result.clipped
    assert result.posterior.mean[0] == pytest.approx(value, abs=0.1)
    assert np.array_equal(stacked(result.analysis, "c")[:, 0, 1:], cover[:, 1:])


def test_noise_near_a_bound_does_not_push_the_analysis_away_from_it():
    """With the slope at each observed value, these would raise the mean by over a quarter."""
    cover = 0.03 * lognormal(12) ** 0.3
    noise = [NormalDist(0, 0.1).inv_cdf((n + 0.5) / 40) for n in range(40)]
    table = ObservationTable.of(
        "c", x=np.zeros(40), value=cover.mean() + np.array(noise), error=0.1
    )
    sections = {"localization": {"horizontal": 1.5}, "variables": {"c": {"transform": "logit"}}}
    result = run(on_grid(cover), table, **sections)
    assert result.posterior.mean[0] == pytest.approx(cover.mean(), rel=0.05)


def test_percentages_are_not_taken_for_fractions():
    with pytest.raises(InputError, match=r"is 5\d.*, far outside .* 0 to 1. Give the variable"):
        analyse(50 + fractions(), 50.0, 5.0, {"transform": "logit"})


def gusts(shared, rules, truths):
    """Each of some members in turn is the truth. The RMSE, and how many values were below 0."""
    with netCDF4.Dataset(shared / "data/grids/gust/storm_gust_20131028.nc") as file:
        file.set_auto_mask(False)
        grid = Rectilinear(file["longitude"][:], file["latitude"][:], Space(True))
        gust = file["fg10_3"][:, -1].reshape(51, -1).astype(float)
    squares, below = [], 0
    for truth in truths:
        rng = np.random.default_rng(truth)
        at = rng.choice(grid.x.size, 300, replace=False)
        seen = (gust[truth, at] + rng.normal(0, 1, 300)).clip(0)
        result = run(
            on_grid(np.delete(gust, truth, 0), grid),
            ObservationTable.of("c", x=grid.x[at], y=grid.y[at], value=seen, error=1.0),
            localization={"horizontal_km": 600},
            variables={"c": rules},
        )
        analysis = stacked(result.analysis, "c")[:, 0]
        squares.append(np.mean((analysis.mean(0) - gust[truth]) ** 2))
        below += result.clipped.get("c", 0) + np.count_nonzero(analysis < 0)
    return np.mean(squares) ** 0.5, below


def test_real_gusts_stay_positive_with_no_clipping(shared):
    """The figures of docs/transforms.md; `pytest -s` prints them."""
    ways = {"min": 0}, {"transform": "log"}, {"transform": "rank", "min": 0}
    (plain, below), *others = found = [gusts(shared, rules, range(0, 51, 5)) for rules in ways]
    print(*zip(ways, found), sep="\n")
    assert below > 0
    assert all(count == 0 and rmse < 1.1 * plain for rmse, count in others)
