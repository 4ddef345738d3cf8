"""Levels by CF's formulas and by arithmetic; the top cell; times in text; a Lambert cone."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from letkf_mpi.cf.expression import Expression
from letkf_mpi.errors import InputError
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.operator_spec import OperatorSpec
from netcdf.samples import AXES, LAT, noise, state, write
from observations.columns import Model

T = {"t": ("lev lat lon", noise(0, 4, 3, 4))}
NAN = np.nan


def flat(value, units="m", **attributes):
    return "lat lon", np.full((3, 4), float(value)), {"units": units, **attributes}


def cf(name, terms, values=(1.0, 2, 3, 4)):
    return {"lev": ("lev", values, {"standard_name": name, "formula_terms": terms})}


def levels(folder, variables, **settings):
    """The vertical coordinate of t, and its (level, column) values."""
    with state(folder, AXES | T | variables, **settings) as ensemble:
        vertical = ensemble.layout.fields["t"].vertical
        own = vertical.levels
        return vertical, own(partial(ensemble.read, 0)) if callable(own) else own[:, None]


OVER_Z = "sigma: s eta: eta depth: h depth_c: hc zlev: z"
SEA = {"eta": flat(2), "h": flat(500), "hc": ("", 100.0)}
F = 30 - 10 * np.tanh(2 * 0.1 / -20 * (500 - 450))
DOUBLE = {"z1": 20.0, "z2": 40.0, "a": 0.1, "href": 450.0, "k_c": 2}


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        (
            cf("ocean_sigma_z_coordinate", OVER_Z)
            | {"s": ("lev", [-0.25, -0.75, NAN, NAN]), "z": ("lev", [NAN, NAN, -150, -300])},
            [-23.5, -74.5, -150, -300],
        ),
        (
            cf("ocean_sigma_z_coordinate", OVER_Z + " nsigma: n")
            | {"s": ("lev", [-0.5, -1, 0, 0]), "z": ("lev", [-1, -120.0, -150, -300])}
            | {"n": ("", 1)},
            [-49, -120, -150, -300],
        ),
        (
            cf(
                "ocean_double_sigma_coordinate",
                "sigma: lev depth: h " + " ".join(f"{name}: {name}" for name in DOUBLE),
                [0.5, 1, 1.5, 2],
            )
            | {name: ("", value) for name, value in DOUBLE.items()},
            [-F / 2, -F, -F - (500 - F) / 2, -500],
        ),
        (
            cf("ocean_sigma_coordinate", "sigma: lev eta: eta bedlevel: b", [0, 0.25, 0.5, 1])
            | {"b": flat(-10)},
            [-10, -7, -4, 2],
        ),
        (
            cf("atmosphere_hybrid_sigma_pressure_coordinate", "a: a b: b p0: p0 ps: ps")
            | {"a": ("lev", [0.0, 20, 50, 80], {"units": "hPa"}), "b": ("lev", [1, 0.5, 0.1, 0])}
            | {"p0": ("", 1000.0, {"units": "hPa"}), "ps": flat(900, "hPa")},
            [900, 470, 140, 80],
        ),
    ],
)
def test_formulas(tmp_path, variables, expected):
    assert levels(tmp_path, SEA | variables)[1][:, 0] == pytest.approx(expected)


S = np.array([0.1, 0.3, 0.5, 0.9])
TERMS = {
    "s": ("lev", S),
    "bed": flat(-10),
    "eta": flat(200, "cm"),
    "h": flat(10, long_name="bathymetry"),
    "zg": ("lev lat lon", np.tile(S[:, None, None] * 1e5, (1, 3, 4)), {"units": "cm"}),
    "phi": ("lev lat lon", np.tile(S[:, None, None] * 9810, (1, 3, 4)), {"units": "m2 s-2"}),
    "ps": flat(900, "hPa"),
    "top": ("", 1e4, {"units": "Pa"}),
    "edges": ("ilev", [0.0, 0.2, 0.4, 0.6, 1.2]),
}


@pytest.mark.parametrize(
    ("expression", "units", "down", "expected"),
    [
        ("bed + s * (eta - bed)", "m", False, -10 + 12 * S),
        ("s * h", "m", True, 10 * S),
        ("-edges * h", "m", False, -10 * S),
        ("zg / 100", "m", False, 1000 * S),
        ("phi / 9.81", "m", False, 1000 * S),
        ("top + s * (ps - top)", "Pa", True, 1e4 + 8e4 * S),
        ("100 * ps * s + top", "Pa", True, 1e4 + 9e4 * S),
        ("bed + zg", "m", False, 1000 * S - 10),
        ("bed - sum(zg)", "m", False, -10 - 1000 * (np.cumsum(S) - S / 2)),
    ],
)
def test_arithmetic_keeps_its_units(tmp_path, notices, expression, units, down, expected):
    vertical, values = levels(tmp_path, TERMS, vertical=expression)
    assert (vertical.units, vertical.down) == (units, down)
    assert values[:, 5] == pytest.approx(expected)
    assert not notices()


def test_terms_are_broadcast_by_the_names_of_their_dimensions(tmp_path):
    """There are as many longitudes as levels."""
    zonal = {"z": ("lat lev", np.outer(LAT, S), {"units": "m"}), "lift": ("lon", [0.0, 1, 2, 3])}
    _, values = levels(tmp_path, zonal, vertical="z + 2 * lift")
    expected = S[:, None, None] * LAT[:, None] + 2 * np.arange(4)
    assert values.reshape(4, 3, 4) == pytest.approx(expected)


def test_units_that_cannot_be_worked_out_must_be_given(tmp_path):
    expression = "-7000 * log(s * ps / 1000)"
    with pytest.raises(InputError, match=r"ensemble\.vertical_units"):
        levels(tmp_path, TERMS, vertical=expression)
    vertical, values = levels(tmp_path, TERMS, vertical=expression, vertical_units="m")
    assert vertical.metres_up == 1 and values[:, 0] == pytest.approx(-7000 * np.log(0.9 * S))


@pytest.mark.parametrize(
    "text", ["s ^ 2", "s.real", "open(s)", "s[0]", "exp(s, h)", "s +", "s * x"]
)
def test_what_is_no_arithmetic_is_refused(tmp_path, text):
    with pytest.raises(InputError):
        levels(tmp_path, TERMS, vertical=text)


def test_an_expression_follows_numpy():
    a, b = np.array([-1.0, 4]), np.array([[2.0], [3]])
    expression = Expression("where(a > 0 and not b == 3, sqrt(a) ** 3, min(a, 'g/b', 2.5) / 2)")
    assert expression.names == ("a", "b", "g/b")
    assert expression({"a": a, "b": b, "g/b": b}).tolist() == [[-0.5, 8], [-0.5, 1.25]]


DEPTHS = np.array([10.0, 30, 100])


@pytest.mark.parametrize(
    ("vertical", "profile"),
    [
        (Vertical("depth", "m", DEPTHS, down=True), [20, 18, 10]),
        (Vertical("height", "m", lambda _: -DEPTHS[::-1, None]), [10, 18, 20]),
    ],
)
def test_the_top_cell_reaches_the_surface_if_asked(vertical, profile):
    def h(top_cell, **rows):
        return Model(replace(vertical, top_cell=top_cell), t=("", "degC", profile)).h("t", **rows)

    depth = [-1, 0, 5, 20, 101]
    assert h(False, depth=depth) == pytest.approx([NAN, NAN, NAN, 19, NAN], nan_ok=True)
    assert h(True, depth=depth) == pytest.approx([NAN, 20, 20, 19, NAN], nan_ok=True)
    sign = 1 if vertical.down else -1
    layers = h(True, top=[0, 2 * sign], bottom=[30 * sign, 6 * sign])
    assert layers == pytest.approx([(10 * 20 + 20 * 19) / 30, 20])


def test_a_function_sees_every_column_and_a_field_at_the_rows_level(tmp_path):
    (tmp_path / "h.py").write_text(
        "def h(c):\n    return c.at_level('t') + c['ps'] * (c.observations['station'] == 'B')\n"
    )
    spec = OperatorSpec("function", ("ps", "t"), function="h", file=tmp_path / "h.py")
    model = Model(t=("", "K", [290, 280, 270, 250, 220]), ps=("", "hPa", 1000))
    got = model.h("mine", {"operators": {"mine": spec}}, station=["A", "B"], level=[850, 500])
    assert got == pytest.approx([280, 1250])


@pytest.mark.parametrize("text", ["2024-05-23T01:00:00.000000", "23 May 2024, one o'clock"])
def test_times_in_text_may_have_decimals_or_give_way(tmp_path, text):
    letters = np.array([list(text), list(text.replace("01:", "02:"))], "S1")
    times = {"Times": ("time n", letters), "t": ("time lat lon", noise(0, 2, 3, 4))}
    times["time"] = "time", [1.0, 2], {"units": "hours since 2024-05-23"}
    with state(tmp_path, AXES | times, record=0) as ensemble:
        assert ensemble.time == np.datetime64("2024-05-23T01", "s").astype(float)


def test_a_tangent_cone_keeps_its_origin(tmp_path):
    cone = {
        "grid_mapping_name": "lambert_conformal_conic",
        "standard_parallel": 50.0,
        "longitude_of_central_meridian": 10.0,
        "latitude_of_projection_origin": 45.0,
        "earth_radius": 6.37e6,
    }
    axes = {name: (name, [0.0, 5e5], {"units": "m"}) for name in "xy"}
    variables = axes | {"crs": ("", 0, cone), "t": ("y x", noise(0, 2, 2), {"grid_mapping": "crs"})}
    with state(tmp_path, variables, unproject=True) as ensemble:
        grid = ensemble.layout.grid
    # Snyder's (1987) radius of a parallel on a cone that touches the sphere at 50 degrees.
    n, tangent = np.sin(np.radians(50)), lambda lat: np.tan(np.radians(45 + lat / 2))
    radius = 6.37e6 / np.tan(np.radians(50)) * (tangent(50) / tangent(grid.y[[0, 2]])) ** n
    assert (grid.x[0], grid.y[0], radius[0] - radius[1]) == pytest.approx((10, 45, 5e5))


def test_a_grid_file_may_have_one_layer_where_the_members_have_several(tmp_path):
    lon, lat = np.meshgrid(np.arange(4.0), np.arange(3.0) + 40)
    dims = "TSTEP LAY ROW COL"
    write(tmp_path / "g.nc", {"LON": (dims, lon[None, None]), "LAT": (dims, lat[None, None])})
    with state(tmp_path, {"t": (dims, noise(0, 1, 5, 3, 4))}, grid="g.nc") as ensemble:
        assert ensemble.layout.grid.y.tolist() == lat.ravel().tolist()
        assert ensemble.layout.fields["t"].levels == 5


def test_the_only_pressure_is_offered_before_a_sum_of_thicknesses(tmp_path):
    def field(values):
        return "lev lat lon", np.tile(np.reshape(values, (4, 1, 1)), (1, 3, 4)), {"units": "mb"}

    with state(tmp_path, AXES | T | {"delp": field([50.0] * 4), "pdash": field(1e3 * S)}) as one:
        assert [notice.values["expression"] for notice in one.survey.notices] == ["pdash"]


def test_a_term_with_two_sets_of_positions_lies_where_the_field_does(tmp_path):
    lon, lat = (axis.ravel() for axis in np.meshgrid(np.arange(3.0), np.arange(2.0)))
    places = {"lon": ("n", lon), "lat": ("n", lat), "lon_c": ("n", lon + 0.1), "lat_c": ("n", lat)}
    t = {"t": ("lev n", noise(0, 4, 6), {"coordinates": "lon lat"}), "s": ("lev", S)}
    bed = {"bed": ("n", -10 - lon, {"units": "m"})}
    with state(tmp_path, places | t | bed, vertical="s * bed") as ensemble:
        z = ensemble.layout.fields["t"].vertical.levels(partial(ensemble.read, 0))
    assert z == pytest.approx(np.outer(S, -10 - lon))
