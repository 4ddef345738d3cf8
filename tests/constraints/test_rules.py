"""Rules in a config: derived fields, bounds from other fields, masks and static stability."""

import gsw
import numpy as np
import pytest

from cycles import Folder, write_observations
from cycles import members as stored
from letkf_mpi.errors import InputError
from netcdf.samples import write
from restarts.steps import AXES, FLAT, analyse, members, values, written

DEPTHS = np.array([5.0, 15, 25, 35])
LEVELS = AXES | {"depth": ("depth", DEPTHS, {"units": "m", "positive": "down"})}
DEEP, ONES = "depth lat lon", np.ones((4, 5, 6))
RADIUS = "horizontal_km = 150\n[variables]\n"
RADII = "vertical = 25\n" + RADIUS


def ocean(folder):
    def member(e):
        return LEVELS | {
            "u": (DEEP, e * ONES),
            "flow": ("lat lon", 7 + 0.3 * e**2 + FLAT),
            "width": ("lat lon", 2 + FLAT),
        }

    return members(folder, member)


def test_a_derived_field_takes_the_increment_of_its_expression_and_is_left_out_of_reach(tmp_path):
    paths, ensemble = ocean(tmp_path), 'variables = ["flow", "u"]\nauxiliary = ["width"]'
    rule = 'flow.follows = "width * depth_mean(u)"'
    analyse(tmp_path, ensemble, [("u", 1, 1, 5, 2, 1)], RADII + rule)
    du, dflow = (values(written(paths), name) - values(paths, name) for name in ("u", "flow"))
    assert du[1, 0, 1, 1] == pytest.approx(1)
    assert not du[:, -1].any()
    np.testing.assert_allclose(dflow, 2 * du.mean(axis=1), atol=1e-14)
    assert not dflow[..., -1].any()


def test_a_bound_from_another_field_holds_on_that_fields_analysis(tmp_path):
    fields = {"area": (0.5, 0.3), "volume": (1, 0.1)}
    paths = members(
        tmp_path,
        lambda e: AXES | {n: ("lat lon", a + b * e + FLAT) for n, (a, b) in fields.items()},
    )
    rules = 'volume.at_most = "6 * area"\narea.min = 0'
    analyse(
        tmp_path, 'variables = ["volume", "area"]', [("area", 1, 1, "", -1, 0.1)], RADIUS + rules
    )
    area, volume = (values(written(paths), name) for name in fields)
    assert not area[:, 1, 1].any()
    assert not volume[:, 1, 1].any()
    assert (volume <= 6 * area).all()


def test_members_without_a_value_neither_get_nor_give_an_increment(tmp_path):
    def member(e):
        return AXES | {"t": ("lat lon", e + FLAT), "snow": ("lat lon", (270 + e) * (e != 0) + FLAT)}

    paths, rule = members(tmp_path, member), 'snow.defined_where = "before > 0"'
    analyse(tmp_path, 'variables = ["t", "snow"]', [("t", 1, 1, "", 2, 1)], RADIUS + rule)
    t, snow = (values(written(paths), name) for name in ("t", "snow"))
    assert not snow[1].any()
    np.testing.assert_allclose(snow[::2], 270 + t[::2])


@pytest.mark.parametrize("order", [1, -1])
def test_an_increment_that_would_overturn_layers_is_shared_among_them(tmp_path, order):
    profile = np.array([15.02, 15.01, 15, 8])[::order, None, None]

    def member(e):
        return LEVELS | {
            "depth": ("depth", DEPTHS[::order], {"units": "m", "positive": "down"}),
            "t": (DEEP, profile + e * ONES, {"units": "degC"}),
            "s": (DEEP, 35 + 0.01 * e * ONES),
        }

    def analysis(rule):
        analyse(tmp_path, 'variables = ["t", "s"]', [("t", 1, 1, 5, 13, 1)], RADII + rule)
        return [values(written(paths), name)[:, ::order] for name in "ts"]

    def least_stability(t, s):
        p = DEPTHS[1:, None, None] - 5
        return (gsw.rho(s[:, 1:], t[:, 1:], p) - gsw.rho(s[:, :-1], t[:, :-1], p)).min()

    paths = members(tmp_path, member)
    free, stable = analysis(""), analysis('t.stable_with = "s"')
    assert least_stability(*free) < -0.05
    assert least_stability(*stable) > 0
    for one, other in zip(free, stable):
        np.testing.assert_allclose(one.sum(axis=1), other.sum(axis=1), rtol=1e-14)
        np.testing.assert_array_equal(one[:, -1], other[:, -1])


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ('flow.follows = "u +"', "is not arithmetic"),
        ('flow.follows = "mean(u)"', "no function mean"),
        ('flow.follows = "u"', "must give one value"),
        ('flow.at_most = "width"', "`ensemble.auxiliary`"),
        ('flow.follows = "sum(u)"\nu.at_most = "flow"', "flow and u need each other"),
        ("flow.new = 0", "only beside `defined_where`"),
        ('flow.stable_with = "u"', "must share levels"),
    ],
)
def test_a_rule_that_cannot_be_kept_is_refused(tmp_path, rule, message):
    ocean(tmp_path)
    with pytest.raises(InputError, match=message):
        analyse(tmp_path, 'variables = ["flow", "u"]', [("u", 1, 1, 5, 2, 1)], RADII + rule)
    assert not (tmp_path / "analysis").exists()


@pytest.mark.parametrize(
    "settings",
    [
        ("cycle.incremental=4h", "cycle.incremental_parts=1"),
        ("iteration.method=running-in-place", "iteration.noise=0.3"),
    ],
)
def test_a_cycle_keeps_a_derived_field(tmp_path, settings):
    for member, c in enumerate(np.random.default_rng(0).normal(size=(4, 12)), 1):
        x = "x", np.arange(12.0), {"axis": "X", "modulo": 12}
        write(tmp_path / f"mem{member}.nc", {"x": x, "c": ("x", c), "square": ("x", c**2)})
    for cycle in 1, 2:
        write_observations(tmp_path, cycle, [(cycle, 4 * cycle, 2.0)])
    run = Folder(
        tmp_path,
        """model = { name = "cycles:Still" }
        cycle = { start = 2001-03-01T00:00:00, interval = "4h", count = 2 }
        ensemble = { files = "mem*.nc", variables = ["c", "square"] }
        observations = [{ file = "obs/{time:%d%H}.csv" }]
        localization = { horizontal = 5 }
        variables.square.follows = "c**2"
        output = { directory = "run", members_every = 1 }""",
    ).cycle(*settings)
    c, square = (stored(run.at(2) / "members", name) for name in ("c", "square"))
    assert np.abs(c - stored(tmp_path, "c")).max() > 0.5
    np.testing.assert_allclose(square, c**2, atol=1e-13)
