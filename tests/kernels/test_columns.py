"""Solves down a column: interpolated vertical weights, and each point's independence."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import literal
from letkf_mpi.analysis.sites import inflation_parameters
from letkf_mpi.analysis.solvers.interface import LocalSolver
from letkf_mpi.analysis.solvers.letkf import Letkf
from letkf_mpi.kernels import level_sums
from letkf_mpi.kernels.apply_weights import Matrices, aligned
from local_problems import Line

BOUNDS = {"double": 1e-9, "single": 1e-4}


def rugged(k, count, columns, seed=0, **options):
    """Levels that differ by column, repeat and end early; observations of every sort."""
    line = replace(Line.drawn(k, count, columns, 7, 3, seed=seed, length=3), **options)
    rng, sites, z = np.random.default_rng(seed + 1), line.sites, line.z
    z[:] = np.cumsum(rng.uniform(0.3, 1.7, z.shape), axis=0)[::-1] - 1
    z[1], z[6] = z[2], np.nan
    dry = rng.random(columns) < 0.3
    z[0, dry] = line.state[:, dry, 0] = np.nan
    line.coupling[:, 1] = [1, 0, 1, 0.5, 0.5, 1, 1]
    sites["variable"] = rng.random(count) < 0.3
    sites["vertical_radius"] = rng.choice([0.4, 2.5, np.inf], count, p=[0.2, 0.7, 0.1])
    sites["half_depth"] = rng.choice([0, 0.7], count, p=[0.9, 0.1])
    sites["z"][rng.random(count) < 0.1] = np.nan
    return line


@pytest.mark.parametrize("precision", BOUNDS)
@settings(max_examples=12)
@given(
    k=st.sampled_from([3, 10, 17, 24]),
    count=st.sampled_from([0, 1, 20, 70, 150]),
    columns=st.integers(1, 9),
    seed=st.integers(0, 999),
    taper=st.sampled_from(list(literal.TAPERS)),
    cap=st.sampled_from([None, None, 6, 25]),
)
def test_interpolated_weights_are_an_letkf(precision, k, count, columns, seed, taper, cap):
    line = rugged(k, count, columns, seed, taper=taper, cap=cap)
    analysis = line.solved(precision=precision, vertical="interpolated", multiplicative=1.3)
    expected = line.expected("interpolated", rho=1.3)
    np.testing.assert_allclose(analysis, expected, rtol=0, atol=BOUNDS[precision])


@pytest.mark.parametrize("method", ["letkf", "ensrf"])
def test_they_are_exact_on_levels_alone(method):
    line = Line.drawn(20, 200, levels=6)

    def apart():
        exact = line.solved(method=method)
        return np.abs(line.solved(method=method, vertical="interpolated") - exact).max()

    assert 1e-3 < apart() < 0.5
    line.sites["z"] = line.sites["z"].round()
    assert apart() < 1e-12


def test_sums_that_do_not_fit_are_taken_again(monkeypatch):
    line = rugged(10, 150, 6)
    roomy = line.solved(vertical="interpolated")
    monkeypatch.setattr(level_sums, "SUMS_BYTES", 1)
    assert np.array_equal(line.solved(vertical="interpolated"), roomy, equal_nan=True)


@pytest.mark.parametrize("precision", BOUNDS)
@pytest.mark.parametrize("vertical", ["exact", "interpolated"])
@pytest.mark.parametrize(("method", "cap"), [("letkf", None), ("letkf", 20), ("ensrf", None)])
def test_a_point_depends_on_itself_alone(precision, vertical, method, cap):
    """Batches mix both spaces, both precisions, and different numbers of poles."""
    line = rugged(23, 90, 37, cap=cap)
    line.sites["precision"][::45] = 1e6
    solver = line.solver(precision, vertical, method, rtps=0.5, multiplicative=1.1)
    together = line.solved(solver)
    counts = [np.count_nonzero(line.weights(c, level)) for level, c in np.ndindex(line.z.shape)]
    assert min(counts) < 10 < 19 < max(counts)

    for some in np.random.default_rng(0).permutation(37), [5], [30, 2, 19]:
        assert np.array_equal(line.columns(some).solved(solver), together[:, some], equal_nan=True)
    for level in range(7):
        expected = line.state.copy()
        expected[:, :, level] = together[:, :, level]
        assert np.array_equal(line.solved(solver, only=[level]), expected, equal_nan=True)
    if method == "letkf":  # nor on the observations that its rank holds for others
        near = line.observations(line.sites["position"][:, 0] < line.x[3] + 1).columns(slice(4))
        alone = near.solved(near.solver(precision, vertical, rtps=0.5, multiplicative=1.1))
        np.testing.assert_array_equal(alone, together[:, :4])


@pytest.mark.parametrize("precision", BOUNDS)
@pytest.mark.parametrize(("k", "count"), [(10, 150), (23, 90)])
def test_sums_that_are_shared_in_layers_are_exact(precision, k, count):
    line = rugged(k, count, 13)
    line.sites["z"][::2] = np.resize([0.0, np.nan, 0.0, 3.5], len(line.sites[::2]))
    layers, counts = np.unique(level_sums.layer_of(line.sites), axis=0, return_counts=True)
    solver = replace(line.solver(precision, multiplicative=1.3), layers=layers[counts > 1])
    shared, plain = line.solved(solver), line.solved(precision=precision, multiplicative=1.3)
    np.testing.assert_allclose(shared, line.expected(rho=1.3), rtol=0, atol=BOUNDS[precision])
    assert not np.array_equal(shared, plain, equal_nan=True)
    np.testing.assert_array_equal(line.columns([9, 2, 5]).solved(solver), shared[:, [9, 2, 5]])


@pytest.mark.parametrize("precision", BOUNDS)
@pytest.mark.parametrize("form", [Letkf.form_weights, LocalSolver.form_weights])
def test_weights_are_the_analysis_of_the_identity(precision, form):
    """In both spaces, and with points that single precision leaves to double."""
    k, line, slots = 18, rugged(18, 70, 7), np.array([8, 0, 3, 5, 4, 1, 7])
    line.sites["precision"][::35] = 1e4
    solver = line.solver(precision, multiplicative=1.2)
    values = aligned((9, 7, k), k, np.float32 if precision == "single" else np.float64)
    matrices = Matrices(values, np.ones((9, 7), bool))
    form(solver, line.points(), inflation_parameters(solver.settings.inflation), matrices, slots)
    for level, column in np.ndindex(line.z.shape):
        weights, at = line.weights(column, level), (slots[column], level)
        assert matrices.active[at] == weights.any()
        if weights.any():
            expected = literal.letkf(np.eye(k), line.hx, line.value, weights, 1.2).T - np.eye(k)
            np.testing.assert_allclose(values[at][:, :k], expected, atol=BOUNDS[precision])


def test_threads_give_the_same_bits():
    line, options = rugged(17, 60, 600), {"precision": "single", "vertical": "interpolated"}
    assert np.array_equal(line.solved(threads=3, **options), line.solved(**options), equal_nan=True)
