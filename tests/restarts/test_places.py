"""Where the values of awkward files lie: their positions, levels, land and seams."""

import numpy as np
import pyproj
import pytest

from letkf_mpi.errors import InputError
from netcdf.samples import opened, state, write
from real_grids import initialise
from restarts.steps import (
    AXES,
    EAST,
    FLAT,
    LAT,
    LON,
    NORTH,
    analyse,
    members,
    outcome,
    values,
    written,
)

X, Y = np.meshgrid(LON, LAT)


def column(numbers):
    return np.array(numbers, float)[:, None, None] + FLAT


@pytest.mark.parametrize("bend", [0, 1])
def test_repeated_columns_stay_equal_with_a_stride(tmp_path, bend):
    lon, lat = np.meshgrid(np.arange(14) % 12 * 30.0, LAT * 10)
    positions = {
        "lon": ("y x", lon, EAST),
        "lat": ("y x", lat + bend * np.cos(np.radians(lon)), NORTH),
    }
    paths = members(tmp_path, lambda e: positions | {"t": ("y x", 0 * lon + e)})
    more = "horizontal_km = 9000\n[analysis]\nweight_stride = 5"
    analyse(tmp_path, 'variables = ["t"]', [("t", 20, 20, "", 1, 1)], more)
    after = values(written(paths), "t")
    assert np.array_equal(after[..., :2], after[..., -2:])
    assert after[1, 2, 1] > 0.1


def test_a_channel_in_longitude(tmp_path):
    paths = members(tmp_path, lambda e: AXES | {"t": ("lat lon", X + e)})
    rows = [("t", 5.5, 2, "", 3.5, 1), ("t", 40, 2, "", 3.5, 1)]
    assert analyse(tmp_path, 'variables = ["t"]\nperiod = [6, 0]', rows)[0] == pytest.approx(2.5)
    assert outcome(tmp_path, "status")[1] != 0
    increment = values(written(paths), "t")[1] - X
    np.testing.assert_allclose(increment, increment[:, ::-1], atol=1e-12)
    assert increment[2, 0] > 0.3


@pytest.mark.parametrize(("lon", "lat"), [("lonh", "lath"), ("i", "j")])
def test_true_positions_in_a_grid_file_go_before_nominal_axes(tmp_path, lon, lat):
    true = 2 * Y + 0.1 * X
    axes = {lon: (lon, LON, EAST), lat: (lat, LAT, NORTH)}
    members(tmp_path, lambda e: axes | {"sfc": (f"{lat} {lon}", true + e)})
    grid = {"xh": ("xh", LON, EAST), "yh": ("yh", LAT, NORTH)}
    write(
        tmp_path / "g.nc", grid | {"geolon": ("yh xh", X, EAST), "geolat": ("yh xh", true, NORTH)}
    )
    found = analyse(tmp_path, 'variables = ["sfc"]\ngrid = "g.nc"', [("sfc", 2, 3, "", 3, 1)])
    assert found == pytest.approx(3)


def test_winds_on_edges_lie_between_corners_and_init_names_what_it_leaves(tmp_path, notices):
    def tile(e):
        return {
            "T": ("zaxis_1 yaxis_2 xaxis_1", np.full((2, 4, 5), e)),
            "u": ("zaxis_1 yaxis_1 xaxis_1", np.full((2, 5, 5), e)),
            "stray": ("a b", np.full((2, 9), e)),
        }

    members(tmp_path, tile)
    write(tmp_path / "grid_spec.nc", {"grid_lon": ("j i", X, EAST), "grid_lat": ("j i", Y, NORTH)})
    assert initialise(tmp_path, "m*.nc")["ensemble"]["variables"] == ["T", "u"]
    assert notices("fields_left_out")[0].values["fields"] == ["stray"]
    grid = opened(tmp_path, "u", grid="grid_spec.nc").layout.fields["u"].grid
    np.testing.assert_allclose([grid.x[6], grid.y[6]], [1.5, 1], atol=1e-3)


@pytest.mark.parametrize(("weights", "mean"), [("cols1d_wtxy", 7), ("other", 4)])
def test_points_that_coincide_are_seen_as_their_mean(tmp_path, notices, weights, mean):
    points = {
        "cols1d_lon": ("column", X.repeat(2), EAST),
        "cols1d_lat": ("column", Y.repeat(2), NORTH),
    }
    points[weights] = "column", np.tile([0.1, 0.7], 30)
    members(tmp_path, lambda e: points | {"t": ("column", np.tile([0.0, 8], 30) + e)})
    found = analyse(
        tmp_path, 'variables = ["t"]', [("t", 2, 2, "", 5, 1), ("t", 3.3, 1.4, "", 5, 1)]
    )
    assert found == pytest.approx(mean)
    assert [n.values["count"] for n in notices("points_coincide")] == [30] * (weights == "other")


@pytest.mark.parametrize(("units", "size"), [("m", 1), ("km", 1e3)])
def test_a_projection_serves_degrees_and_its_own_plane(tmp_path, units, size):
    radius = 6371000.0
    mapping = {"grid_mapping_name": "mercator", "longitude_of_projection_origin": 10.0}
    mapping |= {"standard_parallel": 0.0, "earth_radius": radius, "false_easting": 1e5 / size}
    grid = {
        name: (name, 1e5 * axis / size, {"units": units}) for name, axis in zip("xy", (LON, LAT))
    } | {"crs": ("", 0, mapping)}
    members(tmp_path, lambda e: grid | {"t": ("y x", X + 10 * Y + e, {"grid_mapping": "crs"})})
    lon, lat = 10 + np.degrees(2e5 / radius), np.degrees(np.arctan(np.sinh(2e5 / radius)))
    assert analyse(tmp_path, 'variables = ["t"]', [("t", lon, lat, "", 1, 1)]) == pytest.approx(23)
    assert "horizontal_km" in initialise(tmp_path, "m*", "--observations", "o.csv")["localization"]
    rows = [("t", 3e5 / size, 2e5 / size, "", 1, 1)]
    assert analyse(tmp_path, 'variables = ["t"]', rows, "horizontal = 1e5", "x,y,level") == 23
    assert "horizontal" in initialise(tmp_path, "m*", "--observations", "o.csv")["localization"]


@pytest.mark.parametrize(("units", "size"), [("m", 1), ("km", 1e-3), ("m2 s-2", 9.80665)])
def test_a_formula_on_an_auxiliary_coordinate_in_any_units(tmp_path, units, size):
    formula = {"standard_name": "atmosphere_hybrid_height_coordinate", "units": "m"}
    formula["formula_terms"] = "a: above b: share orog: ground"
    levels = {
        "k": ("k", [1, 2], {"units": "1", "positive": "up"}),
        "above": ("k", [10.0, 1000], formula),
        "share": ("k", [1, 0.5]),
        "ground": ("lat lon", FLAT + 400 * size, {"units": units}),
    }
    members(tmp_path, lambda e: AXES | levels | {"t": ("k lat lon", column([410, 1200]) + e)})
    found = analyse(
        tmp_path, 'variables = ["t"]', [("t", 2, 2, 800, 1, 1)], header="lon,lat,height"
    )
    assert found == pytest.approx(800)


@pytest.mark.parametrize("vertical", ["h", "sum(h)"])
@pytest.mark.parametrize("order", [1, -1])
def test_levels_from_thicknesses(tmp_path, vertical, order):
    h = "k lat lon", column([10, 30, 100][::order]), {"units": "m", "long_name": "Layer Thickness"}
    axis = {"k": ("k", [-0.1, -0.5, -0.9][::order]), "h": h}

    def member(e):
        t, w = column([5, 25, 90][::order]) + e, column([0, 10, 40, 140]) + e
        return AXES | axis | {"t": ("k lat lon", t), "w": ("top lat lon", w)}

    members(tmp_path, member)
    names = "tw" if order == 1 else "t"
    settings = f'variables = {list(names)}\nvertical = "{vertical}"'
    rows = [(name, 2, 2, 30, 1, 1) for name in names]
    assert analyse(tmp_path, settings, rows, header="lon,lat,depth") == pytest.approx(30)


def test_levels_that_turn_back_are_refused(tmp_path):
    fields = {"gaps": ("k lat lon", column([10, 30, 20])), "t": ("k lat lon", column([1, 2, 3]))}
    with pytest.raises(InputError, match=r"do not rise or fall steadily.*sum\(h\)"):
        state(tmp_path, AXES | fields, vertical="gaps")


@pytest.mark.parametrize(
    ("y", "x", "setting"),
    [("grid_yt", "grid_xt", ""), ("j", "i", 'vertical = "ak + bk * pressfc"')],
)
def test_levels_from_ak_and_bk(tmp_path, y, x, setting):
    ak, bk = np.array([100.0, 8000, 0]), np.array([0, 0.4, 1])
    pressure = np.array([16050.0, 46000])
    grid = {
        x: (x, LON, EAST),
        y: (y, LAT, NORTH),
        "pfull": ("pfull", [240.0, 740], {"units": "mb"}),
    }
    grid["pressfc"] = f"{y} {x}", FLAT + 600, {"units": "hPa"}
    members(
        tmp_path,
        lambda e: grid | {"t": (f"pfull {y} {x}", column(np.log(pressure)) + e)},
        ak=ak,
        bk=bk,
    )
    rows, header = [("t", 2, 2, 30000, 10, 1)], "lon,lat,pressure (Pa)"
    found = analyse(tmp_path, f'variables = ["t"]\n{setting}', rows, header=header)
    assert found == pytest.approx(np.log(30000))


@pytest.mark.parametrize(("true", "warned"), [([500, 300], True), ([850, 500], False)])
def test_a_nominal_axis_is_not_kept_in_silence(tmp_path, notices, true, warned):
    levels = {"lev": ("lev", [850.0, 500], {"units": "hPa"})}
    levels["p"] = (
        "lev lat lon",
        100 * column(true),
        {"units": "Pa", "standard_name": "air_pressure"},
    )
    members(tmp_path, lambda e: AXES | levels | {"t": ("lev lat lon", column([1, 2]) + e)})
    opened(tmp_path).close()
    assert [n.values["expression"] for n in notices("levels_are_nominal")] == ["p"] * warned
    assert initialise(tmp_path, "m*")["ensemble"].get("vertical") == (
        {"t": "p"} if warned else None
    )


def test_depths_with_no_units_or_called_upward(tmp_path):
    layer = {"units": "meter", "positive": "up", "long_name": "Layer pseudo-depth, -z*"}
    grid = {"nav_lon": ("y x", X), "nav_lat": ("y x", Y), "nav_lev": ("nav_lev", [5.0, 25])}
    grid["Layer"] = "Layer", [5.0, 25], layer

    def member(e):
        t = column([5, 25]) + e
        return grid | {"tn": ("nav_lev y x", t), "Temp": ("Layer y x", t)}

    members(tmp_path, member)
    rows = [(name, 2, 2, 10, 11, 1) for name in ("tn", "Temp")]
    found = analyse(tmp_path, 'variables = ["tn", "Temp"]', rows, header="lon,lat,depth")
    assert found == pytest.approx(10)


def test_the_land_of_a_nemo_restart(tmp_path, caplog):
    sea, dims = column([1, 1]) * (X > 2), "nav_lev y x"
    grid = {"nav_lon": ("y x", X), "nav_lat": ("y x", Y), "nav_lev": ("nav_lev", [5.0, 25])}
    members(tmp_path, lambda e: grid | dict.fromkeys(("tn", "tb", "un"), (dims, sea * (25 + e))))
    rows = [("tn", 2.5, 2, 5, 25, 1)]
    assert analyse(tmp_path, 'variables = ["tn"]', rows) == pytest.approx(12.5)
    for warning in "no land mask was found", "alike in every member", "tn is analysed without tb":
        assert warning in caplog.text
    write(tmp_path / "g.nc", grid | {"tmask": (dims, sea.astype("i1"))})
    assert analyse(tmp_path, 'variables = ["tn"]\ngrid = "g.nc"', rows) == pytest.approx(25)
    with opened(tmp_path, "un", "m?.nc", grid="g.nc") as ensemble:  # half a step east
        assert ensemble.layout.fields["un"].grid.x[0] == pytest.approx(0.5)
        assert np.isnan(ensemble.read(0, "un")[0, :6]).tolist() == [True] * 3 + [False] * 3


def test_the_centres_of_cice_lie_half_a_step_before_its_corners(tmp_path):
    corners = {"ulon": ("nj ni", np.radians(X)), "ulat": ("nj ni", np.radians(Y))}
    write(tmp_path / "g.nc", corners | {"kmt": ("nj ni", 1 * (X > 0))})
    fields = {"aicen": ("ncat nj ni", column([0.1, 0.2])), "uvel": ("nj ni", FLAT)}
    ice, flow = state(tmp_path, fields, "aicen uvel", grid="g.nc").layout.fields.values()
    np.testing.assert_allclose([ice.grid.x[8], ice.grid.y[8]], [1.5, 0.5], atol=1e-3)
    np.testing.assert_allclose([flow.grid.x[8], flow.grid.y[8]], [2, 1])


def test_level_numbers_beside_metres_are_warned_of(tmp_path, caplog, notices):
    def member(e):
        both = {n: (f"{k} lat lon", column([0, 0]) + e) for n, k in (("t", "z"), ("u", "k"))}
        return AXES | both | {"z": ("z", [4000.0, 6000], {"units": "m"})}

    members(tmp_path, member)
    more = "horizontal_km = 300\nvertical = 3000"
    analyse(tmp_path, 'variables = ["t", "u"]', [("t", 2, 2, 5000, 1, 1)], more)
    assert notices("radius_meets_level_numbers")[0].values["name"] == "k"
    assert "there is no increment in u" in caplog.text


def test_dimensions_of_length_one_are_ignored(tmp_path):
    def member(e):
        return {
            "lon": ("one y x", [X + 0.1 * Y], EAST),
            "lat": ("one y x", [Y], NORTH),
            "p": ("p", [900.0, 500], {"units": "hPa"}),
            "height": ("height", [2.0], {"units": "m", "positive": "up"}),
            "t": ("one p y x", [column([0, 0]) + e]),
            "t2": ("height one y x", [[FLAT + e]]),
        }

    paths = members(tmp_path, member)
    more = "horizontal_km = 300\nvertical = 0.3"
    analyse(tmp_path, 'variables = ["t", "t2"]', [("t2", 2.2, 2, "", 1, 1)], more)
    assert values(written(paths), "t2")[1, 0, 0, 2, 2] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("dim", "b", "numbers"),
    [
        ("nhym", [0.1, 0.4, 0.8], [2, 3]),  # some of the levels, as CDO selects them
        ("nhym", [0.1, 0.2, 0.4, 0.6, 0.8], [3, 5]),
        ("interface", [0.2, 0.6, 1.0], [1, 2]),
    ],
)
@pytest.mark.parametrize("p0", [1e5, 1e3])
def test_a_formula_whose_coefficients_are_not_one_a_level(tmp_path, dim, b, numbers, p0):
    formula = {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate"}
    levels = {
        "k": ("k", numbers, formula | {"formula_terms": "a: a b: b p0: p0 ps: ps"}),
        "a": (dim, np.full(len(b), 0.1)),
        "b": (dim, b),
        "p0": ("", p0),
        "ps": ("lat lon", FLAT + 1000, {"units": "hPa"}),
    }
    t = column(np.log([500, 900]))
    members(tmp_path, lambda e: AXES | levels | {"t": ("k lat lon", t + e)})
    found = analyse(tmp_path, 'variables = ["t"]', [("t", 2, 2, 700, 1, 1)])
    assert found == pytest.approx(np.log(700))


@pytest.mark.parametrize(("units", "lon"), [("degrees_west", -2), ("degrees", 2), ("degreesE", 2)])
def test_degrees_west(tmp_path, units, lon):
    axis = {"lon": ("lon", LON, {"units": units})}
    members(tmp_path, lambda e: AXES | axis | {"t": ("lat lon", X + e)})
    assert analyse(tmp_path, 'variables = ["t"]', [("t", lon, 2, "", 1, 1)]) == pytest.approx(2)
    assert values([tmp_path / "analysis/mean.nc"], "lon")[0, 2] == lon


def test_a_projection_that_counts_in_grads_from_paris(tmp_path):
    axes = {"x": 6e5 + 1e4 * (LON - 3), "y": 22e5 + 1e4 * (LAT - 2)}
    grid = {name: (name, axis, {"units": "m"}) for name, axis in axes.items()}
    grid["crs"] = "", 0, {"crs_wkt": pyproj.CRS(27572).to_wkt()}
    members(tmp_path, lambda e: grid | {"t": ("y x", X + 10 * Y + e, {"grid_mapping": "crs"})})
    found = analyse(tmp_path, 'variables = ["t"]', [("t", 2.33722917, 46.8, "", 1, 1)])
    assert found == pytest.approx(23)


@pytest.mark.parametrize("land", [False, True])
def test_init_finds_a_mask_under_which_the_members_are_alike(tmp_path, land):
    dry = (X == 3) & (Y == 2)
    mask = {"m": ("lat lon", np.int8(dry), {"standard_name": "land_binary_mask"})}
    mask = mask if land else {"seamask": ("lat lon", np.int8(~dry))}

    def member(e):
        return AXES | mask | {"t": ("lat lon", ~dry * (20.0 + e)), "air": ("lat lon", FLAT + e)}

    members(tmp_path, member)
    assert initialise(tmp_path, "m*")["ensemble"]["mask"] == {"t": next(iter(mask))}


@pytest.mark.parametrize("units", ["degrees", "degrees_east"])
def test_rotated_axes_are_known_by_their_names(tmp_path, units):
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    grid = {"rlon": ("rlon", LON - 3, {"units": units}), "rlat": ("rlat", LAT - 1, NORTH)}
    grid["pole"] = "", 0, pole
    t = X + 10 * Y
    members(tmp_path, lambda e: grid | {"t": ("rlat rlon", t + e, {"grid_mapping": "pole"})})
    assert analyse(tmp_path, 'variables = ["t"]', [("t", 10, 51, "", 1, 1)]) == pytest.approx(23)


@pytest.mark.parametrize(
    "said",
    [
        {"units": "Pa", "long_name": "Pressure at full levels"},
        {"units": "m", "standard_name": "height_above_mean_sea_level"},
    ],
)
def test_init_finds_true_levels_by_what_they_are_called(tmp_path, caplog, said):
    true = {"k": ("k", [1.0, 2]), "place": ("k lat lon", column([900, 800]), said)}
    members(tmp_path, lambda e: AXES | true | {"t": ("k lat lon", column([1, 2]) + e)})
    assert initialise(tmp_path, "m*")["ensemble"]["vertical"] == {"t": "place"}
    assert not caplog.text


@pytest.mark.parametrize(
    ("cells", "period"), [("012301", [4, 0]), ("012345", None), ("012210", None)]
)
def test_init_sees_ghost_cells_that_nothing_declares(tmp_path, cells, period):
    t = np.random.default_rng(0).normal(size=FLAT.shape)[:, list(map(int, cells))]
    members(tmp_path, lambda e: AXES | {"t": ("lat lon", e * t)})
    assert initialise(tmp_path, "m*")["ensemble"].get("period") == period
