import numpy as np
import pytest

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def speedy():
    pytest.importorskip("jcm", reason="needs letkf-mpi[speedy]")
    from letkf_models.speedy import Speedy

    model = Speedy(spinup_days=35, parting_days=1)
    return model, model.initial(946684800.0, np.random.default_rng(0))  # 2000-01-01


def test_strides_differ_from_one_run_of_jcm_as_a_millikelvin_does(speedy):
    """One ulp is no yardstick: its effect varies 1000-fold, as a threshold flips or does not."""
    from jcm.physics_interface import PhysicsState

    model, start = speedy

    def unbroken(state):
        u, v, t, q, ps = (values.mT for values in state.values())
        model._model.run(PhysicsState(u, v, t, q, 0 * t, ps / 1e5), model._forcing, 0.5, 0.5)
        return model._state(model._model.dycore_state)

    expected = unbroken(start)
    noise = 1e-3 * np.random.default_rng(0).standard_normal(start["t"].shape, np.float32)
    nudged = unbroken(start | {"t": start["t"] + noise})
    ours = model.step(start, 946684800.0, 43200, None)
    for name, values in expected.items():
        assert (ours[name] - values).std() < 2 * (nudged[name] - values).std()
        assert (ours[name] - values).std() < 0.15 * (start[name] - values).std()
    a_month_late = model.step(start, 946684800.0 + 30 * 86400, 43200, None)
    assert (a_month_late["t"] - expected["t"]).std() > 2 * (nudged["t"] - expected["t"]).std()


def test_looks_like_january(speedy):
    model, state = speedy
    lat = model.variables()["lat"].values
    surface = state["t"][-1].mean(axis=1)
    assert surface[abs(lat) < 15].mean() > 290 > surface[abs(lat + 50) < 8].mean()
    assert state["u"][2][abs(lat - 35) < 10].mean() > 10
    # jcm's atmosphere starts at 1000 hPa everywhere, and should keep that mass.
    assert np.average(state["ps"].mean(axis=1), weights=np.cos(np.radians(lat))) == pytest.approx(
        1e5, rel=0.005
    )
    assert 0.008 < state["q"][-1][abs(lat) < 15].mean() < 0.025
    assert state["q"].min() >= 0
