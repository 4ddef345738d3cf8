"""The atmosphere's operators, against MetPy and against answers in closed form."""

import numpy as np
import pytest

from letkf_mpi.errors import InputError
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.operators.members import MemberFields
from letkf_mpi.observations.operators.rows import describe
from letkf_mpi.observations.physics import standard_atmosphere
from letkf_mpi.observations.table import Status
from observations.columns import Model, P

T = np.array([298.0, 289, 280, 264, 225])
R = np.array([14e-3, 9e-3, 4e-3, 1e-3, 3e-5])
G, RD = 9.80665, 287.047


@pytest.fixture(scope="module")
def calc():
    return pytest.importorskip("metpy.calc")


@pytest.fixture(scope="module")
def unit(calc):
    from metpy.units import units

    return units.Quantity


@pytest.fixture(scope="module")
def sounding(calc, unit):
    """Every quantity on the model's levels, by MetPy: (units, profile)."""
    p, t, r = unit(P, "hPa"), unit(T, "K"), unit(R, "")
    theta = calc.potential_temperature(p, t).m_as("K")
    return {
        "air_temperature": ("K", T),
        "air_potential_temperature": ("K", theta),
        "moist_air_potential_temperature": ("K", theta * (1 + 461.6 / 287 * R)),  # WRF's constants
        "virtual_temperature": ("K", calc.virtual_temperature(t, r).m_as("K")),
        "humidity_mixing_ratio": ("kg kg-1", R),
        "specific_humidity": ("kg/kg", calc.specific_humidity_from_mixing_ratio(r).m_as("")),
        "relative_humidity": ("1", calc.relative_humidity_from_mixing_ratio(p, t, r).m_as("")),
        "dew_point_temperature": ("K", calc.dewpoint(calc.vapor_pressure(p, r)).m_as("K")),
    }


@pytest.mark.parametrize(
    ("warmth", "moisture"),
    [
        ("air_temperature", "specific_humidity"),
        ("air_temperature", "relative_humidity"),
        ("air_potential_temperature", "humidity_mixing_ratio"),
        ("moist_air_potential_temperature", "humidity_mixing_ratio"),
        ("virtual_temperature", "dew_point_temperature"),
    ],
)
def test_each_quantity_follows_from_any_temperature_and_humidity(sounding, warmth, moisture):
    offset = 300.0 * ("potential" in warmth)
    model = Model(
        a=(warmth, "K", sounding[warmth][1] - offset, offset), b=(moisture, *sounding[moisture])
    )
    for name, (units, expected) in sounding.items():
        if not name.startswith("moist"):
            # MetPy's saturation pressure is Ambaum's, which parts from Bolton's in very cold air.
            saturated = "relative_humidity" in (name, moisture)
            warm = slice(4 if saturated else 5)
            close = (
                {"atol": 0.05 if saturated else 0.005}
                if units == "K"
                else {"rtol": 3e-3 if saturated else 1e-5}
            )
            found = model.h(name, level=P)
            np.testing.assert_allclose(found[warm], expected[warm], **close, err_msg=name)


def test_the_inputs_are_interpolated_and_then_converted():
    model = Model(T=("air_potential_temperature", "K", np.full(5, 17.0), 300.0))
    assert model.h("air_temperature", level=600) == pytest.approx(317 * 0.6 ** (2 / 7))
    assert describe(model.table) == "air_temperature from T"


def test_a_layer_is_the_mean_of_what_is_derived_on_each_level(sounding):
    theta = Model(a=("air_potential_temperature", *sounding["air_potential_temperature"]))
    layers = {"top": [500, 600], "bottom": [1000, 900]}
    expected = Model(a=("air_temperature", "K", T)).h("a", **layers)
    np.testing.assert_allclose(theta.h("air_temperature", **layers), expected, atol=1e-3)


def test_units_of_the_model_and_of_the_rows(sounding):
    model = Model(
        t=("air_temperature", "degC", T - 273.15), q=("humidity_mixing_ratio", "g/kg", R * 1e3)
    )
    found = model.h("virtual_temperature", level=850, value=[283.15], units="K")
    assert found == pytest.approx(sounding["virtual_temperature"][1][1] - 273.15, abs=0.005)
    assert model.table.value == pytest.approx(10)
    model.h("relative_humidity", level=850, value=[60], error=10, units="%")
    assert (model.table.value[0], model.table.error[0]) == pytest.approx((0.6, 0.1))
    found = model.h("dew_point_depression", level=850, value=[5], units="degC")
    assert found == pytest.approx(T[1] - sounding["dew_point_temperature"][1][1], abs=0.005)
    assert model.table.value == 5
    with pytest.raises(InputError, match='units = "%"'):
        model.h("relative_humidity", level=850, value=[60])


def test_only_what_is_needed_is_opened():
    model = Model(
        t=("air_temperature", "K", T), q=("humidity_mixing_ratio", "1", R), orog=("", "m", 0)
    )
    model.h("air_temperature", level=500)
    assert list(model.layout.fields) == ["t"]
    assert not model.table.specs
    model.h("virtual_temperature", level=500)
    assert list(model.layout.fields) == ["t", "q"]


def test_rows_that_name_a_field_keep_its_name_and_are_converted():
    model = Model(T=("air_potential_temperature", "K", np.full(5, 17.0), 300.0))
    settings = {"variables": {"air_temperature": "T"}}
    found = model.h(["air_temperature", "T"], settings, level=700)
    np.testing.assert_allclose(found, [317 * 0.7 ** (2 / 7), 17])
    assert model.table.variable.names == ("T",)


def test_a_quantity_that_nothing_converts_is_told_by_both_names(notices):
    model = Model(t=("air_temperature", "K", T))
    model.h("dew_point_temperature", {"variables": {"dew_point_temperature": "t"}}, level=500)
    (said,) = notices("assumed_same_quantity")
    assert (said.values["quantity"], said.values["held"]) == (
        "dew_point_temperature",
        "air_temperature",
    )


def test_kelvins_given_for_perturbation_theta_are_warned_of(caplog):
    model = Model(T=("air_potential_temperature", "K", np.full(5, 17.0), 300.0))
    model.h("T", level=700, value=[16.0])
    assert not caplog.text
    model.h("T", level=700, value=[286.0])
    assert 'variables = { T = "air_temperature" }' in caplog.text


def test_two_surface_temperatures_are_not_chosen_between_blindly():
    variables = {
        "ps": ("", "Pa", 1e5),
        "tmax": ("air_temperature", "K", 300),
        "tmin": ("air_temperature", "K", 280),
    }
    assert np.isnan(Model(**variables).h("air_temperature"))
    assert Model(**variables, t2m=("air_temperature", "K", 290)).h("air_temperature") == 290


# Winds

WIND = {
    "u": ("eastward_wind", "m/s", np.full(5, 1.0)),
    "v": ("northward_wind", "m/s", np.full(5, -6.0)),
}


def test_speed_and_direction_in_rows_of_their_own(calc, unit):
    u, v = unit(1.0, "m/s"), unit(-6.0, "m/s")
    names = ["wind_speed", "wind_from_direction", "wind_from_direction", "wind_to_direction"]
    found = Model(**WIND).h(names, level=500, value=[5, 340, 10, 180])
    whence = calc.wind_direction(u, v).m  # 350.5
    expected = [calc.wind_speed(u, v).m, whence, whence - 360, calc.wind_direction(u, v, "to").m]
    np.testing.assert_allclose(found, expected)


def test_speed_and_direction_in_one_row_become_components(calc, unit, caplog):
    model = Model(**WIND)
    rows = {"level": 500, "value": [10, 0, 5, 4], "units": "kt", "dd": [240, np.nan, np.nan, 999]}
    found = model.h("wind_speed", {"columns": {"direction": "dd"}}, **rows)
    expected = [c.m_as("m/s") for c in calc.wind_components(unit(10, "knot"), unit(240, "deg"))]
    np.testing.assert_allclose(model.table.value[:4], [*expected, 0, 0])
    np.testing.assert_allclose(found[:4], [1, -6, 1, -6])
    assert list(model.table.status[4:]) == [Status.MISSING_VALUE] * 4
    assert not caplog.text
    assert len(model.h("wind_speed", level=500, wdir=[240])) == 1
    assert 'columns.direction = "wdir"' in caplog.text


# Heights and pressures, in air that cools by 6.5 K a kilometre from the ground


def height_of(p, ground=200, ps=990e2, t=295):
    return ground + t / 0.0065 * (1 - (p / ps) ** (RD * 0.0065 / G))


def temperature_at(height):
    return 295 - 0.0065 * (height - 200)


SURFACE = {"ps": ("surface_air_pressure", "hPa", 990), "orog": ("surface_altitude", "m", 200)}
FINE = np.geomspace(1000, 200, 40)
ON_FINE = Vertical("p", "hPa", FINE, 100.0, down=True)
PROFILE = ("air_temperature", "K", temperature_at(height_of(100 * FINE)))


@pytest.mark.parametrize(
    "more", [{"z": ("geopotential", "m2 s-2", G * height_of(100 * FINE))}, SURFACE]
)
def test_heights_against_pressures(more):
    model, p = Model(ON_FINE, t=PROFILE, **more), np.array([900e2, 610e2, 250e2])
    found = model.h("t", height=[*height_of(p), 30000])
    np.testing.assert_allclose(found, [*temperature_at(height_of(p)), np.nan], atol=0.005)
    assert model.operator.reason[3] == Status.OUTSIDE_LEVELS
    assert np.abs(model.operator.z[:3] - np.log(p)).max() > 0.01  # the standard atmosphere's
    model.operator.settle(map(MemberFields, [model.values.get]))
    np.testing.assert_allclose(model.operator.z[:3], np.log(p), atol=1e-4)


def test_hydrostatic_heights_agree_with_metpy(calc, unit):
    model = Model(t=("air_temperature", "K", T), r=("humidity_mixing_ratio", "1", R),
                  ps=("surface_air_pressure", "Pa", 1e5), orog=("", "m", 0))  # fmt: skip
    thickness = calc.thickness_hydrostatic(unit(P[:4], "hPa"), unit(T[:4], "K"), unit(R[:4], ""))
    assert model.h("t", height=thickness.m_as("m")) == pytest.approx(T[3], abs=1e-3)


HEIGHTS = np.linspace(250, 12000, 30)
OF_HEIGHT = 990e2 * (temperature_at(HEIGHTS) / 295) ** (G / RD / 0.0065)


@pytest.mark.parametrize("more", [{"p": ("air_pressure", "Pa", OF_HEIGHT)}, SURFACE])
def test_pressures_against_heights(more):
    model = Model(
        Vertical("z", "km", HEIGHTS / 1e3),
        t=("air_temperature", "K", temperature_at(HEIGHTS)),
        **more,
    )
    p = np.array([900.0, 610, 250])
    found = model.h("t", {"level_units": "hPa"}, level=p)
    np.testing.assert_allclose(found, temperature_at(height_of(100 * p)), atol=0.005)
    model.operator.settle(map(MemberFields, [model.values.get]))
    np.testing.assert_allclose(model.operator.z, height_of(100 * p) / 1e3, atol=1e-3)


def test_temperature_from_theta_on_heights():
    theta = temperature_at(HEIGHTS) * (1e5 / OF_HEIGHT) ** (2 / 7)
    model = Model(Vertical("z", "m", HEIGHTS), th=("air_potential_temperature", "K", theta),
                  p=("air_pressure", "Pa", OF_HEIGHT))  # fmt: skip
    assert model.h("air_temperature", height=3000) == pytest.approx(temperature_at(3000), abs=0.01)


def test_supplied_rows_are_localized_by_the_mean_of_the_members_own_heights():
    model = Model(ON_FINE, t=PROFILE, z=("geopotential_height", "m", height_of(100 * FINE)))
    model.h("refractivity", hx=np.ones((2, 2)), height=[height_of(500e2), 25000])
    members = [{"z": model.values["z"] + shift}.get for shift in (-30, 30)]
    model.operator.settle(map(MemberFields, members))
    # The second is above the model, and stays where the standard atmosphere has it.
    np.testing.assert_allclose(np.exp(model.operator.z), [500e2, 2511], rtol=1e-3)


def test_heights_that_the_model_cannot_place_are_rejected_aloud(caplog):
    model = Model(t=("air_temperature", "K", T))
    model.h("t", height=[3000, 4000])
    assert list(model.operator.status) == [Status.INVALID_LEVEL] * 2
    assert "2 observations of t give their levels in another coordinate" in caplog.text


def test_the_standard_atmosphere_is_that_of_1976():
    heights, pressures = (
        np.array([0, 11e3, 20e3, 32e3, 47e3]),
        [101325, 22632.1, 5474.89, 868.019, 110.906],
    )
    np.testing.assert_allclose(standard_atmosphere.pressure(heights), pressures, rtol=1e-5)
    np.testing.assert_allclose(standard_atmosphere.height(np.array(pressures)), heights, atol=0.1)


# Stations


@pytest.mark.parametrize("warmth", [{"t2m": ("", "K", 295)}, {"t": PROFILE}])
def test_surface_pressure_is_brought_to_the_station(warmth):
    model, p = Model(ON_FINE, **SURFACE, **warmth), np.array([1010, 990, 960])
    found = model.h("ps", elevation=[*height_of(100 * p), np.nan, 501])
    np.testing.assert_allclose(found, [*p, 990, np.nan], atol=1e-3)
    assert model.operator.reason[4] == Status.FAR_FROM_GROUND
    assert np.isfinite(model.h("ps", {"elevation_limit": 400}, elevation=501))
    assert np.isnan(model.operator.z).all()


def test_two_metre_temperature_and_sondes_in_one_table():
    model = Model(ON_FINE, t=PROFILE, t2m=("air_temperature", "K", 295), **SURFACE)
    nan = np.nan
    rows = {"level": [500, nan, nan, nan], "elevation": [nan, 300, 1500, nan]}
    found = model.h("air_temperature", **rows)
    np.testing.assert_allclose(
        found, [temperature_at(height_of(500e2)), 294.35, nan, nan], atol=0.01
    )
    assert list(model.table.variable.strings()) == ["t", "t2m", "t2m", "t"]
    assert model.operator.status[3] == Status.INVALID_LEVEL


def test_a_sonde_that_lacks_a_level_is_not_taken_for_a_station():
    model = Model(t=("air_temperature", "K", T), t2m=("air_temperature", "K", 295), **SURFACE)
    rows = {"level": [500, np.nan, np.nan], "type": ["sonde", "sonde", "synop"], "elevation": 200}
    np.testing.assert_allclose(model.h("air_temperature", **rows), [T[3], np.nan, 295])


def test_the_altimeter_setting(calc, unit):
    model = Model(**SURFACE, t2m=("", "K", 295))
    setting = model.h("altimeter_setting", elevation=height_of(980e2))
    station = calc.altimeter_to_station_pressure(unit(setting, "hPa"), unit(height_of(980e2), "m"))
    assert station.m_as("hPa") == pytest.approx(980, abs=0.02)


def test_an_elevation_that_cannot_be_used_is_warned_of(notices):
    assert Model(t2m=("air_temperature", "K", 295)).h("t2m", elevation=800) == 295
    assert notices("elevation_unused")


def test_a_row_gives_the_same_bits_whichever_rows_it_is_among():
    model = Model(ON_FINE, t=PROFILE, r=("humidity_mixing_ratio", "1", FINE / 1e5), **SURFACE)
    rng = np.random.default_rng(0)
    model.values = {k: v * rng.uniform(0.999, 1.001, v.shape) for k, v in model.values.items()}
    rows = {"lon": rng.uniform(-9, 9, 50), "height": rng.uniform(500, 9000, 50)}
    together = model.h("dew_point_temperature", **rows)
    for part in slice(7, 8), slice(3, 20):
        alone = model.h("dew_point_temperature", **{k: v[part] for k, v in rows.items()})
        assert alone.tobytes() == together[part].tobytes()


def test_an_altitude_is_a_stations_elevation_but_a_height_may_be_a_masts():
    model = Model(t2m=("air_temperature", "K", 295), **SURFACE)
    assert model.h("t2m", altitude=300) == pytest.approx(294.35)
    assert model.h("t2m", height=2) == 295


def test_an_aircraft_that_gives_its_height_as_an_elevation_is_aloft():
    model = Model(t=("air_temperature", "K", T), t2m=("air_temperature", "K", 295), **SURFACE)
    rows = {"pressure": [850, 200], "height": [1500, 11800], "elevation": [1500, 11800]}
    np.testing.assert_allclose(model.h("air_temperature", **rows), T[[1, 4]])
    station = {"pressure": 980, "height": 302, "elevation": 300}
    assert model.h("air_temperature", **station) == pytest.approx(294.35)


def test_supplied_rows_keep_their_names_and_levels_and_open_nothing():
    model = Model(th=("air_potential_temperature", "K", T), **SURFACE)
    names = ["air_temperature", "surface_air_pressure"]
    model.h(names, hx=np.ones((2, 3)), pressure=[500, 980], elevation=300)
    assert list(model.layout.fields) == ["th"]
    assert list(model.table.variable.strings()) == names
    np.testing.assert_allclose(np.exp(model.operator.z), [500e2, 980e2])
