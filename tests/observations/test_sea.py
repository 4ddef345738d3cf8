"""The ocean's operators, against gsw's own direct conversions."""

import gsw
import numpy as np
import pytest

from letkf_mpi.errors import InputError
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.table import Status
from observations.columns import Model

DEPTHS = np.array([2.0, 50, 500, 2000, 4000])
DEPTH = Vertical("depth", "m", DEPTHS, down=True)
PRESSURE = gsw.p_from_z(-DEPTHS, 41)
T, SP = np.array([21.0, 17, 13.5, 4, 2.4]), np.array([37.0, 37.5, 38.5, 35, 34.9])
SA = gsw.SA_from_SP(SP, PRESSURE, 1, 41)
CAST = {
    "sea_water_temperature": ("degC", T),
    "sea_water_potential_temperature": ("degC", gsw.pt0_from_t(SA, T, PRESSURE)),
    "sea_water_conservative_temperature": ("degC", gsw.CT_from_t(SA, T, PRESSURE)),
    "sea_water_practical_salinity": ("1e-3", SP),
    "sea_water_absolute_salinity": ("g/kg", SA),
}
IN_SITU, POTENTIAL, CONSERVATIVE, PRACTICAL, ABSOLUTE = CAST


def ocean(warmth=POTENTIAL, salt=PRACTICAL, **more):
    return Model(DEPTH, temp=(warmth, *CAST[warmth]), salt=(salt, *CAST[salt]), **more)


@pytest.mark.parametrize("warmth", [IN_SITU, POTENTIAL, CONSERVATIVE])
@pytest.mark.parametrize("salt", [PRACTICAL, ABSOLUTE])
def test_each_quantity_follows_from_any_temperature_and_salinity(warmth, salt):
    model = ocean(warmth, salt)
    for name, (units, expected) in CAST.items():
        found = model.h(name, depth=DEPTHS, value=expected, units=units)
        np.testing.assert_allclose(found, expected, atol=1e-9, err_msg=name)
        np.testing.assert_array_equal(model.table.value, expected)


def test_a_model_in_kelvin_with_no_salinity():
    model = Model(DEPTH, temp=(POTENTIAL, "K", CAST[POTENTIAL][1] + 273.15))
    found = model.h(IN_SITU, depth=DEPTHS, value=T, units="degC")
    np.testing.assert_allclose(found, model.table.value, atol=0.005)
    assert np.isnan(model.h(PRACTICAL, depth=50))


@pytest.mark.parametrize(
    "vertical",
    [
        DEPTH,
        Vertical("height", "m", -DEPTHS[::-1]),
        Vertical("height", "meter", lambda read: read("salt") * 0 - DEPTHS[::-1, None]),
    ],
)
def test_the_sea_surface_is_the_top_level_whichever_way_the_levels_run(vertical):
    order = slice(None, None, 1 if vertical.down else -1)
    warmth = CONSERVATIVE, "degC", CAST[CONSERVATIVE][1][order]
    model = Model(vertical, temp=warmth, salt=(ABSOLUTE, "g/kg", SA[order]))
    found = model.h(["sea_surface_temperature", "sst", "sea_surface_salinity"], depth=0)
    np.testing.assert_allclose(found, [CAST[POTENTIAL][1][0]] * 2 + [SP[0]], atol=1e-9)
    assert np.abs(model.operator.z).max() <= 2


def test_a_model_whose_levels_are_only_numbers_has_no_known_top():
    model = Model(Vertical("k number", "", np.arange(1.0, 6)), temp=(POTENTIAL, "degC", T))
    model.h("sea_surface_temperature")
    assert model.operator.status == Status.UNKNOWN_VARIABLE


def test_sea_surface_temperature_of_a_field_that_only_the_settings_name():
    assert Model(DEPTH, temp=("", "C", T)).h("sst", {"variables": {"sst": "temp"}}) == T[0]


HEIGHT = "sea_surface_height_above_geoid", "m", 0.6
ANOMALY = "sea_surface_height_above_sea_level"


def test_sea_level_anomaly_by_a_column_or_by_a_field(caplog):
    model = Model(zos=HEIGHT, climate=("", "cm", 45))
    assert model.h(ANOMALY, {"mean_topography": "climate"}) == pytest.approx(0.15)
    assert model.h("zos", {"columns": {"mean_topography": "m"}}, m=0.5) == pytest.approx(0.1)
    assert not caplog.text
    with pytest.raises(InputError, match="'mean', which the model lacks"):
        model.h(ANOMALY, {"mean_topography": "mean"})


def test_sea_level_anomaly_with_no_mean_topography_is_told_by_both_names(notices):
    Model(zos=HEIGHT).h(ANOMALY, {"variables": {ANOMALY: "zos"}})
    (said,) = notices("assumed_same_quantity")
    assert (said.values["quantity"], said.values["held"]) == (ANOMALY, HEIGHT[0])
    assert "mean_topography" in said.values["advice"]
