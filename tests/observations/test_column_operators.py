"""The operators that integrate over a column, against MetPy, quadrature and closed forms."""

import numpy as np
import pytest

from letkf_mpi.errors import InputError
from letkf_mpi.grid.vertical import Vertical
from observations.columns import Model, P

G, RD = 9.80665, 287.04749
T = np.array([298.0, 289, 280, 264, 225])
Q = np.array([14e-3, 9e-3, 4e-3, 1e-3, 3e-5])


def air(t=T, q=None, ps=1000.0, ground=100.0, **more):
    humid = {} if q is None else {"q": ("specific_humidity", "kg/kg", q)}
    flat = {"ps": ("surface_air_pressure", "hPa", ps), "orog": ("surface_altitude", "m", ground)}
    return Model(t=("air_temperature", "K", t), **humid, **flat, **more)


@pytest.mark.parametrize("ps", [1020.0, 1000.0, 800.0])
def test_height_in_air_whose_temperature_falls_evenly(ps):
    def temperature(p):
        return 290 * (p / ps) ** (RD * 0.0065 / G)

    at = np.array([ps, 990, 780, 600, 500, 330, 200, 150, 1030])
    found = air(temperature(P), ps=ps).h("geopotential_height", level=at)
    inside = (at <= min(ps, 1000)) & (at >= 200)
    expected = 100 + (290 - temperature(at)) / 0.0065
    # Between levels so far apart, T is not quite linear in ln(p).
    np.testing.assert_allclose(found[inside], expected[inside], rtol=2e-3)
    assert np.isnan(found[(at > ps) | (at < 200)]).all()


def test_height_is_metpys_thickness_in_moist_air():
    calc, unit = (
        pytest.importorskip("metpy.calc"),
        pytest.importorskip("metpy.units").units.Quantity,
    )
    sounding = unit(P, "hPa"), unit(T, "K"), unit(Q / (1 - Q), "")
    at = np.array([850.0, 700, 500, 200])
    expected = [
        100 + calc.thickness_hydrostatic(*(one[: n + 2] for one in sounding)).m_as("m")
        for n in range(4)
    ]
    np.testing.assert_allclose(air(q=Q).h("geopotential_height", level=at), expected, atol=0.05)


def test_a_models_own_height_comes_first_and_without_terrain_there_is_none(notices):
    own = air(z=("geopotential_height", "m", [1.0, 2, 3, 4, 5]))
    assert own.h("geopotential_height", level=[500.0]) == pytest.approx(4)
    flat = Model(t=("air_temperature", "K", T), ps=("surface_air_pressure", "hPa", 1000.0))
    assert np.isnan(flat.h("geopotential_height", level=[500.0])).all()
    assert notices("unknown_variable")


def test_mean_height_over_a_layer_of_isothermal_air():
    found = air(np.full(5, 250.0)).h("geopotential_height", top=[500.0], bottom=[850.0])
    assert found == pytest.approx(100 + RD * 250 / G * np.log(1000 / (500 * 850) ** 0.5))


@pytest.mark.parametrize("ground", [0.0, 400.0, 1800.0])
def test_sea_level_pressure_under_the_standard_atmosphere(ground):
    power = G / (RD * 0.0065)
    ps = 1013.25 * (1 - 0.0065 * ground / 288.15) ** power
    model = air(288.15 * (P / 1013.25) ** (1 / power), ps=ps, ground=ground)
    found = model.h("air_pressure_at_mean_sea_level", value=[1000.0], units="hPa")
    assert found == pytest.approx(101325, abs=0.01) and model.table.value[0] == 1e5


def test_precipitable_water():
    calc, unit = (
        pytest.importorskip("metpy.calc"),
        pytest.importorskip("metpy.units").units.Quantity,
    )
    name, p = "atmosphere_mass_content_of_water_vapor", unit(P, "hPa")
    # MetPy integrates the mixing ratio, so it is given a dew point at which that is our q.
    dew = calc.dewpoint(calc.vapor_pressure(p, unit(Q, "")))
    assert air(q=Q).h([name]) == pytest.approx(calc.precipitable_water(p, dew).m_as("mm"), rel=3e-3)
    even = np.full(5, 0.004)
    assert air(q=even, ps=930.0).h([name]) == pytest.approx(0.004 * 73000 / G)
    model = air(q=even, ps=930.0)
    assert model.h(["precipitable_water"], units="mm") == pytest.approx(0.004 * 73 / G)
    low, high = air(q=even).h(name, elevation=[100.0, 300.0])
    assert low - high == pytest.approx(0.004 * 200 * 1e5 / (RD * 298), rel=0.02)  # q rho dz


def test_refractivity():
    e = P * Q / (0.62195691 + (1 - 0.62195691) * Q)
    expected = 77.6 * P / T + 3.73e5 * e / T**2
    np.testing.assert_allclose(air(q=Q).h("refractivity", level=P), expected, rtol=1e-9)


@pytest.mark.parametrize("order", [1, -1])
def test_bending_angle_is_the_abel_integral(order):
    """Isothermal dry air at 45 N, where gravity is the standard one; by plain quadrature."""
    radius, scale, p = 6371e3, RD * 250 / G, np.geomspace(1000, 0.1, 120)[::order]
    levels = Vertical("level", "hPa", p, 100.0, down=True)
    model = air(np.full(120, 250.0), np.zeros(120), ground=0.0, vertical=levels)
    z = np.linspace(0, 150e3, 300_001)
    log_n = np.log1p(77.6e-6 * 1000 / 250 * np.exp(-z * 6356e3 / (6356e3 + z) / scale))
    x = np.exp(log_n) * (radius + 30 + z)

    def abel(a):
        s = np.linspace(0, np.sqrt(x[-1] ** 2 - a * a), 20_001)  # s^2 = x^2 - a^2
        slope = np.interp(np.hypot(a, s), x, np.gradient(log_n, x))
        return -2 * a * np.trapezoid(slope / np.hypot(a, s), s)

    heights = np.array([3e3, 8e3, 20e3, 35e3, 1e3])
    columns = {"lat": 45.0, "height": heights, "impact_parameter": radius + heights}
    found = model.h("bending_angle", **columns, radius_of_curvature=radius, geoid_undulation=30.0)
    np.testing.assert_allclose(found[:4], [abel(radius + h) for h in heights[:4]], rtol=2e-3)
    assert np.isnan(found[4])  # that ray would meet the ground
    with pytest.raises(InputError, match="radius_of_curvature"):
        model.h("bending_angle", **columns)


def test_surface_pressure_from_its_logarithm():
    model = Model(t=("air_temperature", "K", T), lnsp=("", "", np.log(98000)))
    assert model.h(["surface_air_pressure"]) == pytest.approx(98000)
