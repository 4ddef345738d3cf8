"""Observations that are made from a transformed variable."""

import numpy as np
import pytest
import xarray as xr

from letkf_mpi import analyze

AT = {"lon": [0.0], "lat": [0.0]}
GLOBAL = {"horizontal_km": np.inf}


def sea(values, **attributes):
    field = np.broadcast_to(values[:, None, None, None], (len(values), 2, 2, 2))
    depth = "depth", [1.0, 50], {"units": "m", "positive": "down"}
    grid = {"depth": depth, "lat": [0.0, 1], "lon": [0.0, 1]}
    return xr.Dataset({"c": (("member", *grid), field.copy(), attributes)}, grid)


@pytest.mark.parametrize(
    "rules",
    [{"transform": "rank", "min": 271.35}, {"transform": "logit", "min": 271.35, "max": 303}],
)
def test_the_sea_surface_of_a_model_in_kelvin_is_transformed_as_its_top_level(rules):
    values = np.random.default_rng(0).lognormal(0, 0.7, 20) + 271.35
    background = sea(values, units="K", standard_name="sea_water_temperature")
    top = {"variable": "c", "level": 1.0, "value": [279.15]}
    surface = {"variable": "sea_surface_temperature", "value": [6.0], "units": "degC"}
    direct, derived = (
        analyze(background, AT | one | {"error": 0.5}, localization=GLOBAL, variables={"c": rules})
        for one in (top, surface)
    )
    np.testing.assert_allclose(derived.ensemble.c, direct.ensemble.c, rtol=1e-11)


@pytest.mark.parametrize(("value", "warned"), [(10.0, True), (1.5, False)])
def test_an_overshoot_of_a_speed_is_not_silent(caplog, value, warned):
    background = sea(np.random.default_rng(0).lognormal(0, 0.5, 40)).isel(depth=0, drop=True)
    background["d"] = 0 * background.c
    operators = {"s": {"kind": "speed", "of": ["c", "d"]}}
    table = AT | {"variable": "s", "value": [value], "error": 0.3}
    sections = {"observations": {"operators": operators}, "variables": {"c": {"log": True}}}
    analyze(background, table, localization=GLOBAL, **sections)
    assert ("overshoots 1 observations of s" in caplog.text) == warned
