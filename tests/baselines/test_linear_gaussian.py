"""Where theory says so, each method is the Kalman filter or smoother."""

import typing
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from letkf_mpi.baselines import minimize, static
from letkf_mpi.baselines.impact import impact
from letkf_mpi.baselines.methods import METHODS
from letkf_mpi.baselines.problem import Observations
from letkf_mpi.baselines.settings import Name
from letkf_mpi.errors import InputError
from linear_gaussian import N, P, World


@pytest.fixture(autouse=True)
def minimize_fully(monkeypatch):
    monkeypatch.setattr(minimize, "REDUCTION", 1e-13)


def same(ours, exact):
    assert_allclose(ours, exact, rtol=0, atol=1e-11)


def distance(estimate, mean, covariance):
    members = estimate.members
    return np.hypot(
        np.linalg.norm(members.mean(axis=1) - mean), np.linalg.norm(np.cov(members) - covariance)
    )


def test_every_name_has_a_method():
    assert set(typing.get_args(Name)) == set(METHODS)


@pytest.mark.parametrize("window", [1, 3])
@pytest.mark.parametrize("name", ["etkf", "eakf", "seik"])
def test_square_root_filters(name, window):
    world = World()
    _, estimate = world.run(name, 4, window=window)
    assert distance(estimate, *world.posterior(4 * window, 4 * window)) < 1e-11


@pytest.mark.parametrize("window", [1, 3])
@pytest.mark.parametrize("q", [0, 0.2])
@pytest.mark.parametrize("name", ["kf", "ekf", "ks", "rrsqrt", "seek"])
def test_filters_that_carry_a_covariance(name, q, window):
    world = World(q)
    _, estimate = world.run(name, 4, window=window)
    mean, covariance = world.posterior(4 * window, 4 * window)
    same(estimate.members[:, 0], mean)
    same(estimate.covariance(np.eye(N)), covariance)
    same(estimate.variance, np.diag(covariance))


@pytest.mark.parametrize("name", ["rrsqrt", "seek"])
def test_low_rank_filters_are_exact_for_a_prior_of_that_rank(name):
    world = World()
    _, estimate = world.run(name, 5, rank=2)
    sd = np.sqrt(np.diag(world.C))
    values, vectors = np.linalg.eigh(world.C / np.outer(sd, sd))
    root = sd[:, None] * vectors[:, -2:] * np.sqrt(values[-2:])
    world.C = root @ root.T
    same(estimate.members[:, 0], world.posterior(5, 5)[0])


@pytest.mark.parametrize("lag", [1, 3, 5])
def test_smoother(lag):
    world = World(0.2)
    same(world.run("ks", 5, lag=lag)[1].smoothed, world.posterior(5 - lag, 5)[0])
    assert world.run("ks", lag, lag=lag + 1)[1].smoothed is None


@pytest.mark.parametrize("outer_loops", [1, 3])
def test_4dvar_is_the_smoother_at_the_start_and_the_filter_at_the_end(outer_loops):
    world = World()
    _, estimate = world.run("4dvar", 1, window=5, outer_loops=outer_loops)
    same(estimate.smoothed, world.posterior(0, 5)[0])
    same(estimate.members[:, 0], world.posterior(5, 5)[0])


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("oi", {}),
        ("3dvar", {}),
        ("3dvar-ensemble", {"static_weight": 0.3}),
        ("3dvar-bred", {"static_weight": 1.0}),
    ],
)
def test_static_methods_given_the_right_covariance(name, settings):
    world = World()
    _, estimate = world.run(name, 1, B=world.posterior(1, 0)[1], **settings)
    mean, covariance = world.posterior(1, 1)
    same(estimate.members.mean(axis=1), mean)
    same([estimate.covariance(v) for v in np.eye(N)], covariance)


def test_hybrid_with_no_static_part_is_the_filter():
    world = World()
    _, estimate = world.run("3dvar-ensemble", 4, static_weight=0.0)
    assert distance(estimate, *world.posterior(4, 4)) < 1e-11


def test_bred_vectors_turn_toward_the_growing_mode_and_carry_the_increment():
    world = World()
    world.model.matrix = np.diag([3.0, 0.3, 0.3, 0.3])
    problem, estimate = world.run("3dvar-bred", 8, static_weight=0.0)
    increment = (estimate.members - problem.background)[:, 0]
    assert np.abs(increment[1:]).max() < 1e-4 * abs(increment[0])


def test_nmc_takes_the_shape_of_forecast_differences(monkeypatch):
    monkeypatch.setattr(static, "NMC_LEAD", 2)
    world = World()
    first, estimate = world.run("oi", 1, nmc_cycles=1)
    difference = world.model.over(0, 2) @ (estimate.members - first.background)
    shape = difference @ difference.T
    same(world.run("oi", 3, nmc_cycles=1)[0].static.B, np.trace(world.C) * shape / np.trace(shape))


@pytest.mark.parametrize(
    ("name", "sizes"), [("enkf", (25, 1600)), ("enkf-leave-one-out", (50, 800))]
)
def test_perturbed_observations_converge_as_the_root_of_the_members(name, sizes):
    world = World()
    exact = world.posterior(1, 1)
    errors = [
        np.mean([distance(world.run(name, 1, k=k, seed=seed)[1], *exact) for seed in range(20)])
        for k in sizes
    ]
    assert np.log(errors[1] / errors[0]) / np.log(sizes[1] / sizes[0]) == pytest.approx(
        -0.5, abs=0.1
    )


@pytest.mark.parametrize("name", ["bgr09", "br10", "bgr09-transform", "br10-transform"])
def test_kalman_bucy_converges_at_first_order(name):
    world = World()
    exact = world.posterior(3, 3)
    coarse, fine = (distance(world.run(name, 3, steps=steps)[1], *exact) for steps in (100, 400))
    assert coarse / fine == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("name", ["bgr09", "br10"])
def test_transform_forms_take_the_same_steps(name):
    state, transform = (World().run(form, 3, steps=7)[1] for form in (name, f"{name}-transform"))
    same(state.members, transform.members)


@pytest.mark.parametrize("name", ["etkf", "eakf", "seik", "ekf", "ks", "rrsqrt", "seek"])
def test_inflation_multiplies_the_covariance(name):
    world = World()
    _, estimate = world.run(name, 1, rho=1.7)
    world.C = 1.7 * world.C
    same(estimate.members.mean(axis=1), world.posterior(1, 1)[0])


@pytest.mark.parametrize("name", ["enkf", "enkf-leave-one-out", "eakf", "bgr09", "br10"])
def test_a_taper_of_zero_shields_an_element(name):
    taper = np.ones((N + P, 1))
    taper[0] = 0
    problem, estimate = World().run(name, 1, taper=taper)
    changed = np.abs(estimate.members - problem.background).max(axis=1) > 1e-12
    assert changed.tolist() == [False, True, True, True]


@pytest.mark.parametrize("name", METHODS)
def test_no_observations_leave_the_background(name):
    problem, _ = World().run(name, 1)
    problem.memory.clear()
    none = Observations(*np.empty((3, 0)), np.empty((0, N)))
    problem = replace(
        problem, observations=none, observed=problem.observed[:0], taper=lambda: np.ones((N, 0))
    )
    same(METHODS[name].analyze(problem).members.mean(axis=1), problem.background.mean(axis=1))


@pytest.mark.parametrize("name", [n for n, m in METHODS.items() if "impact_lead" in m.settings])
def test_impacts_sum_to_the_change_in_error(name):
    world = World()
    problem, estimate = world.run(name, 3)
    verifying = np.arange(N) - 1.0
    after, before = (
        np.sum((world.model.step(E.mean(axis=1), 3, 7) - verifying) ** 2)
        for E in (estimate.members, problem.background)
    )
    impacts, change = impact(problem, estimate, verifying, 7)
    same([impacts.sum(), change], after - before)


@pytest.mark.parametrize("name", ["ekf", "oi", "3dvar", "4dvar"])
def test_a_large_state_is_refused_with_its_size(name):
    problem, _ = World().run(name, 1)
    big, wide = np.zeros((6000, 1)), replace(problem.observations, H=np.zeros((P, 6000)))
    problem.model.step = problem.model.tangent = problem.model.adjoint = lambda x, *_: x
    changes = {"previous": big, "background": big, "observations": wide, "memory": {}}
    with pytest.raises(InputError, match=r"6000 x 6000 \(0.29 GB\)"):
        METHODS[name].analyze(
            replace(problem, static=replace(problem.static, size=6000), **changes)
        )


def test_a_covariance_that_is_not_positive_is_refused():
    with pytest.raises(InputError, match="not positive"):
        minimize.minimize(np.diag([1.0, -2.0]), lambda x: x, np.ones(2))
