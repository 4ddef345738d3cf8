"""Every path through the solve, against the eigen form."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import literal
from letkf_mpi.analysis.solvers.letkf import few_observations
from letkf_mpi.errors import InputError
from letkf_mpi.kernels import inverse_sqrt, solve
from letkf_mpi.kernels.scratch import single_limit
from local_problems import Line

BOUNDS = {"double": 1e-9, "single": 1e-4}
"""Of the background's spread, which is 1 here."""
precisions = pytest.mark.parametrize("precision", BOUNDS)


def difference(line, precision="double", rho=1.0):
    analysis = line.solved(precision=precision, multiplicative=rho)
    return np.abs(analysis - line.expected(rho=rho)).max()


@precisions
@given(
    k=st.integers(2, 70),
    count=st.sampled_from([1, 2, 7, 25, 48, 49, 300, 3000]),
    error=st.sampled_from([1e-2, 0.3, 1.0, 1e3]),
    columns=st.integers(1, 19),
    variables=st.integers(1, 9),
    rho=st.floats(0.5, 9),
    seed=st.integers(0, 999),
    length=st.sampled_from([0.2, 3]),
)
def test_equals_the_eigen_form(precision, k, count, error, columns, variables, rho, seed, length):
    line = Line.drawn(k, count, columns, 1, variables, error, seed, length)
    assert difference(line, precision, rho) < BOUNDS[precision]


@precisions
@settings(max_examples=10)
@given(k=st.integers(16, 50), repeats=st.sampled_from([1, 2, 50]), seed=st.integers(0, 999))
def test_across_the_switch_between_spaces(precision, k, repeats, seed):
    switch = few_observations(k)
    for count in 0, 1, switch - 1, switch, switch + 1, k - 1, k, k + 1:
        line = Line.drawn(k, count, 3, error=0.3, seed=seed)
        repeated = line.observations(np.arange(count) // repeats)
        assert difference(replace(repeated, value=line.value), precision, 1.2) < BOUNDS[precision]


@precisions
@pytest.mark.parametrize(("k", "count"), [(2, 9), (7, 30), (18, 5), (18, 11), (18, 60)])
def test_more_rows_than_members(precision, k, count):
    for variables in 2 * k - 1, 2 * k, 3 * k + 1:
        assert difference(Line.drawn(k, count, variables=variables), precision) < BOUNDS[precision]


@pytest.mark.parametrize(
    ("k", "count"), [(127, 200), (256, 60), (256, 200), (solve.MAX_MEMBERS, 200)]
)
def test_large_ensembles(k, count):
    assert difference(Line.drawn(k, count, columns=1)) < 1e-9


@pytest.mark.parametrize(("k", "count"), [(4, 1), (10, 2), (40, 3), (40, 25), (40, 35), (40, 1000)])
def test_single_precision_holds_to_its_limit_and_then_gives_way(k, count):
    line = Line.drawn(k, count, columns=1, variables=8)
    trace = line.weights(0, 0) @ line.hx.var(axis=0, ddof=1)
    for factor in 0.99, 1.01:
        sites = line.sites.copy()
        sites["precision"] *= factor * single_limit(k) / trace
        sharp = replace(line, sites=sites)
        apart = np.abs(sharp.solved(precision="single") - sharp.solved()).max()
        assert apart < BOUNDS["single"] if factor < 1 else apart == 0
        # So many that are so sharp may give way sooner, for the rounding of their sums.
        assert apart > 0 or factor > 1 or count == 1000


@pytest.mark.parametrize("method", ["letkf", "ensrf"])
@pytest.mark.parametrize(("k", "count"), [(4, 30), (10, 300), (40, 300), (10, 6000)])
def test_single_precision_with_a_station_that_reports_very_often(method, k, count):
    line = Line.drawn(k, count, columns=3, variables=4)
    line = replace(line.observations(np.zeros(count, int)), value=line.value)
    trace = max(line.weights(column, 0) @ line.hx.var(axis=0, ddof=1) for column in range(3))
    line.sites["precision"] *= 0.9 * single_limit(k) / trace
    apart = line.solved(method=method, precision="single") - line.solved(method=method)
    assert np.abs(apart).max() < BOUNDS["single"]


@pytest.mark.parametrize("count", [5, 50])
@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_single_precision_minds_neither_units_nor_a_large_mean(count, unit):
    line = Line.drawn(20, count)
    sites = line.sites.copy()
    sites["precision"] /= unit**2
    state, hx, value = (unit * (1e7 + values) for values in (line.state, line.hx, line.value))
    moved = replace(line, state=state, hx=hx, value=value, sites=sites)
    assert np.abs(moved.solved(precision="single") / unit - 1e7 - line.expected()).max() < 1e-5


@pytest.mark.parametrize("k", [11, 21])
@pytest.mark.parametrize("condition", [1e4, 1e6, 1e8, 1e10, 0.99e12])
def test_tiny_error_against_the_analytic_answer(k, condition):
    """For one observation A is I plus rank one. Rounding in A is condition * epsilon."""
    line = Line.drawn(k, 1, columns=1, variables=1, seed=1)
    x, y = line.state.ravel(), line.hx[:, 0] - line.hx.mean()
    line.sites["position"], line.value[0] = 0, line.hx.mean() + 1
    line.sites["precision"] = (condition - 1) * (k - 1) / (y @ y)
    regression = (x @ y) / (y @ y)
    expected = x + regression * (1 - 1 / condition) - regression * (1 - condition**-0.5) * y
    assert np.abs(line.solved().ravel() - expected).max() < 1e-11 + 1e-15 * condition


@precisions
@pytest.mark.parametrize("k", [10, 20])
@pytest.mark.parametrize("error", [1e-7, 1e-100, 1e-153])
def test_refuses_what_rounding_would_decide(precision, k, error):
    line = Line.drawn(k, 1, columns=1, error=error)
    line.sites["position"] = 0
    with pytest.raises(InputError, match=r"condition number .* number 1 "):
        line.solved(precision=precision)


@precisions
@pytest.mark.parametrize("k", [7, 20])
def test_zero_spread_changes_nothing(precision, k):
    line = Line.drawn(k, 3)
    for flat in replace(line, state=0 * line.state + 0.1), replace(line, hx=0 * line.hx + 1):
        assert np.array_equal(flat.solved(precision=precision, multiplicative=1.5), flat.state)


@precisions
def test_the_very_edge_of_a_reach_is_inflated_in_either_precision(precision):
    line = Line.drawn(20, 1, columns=1)
    line.sites["position"][0, 0] = 1 - 1e-14
    analysis = line.solved(precision=precision, multiplicative=4)
    assert analysis.std(axis=0) == pytest.approx(2 * line.state.std(axis=0))


@pytest.mark.parametrize("error", [1e-4, 0.1, 1])
def test_the_ensrf_in_single_precision(error):
    line = Line.drawn(13, 40, columns=6, variables=1, error=error)
    at, state = line.sites["position"][:, 0], line.state.reshape(13, -1)
    tapers = (literal.gaspari_cohn(at[:, None] - places) for places in (line.x, at))
    expected = literal.ensrf(state, line.hx, line.value, line.sites["precision"] ** -0.5, *tapers)
    analysis = line.solved(method="ensrf", precision="single").reshape(13, -1)
    assert np.abs(analysis - expected).max() < BOUNDS["single"]
    assert error < 1 or np.abs(analysis - expected).max() > 1e-9


@pytest.mark.parametrize("octave", range(inverse_sqrt.OCTAVES))
@pytest.mark.parametrize(("real", "bound"), [(np.float64, 1e-11), (np.float32, 5e-7)])
def test_rational_inverse_square_root(octave, real, bound):
    shift, weight = inverse_sqrt.table(real)[octave].T
    x = np.geomspace(1, 2.0 ** (octave + 1), 2000)
    assert np.abs((weight / (x[:, None] + shift)).sum(1) * np.sqrt(x) - 1).max() < bound
