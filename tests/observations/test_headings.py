"""What headings, attributes and keys say is obeyed or refused."""

import csv

import netCDF4
import numpy as np
import pytest

from letkf_mpi.errors import InputError
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.table import Status
from letkf_mpi.text import write_csv
from observations.toy import AIR, DEPTH, SEA, field, from_frame, layout_of, read, write_netcdf


@pytest.fixture
def load(tmp_path):
    def run(*lines, layout=AIR, **settings):
        (path := tmp_path / "obs.csv").write_text("\n".join(lines))
        return read(path, layout, **{"variable": "ps", "error": 1.0} | settings)

    return run


@pytest.fixture
def netcdf(tmp_path):
    def run(layout=AIR, settings=None, **variables):
        columns = {name: ("obs", [40.0, 41]) for name in ("lon", "lat", "value")}
        path = write_netcdf(tmp_path / "obs.nc", {"obs": 2}, columns | variables)
        return read(path, layout, **{"variable": "ps", "error": 1.0} | (settings or {}))

    return run


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("lon (W),lat (S)", "120.5,33"),
        ("Longitude (deg W),Latitude (degrees south)", "120.5,33"),
        ("lon [degW],lat [°S]", "120.5,33"),
        ("lon_w,Lat S", "120.5,33"),
        ("lon (west positive),lat (south negative)", "120.5,-33"),
        ("lon (E/W),lat (decimal degrees WGS84)", "-120.5,-33"),
        ("lon (degrees),lat (degrees)", "-120.5,-33"),
        ("lon (degs),lat (degs)", "-120.5,-33"),
        ("lon,lat", "120.5W,S 33"),
        ("lon (° ouest),lat (grados sur)", "120.5,33"),
        ("lon (O/W),lat (Nord/Süd)", "-120.5,-33"),
        ("lon,E/O,lat,hemisphere", "120.5,Oeste,33,SH"),
        ("lon,EW,lat,lat_hemisphere", "120.5,W,33,South"),
        ("lat,hem,lon,hem", "33,S,120.5,W"),
        ("lat,LatNS,lon,LonEW", "33,S,120.5,W"),
        ("lon_deg,lon_min,lat_deg,lat_min,lat_sec", "-120,30,-32,59,60"),
        ("lon,lat,lat_min,lat_max", "-120.5,-33,-34,-32"),
    ],
)
def test_hemispheres(load, header, row, notices):
    table = load(f"{header},value", f"{row},1")
    assert (table.x, table.y) == (-120.5, -33) and not notices()


def test_lengths_become_the_grids(load):
    grid = Rectilinear(np.arange(3e3), np.arange(2.0), Space(False, units="m"))
    table = load("x (km),y,value", "1.5,1,1", layout=layout_of(field("ps", grid=grid)))
    assert (table.x, table.y) == (1500, 1)


@pytest.mark.parametrize("units", ["km", "ddmm.mm", "1e-5 deg", "degrees*100"])
def test_positions_that_are_not_degrees_are_refused(load, units):
    with pytest.raises(InputError, match="decimal degrees"):
        load(f"lon ({units}),lat,value", "1,1,1")


@pytest.mark.parametrize(
    ("header", "error", "settings"),
    [
        ("value,error (Pa)", 200, {}),
        ("value,error (Pa)", 200, {"units": "hPa"}),
        ("value (kPa),error (Pa)", 200, {}),
        ("value (Pa),error (Pa)", 2, {"units": "hPa"}),
        ("value,error (hPa^2)", 4, {}),
        ("value (hPa),error (Pa2)", 40000, {}),
        ("value,error (variance)", 4, {}),
        ("value,error (1-sigma)", 2, {}),
        ("value,obs_errvar", 4, {"columns": {"error": "obs_errvar"}}),
        ("value,error_Pa", 200, {"columns": {"error": "error_Pa"}}),
        ("value,error_variance", 4, {"columns": {"error": "error_variance"}}),
        ("value,error (variance)", 2, {"error_is": "deviation"}),
        ("value (Pa),error", 40000, {"error_is": "variance"}),
        ("value,error", "", {"error_is": "variance", "error": 4.0}),
    ],
)  # fmt: skip
def test_errors_become_deviations_in_the_models_units(load, header, error, settings):
    assert load(f"lon,lat,{header}", f"0,40,1,{error}", **settings).error == pytest.approx(2)


@pytest.mark.parametrize("units", ["m2 s-2", "(m/s)^2", "m^2/s^2", "m²/s²"])
def test_squared_units_tell_of_a_variance(netcdf, units):
    error = "obs", [4.0, -1], {"units": units}
    table = netcdf(settings={"variable": "u"}, error=error, level=("obs", [500, 500]))
    assert table.error[0] == 2 and table.status[1] == Status.INVALID_ERROR


@pytest.mark.parametrize("said", ["error in 3D-Var", "error of the inverse barometer"])
def test_words_that_tell_of_no_variance(netcdf, said):
    assert netcdf(error=("obs", [4.0, 4], {"long_name": said})).error[0] == 4


def test_ioda_attributes_are_obeyed(tmp_path):
    columns = {
        "longitude@MetaData": ("n", [0.0]),
        "latitude@MetaData": ("n", [40.0]),
        "depth@MetaData": ("n", [-5.0], {"positive": "up"}),
        "temp@ObsValue": ("n", [280.0]),
        "temp@ObsError": ("n", [4.0], {"long_name": "error variance"}),
    }
    table = read(write_netcdf(tmp_path / "obs.nc", {"n": 1}, columns), SEA)
    assert (table.level, table.error) == (5, 2)
    columns |= {"salt@ObsValue": ("n", [35.0]), "salt@ObsError": ("n", [0.1])}
    with pytest.raises(InputError, match="only some of ObsError"):
        read(write_netcdf(tmp_path / "obs.nc", {"n": 1}, columns), SEA)


def test_humidity_in_grams_is_warned_of(load, notices):
    load(
        "lon,lat,value", "0,40,6", layout=layout_of(field("ps", None, "kg/kg", "specific_humidity"))
    )
    assert notices("humidity_too_large")


def test_a_relative_error_is_refused(load):
    with pytest.raises(InputError, match="the error is in '%'"):
        load("lon,lat,value,error (%)", "0,40,1000,1")


@pytest.mark.parametrize("units", ["g/kg", "psu"])
def test_a_percentage_is_not_converted_to_another_ratio(load, units):
    with pytest.raises(InputError, match="the error is in '%'"):
        load("lon,lat,value,error (%)", "0,40,35,1", layout=layout_of(field("ps", None, units)))
    fraction = layout_of(field("ps", None, "1"))
    assert load("lon,lat,value,error (%)", "0,40,1,5", layout=fraction).error == 0.05


@pytest.mark.parametrize("said", ["relative error", "uncertainty (2 sigma)", "95% confidence"])
def test_an_error_that_is_no_standard_deviation_is_refused(netcdf, said):
    with pytest.raises(InputError, match="give standard deviations"):
        netcdf(error=("obs", [1.0, 2], {"long_name": said}))
    netcdf(error=("obs", [1.0, 2], {"long_name": "relative humidity error"}))


@pytest.mark.parametrize("given", ["1", "1e-3", "psu", "PSS-78", "0.001"])
@pytest.mark.parametrize("wanted", ["1", "1e-3", "psu"])
def test_practical_salinity_is_one_quantity(load, given, wanted):
    layout = layout_of(field("salt", DEPTH, wanted, "sea_water_salinity"))
    lines = "lon,lat,depth,value", f"degrees_east,degrees_north,m,{given}", "0,40,5,35"
    assert load(*lines, layout=layout, variable="salt").value == pytest.approx(35)


def test_a_depth_that_is_positive_upward(netcdf):
    for name in "depth", "z", "level":
        level = {name: ("obs", [-5.0, -999], {"positive": "up", "axis": "Z", "units": "m"})}
        table = netcdf(SEA, {"variable": "temp"}, **level)
        np.testing.assert_array_equal(table.level, [5, np.nan])


@pytest.mark.parametrize(
    ("heading", "cell", "role"),
    [
        ('"depth (m, positive up)"', -5, ""),
        ("level (m positive up)", -5, ""),
        ("depth_cm", 500, "depth"),
        ("depth_cm", 500, ""),
        ("Depth_m", 5, ""),
        ("depth (feet below sea level)", 5 / 0.3048, ""),
        ("depth_at_10_cm", 5, "depth"),
    ],
)
def test_a_heading_tells_how_levels_are_counted(load, heading, cell, role):
    settings = {"variable": "temp", "columns": {role: heading} if role else {}}
    table = load(f"lon,lat,value,{heading}", f"0,40,1,{cell}", layout=SEA, **settings)
    assert table.level == pytest.approx(5)


def test_sea_pressure_in_pascals(netcdf):
    pressure = "obs", [1e7, 1e7], {"units": "Pa", "standard_name": "sea_water_pressure"}
    table = netcdf(SEA, {"variable": "temp"}, p=pressure)
    assert table.level[0] == pytest.approx(989.95, abs=0.02)  # gsw.z_from_p(1000, 40)


def test_a_frames_headings_are_read_as_a_texts_are():
    columns = {"lon (W)": 5.0, "lat": 40.0, "value (Pa)": [1e5], "variable": "ps", "error": 100}
    times = {"time": np.datetime64(0, "s"), "time_offset": np.timedelta64(2, "h")}
    table = from_frame(columns | times)
    assert (table.x, table.value, table.time) == (-5, 1000, 7200)


@pytest.mark.parametrize("settings", [{"time_format": "%Y"}, {"level_units": "Pa"}, {"units": "K"}])
def test_an_idle_key_is_warned_of(load, settings, notices):
    assert load("lon,lat,value", "0,40,1", layout=layout_of(field("ps")), **settings).value == 1
    assert notices("key_has_no_effect")[0].values["key"] == next(iter(settings))


def test_a_zone_for_no_times_is_refused(load):
    with pytest.raises(InputError, match="`time_zone` can have no effect"):
        load("lon,lat,value", "0,40,1", time_zone="UTC")


def test_an_entry_that_names_no_variable_is_warned_of(load, notices):
    load("lon,lat,value", "0,40,1", units={"ps": "Pa", "pss": "Pa"})
    assert notices("key_names_no_variable")[0].values["entries"] == "pss"


def test_fills_are_compared_as_they_are_stored(netcdf):
    packed = "obs", [1000, 1001], {"scale_factor": 0.2, "add_offset": 0.1}
    assert np.isnan(netcdf(settings={"missing": (1000.1,)}, value=packed).value[0])
    for value in ("obs", np.float32([999.9, 999.8])), ("obs", [999.9, 999.9001]):
        table = netcdf(settings={"missing": (999.9,)}, value=value, other=value)
        assert list(table.status) == [Status.MISSING_VALUE, 0]
        assert list(np.isnan(table.extra["other"])) == [True, False]


@pytest.mark.parametrize("fill", [-99.9, "-99.9"])
def test_a_fill_attribute_of_another_type(netcdf, tmp_path, fill):
    netcdf(value=("obs", np.float32([-99.9, 1])))
    with netCDF4.Dataset(tmp_path / "obs.nc", "a") as file:
        file["value"].setncatts({"missing_value": fill})
    assert list(read(tmp_path / "obs.nc", variable="ps", error=1.0).status) == [
        Status.MISSING_VALUE,
        0,
    ]


@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        (np.int16([-1, 900]), {"scale_factor": "0.1", "missing_value": "-1"}),
        (np.int16([5, 900]), {"scale_factor": np.float32(0.1), "valid_range": [50.0, 100.0]}),
        (np.float32([400, 90]), {"valid_max": 350.1}),
        (np.float32([400, 90]), {"valid_range": "0, 350", "missing_value": "none"}),
    ],
)
def test_attributes_of_the_wrong_type_are_obeyed(netcdf, tmp_path, stored, attributes):
    netcdf(value=("obs", stored))
    with netCDF4.Dataset(tmp_path / "obs.nc", "a") as file:
        file["value"].setncatts(attributes)
    table = read(tmp_path / "obs.nc", variable="ps", error=1.0)
    np.testing.assert_array_equal(table.value, [np.nan, 90])


def test_flags_by_their_meanings_and_beyond_their_range(netcdf):
    said = {"flag_values": [1, 4], "flag_meanings": "good bad", "valid_range": [1, 4]}
    flags = "obs", [1, 9], said
    assert list(netcdf(settings={"good_flags": ("good",)}, qc=flags).status) == [
        0,
        Status.INPUT_FLAG,
    ]
    assert list(netcdf(settings={"select": {"qc": "good"}}, qc=flags).value) == [40]


@pytest.mark.parametrize(
    ("first", "second", "wanted"),
    [
        ("007", "7", "007"),
        (72201, 41001, "72*"),
        (16777217, 16777216, 16777217),
        ("1D2", "x", "1D2"),
    ],
)
def test_select_tells_names_apart(load, first, second, wanted):
    lines = "lon,lat,value,id", f"0,40,1,{first}", f"0,40,2,{second}", "0,40,3,100"
    assert list(load(*lines, select={"id": wanted}).value) == [1]


def test_a_description_may_name_the_hemisphere(netcdf):
    lon = "obs", [1.0, 2], {"long_name": "longitude, positive west"}
    lat = "obs", [1.0, 2], {"long_name": "latitude, degrees south are negative"}
    table = netcdf(lon=lon, lat=lat)
    assert (table.x[0], table.y[0]) == (-1, 1)


def test_the_square_of_a_ratio_is_a_variance_and_a_flux_is_not(load):
    layout = layout_of(field("ps", None, "kg/kg"))
    assert load("lon,lat,value (g/kg),error ((g/kg)^2)", "0,40,1,4", layout=layout).error == 2e-3
    assert load("lon,lat,value,error (W m-2)", "0,40,1,4", layout=layout_of(field("ps"))).error == 4


def test_text_stands_for_none_in_every_column(load):
    rows = "M,40,1,1,a,1", "0,40,M,1,b,2", "0,40,1,M,M,M"
    table = load("lon,lat,value,error,station,other", *rows, missing=("M",), error=3.0)
    assert list(table.status) == [Status.INVALID_POSITION, Status.MISSING_VALUE, 0]
    assert (table.error[2], table.station.strings()[2]) == (3, "")
    np.testing.assert_array_equal(table.extra["other"], [1, 2, np.nan])


def test_flags_may_be_letters(load):
    lines = "lon,lat,value,qc", "0,40,1,V", "0,40,1,X", "0,40,1,1", "0,40,1,"
    assert list(load(*lines, good_flags=("V", 1)).status) == [0, Status.INPUT_FLAG, 0, 0]


def test_advice_on_flags_comes_from_their_meanings(netcdf, notices):
    meanings = {"flag_values": [1, 2, 4], "flag_meanings": "good_data probably_good_data bad_data"}
    netcdf(value=("obs", [1.0, 2], {"ancillary_variables": "q"}), q=("obs", [2, 4], meanings))
    assert (
        notices("flags_not_applied")[0].values.items()
        >= {"count": 1, "good_flags": "[1, 2]"}.items()
    )


def test_select_keeps_rows_by_any_column(load, notices):
    lines = "lon,lat,value,Kind,station", "0,40,1,120,72a", "0,40,x,130,72b", "0,40,3,120,10c"
    assert list(load(*lines, select={"kind": (120,)}).value) == [1, 3]
    assert list(load(*lines, select={"Kind": 120, "station": "72*"}).value) == [1]
    with pytest.raises(InputError, match="line 3, column value"):
        load(*lines, select={"Kind": "130"})
    with pytest.raises(InputError, match="did you mean 'Kind'"):
        load(*lines, select={"Kinds": 120})
    assert len(load(*lines, select={"Kind": 7})) == 0
    assert notices("select_keeps_nothing")[0].values["count"] == 3


def test_a_column_of_pairs_is_not_read_as_decimals(load):
    with pytest.raises(InputError, match="a value and its flag"):
        load("lon,lat,value", '0.5,40.5,"10132,1"')
    assert load("lon,lat,value", '"0,5","40,5","1013,2"').value == 1013.2


def test_text_in_a_csv_file_is_no_formula(tmp_path):
    cells = ["=1+1", "@A", " +x", "-x", "a;=b", "-1.5", -2.0, "a-b"]
    write_csv(tmp_path / "t.csv", [cells])
    (row,) = csv.reader((tmp_path / "t.csv").read_text().splitlines())
    assert row == ["'=1+1", "'@A", "' +x", "'-x", "a;'=b", "-1.5", "-2.0", "a-b"]


@pytest.mark.parametrize(
    ("header", "row"), [("lon (°O)", "5"), ("lon (degO)", "5"), ("lon,EW", "5,O")]
)
def test_an_o_may_be_east_or_west(load, header, row, notices):
    assert load(f"{header},lat,value", f"{row},40,1").x == 5
    assert notices("hemisphere_unclear") or notices("hemisphere_o_taken_for_east")


def test_rotated_positions_are_not_taken_for_true_ones(netcdf, load, notices):
    rotated = "obs", [1.0, 2], {"standard_name": "grid_longitude"}
    true = "obs", [7.0, 8], {"standard_name": "longitude", "long_name": "on the rotated grid"}
    assert netcdf(lon=rotated, glon=true).x[0] == 7 and not notices()
    with pytest.raises(InputError, match="lon is counted about a rotated pole"):
        netcdf(lon=rotated)
    with pytest.raises(InputError, match="lat is counted about a rotated pole"):
        load("lon,lat (rotated),value", "1,1,1")
    assert load("rlon,lat,value", "1,1,1", columns={"lon": "rlon"}).x == 1
    assert notices("rotated_positions")[0].values["column"] == "rlon"


def test_missing_matches_a_packed_integer(netcdf, tmp_path, notices):
    netcdf(value=("obs", np.int16([-9999, -999])))
    with netCDF4.Dataset(path := tmp_path / "obs.nc", "a") as file:
        file["value"].setncatts({"scale_factor": np.float32(0.01), "add_offset": np.float32(900)})
    table = read(path, variable="ps", error=1.0, missing=(-9999, -1))
    np.testing.assert_allclose(table.value, [np.nan, 890.01])
    notices.clear()
    np.testing.assert_allclose(read(path, variable="ps", error=1.0).value, [800.01, 890.01])
    assert notices("packed_fill_value")[0].values["least"] == pytest.approx(800.01)


@pytest.mark.parametrize(
    ("role", "cell", "units", "pascals", "warned"),
    [
        ("depth", 50, "centimeters", None, True),
        ("height", 50, "km", None, True),
        ("depth", 50, "m", None, False),
        ("level", 50, "cm", None, False),
        ("pressure", 850, "Pa", 1.0, True),
        ("level", 850, "Pa", 1.0, True),
        ("pressure", 85000, "hPa", 100.0, True),
        ("pressure", 85000, "Pa", 1.0, False),
        ("pressure", 5, "hPa", 100.0, False),
    ],
)
def test_levels_that_state_no_units(load, notices, role, cell, units, pascals, warned):
    levels = np.linspace(1, 1e5, 5) / (pascals or 1)
    layout = layout_of(field("ps", Vertical("z", units, levels, pascals, role != "height")))
    lines = f"lon,lat,value,{role}", f"0,40,1,{cell}"
    assert load(*lines, layout=layout, level_units=units).level == cell and not notices()
    assert load(*lines, layout=layout).level == cell
    assert bool(notices("assumed_level_units")) == warned


@pytest.mark.parametrize("remark", ["approx", "est.", "-", "hPa assumed"])
def test_a_remark_in_the_place_of_the_errors_units(load, remark, notices):
    assert load(f"lon,lat,value,error ({remark})", "0,40,1000,2").error == 2
    assert notices("error_units_not_understood")


@pytest.mark.parametrize("units", ["m/s", "approx Pa", "% of reading"])
def test_an_error_in_other_units_is_no_remark(load, units):
    with pytest.raises(InputError, match="cannot be converted"):
        load(f"lon,lat,value,error ({units})", "0,40,1000,2")
