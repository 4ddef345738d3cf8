import numpy as np
import pytest

from letkf_models.channel import Helmholtz, advection, laplacian, mix
from letkf_models.qg import QG

DAY = 86400.0
FREE = {"relaxation_days": np.inf, "drag_days": np.inf, "diffusion": 0}


def test_helmholtz_inverts_the_operator():
    coupling = -np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
    p = np.random.default_rng(0).standard_normal((3, 7, 9))
    q = laplacian(p, 0.5) + mix(coupling, p)
    assert np.allclose(Helmholtz(coupling, 7, 9, 0.5).solve(q), p, atol=1e-12)


def test_advection_conserves_energy_and_enstrophy():
    p, q = np.random.default_rng(0).standard_normal((2, 1, 7, 9))
    change = advection(p, q, np.zeros((1, 7)), np.zeros((1, 7)), 1.0)
    assert abs((p * change).sum()) < 1e-13 > abs((q * change).sum())


def test_advection_converges_at_second_order():
    def error(n):
        dx = np.pi / n
        x, y = np.meshgrid((np.arange(2 * n) + 0.5) * dx, (np.arange(n) + 0.5) * dx)
        p, px, py = np.sin(x) * np.sin(y), np.cos(x) * np.sin(y), np.sin(x) * np.cos(y)
        q, qx, qy = np.cos(x) * np.sin(2 * y), -np.sin(x) * np.sin(2 * y), np.cos(x) * np.cos(2 * y)
        ours = advection(p[None], q[None], np.full((1, n), 3.0), np.full((1, n), 5.0), dx)
        return np.abs(ours + (px * 2 * qy - py * qx) + 3 * qx + 5 * px).max()

    assert error(16) / error(32) == pytest.approx(4, rel=0.05)


def test_a_small_wave_grows_at_the_rate_of_phillips():
    model = QG(nx=128, ny=64, jet_speed=30, jet_width_km=np.inf, **FREE)
    x, y = (1e3 * model.variables()[name].values for name in "xy")
    k, m, F, shear = 2 * np.pi * 4 / 20e6, np.pi / 10e6, 0.5 / 700e3**2, 15
    K2 = k**2 + m**2
    discriminant = shear**2 * (2 * F - K2) / (2 * F + K2) - (1.3e-11 * F / K2 / (K2 + 2 * F)) ** 2
    jet = -np.array([30, 0])[:, None, None] * (y[:, None] - 5e6)
    state, sizes = {"psi": jet + np.sin(m * y)[:, None] * np.sin(k * x)}, []
    for days in (10, 2):
        state = model.step(state, 0.0, days * DAY, None)
        sizes.append((state["psi"] - jet).std())
    assert np.log(sizes[1] / sizes[0]) / (2 * DAY) == pytest.approx(k * discriminant**0.5, rel=0.01)


@pytest.mark.parametrize("size", [{}, {"layers": 4}, {"nx": 96, "ny": 48}])
def test_is_turbulent_and_chaotic(size):
    model, rng = QG(**size), np.random.default_rng(0)
    psi = model.initial(0.0, rng)["psi"]
    assert 2e6 < psi.std(axis=-1).mean() < 5e7
    near = psi + 1e-4 * (model.step({"psi": psi}, 0.0, DAY, rng)["psi"] - np.roll(psi, 9, -1))
    a, b = (model.step({"psi": start}, 0.0, 25 * DAY, rng)["psi"] for start in (psi, near))
    assert (a - b).std() > 10 * (psi - near).std()
