"""Members and observations read units, times and names by the same tables."""

from datetime import UTC, datetime

import cftime
import numpy as np
import pint
import pytest
from scipy.spatial import KDTree

from letkf_mpi.cf import units
from letkf_mpi.cf.names import horizontal_coordinate, named_like
from letkf_mpi.cf.time import EPOCH, TimeUnits
from letkf_mpi.grid.curvilinear import Curvilinear
from letkf_mpi.grid.mesh import Mesh
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.grid.vertical import Vertical
from netcdf.samples import AXES, noise, state
from observations.columns import Model


def test_the_sizes_of_units_are_pints():
    registry = pint.UnitRegistry()
    for size, base, spellings in [
        (units.metres, "m", "m km cm mm ft feet millimeters kilometres"),
        (units.pascals, "Pa", "Pa hPa kPa millibars bar atm centibar"),
        (units.seconds_in, "s", "ns microseconds ms sec minutes hr days"),
    ]:
        for spelling in spellings.split():
            expected = registry.convert(1.0, spelling, base)
            assert size(spelling) == pytest.approx(expected, rel=1e-14)
            assert units.conversion(base, spelling) == pytest.approx((1 / expected, 0), rel=1e-13)
    assert units.pascals("dbar") is None and units.is_pressure("decibars")


@pytest.mark.parametrize(("unit", "size"), [("mm", 1e-3), ("cm", 0.01), ("feet", 0.3048)])
def test_depths_may_be_in_any_length(unit, size):
    soil = Vertical("depth", unit, np.array([0.1, 0.3, 1]) / size, down=True)
    model = Model(soil, t=("", "K", [280, 284, 290]))
    assert model.h("t", **{"depth (m)": 0.2}) == pytest.approx(282)


@pytest.mark.parametrize("zone", ["UTC-6", "-6:00", "-0600", "MDT", "America/Chicago"])
def test_a_members_time_keeps_its_zone(tmp_path, zone):
    time = {"time": ("time", [6.0], {"units": f"hours since 2020-01-01 00:00:00 {zone}"})}
    with state(tmp_path, AXES | time | {"t": ("time lat lon", noise(0, 1, 3, 4))}) as ensemble:
        assert ensemble.time == datetime(2020, 1, 1, 12, tzinfo=UTC).timestamp()


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "julian"])
@pytest.mark.parametrize("since", ["days since 1-1-1 00:00:0.0", "minutes since 1900-01-01T06:00Z"])
def test_times_are_cftimes(since, calendar):
    numbers = np.array([0, 17.25, 733000.5])
    expected = cftime.date2num(cftime.num2date(numbers, since, calendar), EPOCH, calendar)
    counted = TimeUnits.parse(since, calendar)
    assert counted.seconds(numbers).tolist() == expected.tolist()
    assert counted.number(expected[2]) == numbers[2]


def test_coordinates_are_known_by_attributes_and_then_by_name():
    assert horizontal_coordinate("x", "", "degrees_W", "") == "lon"
    assert horizontal_coordinate("XLAT_U", "", "", "") == "lat"
    assert horizontal_coordinate("lon", "grid_longitude", "degrees", "") == "rlon"
    assert horizontal_coordinate("lon", "", "km", "X") == "x"
    assert named_like("lon", ["lon_qc", "nav_lon", "Longitude"]) == ["Longitude", "nav_lon"]
    assert not named_like("lat", ["lat_qc", "lat_min", "flat"])


def test_the_spacing_is_that_of_the_third_nearest_column():
    lon, lat, sphere = np.arange(0, 360, 5.0), np.arange(-90, 91, 4.0), Space(True)
    x, y = np.meshgrid(lon, lat)
    bent = Curvilinear(x / 10 + y / 30, y / 5, sphere)
    for grid in Rectilinear(lon, lat, sphere), bent, Mesh(bent.x, bent.y, sphere):
        places = sphere.embed(grid.x, grid.y)
        apart = KDTree(places).query(places[::2], [4])[0]
        assert grid.spacing == pytest.approx(np.median(apart[apart > 0]), rel=1e-13)
    assert Rectilinear(np.arange(9) * 2.5, None, Space(False)).spacing == 2.5
