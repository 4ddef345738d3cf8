import numpy as np
import pytest

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def speedy():
    pytest.importorskip("jcm", reason="needs letkf-mpi[speedy]")
    from letkf_models.speedy import Speedy

    model = Speedy(spinup_days=35, parting_days=1)
    return model, model.initial(946684800.0, np.random.default_rng(0))  # 2000-01-01


def test_a_forecast_has_the_bits_of_one_unbroken_run_of_jcm(speedy):
    from jcm.physics_interface import PhysicsState

    model, start = speedy
    u, v, t, q, ps = (values.mT for values in start.values())
    model._model.run(PhysicsState(u, v, t, q, 0 * t, ps / 1e5), model._forcing, 0.5, 0.5)
    expected = model._state(model._model.dycore_state)

    np.testing.assert_equal(model.step(start, 946684800.0, 43200, None), expected)
    a_month_late = model.step(start, 946684800.0 + 30 * 86400, 43200, None)
    assert not np.array_equal(a_month_late["t"], expected["t"])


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


def test_tides_peak_near_ten_in_the_morning_and_leave_the_weather_alone(speedy):
    model, start = speedy
    tidal, noon = type(model)(tides=True), 946684800.0 + 43200
    tide = tidal._tide(noon)
    assert 12 + tide[24].argmax() / 4 - 24 == pytest.approx(9.5, abs=0.5)  # of local time
    assert 100 < tide.max() < 200 and abs(tide[0]).max() < 1
    plain = model.step(start, noon, 10800, None)
    found = tidal.step(start | {"ps": start["ps"] + tide}, noon, 10800, None)
    np.testing.assert_allclose(found["ps"] - plain["ps"], np.roll(tide, -12, axis=1), atol=1)


def test_damping_stills_a_bump_of_pressure_and_keeps_the_weather(speedy):
    model, start = speedy
    damped, time = type(model)(damping=0.5), 946684800.0
    lon, lat = (model.variables()[name].values for name in ("lon", "lat"))
    # Large, for any nudge at all changes the convection, and so ps by 20 Pa.
    bump = 2000 * np.exp(-((lon - 180) ** 2 + lat[:, None] ** 2) / 20**2)

    def forecast(one, bump):
        """ps after 12 hours, and its change in the next 90 minutes."""
        state = one.step(start | {"ps": start["ps"] + bump}, time, 43200, None)
        return np.array(
            [state["ps"], one.step(state, time + 43200, 5400, None)["ps"] - state["ps"]]
        )

    free, rung, calm, stilled = (forecast(one, b) for one in (model, damped) for b in (0, bump))
    # The bump's mass, and its balanced part, stay. What moves is the waves.
    assert np.std((stilled - calm)[1]) < 0.5 * np.std((rung - free)[1])
    assert np.std(calm[0] - free[0]) < 0.25 * np.std(free[0] - start["ps"])
