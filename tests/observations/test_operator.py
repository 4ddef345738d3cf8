import copy
from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from letkf_mpi.errors import InputError, LetkfError
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.operator_spec import OperatorSpec
from letkf_mpi.observations.operators.operator import Operator
from letkf_mpi.observations.table import Status
from observations.columns import applied
from observations.toy import AIR, DEPTH, GRID, PRESSURE, SEA, field, layout_of, table_of

LN_P = np.log(100 * PRESSURE.levels)[:, None]


def linear(x, y, z):
    return 3 + 2 * x - y + 5 * z


def observe(table, state, layout=AIR):
    return applied(Operator(table, layout), layout, state)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_points_match_scipy(rng, dtype):
    x, y, p = rng.uniform(-10, 10, 200), rng.uniform(30, 50, 200), rng.uniform(200, 1000, 200)
    p[:2] = 200, 1000
    values = rng.standard_normal((5, *GRID.shape)).astype(dtype)
    axes = np.log(PRESSURE.levels), np.unique(GRID.y), np.unique(GRID.x)
    expected = RegularGridInterpolator(axes, values.astype(float))((np.log(p), y, x))
    found = observe(table_of(lon=x, lat=y, level=p), {"t": values.reshape(5, -1)})
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("order", [1, -1])
def test_each_member_has_its_own_levels(rng, order):
    terrain = Vertical("z", "m", lambda read: read("z"))
    layout = layout_of(field("t", terrain), field("z", terrain))
    x, y, z = rng.uniform(-10, 10, 50), rng.uniform(30, 50, 50), rng.uniform(100, 400, 50)
    operator = Operator(table_of(layout, lon=x, lat=y, level=z), layout)
    for top in 600, 300:
        heights = np.linspace(rng.uniform(0, 90, GRID.x.size), top, 5)[::order]
        found = operator({"z": heights, "t": linear(GRID.x, GRID.y, heights)}.get)
        np.testing.assert_allclose(found, np.where(z <= top, linear(x, y, z), np.nan))
    assert (operator.reason == Status.OUTSIDE_LEVELS).all()


def test_a_last_level_stored_as_float32_is_inside():
    depth = Vertical("depth", "m", np.float32([0.1, 1, 2, 3, 4.7]).astype(float), down=True)
    layout = layout_of(field("t", depth))
    table = table_of(layout, level=[0.1, 4.7, 4.701])
    assert list(Operator(table, layout).status) == [0, 0, Status.OUTSIDE_LEVELS]


def test_dry_corners_are_dropped_beside_a_coast_and_the_sea_floor():
    temp = np.tile(GRID.y, (5, 1))
    temp[:, GRID.x > 0] = temp[3:] = np.nan
    table = table_of(SEA, variable="temp", lon=[1.5, 3, -1, -1], lat=40.5, level=[5, 5, 50, 51])
    operator = Operator(table, SEA)
    np.testing.assert_allclose(operator(lambda _: temp), [40.5, np.nan, 40.5, np.nan])
    assert (operator.reason == Status.MASKED).all()


def test_heights_and_sea_pressures_become_depths():
    assert table_of(SEA, variable="temp", height=[-20.0]).level == 20
    # The check value of Fofonoff and Millard (1983).
    table = table_of(SEA, {"level_units": "dbar"}, variable="temp", lat=30, level=[10000.0])
    assert table.level == pytest.approx(9712.653, abs=1e-3)


def test_a_layer_is_the_mean_of_the_profile(rng):
    profile = rng.standard_normal(5)
    top, bottom = [5, 0, 30, 5, np.nan], [120, 2500, 30, 3000, np.nan]
    table = table_of(SEA, variable="temp", top=top, bottom=bottom, level=10)
    operator = Operator(table, SEA)
    fine = np.linspace(top[:3], bottom[:3], 200_001)
    expected = np.interp((fine[1:] + fine[:-1]) / 2, DEPTH.levels, profile).mean(axis=0)
    found = operator(lambda _: np.tile(profile[:, None], GRID.x.size))
    np.testing.assert_allclose(found, [*expected, np.nan, profile[1]], atol=1e-8)
    assert (operator.z[0], operator.half_depth[0], operator.half_depth[4]) == (62.5, 57.5, 0)
    assert operator.status[3] == Status.OUTSIDE_LEVELS


def test_a_weighting_function_is_localized_where_it_is_large():
    spec = OperatorSpec("weighted", ("t",), (900, 600, 400, 250), (1, 4, 3, 1))
    table = table_of(settings={"operators": {"channel": spec}}, variable=["channel"])
    operator = Operator(table, AIR)
    z = np.log(100 * np.array(spec.levels))
    expected = np.average(linear(1, 41, z), weights=spec.weights)
    assert operator(lambda _: linear(GRID.x, GRID.y, LN_P)) == pytest.approx(expected)
    assert operator.z - operator.half_depth == pytest.approx(np.log(40000))
    assert operator.z + operator.half_depth == pytest.approx(np.log(60000))


def test_winds_are_turned_to_the_compass():
    turned = copy.copy(GRID)
    turned.angle = lambda columns=GRID.x: np.full(
        len(columns), np.pi / 2
    )  # x points north, and y west
    layout = layout_of(field("U", PRESSURE, grid=turned), field("V", PRESSURE, grid=turned))
    state = {"U": np.full((5, GRID.x.size), 3.0), "V": np.full((5, GRID.x.size), 4.0)}
    names = ["eastward_wind", "northward_wind", "wind_speed", "U"]
    table = table_of(layout, variable=names, level=500)
    np.testing.assert_allclose(observe(table, state, layout), [-4, 3, 5, 3])


def test_a_sonde_is_not_taken_for_a_surface_field():
    layout = layout_of(field("t2m", None, "K", "air_temperature"))
    assert table_of(layout, variable=["air_temperature"]).variable.names == ("t2m",)
    aloft = table_of(layout, variable=["air_temperature"], level=500)
    assert Operator(aloft, layout).status == Status.UNKNOWN_VARIABLE


def custom(tmp_path, body):
    (tmp_path / "mine.py").write_text(f"def h(c):\n    return {body}\n")
    spec = OperatorSpec("function", ("t", "ps"), function="h", file=tmp_path / "mine.py")
    table = table_of(
        settings={"operators": {"mine": spec}}, variable="mine", lon=[1, 99], level=500, gain=2
    )
    state = {"t": linear(GRID.x, GRID.y, LN_P), "ps": GRID.y[None]}
    operator = Operator(table, AIR)
    return operator, operator(state.get)


def test_a_function_of_the_columns(tmp_path):
    body = "c.observations['gain'] * (c['t'] ** 2 * c.levels['t']).sum(axis=1) + c['ps']"
    operator, found = custom(tmp_path, body)
    assert found[0] == pytest.approx(2 * linear(1, 41, LN_P[:, 0]) ** 2 @ PRESSURE.levels + 41)
    assert list(operator.status) == [0, Status.OUTSIDE_GRID]
    assert operator.z[0] == np.log(50000)


def test_a_faulty_function_is_named(tmp_path):
    with pytest.raises(LetkfError, match=r"mine.py, line 2: ZeroDivisionError"):
        custom(tmp_path, "1 / 0")
    with pytest.raises(InputError, match=r"returned shape \(1, 5\)"):
        custom(tmp_path, "c['t']")
    with pytest.raises(InputError, match=r"cannot load the operator h .*SyntaxError"):
        custom(tmp_path, "(")


def test_a_function_that_exits_is_an_ordinary_error(tmp_path):
    with pytest.raises(LetkfError, match=r"the operator h failed at .*mine.py, line 2: SystemExit"):
        custom(tmp_path, "__import__('sys').exit(0)")
    with pytest.raises(InputError, match=r"cannot load the operator h .*SystemExit"):
        custom(tmp_path, "0\nraise SystemExit")


@pytest.mark.parametrize(("current", "expected"), [(0, 1), (1, 10), (None, 111)])
def test_of_several_copies_the_current_one_is_observed(current, expected):
    deep = replace(field("deep", DEPTH), levels=15, copies=3, current=current)
    flat = replace(field("flat"), levels=3, copies=3, current=current)
    layout, copies = layout_of(deep, flat), np.array([[1.0], [10], [100]]) + 0 * GRID.x
    state = {"flat": copies, "deep": np.repeat(copies, 5, axis=0)}
    names, levels = ["deep", "flat", "flat", "flat"], [100, np.nan, 3, 4]
    found = observe(table_of(layout, variable=names, level=levels), state, layout)
    np.testing.assert_allclose(found, [expected, expected, 100, np.nan])
