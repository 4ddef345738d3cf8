from functools import partial

import numpy as np
import pytest

from letkf_mpi.errors import InputError
from netcdf.samples import AXES, noise, state

T = {"t": ("lev lat lon", noise(0, 2, 3, 4))}


def flat(value, units=""):
    return "lat lon", np.full((3, 4), float(value)), {"units": units}


def parametric(name, terms, values=(0.5, 1.0)):
    return {"lev": ("lev", values, {"standard_name": name, "formula_terms": terms})}


def levels_of(ensemble, name="t"):
    levels = ensemble.layout.fields[name].vertical.levels
    return levels(partial(ensemble.read, 0)) if callable(levels) else levels[:, None]


SEA = {"eta": flat(1), "h": flat(100, "m"), "hc": ("", 20.0), "C": ("lev", [-1, -0.25])}
SEA_TERMS = "s: lev C: C eta: eta depth: h depth_c: hc"
HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
AB = {"a": ("lev", [0.1, 0]), "b": ("lev", [0.2, 1]), "ps": flat(900, "hPa")}


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        (
            parametric("atmosphere_sigma_coordinate", "sigma: lev ps: ps ptop: top")
            | {"ps": flat(900, "hPa"), "top": ("", 1e4, {"units": "Pa"})},
            [500, 900],
        ),
        (parametric(HYBRID, "a: a b: b ps: ps p0: p0") | AB | {"p0": ("", 500.0)}, [230, 900]),
        (parametric(HYBRID, "a: a b: b ps: ps p0: absent") | AB, [280, 900]),
        (
            parametric(HYBRID, "ap: a b: b ps: ps")
            | AB
            | {"a": ("lev", [5e3, 0], {"units": "Pa"})},
            [230, 900],
        ),
        (
            parametric("atmosphere_hybrid_height_coordinate", "a: lev b: b orog: z", [10.0, 900])
            | {"b": ("lev", [1, 0.5]), "z": flat(200, "m")},
            [210, 1000],
        ),
        (
            parametric("atmosphere_ln_pressure_coordinate", "lev: lev p0: p0", [0, np.log(2)])
            | {"p0": ("", 1000.0, {"units": "hPa"})},
            [1000, 500],
        ),
        (
            parametric("ocean_sigma_coordinate", "sigma: lev eta: eta depth: h", [-1, -0.5]) | SEA,
            [-100, -49.5],
        ),
        (parametric("ocean_s_coordinate_g1", SEA_TERMS, [-1, -0.5]) | SEA, [-100, -29.3]),
        (parametric("ocean_s_coordinate_g2", SEA_TERMS, [-1, -0.4]) | SEA, [-100, -26.775]),
        (
            parametric(
                "ocean_s_coordinate", "s: lev eta: eta depth: h a: a b: b depth_c: hc", [-1, -0.5]
            )
            | SEA
            | {"a": ("", 5.0), "b": ("", 1.0)},
            [-100, -49.5],
        ),
    ],
)
def test_cf_formulas(tmp_path, variables, expected):
    found = levels_of(state(tmp_path, AXES | T | variables))
    np.testing.assert_allclose(found[:, -1], expected)


def test_a_lost_term_is_named_and_can_be_done_without(tmp_path):
    variables = AXES | T | parametric("atmosphere_sigma_coordinate", "sigma: lev ps: ps")
    with pytest.raises(InputError, match="lev needs ps"):
        state(tmp_path, variables)
    assert levels_of(state(tmp_path, variables, vertical="lev")).tolist() == [[0.5], [1]]


def test_an_unknown_formula_is_not_guessed_at(tmp_path):
    with pytest.raises(InputError, match="no formula is known for ocean_sigma_z_coordinate"):
        state(tmp_path, AXES | T | parametric("ocean_sigma_z_coordinate", "sigma: lev"))


def test_a_sum_of_fields_is_moved_to_each_staggered_field(tmp_path):
    k, j, i = np.indices((2, 3, 4))
    pressure = (1000 + 10.0 * i) / 4**k
    centres = "bottom_top south_north west_east"
    variables = {
        "XLONG": ("south_north west_east", i[0] * 0.1, {"units": "degree_east"}),
        "XLAT": ("south_north west_east", j[0] * 0.1, {"units": "degree_north"}),
        "P": (centres, pressure - 100, {"units": "Pa"}),
        "PB": (centres, np.full(k.shape, 100.0), {"units": "Pa"}),
        "U": (centres + "_stag", noise(0, 2, 3, 5)),
        "W": (centres.replace("top", "top_stag"), noise(0, 3, 3, 4)),
        "PH": (
            centres.replace("top", "top_stag"),
            9.80665 * np.indices((3, 3, 4))[0],
            {"units": "m2 s-2"},
        ),
    }
    with state(tmp_path, variables, "U W") as ensemble:
        assert set(ensemble.layout.fields) == {"U", "W", "P", "PB"}
        np.testing.assert_allclose(levels_of(ensemble, "U")[0, :5], [1000, 1005, 1015, 1025, 1030])
        np.testing.assert_allclose(levels_of(ensemble, "W")[:, 0], [2000, 500, 125])
    by_height = state(tmp_path, variables, "U", vertical="PH")
    assert by_height.layout.fields["U"].vertical.units == "m"
    np.testing.assert_allclose(levels_of(by_height, "U")[:, 0], [0.5, 1.5])


def test_levels_from_an_auxiliary_coordinate_or_from_nothing(tmp_path):
    depth = {"depth": ("lev", [5.0, 15], {"units": "m"})}
    vertical = state(tmp_path, AXES | T | depth).layout.fields["t"].vertical
    assert (vertical.levels.tolist(), vertical.down) == ([5, 15], True)
    assert levels_of(state(tmp_path, AXES | T)).tolist() == [[1], [2]]


@pytest.mark.parametrize("values", [[500.0, 500], [0.0, 500]])
def test_senseless_levels_are_refused(tmp_path, values):
    with pytest.raises(InputError, match="rise or fall steadily"):
        state(tmp_path, AXES | T | {"lev": ("lev", values, {"units": "hPa"})})


@pytest.mark.parametrize("columns", [[], [7], [11, 0, 5, 4, 5]])
@pytest.mark.parametrize("name", ["T", "U", "V", "W"])
def test_the_levels_of_some_columns_are_those_of_the_whole_grid(tmp_path, name, columns):
    lon, lat = np.meshgrid(np.arange(4.0), np.arange(3.0))
    mass = "bottom_top south_north west_east"
    variables = {
        "XLONG": ("south_north west_east", lon),
        "XLAT": ("south_north west_east", lat),
        "P": (mass, noise(0, 2, 3, 4), {"units": "Pa"}),
        "PB": (mass, np.array([9e4, 5e4])[:, None, None] + noise(1, 2, 3, 4), {"units": "Pa"}),
        "T": (mass, noise(2, 2, 3, 4)),
        "U": (mass + "_stag", noise(3, 2, 3, 5)),
        "V": (mass.replace("north", "north_stag"), noise(4, 2, 4, 4)),
        "W": (mass.replace("top", "top_stag"), noise(5, 3, 3, 4)),
    }
    ensemble = state(tmp_path, variables, name)
    vertical, columns = ensemble.layout.fields[name].vertical, np.array(columns, int)
    part, needs = vertical.at(columns)
    assert all(len(needed) <= 2 * len(columns) for needed in needs.values())
    heights = part.heights(lambda field: ensemble.read(0, field)[:, needs[field]])
    assert np.array_equal(heights, vertical.heights(partial(ensemble.read, 0))[:, columns])
