"""What observations and fields are of: by mass or by volume, and along which axes."""

import numpy as np
import pytest

from cf.cases import analysed
from letkf_mpi.cf.quantities import time_method
from letkf_mpi.cf.units import conversion, ratio
from letkf_mpi.errors import InputError
from letkf_mpi.grid.vertical import Vertical
from netcdf.samples import AXES
from observations.columns import Model

BY_MASS, BY_MOLES = "mass_fraction_of_ozone_in_air", "mole_fraction_of_ozone_in_air"
HEAVIER = 3 * 15.999 / 28.965


@pytest.mark.parametrize(
    ("units", "size", "basis"),
    [
        ("ppbV", 1e-9, "volume"),
        ("parts per million by volume", 1e-6, "volume"),
        ("nmol/mol", 1e-9, "volume"),
        ("µmol mol^-1", 1e-6, "volume"),
        ("mol mol-1 dry", 1, "volume"),
        ("m3 m-3", 1, "volume"),
        ("ug/kg", 1e-9, "mass"),
        ("kg kg**-1", 1, "mass"),
        ("ppmw", 1e-6, "mass"),
        ("ppm", 1e-6, ""),
        ("1e-09", 1e-9, ""),
    ],
)
def test_ratios(units, size, basis):
    assert ratio(units) == (pytest.approx(size, rel=1e-14, abs=0), basis)


def test_what_is_no_ratio_or_is_of_another_basis_does_not_convert():
    assert not any(map(ratio, ["umol/kg", "ppbC", "m m-3", "mg/l", "m"]))
    assert conversion("mol/mol", "kg/kg") is None


@pytest.mark.parametrize(
    ("field", "units", "factor", "warned"),
    [
        ((BY_MASS, "kg kg-1"), "mol mol-1", HEAVIER, False),
        (("", "kg/kg"), "ppbv", 1e-9 * HEAVIER, False),
        ((BY_MASS, "1"), "ppm", 1e-6 * HEAVIER, True),
        ((BY_MOLES, "mol mol-1"), "ppb", 1e-9, False),
        ((BY_MOLES, "mol mol-1"), "ppt", 1e-12, False),
        ((BY_MOLES, "1e-9"), "ug/kg", 1 / HEAVIER, False),
    ],
)
def test_ozone_is_brought_to_the_models_basis(notices, field, units, factor, warned):
    model = Model(o3=(*field, 1e-7))
    model.h("o3", value=60.0, units=units)
    assert model.table.value == pytest.approx(60 * factor, rel=1e-4, abs=0)
    assert model.table.error == pytest.approx(factor, rel=1e-4, abs=0)
    assert [one.code for one in notices()] == ["assumed_basis"] * warned


def test_the_key_that_a_warning_names_ends_it(notices):
    model = Model(o3=(BY_MASS, "kg/kg", 1e-7))
    model.h("o3", value=0.06, units="ppm")
    ((key, value),) = notices()[0].values["settings"].items()
    notices.clear()
    h = model.h("o3", {key.removeprefix("observations."): value}, value=0.06, units="ppm")
    assert (h[0], model.table.value[0]) == pytest.approx((1e-7 / HEAVIER, 6e-8), rel=1e-4, abs=0)
    assert not notices()


def test_an_unknown_substance_by_volume_is_not_taken_by_mass():
    with pytest.raises(InputError, match="by volume and the other by mass"):
        Model(tracer=("", "kg/kg", 1e-7)).h("tracer", units="ppbv")


def test_a_concentration_follows_from_the_gas_law():
    model = Model(o3=(BY_MOLES, "ppbv", [50] * 5), t=("air_temperature", "K", [280] * 5))
    h = model.h("mass_concentration_of_ozone_in_air", level=850, units="ug m-3", value=80.0)
    assert h == pytest.approx(50e-9 * 85000 / (8.31446 * 280) * 0.047997, rel=1e-4, abs=0)
    assert model.table.value == pytest.approx(8e-8, abs=0)


def test_a_depth_of_water_is_its_mass():
    model = Model(prw=("atmosphere_mass_content_of_water_vapor", "kg m-2", 25))
    model.h("prw", value=2.7, units="cm")
    assert model.table.value == pytest.approx(27)


def test_surface_currents_take_the_top_level():
    sea = Vertical("depth", "m", np.array([5.0, 20]), down=True)
    u, v = ("sea_water_x_velocity", "m/s", [0.3, 0]), ("sea_water_y_velocity", "m/s", [-0.4, 0])
    names = [f"surface_{way}ward_sea_water_velocity" for way in ("east", "north")]
    h = Model(sea, u=u, v=v).h([*names, "surface_sea_water_speed"])
    assert h == pytest.approx([0.3, -0.4, 0.5])


def test_a_tracer_is_placed_by_the_models_heights():
    z = "geopotential_height", "m", [100, 1500, 3000, 5500, 12000]
    assert Model(dust=("", "1", [1, 2, 3, 4, 5]), z=z).h("dust", height=3000.0) == pytest.approx(3)


def test_heights_may_be_known_by_their_description_alone(tmp_path):
    def member(offset):
        height = np.array([1e7, 2e7, 4e7])[:, None, None] * np.ones((3, 4))
        return AXES | {
            "lev": ("lev", [1e-3, 1e-5, 1e-7], {"units": "hPa"}),
            "ZG": ("lev lat lon", height, {"units": "cm", "long_name": "Geometric Height"}),
            "ne": ("lev lat lon", height / 1e5 + offset),
        }

    rows = "variable,lon,lat,height (km),value,error\nne,10,50,250,1,100"
    assert analysed(tmp_path, member, "ne", rows) == pytest.approx([250])


def turned(long_names):
    """A grid at 30 degrees to the compass, with u = 10 and v = 5."""
    x, y = np.meshgrid(np.arange(-2, 3) / 10, np.arange(-2, 3) / 10)
    place = (x + 1j * y) * np.exp(1j * np.radians(30))
    return lambda offset: {
        "lon": ("y x", place.real),
        "lat": ("y x", place.imag),
        "u": ("y x", 0 * x + 10 + offset, {"long_name": long_names[0]}),
        "v": ("y x", 0 * x + 5 + offset, {"long_name": long_names[1]}),
    }


EAST = "variable,lon,lat,value,error\neastward_wind,0,0,8,3"
TURNED = 10 * np.cos(np.radians(30)) - 5 * np.sin(np.radians(30))


def test_a_wind_that_is_called_eastward_is_not_turned(tmp_path, notices):
    member = turned(["eastward wind", "northward wind"])
    assert analysed(tmp_path, member, "u v", EAST) == pytest.approx([10])
    assert not notices() and notices("assumed_standard_name")


def test_a_frame_that_is_assumed_is_warned_of_refused_or_stated(tmp_path, notices):
    member, strict = turned(["wind", "wind"]), "analysis.strict = true"
    assert analysed(tmp_path, member, "u v", EAST) == pytest.approx([TURNED], abs=1e-3)
    assert [one.values["field"] for one in notices("assumed_frame")] == ["u", "v"]
    with pytest.raises(InputError, match=r"ensemble\.standard_names.*analysis\.strict"):
        analysed(tmp_path, member, "u v", EAST, strict)
    stated = '\nensemble.standard_names = { u = "eastward_wind", v = "northward_wind" }'
    assert analysed(tmp_path, member, "u v", EAST, strict + stated) == pytest.approx([10])


@pytest.mark.parametrize("renamed", [False, True])
def test_a_wind_across_edges_is_not_taken_for_eastward(tmp_path, notices, renamed):
    lon, lat = (axis.ravel() for axis in np.meshgrid(np.arange(-2.0, 3), np.arange(-2.0, 3)))

    def member(offset):
        return {"lon": ("edge", lon), "lat": ("edge", lat), "u": ("edge", 10 + offset + 0 * lon)}

    own = 'variables = { eastward_wind = "u" }' * renamed
    assert np.isnan(analysed(tmp_path, member, "u", EAST, own=own)).all()
    assert notices("vector_cannot_be_turned")


@pytest.mark.parametrize(
    ("text", "method"),
    [
        ("area: mean where sea time: sum (interval: 1 hr)", "sum"),
        ("time: lat: lon: mean", "mean"),
        ("area: mean (comment: time: mean)", ""),
        ("depth: mean time: point", "point"),
    ],
)
def test_cell_methods(text, method):
    assert time_method(text) == method


@pytest.mark.parametrize(("name", "own", "units"), [("o3", "1", "ppbv"), ("pan", "kg/kg", "ppb")])
def test_a_basis_that_one_side_leaves_unsaid_is_warned_of(notices, name, own, units):
    Model(**{name: ("", own, 1e-7)}).h(name, units=units)
    assert [one.code for one in notices()] == ["assumed_basis"]


def test_a_current_that_is_compared_as_it_stands_on_a_turned_grid(tmp_path, notices):
    rows = EAST.replace("eastward_wind", "eastward_sea_water_velocity")
    own = 'variables = { eastward_sea_water_velocity = "u" }'
    assert analysed(tmp_path, turned(["current"] * 2), "u v", rows, own=own) == pytest.approx([10])
    assert [one.code for one in notices()] == ["assumed_frame"]


def test_a_tracer_on_heights_is_placed_by_the_models_pressures(tmp_path):
    def member(offset):
        def field(values, **attributes):
            return "k lat lon", np.reshape(values, (2, 1, 1)) * np.ones((3, 4)), attributes

        return AXES | {
            "geop": field([1000, 5000], units="m"),
            "pdash": field([900, 400], units="mb", description="pressure"),
            "dust": field(np.array([2, 6]) + offset),
        }

    rows = "variable,lon,lat,pressure (hPa),value,error\ndust,10,50,600,4,1"
    h = analysed(tmp_path, member, "dust", rows, 'ensemble.vertical.dust = "geop"')
    assert h == pytest.approx([4])
