"""Heights above the ground, stations' elevations and wind directions, as files give them."""

import numpy as np
import pytest

from letkf_mpi.errors import InputError
from observations.columns import Model
from observations.toy import field, layout_of, read, write_netcdf


@pytest.fixture
def model():
    return Model(
        t=("air_temperature", "K", [290.0, 282, 274, 258, 220]),
        z=("geopotential_height", "m", [100.0, 1500, 3000, 5500, 12000]),
        t2m=("air_temperature", "K", 288.0),
        orog=("surface_altitude", "m", 100.0),
        u10=("eastward_wind", "m/s", 1.0),
        v10=("northward_wind", "m/s", 1.0),
    )


@pytest.mark.parametrize(
    ("columns", "right"),
    [
        ({"height (m AGL)": 1500, "elevation": 1500}, 274),
        ({"level (km above ground)": 1.5, "elevation": 1500}, 274),
        ({"height (m AMSL)": 1500, "elevation": 200}, 282),
        ({"altitude (feet)": 3000 / 0.3048}, 274),
        ({"height (m AGL)": 2}, 288),
        ({"height (m AGL)": 2, "elevation": 300}, 288 - 1.3),
        ({"height": 2, "elevation (m a.s.l.)": 300}, 288 - 1.3),
        ({"elevation (degrees)": 45}, 288),
        ({"alt": 300}, 288 - 1.3),
        ({"Alt (km)": 0.3, "height": 2}, 288 - 1.3),
        ({"altitude_ft": 300 / 0.3048}, 288 - 1.3),
        ({"alt": 12000}, 220),
        ({"alt": 1500, "elevation": 300}, 282),
        ({"alt": 1500, "height": 1500}, 282),
        ({"alt": 1500, "pressure": 700}, 274),
        ({"alt": 29.92, "elevation": 300}, 288 - 1.3),
        ({"alt (inHg)": 29.92}, 288),
        ({"elevation_ft": 300 / 0.3048}, 288 - 1.3),
    ],
)
def test_where_a_thermometer_is(model, columns, right):
    assert model.h("air_temperature", **columns) == pytest.approx(right, abs=1e-9)


def test_a_height_above_unknown_ground_is_rejected(model, notices):
    assert np.isnan(model.h("air_temperature", **{"height (m AGL)": 1500}))
    assert "`elevation`" in notices("levels_in_another_coordinate")[0].values["cause"]


def test_the_altitude_of_a_time_series_is_its_stations(tmp_path):
    columns = {name: ("obs", [40.0]) for name in ("lon", "lat", "value")}
    columns["alt"] = "obs", [300.0], {"standard_name": "altitude"}
    path = write_netcdf(tmp_path / "obs.nc", {"obs": 1}, columns, featureType="timeSeries")
    layout = layout_of(
        field("t2m", None, "K", "air_temperature"), field("orog", None, "m", "surface_altitude")
    )
    table = read(path, layout, variable="air_temperature", error=1.0)
    assert table.extra["elevation"] == 300
    assert [spec.place for spec in table.specs.values()] == ["station"]


@pytest.mark.parametrize(
    ("heading", "sign"), [("dir (0 to 360)", -1), ("dir (deg toward)", 1), ("wind_to_direction", 1)]
)
def test_which_way_the_wind_blows(model, heading, sign):
    settings = {"columns": {"direction": heading}}
    model.h("wind_speed", settings, value=[2.0, -2], **{heading: 30})
    np.testing.assert_allclose(model.table.value, [sign, sign * 3**0.5, np.nan, np.nan])


def test_a_direction_beyond_the_compass_is_missing(model):
    model.h("wind_from_direction", value=[360.0, 999])
    np.testing.assert_array_equal(model.table.value, [360, np.nan])


def test_a_direction_in_tens_of_degrees_is_refused(model):
    with pytest.raises(InputError, match="give directions in degrees"):
        model.h("wind_speed", {"columns": {"direction": "dd"}}, **{"dd (tens of degrees)": 22})


def test_text_among_elevations_is_refused_only_if_they_were_asked_for(model, notices):
    assert model.h("t2m", elevation=["300", "unknown"]) == pytest.approx([288 - 1.3, 288])
    assert notices("elevation_is_text")[0].values["cell"] == "unknown"
    assert model.h("t2m", elevation=["high"]) == 288
    assert model.table.extra["elevation"].strings()[0] == "high"
    with pytest.raises(InputError, match="'high' is not a number"):
        model.h("t2m", {"columns": {"elevation": "h"}}, h=["high"])
