import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import literal
from letkf_mpi.kernels import letkf, localize, poles, solve, tree
from letkf_mpi.kernels.batch import Rows, Spread
from letkf_mpi.kernels.gram import padded


def run(x, hx, value, precision, rho=1.0, place=None):
    """x is (member, column, row). On a line, observations are at `place`, column i at i / 100."""
    (k, columns, depth), count = x.shape, len(value)
    values = np.zeros((count, padded(k) + 1))
    values[:, :k], values[:, -1] = (hx - hx.mean(0)).T, value - hx.mean(0)
    sites = np.zeros(count, localize.SITE)
    sites["position"][:, 0] = 0 if place is None else place
    sites["radius"], sites["vertical_radius"], sites["precision"] = 1, np.inf, precision
    boxes = tree.build(sites["position"].copy(), sites["radius"].copy())
    sources = localize.Sources(sites, values, boxes, np.empty(0), 0, np.zeros(3), 0.0)
    position = np.outer(np.arange(columns) / 100, [1, 0, 0])
    boxes = tree.build(position, np.zeros(columns))
    points = localize.Points(position, boxes, np.zeros((1, 1)), np.ones((1, 1)))
    rows, spread = (
        Rows(np.array([0, depth]), np.arange(depth)),
        Spread(np.full((1, 1), rho), False, 0.0, 0.0, 1.0),
    )
    analysis, memory = x.copy(), (solve.workspace(k), localize.scratch(sources))
    return analysis, letkf.update(analysis, rows, points, sources, spread, 0, columns, *memory)


def difference(k, count, error=1.0, columns=3, depth=2, rho=1.0, seed=0):
    rng = np.random.default_rng(seed)
    x, hx, value = (
        rng.normal(size=(k, columns, depth)),
        rng.normal(size=(k, count)),
        rng.normal(size=count),
    )
    precision, place = rng.uniform(0.5, 2, count) / error**2, rng.uniform(-0.7, 0.7, count)
    analysis, refused = run(x, hx, value, precision, rho, place)
    assert refused == (-1, -1)
    weights = (precision * literal.gaspari_cohn(place - i / 100) for i in range(columns))
    expected = [literal.letkf(x[:, i], hx, value, w, rho) for i, w in enumerate(weights)]
    return np.abs(analysis - np.stack(expected, axis=1)).max()


@given(
    k=st.integers(2, 70),
    count=st.sampled_from([1, 2, 7, 48, 49, 300, 3000]),
    error=st.sampled_from([1e-2, 0.3, 1.0, 1e3]),
    columns=st.integers(1, 19),
    depth=st.integers(1, 9),
    rho=st.floats(0.5, 9),
    seed=st.integers(0, 999),
)
def test_equals_the_eigen_form(k, count, error, columns, depth, rho, seed):
    assert difference(k, count, error, columns, depth, rho, seed) < 1e-9


@pytest.mark.parametrize("k", [127, 256, solve.MAX_MEMBERS])
def test_large_ensembles(k):
    assert difference(k, 200, columns=1) < 1e-9


@pytest.mark.parametrize("condition", [1e4, 1e6, 1e8, 1e10, 0.99e12])
def test_tiny_error_against_the_analytic_answer(condition):
    """For one observation A is I plus rank one. Rounding in A is condition * epsilon."""
    k, rng = 21, np.random.default_rng(1)
    x, hx = rng.normal(size=(k, 1, 1)), rng.normal(size=(k, 1))
    y, xs = hx[:, 0] - hx.mean(), x.ravel() - x.mean()
    analysis, refused = run(x, hx, hx.mean(0) + 1, (condition - 1) * (k - 1) / (y @ y))
    regression = (xs @ y) / (y @ y)
    expected = x.ravel() + regression * (1 - 1 / condition) - regression * (1 - condition**-0.5) * y
    assert refused == (-1, -1)
    assert np.abs(analysis.ravel() - expected).max() < 1e-11 + 1e-15 * condition


@pytest.mark.parametrize("error", [1e-7, 1e-100, 1e-154])
def test_refuses_what_rounding_would_decide(error):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(10, 1, 1))
    analysis, refused = run(x, 3 * rng.normal(size=(10, 1)), np.zeros(1), error**-2)
    assert refused == (0, 0)
    assert np.array_equal(analysis, x)


def test_zero_spread_changes_nothing():
    rng = np.random.default_rng(3)
    varied, flat = rng.normal(size=(7, 2, 1)), np.full((7, 2, 1), 0.1)
    assert np.array_equal(run(flat, rng.normal(size=(7, 3)), np.ones(3), 1.0, 1.5)[0], flat)
    assert np.array_equal(run(varied, np.ones((7, 3)), np.zeros(3), 1.0, 1.5)[0], varied)


def test_a_point_does_not_depend_on_its_neighbours():
    """The last observation reaches all but column 0, and gives them far more poles."""
    rng = np.random.default_rng(4)
    x, hx, value = rng.normal(size=(9, 8, 3)), rng.normal(size=(9, 5)), rng.normal(size=5)
    place, precision = np.array([0, 0, 0, 0, 1.001]), np.array([1, 1, 1, 1, 1e10])
    together = run(x, hx, value, precision, place=place)[0]
    alone = run(x[:, :1], hx[:, :4], value[:4], 1.0)[0]
    assert np.array_equal(together[:, :1], alone)


@pytest.mark.parametrize("octave", range(poles.OCTAVES))
def test_rational_inverse_square_root(octave):
    shift, weight = poles.table()[octave].T
    x = np.geomspace(1, 2.0 ** (octave + 1), 2000)
    assert np.abs((weight / (x[:, None] + shift)).sum(1) * np.sqrt(x) - 1).max() < 1e-11
