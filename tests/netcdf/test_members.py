from itertools import permutations

import numpy as np
import pytest

from letkf_mpi.cf.time import Date, to_text
from letkf_mpi.errors import InputError
from letkf_mpi.stores.files.writing.states import read_state
from netcdf.samples import AXES, LEVELS, LON, members, noise, opened, state, write

CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]


@pytest.mark.parametrize("order", list(permutations(range(4)))[::3])
def test_dimensions_may_come_in_any_order(tmp_path, order):
    values, dims = noise(0, 5, 2, 3, 4), np.array(["member", "lev", "lat", "lon"])
    t = " ".join(dims[list(order)]), values.transpose(order)
    ensemble = state(tmp_path, AXES | LEVELS | {"t": t})
    assert ensemble.size == 5
    assert np.array_equal(ensemble.read(3, "t"), values[3].reshape(2, 12))
    rows = ensemble.read(4, "t", slice(1, 3))
    assert np.array_equal(rows, values[4, :, 1:].reshape(2, 8))
    assert rows.flags.c_contiguous
    field = ensemble.layout.fields["t"]
    assert np.array_equal(field.to_model(ensemble.read(2, "t")), read_state(ensemble, 2)["t"])
    place = dict(member=4, lev=1, lat=2, lon=3)  # noqa: C408
    index = ", ".join(f"{dim}={place[dim]}" for dim in t[0].split())
    assert ensemble.locate(4, "t", 1, 11).endswith(f"m.nc: t[{index}]")


def test_fields_share_their_grid_and_levels(tmp_path):
    members(tmp_path, u=("lev lat lon", noise(9, 2, 3, 4)), ps=("one lat lon", noise(8, 1, 3, 4)))
    layout = opened(tmp_path, "t ps", also=["u", "absent"]).layout
    t, ps, u = layout.fields.values()
    assert layout.analysed == ("t", "ps")
    assert t.grid is ps.grid is u.grid
    assert t.vertical is u.vertical
    assert (ps.vertical, t.vertical.pascals, t.vertical.down) == (None, 100, True)


def test_every_kind_of_missing_value_reads_as_nan(tmp_path):
    values = noise(0, 3, 4)
    values.flat[:7] = -9999, -1, np.nan, 1e36, -np.inf, 777, 1001
    attributes = {"_FillValue": -9999, "missing_value": -1.0, "valid_max": 1000.0}
    ensemble = state(tmp_path, AXES | {"t": ("lat lon", values, attributes)}, missing=(777,))
    found = ensemble.read(0, "t")[0]
    assert np.isnan(found[:7]).all()
    assert np.array_equal(found[7:], values.flat[7:])


def test_unsigned_bytes(tmp_path):
    packed = np.arange(244, 256, dtype="u1").reshape(3, 4).view("i1")
    attributes = {"_Unsigned": "true", "_FillValue": -1, "scale_factor": 0.5}
    found = state(tmp_path, AXES | {"t": ("lat lon", packed, attributes)}).read(0, "t")[0]
    np.testing.assert_array_equal(found, [*np.arange(244, 255) / 2, np.nan])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lon": ("lon", LON + 0.01)}, r"m1.nc: lon\[lon=0\] is 0.01, but 0 in the first member"),
        ({"lev": ("lev", [850.0, 400])}, r"m1.nc: lev\[lev=1\] is 400, but 500"),
        ({"t": ("lat lon", noise(0, 3, 4))}, r"m1.nc: t has the shape \(lat=3, lon=4\), but"),
        ({"t": ("lev lat lon", noise(0, 2, 3, 4), {"units": "degC"})}, "is in degC, but K"),
        ({"t": None, "T": ("lat lon", noise(0, 3, 4))}, "m1.nc: has no variable t; did you mean T"),
    ],
)
def test_a_member_unlike_the_first_is_refused_when_it_is_read(tmp_path, change, message):
    members(tmp_path)
    variables = AXES | LEVELS | {"t": ("lev lat lon", noise(0, 2, 3, 4))} | change
    write(tmp_path / "m1.nc", {name: v for name, v in variables.items() if v})
    ensemble = opened(tmp_path)
    ensemble.read(2, "t")
    with pytest.raises(InputError, match=message):
        ensemble.read(1, "t")


@pytest.mark.parametrize("kind", ["NETCDF4", *CLASSIC])
@pytest.mark.parametrize("records", [False, True])
def test_a_file_cut_anywhere_is_named(tmp_path, kind, records):
    extra = {"a": ("time lat", np.ones((1, 3), "i2")), "b": ("time", [1.0])} if records else {}
    members(tmp_path, 2, kind, **extra)
    whole = (tmp_path / "m1.nc").read_bytes()
    with opened(tmp_path) as ensemble:
        ensemble.read(1, "t")
    for length in (0, 3, 30, 200, len(whole) // 2, len(whole) - 1):
        (tmp_path / "m1.nc").write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"m1\.nc: is truncated"):
            opened(tmp_path).read(1, "t")


@pytest.mark.parametrize(
    ("files", "variables", "message"),
    [
        ("m0.nc", "t", "single member"),
        ("m0.nc m*.nc", "t", "m0.nc: is listed twice"),
        ("m0.nc link.nc", "t", "link.nc: is the same file as"),
        ("m0.nc gone.nc", "t", "gone.nc: no such file"),
        ("m*.nc", "humidity", "has no variable humidity; it has lon, lat, lev, t"),
        ("m*.nc", "lat", "is a coordinate"),
    ],
)
def test_refusals_on_opening(tmp_path, files, variables, message):
    members(tmp_path)
    (tmp_path / "link.nc").symlink_to("m0.nc")
    with pytest.raises(InputError, match=message):
        opened(tmp_path, variables, files)


def timed(path, numbers, units, calendar="standard", seed=0):
    time = "time", numbers, {"units": units, "calendar": calendar}
    write(path, AXES | {"time": time, "t": ("time lat lon", noise(seed, len(numbers), 3, 4))})


@pytest.mark.parametrize(
    ("calendar", "date"),
    [("noleap", "2000-03-01"), ("360_day", "2000-02-30"), ("gregorian", "2000-02-29")],
)
def test_members_may_count_time_in_their_own_ways(tmp_path, calendar, date):
    timed(tmp_path / "m0.nc", [58.0, 59], "days since 2000-01-01", calendar)
    timed(tmp_path / "m1.nc", [0, -24, 24], f"hours since {date} 00:00", calendar, seed=1)
    ensemble = opened(tmp_path, time=Date.parse(date))
    assert to_text(ensemble.time, ensemble.layout.calendar) == f"{date}T00:00:00"
    assert np.array_equal(ensemble.read(1, "t").ravel(), noise(1, 3, 12)[0])
    earlier = ensemble.at(ensemble.times[0])
    assert earlier.layout is ensemble.layout
    assert np.array_equal(earlier.read(1, "t").ravel(), noise(1, 3, 12)[1])


def test_times_that_do_not_fit_are_refused(tmp_path):
    timed(tmp_path / "m0.nc", [0.0, 1], "days since 2000-01-01")
    timed(tmp_path / "m1.nc", [5.0], "days since 2000-01-01")
    timed(tmp_path / "m2.nc", [0.0], "days since 2000-01-01", "360_day")
    with pytest.raises(InputError, match=r"2 times, from 2000-01-01.*choose one"):
        opened(tmp_path)
    first = Date.parse("2000-01-01")
    with pytest.raises(InputError, match=r"m1.nc: holds 2000-01-06T00:00:00, not 2000-01-01"):
        opened(tmp_path, time=first).read(1, "t")
    mixed = opened(tmp_path, time=first, mixed_times=True)
    assert mixed.read(1, "t").shape == (1, 12)
    with pytest.raises(InputError, match="calendar is 360_day, but standard"):
        mixed.read(2, "t")


def test_slices_with_no_times_are_not_taken_for_levels(tmp_path):
    with pytest.raises(InputError, match="2 slices along time, but no times"):
        state(tmp_path, AXES | {"t": ("time lat lon", noise(0, 2, 3, 4))})


def test_an_unknown_member_dimension_can_be_named(tmp_path):
    variables = AXES | LEVELS | {"t": ("run lev lat lon", noise(0, 5, 2, 3, 4))}
    with pytest.raises(InputError, match="member_dimension"):
        opened(write(tmp_path / "m.nc", variables).parent)
    assert opened(tmp_path, member_dimension="run").size == 5


def test_a_field_that_all_members_share_is_not_analysed(tmp_path):
    fields = {"t": ("member lat lon", noise(0, 2, 3, 4)), "h": ("lat lon", noise(0, 3, 4))}
    with pytest.raises(InputError, match="h has no member dimension"):
        state(tmp_path, AXES | fields, "t h")


@pytest.mark.parametrize("files", ["*/t.nc */u.nc", "*/*.nc"])
def test_a_member_over_several_files(tmp_path, files):
    for k in range(3):
        write(tmp_path / f"{k}/t.nc", AXES | {"t": ("lat lon", noise(k, 3, 4))})
        shifted = AXES | {"lon": ("lon", LON + 5)}
        write(tmp_path / f"{k}/u.nc", shifted | {"u": ("lat lon", -noise(k, 3, 4))})
    ensemble = opened(tmp_path, "t u", files, files_per_member=2)
    assert ensemble.size == 3
    assert np.array_equal(ensemble.read(2, "u"), -ensemble.read(2, "t"))
    assert [field.grid.x[0] for field in ensemble.layout.fields.values()] == [0, 5]
    with pytest.raises(InputError, match="more than one holds t"):
        opened(tmp_path, "t", "*/t.nc", files_per_member=3)
    (tmp_path / "1/u.nc").unlink()
    with pytest.raises(InputError, match="5 files do not make members of 2"):
        opened(tmp_path, "t u", files, files_per_member=2)
