"""Every tangent model is the derivative of its step, and every adjoint is its transpose."""

import numpy as np
import pytest

from letkf_models.protocol import Differentiable, SelfStarting
from letkf_models.registry import find

SECONDS = 86400.0
CASES = {
    "lorenz63": {},
    "lorenz96": {"size": 13, "bias": 1.0},
    "shallow-water": {},
    "qg": {"nx": 24, "ny": 13, "layers": 3},
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    model = find(request.param)(**CASES[request.param])
    rng = np.random.default_rng(0)
    state = model.initial(0.0, rng)
    dx, dy = ({n: v.std() * rng.standard_normal(v.shape) for n, v in state.items()} for _ in "xy")
    return model, state, dx, dy


def flat(state):
    return np.concatenate([values.ravel() for values in state.values()])


def test_dot_product(case):
    model, state, dx, dy = case
    forward = flat(model.tangent(state, 0.0, SECONDS, dx)) @ flat(dy)
    assert flat(dx) @ flat(model.adjoint(state, 0.0, SECONDS, dy)) == pytest.approx(forward, 1e-11)


def test_taylor_remainder_is_of_second_order(case):
    model, state, dx, _ = case
    change = flat(model.tangent(state, 0.0, SECONDS, dx))

    def forecast(size):
        start = {name: state[name] + size * dx[name] for name in state}
        return flat(model.step(start, 0.0, SECONDS, None))

    def remainder(size):
        return np.linalg.norm(forecast(size) - forecast(0) - size * change) / np.linalg.norm(change)

    if "phi" in state:  # linear
        assert remainder(1) < 1e-13
    else:
        assert remainder(1e-4) / remainder(1e-5) == pytest.approx(100, rel=0.01)


def test_keeps_the_protocol(case):
    model, state, _, _ = case
    assert isinstance(model, Differentiable) and isinstance(model, SelfStarting)
    before = flat(state)
    after = model.step(state, 0.0, SECONDS, None)
    assert np.array_equal(flat(state), before)
    variables = model.variables()
    for name, values in after.items():
        assert values.shape == tuple(len(variables[d].values) for d in variables[name].dimensions)


def test_refuses_a_state_of_another_size(case):
    model, state, _, _ = case
    with pytest.raises(ValueError, match="shape"):
        model.step({name: values[..., 1:] for name, values in state.items()}, 0.0, SECONDS, None)
