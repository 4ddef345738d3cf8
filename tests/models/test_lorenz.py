import numpy as np
import pytest
from scipy.integrate import solve_ivp

from letkf_models.lorenz63 import Lorenz63
from letkf_models.lorenz96 import Lorenz96
from letkf_models.runge_kutta import LORENZ_TIME


def leading_exponent(model, length):
    """From the growth of a small separation, rescaled once a time unit."""
    rng = np.random.default_rng(0)
    x = model.initial(0.0, rng)["state"]
    y, growth = x + 1e-8 * rng.standard_normal(x.shape), []
    for _ in range(length):
        x, y = (model.step({"state": z}, 0.0, LORENZ_TIME, rng)["state"] for z in (x, y))
        growth.append(np.linalg.norm(y - x) / 1e-8)
        y = x + (y - x) / growth[-1]
    return np.log(growth[5:]).mean()


def test_lorenz63_has_its_known_lyapunov_exponent():
    assert leading_exponent(Lorenz63(), 400) == pytest.approx(0.906, abs=0.03)


def test_lorenz96_errors_double_in_two_days():
    assert leading_exponent(Lorenz96(), 1000) == pytest.approx(1.69, abs=0.08)


def test_lorenz96_converges_at_fourth_order_to_its_equation():
    forcing = 8 + 2 * 1.6 * np.sin(2 * np.pi * np.arange(40) / 40)
    start = Lorenz96().initial(0.0, np.random.default_rng(0))

    def equation(_, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + forcing

    exact = solve_ivp(equation, (0, 0.2), start["state"], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    coarse, fine = (
        Lorenz96(bias=2, time_step=dt).step(start, 0.0, 86400, None)["state"] - exact
        for dt in (0.01, 0.005)
    )
    assert np.linalg.norm(coarse) / np.linalg.norm(fine) == pytest.approx(16, rel=0.1)


def test_lorenz96_noise_is_the_variance_of_a_forcing():
    rest, dt = {"state": np.zeros(20000)}, 0.001
    model = Lorenz96(size=20000, forcing=0, noise=4)
    moved = model.step(rest, 0.0, dt * LORENZ_TIME, np.random.default_rng(0))["state"]
    assert (moved / dt).var() == pytest.approx(4, rel=0.04)
