"""Where observations lie in the vertical, and what time they span."""

import numpy as np
import pytest

from cf.cases import analysed, result
from cycles import read
from letkf_mpi.cf.levels import Level
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.operators.members import MemberFields
from letkf_mpi.observations.table import Status
from netcdf.samples import AXES
from observations.columns import Model, P

NAN = np.nan
LN_P = "air_temperature", "K", np.log(P)
HEIGHTS = "geopotential_height", "m", [100, 1500, 3000, 5500, 12000]


@pytest.mark.parametrize(
    ("role", "units", "heading", "facets"),
    [
        ("height", "meter (pressure altitude, msl)", "", {"kind": "pressure_altitude"}),
        ("height", "m (AGL)", "", {"datum": "ground", "units": "m", "unclear": ""}),
        ("height", "m", "height above the station", {"datum": "ground"}),
        ("height", "km", "z", {"datum": "sea level", "assumed": {"datum"}}),
        ("height", "m (chart datum)", "", {"unclear": "chart datum"}),
        ("depth", "m", "z negative downwards", {"down": False}),
        ("level", "level", "k (level)", {"kind": "number"}),
    ],
)
def test_what_a_column_says_of_itself(role, units, heading, facets):
    level = Level.described(role, units, heading)
    assert {name: getattr(level, name) for name in facets} == facets


@pytest.mark.parametrize(
    ("column", "value", "settings"),
    [
        ("altitude (m, pressure altitude)", 9164.0, {}),
        ("pressure_altitude (ft)", 30066.0, {}),
        ("height", 9164.0, {"level_kind": "pressure_altitude", "level_units": "m"}),
    ],
)
def test_a_pressure_altitude_is_a_pressure(notices, column, value, settings):
    """The standard atmosphere's tables have 300 hPa at 9164 m."""
    h = Model(t=LN_P, z=HEIGHTS).h("t", settings, **{column: value})
    assert np.exp(h) == pytest.approx(300, abs=0.05) and not notices()


def test_heights_from_a_station(notices):
    model, rows = Model(z=HEIGHTS), {"height": 600.0, "elevation": 2400.0}
    assert model.h("z", **rows) == pytest.approx(600)
    assert notices("assumed_datum")[0].severity == "warning"
    notices.clear()
    assert model.h("z", {"level_kind": "height_above_ground"}, **rows) == pytest.approx(3000)
    assert not notices()


@pytest.mark.parametrize("moving", [False, True])
def test_level_numbers(moving):
    depths = np.array([100.0, 20, 5])
    levels = (lambda _: depths[:, None]) if moving else depths
    model = Model(Vertical("depth", "m", levels, down=True), t=("", "degC", [8, 16, 18]))
    for settings, column in ({}, "model_level"), ({"level_kind": "number"}, "level"):
        h = model.h("t", settings, **{column: [3, 1.5, 4, 0]})
        assert h == pytest.approx([18, 12, NAN, NAN], nan_ok=True)
        model.operator.settle(map(MemberFields, [model.values.__getitem__]))
        assert model.operator.z[:2].tolist() == [5, 60]
        assert (model.operator.status[2:] == Status.OUTSIDE_LEVELS).all()


def test_roms_gives_depths_and_level_numbers_in_one_column(tmp_path, notices):
    def member(offset):
        t = np.array([8.0, 16, 18])[:, None, None] + np.full((3, 4), offset)
        return AXES | {
            "depth": ("depth", [100.0, 20, 0], {"units": "m"}),
            "t": ("depth lat lon", t),
        }

    rows = {name: ("n", [20.0 + 30 * (name == "lat")] * 2) for name in ("lon", "lat", "value")}
    rows["depth"] = "n", [-10.0, 3], {"units": "meter", "negative": "downwards"}
    own = 'variable = "t"\nerror = 3'
    assert analysed(tmp_path, member, "t", rows, own=own) == pytest.approx([17, 18])
    assert notices("assumed_level_kind")
    own += '\nlevel_kind = "number"'
    h = analysed(tmp_path, member, "t", rows, "analysis.strict = true", own)
    assert h == pytest.approx([17, 18])


HOURS = np.arange(13.0)
SINCE = {"units": "hours since 2020-01-01"}
END = "ensemble.time = 2020-01-01T12:00:00"


def series(values, hours=HOURS, bounds=None, **attributes):
    def member(offset):
        field = np.reshape(values, (-1, 1, 1)) * (1 + offset / 10) * np.ones((3, 4))
        time = {"time": ("time", hours, SINCE | ({} if bounds is None else {"bounds": "edges"}))}
        time |= {} if bounds is None else {"edges": ("time two", bounds)}
        return AXES | time | {"x": ("time lat lon", field, attributes)}

    return member


def rows(*spans, units=""):
    lines = (f"x,10,50,2020-01-01T{end},{period},6,100,{units}" for end, period in spans)
    return "\n".join(["variable,lon,lat,time,period,value,error,units", *lines])


def test_a_mean_is_the_integral_over_its_period(tmp_path, notices):
    table = rows(("12:00", "12h"), ("07:30", "PT3H"), ("06:00", ""), ("12:00", 21600))
    h = analysed(tmp_path, series(abs(HOURS - 6)), "x", table, END)
    assert h == pytest.approx([3, 0.75, 0, 3]) and not notices()
    assert result(tmp_path, "period") == pytest.approx([43200, 10800, NAN, 21600], nan_ok=True)


def test_bounds_and_cell_methods_give_the_period(tmp_path):
    table = {
        "time": ("n", [3.0, 9], SINCE | {"bounds": "edges"}),
        "edges": ("n two", [[0.0, 6], [6, 10]]),
        "lon": ("", 10.0),
        "lat": ("", 50.0),
        "value": ("n", [5.0, 5], {"cell_methods": "time: mean"}),
    }
    h = analysed(tmp_path, series(HOURS), "x", table, END, 'variable = "x"\nerror = 9')
    assert h == pytest.approx([3, 8])


def test_a_mean_against_one_instant_is_warned_of(tmp_path, notices):
    member, table = series([7.0], [12.0]), rows(("12:00", "24h"), ("12:00", "10min"))
    assert analysed(tmp_path, member, "x", table) == pytest.approx([7, 7])
    assert [one.values["count"] for one in notices("assumed_instant")] == [1]
    analysed(tmp_path, member, "x", table, "analysis.strict = true", 'columns.period = ""')


def test_a_running_total_is_differenced(tmp_path, notices):
    member = series(HOURS**2, units="mm", long_name="ACCUMULATED RAIN")
    h = analysed(tmp_path, member, "x", rows(("12:00", "6h"), ("03:00", "6h")), END)
    assert h == pytest.approx([144 - 36, NAN], nan_ok=True)
    assert result(tmp_path, "status")[1] == Status.OUTSIDE_WINDOW
    assert [one.code for one in notices()] == ["period_outside_members"]


@pytest.mark.parametrize(("method", "expected"), [("sum", 33), ("mean", 11)])
def test_the_models_own_intervals_are_joined(tmp_path, method, expected):
    bounds = np.column_stack([HOURS - 1, HOURS])
    member = series(HOURS, bounds=bounds, cell_methods=f"time: {method}")
    assert analysed(tmp_path, member, "x", rows(("12:00", "3h")), END) == pytest.approx([expected])


def test_a_sum_with_no_bounds_is_not_differenced_in_silence(tmp_path, notices):
    member, table = series(HOURS, cell_methods="time: sum"), rows(("12:00", "3h"))
    assert analysed(tmp_path, member, "x", table, END) == pytest.approx([3])
    assert notices()[0].code == "assumed_running_total"
    stated = END + '\nensemble.sums.x = "interval"\nanalysis.strict = true'
    assert analysed(tmp_path, member, "x", table, stated) == pytest.approx([33])


def test_a_gauges_sum_meets_the_mean_of_a_rate(tmp_path):
    member = series(HOURS * 1e-4, units="kg m-2 s-1", standard_name="precipitation_flux")
    h = analysed(tmp_path, member, "x", rows(("12:00", "6h"), units="mm"), END)
    assert (h[0], result(tmp_path, "value")[0]) == pytest.approx((9e-4, 6 / 21600))


def test_an_altitude_meets_heights_above_the_ground(notices):
    model = Model(Vertical("z", "m", np.array([0.0, 2000]), datum="ground"), t=("", "K", [0, 20]))
    assert model.h("t", altitude=1500.0, elevation=1000.0) == pytest.approx(5)
    assert model.h("t", height=1500.0) == pytest.approx(15) and not notices()
    for rows in {"altitude": 1500.0}, {"height": 1500.0, "elevation": 1000.0}:
        model.h("t", **rows)
        assert [one.code for one in notices()] == ["assumed_datum"]
        notices.clear()


def test_in_cycling_a_mean_spans_the_forecasts_slots(conveyor, notices):
    """The conveyor carries c one cell an hour, so a fixed point sees five cells in four hours."""
    rows = "variable,x,time,period,value,error\nc,6,2001-03-01T04:00,4h,0,0.5\n"
    (conveyor.path / "obs" / "0104.csv").write_text(rows)
    conveyor.cycle("cycle.count=1", "cycle.slots=4", "analysis.strict=true")
    expected = np.trapezoid(conveyor.first.mean(axis=0)[2:7]) / 4
    assert read(conveyor.at(1) / "observations.nc", "background_mean") == pytest.approx([expected])
    assert not [one for one in notices() if "period" in one.code]
