import numpy as np
import pytest
from scipy.integrate import solve_ivp

from letkf_models.shallow_water import ShallowWater

DAY = 86400.0


def test_without_a_mean_wind_energy_is_conserved():
    model = ShallowWater(wind=0)
    start = model.initial(0.0, np.random.default_rng(0))
    end = model.step(start, 0.0, 10 * DAY, None)
    before, after = ((s["u"] ** 2 + s["v"] ** 2 + s["phi"] ** 2 / 3e4).sum() for s in (start, end))
    assert after == pytest.approx(before, rel=1e-9)
    assert not np.allclose(start["u"], end["u"])


def test_agrees_with_finite_differences():
    size, U, Phi, f = 1024, 20, 3e4, 1e-4
    wave = np.sin(4 * np.pi * np.arange(size) / size)
    start = {"u": 3 * wave, "v": 20 * np.roll(wave, 50), "phi": 2500 * wave}

    def ddx(a):
        return (np.roll(a, -1) - np.roll(a, 1)) / (2 * 14e6 / size)

    def equations(_, state):
        u, v, phi = state.reshape(3, -1)
        du, dv = -U * ddx(u) - ddx(phi) + f * v, -U * ddx(v) - f * u
        return np.concatenate([du, dv, -U * ddx(phi) - Phi * ddx(u) + f * U * v])

    expected = solve_ivp(equations, (0, DAY), np.ravel(list(start.values())), rtol=1e-8).y[:, -1]
    end = ShallowWater(size).step(start, 0.0, DAY, None)
    for ours, theirs in zip(end.values(), expected.reshape(3, -1)):
        assert np.abs(ours - theirs).max() < 3e-3 * np.abs(theirs).max()


def test_noise_gathers_as_the_root_of_time():
    model, rng = ShallowWater(noise=0.1), np.random.default_rng(0)
    rest = dict.fromkeys(("u", "v", "phi"), np.zeros(16))
    errors = [model.step(rest, 0.0, DAY / 4, rng)["phi"] for _ in range(1000)]
    assert np.std(errors) == pytest.approx(0.1 * 2500 / 2, rel=0.05)
