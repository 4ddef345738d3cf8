"""Times, wherever a file keeps them."""

import numpy as np
import pytest

from letkf_mpi.analysis.window import Window
from letkf_mpi.cf.time import GREGORIAN, to_date
from letkf_mpi.errors import InputError
from letkf_mpi.observations.output import write_observations
from letkf_mpi.observations.read import ObservationFiles
from letkf_mpi.observations.schema.times import TimeContext
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.table import Status, concatenate
from letkf_mpi.settings import Files
from observations.toy import AIR, read, table_of, write_netcdf

WHEN = (np.datetime64("2018-08-01T09:05") - np.datetime64(0, "s")).astype(float)
WINDOW = Window(WHEN - 3600, WHEN + 3600)


@pytest.fixture
def load(tmp_path):
    def run(header, *rows, **settings):
        path = tmp_path / "obs.csv"
        path.write_text("\n".join([f"lon,lat,value,{header}", *(f"0,40,1,{row}" for row in rows)]))
        return read(path, variable="ps", error=1.0, **settings)

    return run


@pytest.fixture
def netcdf(tmp_path):
    def run(variables, attributes=None, **settings):
        columns = {name: ("obs", [40.0, 41]) for name in ("lon", "lat", "value")}
        path = tmp_path / "obs.nc"
        write_netcdf(path, {"obs": 2, "one": 1}, columns | variables, **attributes or {})
        return read(path, variable="ps", error=1.0, **settings)

    return run


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("valid_time", "2018-08-01 09:05"),
        ("Zeitpunkt", "01.08.2018 09:05"),
        ("time_received,obsTime", "2018-08-02 00:00,2018-08-01 09:05"),
        ("date,valid_time", "2018-07-31,2018-08-01 09:05"),
        ("JULD (days since 2018-08-01 09:05)", "0"),
        ("YY,MM,DD,hh,mm", "18,08,01,09,05"),
        ("YYYY,MM,DD,HH,MM,SS", "2018,8,1,9,5,0"),
        ("YY,MM,DD,hhmm", "2018,8,1,905"),
        ("minute,hour,day,month,year", "5,9,1,Aug,2018"),
        ("year,doy,hour,minute", "2018,213,9,5"),
        ("year,month,day,time", "2018,8,1,9:05 AM"),
        ("date,hour,minute", "2018-08-01,9,5"),
        ("date,time", "20180801,090500"),
        ("date,time", "2018-08-01,905"),
        ("obs_date,time_utc", "2018-08-01,09:05"),
        ("Datum,Uhrzeit", "01.08.2018,09:05"),
        ("date,datetime_utc", "2018-07-31,2018-08-01 09:05"),
        ("dtg", "201808010905"),
        ("date,time (s)", "2018-08-01,32700"),
        ("time,time_offset (min)", "2018-08-01 09:00,5"),
        ("time (UTC+9)", "2018-08-01 18:05"),
        ("time [GMT-03:30]", "2018-08-01 05:35"),
        ("time (UTC+9)", "2018-08-01 09:05Z"),
        ("Time (EST)", "2018-08-01 04:05"),
        ("time_jst", "2018-08-01 18:05"),
        ("time (America/Chicago)", "2018-08-01 04:05"),
        ("Date,Time (CEST)", "2018-08-01,11:05"),
        ("year,month,day,hour (UTC-10),minute", "2018,7,31,23,5"),
        ("time (yyyy-mm-dd hh:mm)", "2018-08-01 09:05"),
        ("time (dd/mm/yyyy hh:mm)", "01/08/2018 09:05"),
        ("time (minutes since 2018-08-01 18:00 JST)", "5"),
        ("time (minutes since 2018-8-1 3:00:00 -6:00)", "5"),
        ("time (minutes since 2018-08-01 09)", "5"),
        ("time (Minutes since 2018/08/01 09:00)", "5"),
        ("time (nanoseconds since 1970-01-01)", "1533114300000000000"),
        ("time", "2018-08-01 05:05 EDT"),
        ("datetime,tz_cd", "2018-08-01 05:05,EDT"),
        ("time (local),timezone", "2018-08-01 18:05,Asia/Tokyo"),
        ("time (UTC),timezone", "2018-08-01 09:05,Asia/Tokyo"),
        ("time,utc_offset", "2018-08-01 18:05,9"),
        ("time (Etc/GMT+5)", "2018-08-01 04:05"),
        ("LST_DATE,LST_TIME,UTC_DATE,UTC_TIME", "20180801,0405,20180801,0905"),
        ("date,time (UTC+9),AM/PM", "2018-08-01,6:05,PM"),
        ("date,hour (UTC-9),minute,ampm", "2018-08-01,12,5,am"),
        ("date,time", f"2018-08-01,{545 / 1440}"),
        ("time,dtime (min since the reference time)", "2018-08-01 09:00,5"),
        ("time,delta_time (minutes since 2018-08-01)", "2018-08-01,545"),
    ],
)
def test_a_table_tells_the_time(load, header, row):
    assert load(header, row).time == WHEN


@pytest.mark.parametrize("zone", ["local", "LST", "CST", "IST", "WIT"])
def test_a_zone_that_may_be_several_is_refused(load, zone):
    with pytest.raises(InputError, match=f"{zone.upper()}.*`time_zone`"):
        load(f"time ({zone})", "2018-08-01 14:35")
    assert load(f"time ({zone})", "2018-08-01 14:35", time_zone="UTC+05:30").time == WHEN


@pytest.mark.parametrize(
    ("header", "cell", "time"),
    [("time (local)", "2018-08-01 09:05", WHEN), ("valid_time", "01/08/2018", np.nan)],
)
def test_unclear_times_are_refused_only_with_a_window(load, tmp_path, notices, header, cell, time):
    with pytest.raises(InputError):
        load(header, cell)
    sets = [ObservationSet(Files(("obs.csv",), tmp_path), variable="ps", error=1.0)]
    table = ObservationFiles(sets, TimeContext(windowed=False)).to_table(AIR)
    np.testing.assert_array_equal(table.time, [time])
    assert len(notices()) == 1 and table.status == 0


def test_other_places_for_a_zone(load, netcdf, tmp_path):
    assert load("time", "2018-08-01 05:05 EDT", time_format="%Y-%m-%d %H:%M EDT").time == WHEN
    assert load("local_time", "2018-08-01 04:05", time_zone="UTC-5").time == WHEN
    rows = load("time,tz", "2018-08-01 05:05,EDT", "2018-08-01 04:05,EST", "2018-08-01 09:05,")
    assert list(rows.time) == [WHEN] * 3
    with pytest.raises(InputError, match="-300"):
        load("time,utc_offset", "2018-08-01 04:05,-300")
    late = "obs", [545, 545]
    assert netcdf({"time": (*late, SINCE | {"long_name": "time (JST)"})}).time[0] == WHEN
    assert netcdf({"time": (*late, SINCE)}, {"time_zone": "JST"}).time[0] == WHEN
    assert netcdf({"time": ("obs", [5, 5], SINCE | {"long_name": "time of LST"})}).time[0] == WHEN
    (path := tmp_path / "t.csv").write_text(
        "# Time zone: JST\nlon,lat,value,time\n0,40,1,201808011805"
    )
    assert read(path, variable="ps", error=1.0).time == WHEN


def test_a_time_of_day_that_is_not_understood_is_warned_of(load, notices):
    load("date,sec_of_day", "2018-08-01,32700")
    assert notices("time_of_day_not_found")[0].values["columns"] == "sec_of_day"


def test_an_hour_that_comes_twice_is_rejected(load):
    table = load("time", "2018-11-04 01:30", "2018-11-04 02:30", time_zone="America/Chicago")
    assert list(table.status) == [Status.INVALID_TIME, 0]


SINCE = {"units": "minutes since 2018-08-01 09:00:00"}


@pytest.mark.parametrize(
    ("variables", "attributes"),
    [
        ({"JULD": ("obs", [5.0, 6], SINCE)}, {}),
        (
            {
                "time": ("", 0, SINCE | {"standard_name": "forecast_reference_time"}),
                "valid_time": ("obs", [5, 6], SINCE | {"standard_name": "time"}),
            },
            {},
        ),
        ({"timeNominal": ("obs", [0, 0], SINCE), "timeObs": ("obs", [5, 6], SINCE)}, {}),
        ({"time": ("one", [0], SINCE), "sst_dtime": ("obs", [300, 360], {"units": "second"})}, {}),
        ({"base_time": ("", 0, SINCE), "time": ("obs", [5, 6], {"units": "minutes"})}, {}),
        ({"time": ("obs", [5, 6], {"units": "min"})}, {"date_time": 2018080109}),
        ({"time": ("obs", ["2018-08-01 10:05", "2018-08-01 10:06"], {"time_zone": "CET"})}, {}),
    ],
)
def test_a_netcdf_file_tells_the_time(netcdf, variables, attributes):
    assert list(netcdf(variables, attributes).time) == [WHEN, WHEN + 60]


def test_an_offset_beside_times_that_differ_is_added_only_if_asked(load, notices):
    lines = "time,time_offset (min)", "2018-08-01 09:05,5", "2018-08-01 09:00,5"
    assert load(*lines).time[0] == WHEN and notices("time_offset_not_added")
    assert load(*lines, columns={"time_offset": "time_offset"}).time[1] == WHEN


def test_a_files_single_time(netcdf):
    assert list(netcdf({"t0": ("one", [5], SINCE)}).time) == [WHEN, WHEN]
    covered = {"time_coverage_start": "20180801T090000Z", "time_coverage_end": "20180801T091000Z"}
    assert list(netcdf({}, covered).time) == [WHEN, WHEN]
    assert np.isnan(netcdf({}, covered | {"time_coverage_end": "20180901T000000Z"}).time).all()


def test_a_window_warns_of_a_table_with_no_time(load, caplog, notices):
    unclear = "sunrise,sunset", "2018-08-01 05:00,2018-08-01 20:00"
    Window().warn_of_untimed(load(*unclear))
    WINDOW.warn_of_untimed(load(*unclear, columns={"time": ""}))
    assert not notices()
    WINDOW.warn_of_untimed(load(*unclear))
    assert "no time was found for 1 rows" in caplog.text and "columns.time" in caplog.text


def test_a_window_rejects_a_time_that_is_a_fill(load, netcdf, tmp_path, caplog):
    table = load("time", "2018-08-01 09:05", "-9999", "NA", "MM", "", missing=(-9999, "MM"))
    assert not Window().screen(table).status.any()
    assert list(WINDOW.screen(table).status) == [0, *[Status.INVALID_TIME] * 3, 0]
    WINDOW.warn_of_untimed(table)
    assert "no time was found for 1 rows" in caplog.text
    filled = netcdf({"time": ("obs", np.ma.masked_equal([5, 0], 0), SINCE)})
    write_observations(tmp_path / "out.nc", concatenate([filled, netcdf({})]), {}, AIR)
    assert list(WINDOW.screen(read(tmp_path / "out.nc")).status) == [0, Status.INVALID_TIME, 0, 0]


@pytest.mark.parametrize(
    ("now", "cell", "year"),
    [(None, 18, 2018), (None, 69, 1969), ("2000", 99, 1999), ("1958", 58, 1958), ("0019", 18, 18)],
)
def test_a_year_of_two_digits_is_the_nearest_to_the_analysis(load, now, cell, year):
    time = now and (np.datetime64(f"{now}-01-01") - np.datetime64(0, "s")).astype(float)
    table = load("year,month,day", f"{cell},8,1", time=time)
    assert to_date(table.time[0], GREGORIAN).timetuple()[:3] == (year, 8, 1)


def test_a_zone_applies_to_timestamps_and_not_to_counts_from_1970(load, notices):
    header = "time (seconds since 1970-01-01),tz"
    assert load(header, f"{WHEN},UTC").time == WHEN and not notices()
    assert load(header, f"{WHEN},JST").time == WHEN
    assert load("time,tz", f"{WHEN},CST", time_format="seconds since 1970-1-1").time == WHEN
    assert [one.values["zone"] for one in notices("time_zone_not_applied")] == ["tz", "tz"]
    assert table_of(variable="ps", time=np.datetime64("2018-08-01T18:05"), tz="JST").time == WHEN
