"""Text tables as people save them."""

import codecs
import contextlib
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from letkf_mpi.errors import InputError
from letkf_mpi.observations.operators.operator import Operator
from letkf_mpi.observations.output import write_observations
from letkf_mpi.observations.table import Status
from observations.toy import AIR, layout_of, read

CLEAN = """variable,lon,lat,level,value,error,station
t,-1.5,45.25,850,277.375,0.5,Zürich
ps,3,40,,1013.2,1.5,007
"""
NOON = datetime(2017, 1, 31, 12, tzinfo=UTC).timestamp()


@pytest.fixture
def load(tmp_path):
    def load(content, **settings):
        path = tmp_path / "obs.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **settings)

    return load


def each_row(header, row):
    first, *rest = CLEAN.splitlines()
    return "\n".join([header.format(first), *(row.format(r, i) for i, r in enumerate(rest, 1))])


SAVED = {
    "clean": CLEAN,
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-16", "utf-16-be", "utf-32", "cp1252")},
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace("1013.2", '"1,013.2"'),
    "german thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1013", "1.013"),
    "pandas index": each_row(",{}", "{1},{0}"),
    "r index": each_row("{}", "{1},{0}"),
    "trailing commas": each_row("{}", "{0},,"),
    "names": CLEAN.replace("variable,lon,lat", "Variable,LONGITUDE,Latitude").replace("ps", "PS"),
    "title": "Sondes, with lon, lat, value\n\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "blank rows": CLEAN.replace("\n", '\n,,,\n\n# a remark, with a " in it\n'),
    "joined": CLEAN.replace("ps,", CLEAN.splitlines()[0] + "\nps,"),
    "totals": CLEAN + "Total,1.5,85.25,850,1290.575,2,\n",
    "two encodings": CLEAN.encode() + b"# caf\xe9\n",
    "level units": CLEAN.replace("level", "level [Pa]").replace("850", "85000"),
    "units row": CLEAN.replace("station\n", "station\n,degrees_east,degrees_north,hPa,,,\n"),
}


@pytest.mark.parametrize("name", SAVED)
def test_any_way_of_saving_gives_the_same_table(load, name):
    table = load(SAVED[name])
    assert list(table.variable.strings()) == ["t", "ps"]
    assert list(table.station.strings()) == ["Zürich", "007"]
    np.testing.assert_array_equal(
        [table.x, table.y, table.level, table.value, table.error, table.status],
        [[-1.5, 3], [45.25, 40], [850, np.nan], [277.375, 1013.2], [0.5, 1.5], [0, 0]],
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("1,2,3", "no line names the columns"),
        (CLEAN.replace("277.375", "warm"), "line 2, column value: 'warm' is not a number"),
        (CLEAN.replace("277.375", "2_7"), "line 2, column value"),
        (CLEAN.replace("1013.2", "1013,2"), "line 3: has 8 cells and the header has 7"),
        (CLEAN[:-12], "line 3: has 5 cells"),
        (CLEAN.replace("Zürich", '"Zürich'), "line 2: a quote is not closed"),
        (CLEAN.replace("station", "value"), "two columns are called value"),
        (CLEAN.replace("error", "eror"), "no `error` among .*eror"),
        (CLEAN.replace("station", "use"), "'Zürich' is neither assimilate nor monitor"),
        (CLEAN.replace("value", "value (m)"), "t is in 'm', which cannot be converted to 'K'"),
        (CLEAN.replace("value", "value (9**9**9)"), "cannot be converted"),
        ("variable;lon;lat;value;error\nps;1;40;1,013;2", "line 2.*thousands separator"),
        ("variable;lon;lat;value;error\nps;1,5;40;1.013;2", "line 2.*thousands separator"),
        (CLEAN + "x" * 200_000, "line 4: is over the limit"),
        (b"PK\x03\x04", "spreadsheet"),
    ],
    ids=lambda case: str(case)[-30:],
)
def test_refusals_name_the_place_and_the_cause(load, content, message):
    with pytest.raises(InputError, match=f"obs.csv.*{message}"):
        load(content)


def test_numbers_are_read_exactly(load):
    values = np.random.default_rng(0).standard_normal(30_000) * 100
    rows = "".join(f"ps,0,40,{value!r},1\n" for value in values.tolist())
    np.testing.assert_array_equal(load("variable,lon,lat,value,error\n" + rows).value, values)


def test_a_header_alone_is_an_empty_table(load):
    assert len(load("variable,lon,lat,value,error,time\n")) == 0


def test_bad_rows_are_kept_with_their_reason(load):
    rows = {
        "t,0,40,850,280,1": Status.ASSIMILATED,
        "t,0,40,850,NaN,1": Status.MISSING_VALUE,
        "t,0,40,850,,0": Status.MISSING_VALUE,
        "t,0,40,850,-9999,1": Status.MISSING_VALUE,
        "t,0,40,850,9.96921e36,1": Status.MISSING_VALUE,
        "t,0,40,850,280,0": Status.INVALID_ERROR,
        "t,0,40,850,280,-1": Status.INVALID_ERROR,
        "t,0,40,850,280,inf": Status.INVALID_ERROR,
        "t,0,91,850,280,1": Status.INVALID_POSITION,
        "t,-9999,40,850,280,1": Status.INVALID_POSITION,
        "t,0,40,0,280,1": Status.INVALID_LEVEL,
        "t,0,40,,280,1": Status.INVALID_LEVEL,
        "t,0,40,1001,280,1": Status.OUTSIDE_LEVELS,
        "t,180,40,850,280,1": Status.OUTSIDE_GRID,
        "q,0,40,850,280,1": Status.UNKNOWN_VARIABLE,
    }
    table = load("\n".join(["variable,lon,lat,level,value,error", *rows]))
    assert list(Operator(table, AIR).status) == list(rows.values())


def timed(*times):
    return "variable;lon;lat;value;error;time\n" + "".join(f"ps;0;40;1;1;{t}\n" for t in times)


@pytest.mark.parametrize(
    "text",
    [
        "2017-01-31T12:00:00Z",
        "2017-01-31 12:00",
        "2017-01-31_12:00:00.000",
        "2017-01-31T17:30:00+05:30",
        "2017-01-31 04:00:00 -0800",
        "2017/1/31 12:00 UTC",
        "2017013112",
        "20170131T120000Z",
        "31.01.2017 12:00",
        "31/01/2017 12:00",
        "1/31/2017 12:00:00 PM",
        "31-Jan-2017 12:00",
        "Tue, 31 Jan 2017 12:00:00 GMT",
        "January 31, 2017 12:00",
    ],
)
def test_spellings_of_a_time(load, text):
    np.testing.assert_array_equal(load(timed(text, "")).time, [NOON, np.nan])


def test_day_or_month_first_is_never_guessed(load):
    with pytest.raises(InputError, match=r"line 2.*day or the month first"):
        load(timed("01/02/2017 12:00"))
    assert load(timed("01/02/2017 12:00", "31/01/2017 12:00")).time[0] == NOON + 86400
    assert load(timed("02/01/17 12"), time_format="%m/%d/%y %H").time[0] == NOON + 86400


def test_numeric_times_need_their_units(load):
    with pytest.raises(InputError, match="'12' is not a date"):
        load(timed(12))
    assert load(timed(12), time_format="hours since 2017-01-31").time[0] == NOON


def test_date_and_time_in_two_columns(load):
    assert load("variable,lon,lat,value,error,date,time\nps,0,0,1,1,2017-01-31,12:00").time == NOON


def test_a_time_keeps_its_date_in_the_models_calendar(load):
    content = timed("1972-03-01", "1972-02-29", "1972-02-30")
    noleap, even = (
        load(content, layout=layout_of(AIR.fields["ps"], calendar=calendar))
        for calendar in ("noleap", "360_day")
    )
    assert noleap.time[0] == (2 * 365 + 59) * 86400
    assert list(noleap.status) == [0, Status.INVALID_TIME, Status.INVALID_TIME]
    assert list(even.time / 86400) == [780, 778, 779]


def test_celsius_is_converted_and_its_error_is_not_shifted(load):
    table = load(
        "variable,lon,lat,level,value,error,units\nt,0,40,850,5,2,°C\nt,0,40,850,41,9,degF"
    )
    np.testing.assert_allclose([table.value, table.error], [[278.15, 278.15], [2, 5]], rtol=1e-12)


def test_a_column_map_and_defaults(load):
    content = "N,E,p,Temp (°C),value\n45,1,850,5,x\n"
    columns = {"lat": "N", "lon": "E", "level": "p", "value": "temp"}
    table = load(content, columns=columns, variable="t", error=0.5, use="monitor")
    assert (table.x, table.y, table.level, table.value, table.error) == (1, 45, 850, 278.15, 0.5)
    assert table.status == Status.MONITORED
    with pytest.raises(InputError, match="did you mean 'Temp'"):
        load(content, columns=columns | {"value": "Tmp"})


def test_flags_are_looked_at_only_if_asked(load):
    content = "variable,lon,lat,value,error,qc\nps,0,40,1,1,0\nps,0,40,1,1,4\nps,0,40,1,1,\n"
    assert list(load(content).status) == [0, 0, 0]
    assert list(load(content, good_flags=(0,)).status) == [0, Status.INPUT_FLAG, 0]


def test_globs_by_time_and_gaps(tmp_path):
    for name, value in ("2017013112_10", 10), ("2017013112_2", 2), ("2017013118_1", 1):
        (tmp_path / f"{name}.csv").write_text(f"variable,lon,lat,value,error\nps,0,40,{value},1")
    pattern = tmp_path / "{time:%Y%m%d%H}_*.csv"
    assert list(read(pattern, time=NOON).value) == [2, 10]
    assert len(read(pattern, time=0, optional=True)) == 0
    with pytest.raises(InputError, match="no such file"):
        read(pattern, time=0)


JUNK = st.sampled_from([*',;"\n\t #(.-/:0e\0é', "1e999", "time", "top", "bottom", "value", "units"])


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(0, 220), st.integers(0, 9), JUNK), min_size=1, max_size=4))
def test_a_mangled_table_is_read_or_refused(tmp_path_factory, edits):
    text = each_row("{},time,use,units", "{0},2017-01-31T12:00:0{1},monitor,")
    for start, length, junk in edits:
        text = text[:start] + junk + text[start + length :]
    path = tmp_path_factory.getbasetemp() / "mangled.csv"
    path.write_text(text)
    with contextlib.suppress(InputError):
        table = read(path)
        used = Operator(table, AIR).status <= Status.MONITORED
        assert np.isfinite([table.x[used], table.y[used], table.value[used]]).all()
        assert (table.error[used] > 0).all()
        write_observations(path.with_suffix(".nc"), table, {}, AIR)
