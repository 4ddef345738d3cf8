import numpy as np
import pytest

from grid.weights import sample
from letkf_mpi.errors import InputError
from netcdf.samples import AXES, LAT, LEVELS, LON, noise, state, write

I, J = np.meshgrid(np.arange(4.0), np.arange(3.0))  # noqa: E741
X, Y = 10 + I + 0.2 * J, 40 + J - 0.1 * I
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


def grid_of(ensemble, name="t"):
    return ensemble.layout.fields[name].grid


@pytest.mark.parametrize(
    "coordinates",
    [
        {"a": ("j i", X, EAST), "b": ("j i", Y, NORTH)},
        {"nav_lon": ("j i", X), "nav_lat": ("j i", Y)},
        {"lon": ("i j", X.T), "lat": ("i j", Y.T)},
        {"clon": ("j i", np.radians(X), {"units": "radian"}), "clat": ("j i", Y)},
        {"i": ("i", LON, EAST), "j": ("j", LAT, NORTH), "geolon": ("j i", X), "geolat": ("j i", Y)},
    ],
)
def test_curvilinear_coordinates_are_found(tmp_path, coordinates):
    ensemble = state(tmp_path, coordinates | {"t": ("j i", 2 * X - Y)})
    found = sample(grid_of(ensemble), ensemble.read(0, "t"), [11.5], [40.7])
    np.testing.assert_allclose(found, 2 * 11.5 - 40.7)


@pytest.mark.parametrize("fill", [1e20, -999, 0, -1, np.nan])
def test_fills_among_the_positions_of_land(tmp_path, fill):
    x, y = X.copy(), Y.copy()
    x[:, 0] = y[:, 0] = fill
    attributes = {"_FillValue": fill} if fill == 1e20 else {}
    variables = {"lon": ("j i", x, attributes), "lat": ("j i", y, attributes), "t": ("j i", X)}
    found = sample(grid_of(state(tmp_path, variables)), X, [12.5, 10.5, 6], [40.7, 40.7, 22])
    np.testing.assert_allclose(found, [12.5, np.nan, np.nan])


def test_rival_positions_must_be_chosen_between(tmp_path):
    variables = {"lon_a": ("j i", X), "lon_b": ("j i", X + 1), "lat": ("j i", Y), "t": ("j i", X)}
    with pytest.raises(InputError, match="may lie at lon_a or at lon_b"):
        state(tmp_path, variables)
    assert grid_of(state(tmp_path, variables, positions=("lon_b", "lat"))).x[0] == 11
    with pytest.raises(InputError, match="put lon_b first"):
        state(tmp_path, variables, positions=("lat", "lon_b"))


@pytest.mark.parametrize("stored", [True, False])
def test_staggered_fields_lie_at_their_own_positions(tmp_path, stored):
    def place(i, j):
        i, j = np.meshgrid(i, j)
        return 10 + 0.01 * i + 0.002 * j, 40 + 0.01 * j

    dims = {"": "south_north west_east", "_U": "south_north west_east_stag"}
    dims["_V"] = "south_north_stag west_east"
    i, j = np.arange(4), np.arange(3)
    places = {
        "": place(i, j),
        "_U": place(np.arange(5) - 0.5, j),
        "_V": place(i, np.arange(4) - 0.5),
    }
    variables = {}
    for tag, (lon, lat) in places.items():
        variables[tag[1:] or "T"] = dims[tag], lon + lat, {"coordinates": f"XLONG{tag} XLAT{tag}"}
        if stored or not tag:
            variables |= {
                f"XLONG{tag}": (dims[tag], lon, EAST),
                f"XLAT{tag}": (dims[tag], lat, NORTH),
            }
    ensemble = state(tmp_path, variables, "T U V")
    assert [grid_of(ensemble, name).shape for name in "TUV"] == [(3, 4), (3, 5), (4, 4)]
    assert ensemble.layout.fields["U"].standard_name == "x_wind"
    for name in "TUV":
        found = sample(grid_of(ensemble, name), ensemble.read(0, name), [10.017], [40.013])
        np.testing.assert_allclose(found, 50.03, atol=1e-5, rtol=0)


def test_a_rotated_pole_with_no_true_positions(tmp_path):
    pole = {"grid_north_pole_longitude": -162.0, "grid_north_pole_latitude": 39.25}
    variables = {
        "rlon": ("rlon", [-28.375, 0], {"standard_name": "grid_longitude"}),
        "rlat": ("rlat", [-23.375, 0], {"standard_name": "grid_latitude"}),
        "pole": ("", 0, pole),
        "t": ("rlat rlon", noise(0, 2, 2), {"grid_mapping": "pole"}),
    }
    grid = grid_of(state(tmp_path, variables))
    # The corner and the origin of the EURO-CORDEX domain.
    np.testing.assert_allclose(
        [grid.x[::3], grid.y[::3]], [[-10.064, 18], [21.988, 50.75]], atol=1e-3
    )


def test_periods_come_from_the_file_or_the_settings(tmp_path):
    variables = {"x": ("x", np.arange(4.0), {"modulo": 4.0}), "t": ("y x", noise(0, 3, 4))}
    assert state(tmp_path, variables).layout.space.period == (4, 0)
    assert state(tmp_path, variables, period=(0, 3)).layout.space.period == (0, 3)
    line = state(tmp_path, variables | {"t": ("x", noise(0, 4))})
    assert str(grid_of(line)) == "periodic line of 4 points"
    with pytest.raises(InputError, match="on the sphere"):
        state(tmp_path, AXES | {"t": ("lat lon", X)}, period=(360, 10))


def test_a_field_may_be_called_x(tmp_path):
    variables = {"site": ("site", np.arange(4.0), {"axis": "X"}), "x": ("site", noise(0, 4))}
    assert grid_of(state(tmp_path, variables, "x"), "x").x.tolist() == [0, 1, 2, 3]


def test_positions_and_a_deep_mask_in_a_file_with_its_own_dimension_names(tmp_path):
    wet = np.ones((1, 2, 3, 4), "i1")
    wet[0, 1, 0, 0] = wet[0, :, 2, 3] = 0
    mesh = {"glamt": ("t y x", [X]), "gphit": ("t y x", [Y]), "tmask": ("t z y x", wet)}
    write(tmp_path / "grid.nc", mesh)
    fields = LEVELS | {"t": ("lev b a", noise(0, 2, 3, 4)), "ssh": ("b a", X)}
    with pytest.raises(InputError, match=r"no longitude and latitude.*ensemble\.grid"):
        state(tmp_path, fields)
    settings = {"grid": "grid.nc", "positions": ("glamt", "gphit")}
    ensemble = state(tmp_path, fields, "t ssh", mask="tmask", **settings)
    assert np.array_equal(grid_of(ensemble).x, X.ravel())
    assert np.flatnonzero(np.isnan(ensemble.read(0, "t"))).tolist() == [11, 12, 23]
    assert np.flatnonzero(np.isnan(ensemble.read(0, "ssh", slice(2, 3)))).tolist() == [3]
    ensemble.close()
    with pytest.raises(InputError, match=r"no variable tt, which `ensemble\.mask` names"):
        state(tmp_path, fields, mask={"tt": "tmask"}, **settings)


def test_ugrid_nodes_and_faces(tmp_path):
    mesh = {"cf_role": "mesh_topology", "node_coordinates": "a b", "face_node_connectivity": "f"}
    faces = [[1, 2, 3], [1, 3, 4], [2, 5, 3]]
    variables = {
        "mesh": ("", 0, mesh),
        "a": ("node", [0.0, 0.3, 0.3, 0, 0.6], EAST),
        "b": ("node", [0.0, 0, 0.3, 0.3, 0], NORTH),
        "f": ("face three", faces, {"start_index": 1}),
        "t": ("node", noise(0, 5), {"mesh": "mesh", "location": "node"}),
        "u": ("face", noise(0, 3), {"mesh": "mesh", "location": "face"}),
    }
    ensemble = state(tmp_path, variables, "t u")
    assert np.array_equal(grid_of(ensemble).faces + 1, faces)
    np.testing.assert_allclose(grid_of(ensemble, "u").x, [0.2, 0.1, 0.4], atol=1e-5)
    with pytest.raises(InputError, match="start_index"):
        state(tmp_path, variables | {"f": ("face three", faces)})
