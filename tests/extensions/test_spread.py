"""Spread where it is needed: noise near observations, and inflation by variable."""

import msgspec
import numpy as np
import pytest

import literal
from letkf_mpi.errors import InputError
from letkf_mpi.observations.table import ObservationTable
from program import letkf, read, small_case
from scenes import ensemble, observations, run, stacked

NOISE = {"size": {"u": 0.3}, "above": {"t": 20}, "length": 2500}


def reports(x, y, value, **columns):
    """So vague that the analysis is its background."""
    return ObservationTable.of("t", x=x, y=y, level=500, value=value, error=1e12, **columns)


def added(background, table, noise=NOISE, name="u", options=None, **sections):
    result = run(background, table, options=options, model_error={"noise": noise}, **sections)
    return stacked(result.analysis, name) - stacked(background, name)


def test_noise_has_no_mean_and_fades_from_the_observations_above_the_threshold():
    background = ensemble(k=40)
    grid = background.layout.fields["u"].grid
    table = reports([-5, 100, 200], [10, 0, -30], [25, 15, 25], monitor=[False, False, True])
    near = added(background, table)
    full = added(background, reports(grid.x, grid.y, 25 + 0 * grid.x))
    share = np.minimum(literal.great_circle(-5, 10, grid.x, grid.y) / 5000, 1)
    np.testing.assert_allclose(near, np.cos(np.pi / 2 * share) ** 2 * full, atol=1e-9)
    np.testing.assert_allclose(full.mean(axis=0), 0, atol=1e-9)
    assert full.var(axis=0, ddof=1).mean() ** 0.5 == pytest.approx(0.3, rel=0.1)
    np.testing.assert_allclose(added(background, table, name="t"), 0, atol=1e-9)
    assert np.abs(added(background, table, options={"cycle": 1}) - near).max() > 0.1


def test_noise_stays_within_bounds_and_keeps_the_mean():
    background, noise = ensemble(), NOISE | {"size": {"u": 50}}
    change = added(background, reports([0], [0], [25]), noise, variables={"u": {"log": True}})
    left = 1 + change / stacked(background, "u")
    assert left.min() == pytest.approx(0.1)
    np.testing.assert_allclose(change.mean(axis=0), 0, atol=1e-9)


def test_a_threshold_that_names_no_observation_is_warned_of(notices):
    change = added(ensemble(), reports([0], [0], [25]), NOISE | {"above": {"dbz": 20}})
    np.testing.assert_allclose(change, 0, atol=1e-9)
    assert notices("noise_without_observations")[0].values["name"] == "dbz"


def test_the_same_bits_on_two_ranks(tmp_path):
    noise = "model_error.noise={size={t=2},above={t=280},length=3000}"
    flags = "--overwrite", f"--set={noise}", "--set=inflation.variables.t=1.1"
    config, found = small_case(tmp_path), []
    for ranks in 1, 2:
        letkf("analyze", config, *flags, ranks=ranks)
        found.append(read(tmp_path / "analysis/members/mem1.nc", "t"))
    np.testing.assert_array_equal(*found)
    assert found[0][3, 2] != read(tmp_path / "mem1.nc", "t")[3, 2]  # beyond the radius


@pytest.mark.parametrize(
    "analysis", [{}, {"method": "ensrf"}, {"method": "getkf"}, {"weight_stride": 2}], ids=str
)
def test_a_variable_is_inflated_alone_and_only_where_it_is_observed(analysis):
    background, table = ensemble(), observations(4)
    plain = run(background, table, analysis=analysis).analysis
    found = run(background, table, analysis=analysis, inflation={"variables": {"u": 1.5}}).analysis
    np.testing.assert_array_equal(stacked(found, "t"), stacked(plain, "t"))
    u = stacked(plain, "u")
    reached, grid = (u != stacked(background, "u")).any(axis=0), background.layout.fields["u"].grid
    apart = np.min([literal.great_circle(*at, grid.x, grid.y) for at in zip(table.x, table.y)], 0)
    assert 0 < reached.mean() < 1
    assert "weight_stride" in analysis or not reached[:, apart > 4000].any()
    expected = u.mean(axis=0) + np.where(reached, 1.5, 1) * (u - u.mean(axis=0))
    np.testing.assert_allclose(stacked(found, "u"), expected, atol=1e-12)


def test_inflation_by_variable_is_refused_where_it_would_be_lost():
    with pytest.raises(InputError, match=r"inflation\.variables\.w"):
        run(ensemble(), observations(), inflation={"variables": {"w": 1.5}})
    with pytest.raises((InputError, msgspec.ValidationError), match="the same inflation"):
        inflation = {"variables": {"u": 1.5}}
        run(ensemble(), observations(), inflation=inflation, diagnostics={"weights": True})
