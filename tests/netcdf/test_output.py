import netCDF4
import numpy as np
import pytest

from letkf_mpi.cf.time import Date
from letkf_mpi.errors import InputError
from letkf_mpi.stores.files.writing.states import read_state
from netcdf.samples import AXES, LEVELS, header, members, noise, opened, raw, state, write

HOURS = {"units": "hours since 2000-01-01"}


def stacked(folder, **options):
    variables = {
        "time": ("time", [0.0, 6], HOURS | {"bounds": "time_bnds"}),
        "time_bnds": ("time two", [[-6.0, 0], [0, 6]]),
        "t": ("time lon member lev lat", noise(0, 2, 4, 3, 2, 3), {"_FillValue": -9999}),
        "q": ("time member lat lon", noise(1, 2, 3, 3, 4)),
        "count": ("lat lon", np.ones((3, 4), "i4")),
    }
    write(folder / "m.nc", AXES | LEVELS | variables, **options)
    return opened(folder, time=Date.parse("2000-01-01T06"))


@pytest.mark.parametrize("options", [{"zlib": True}, {"kind": "NETCDF3_CLASSIC"}])
def test_only_the_analysed_values_differ(tmp_path, options):
    background = stacked(tmp_path, **options)
    before = (tmp_path / "m.nc").read_bytes()
    writer = background.writer(tmp_path / "out")
    assert writer.members_per_file == background.size
    for rows in slice(0, 2), slice(2, 3):
        for member in range(3):
            writer.write(member, "t", background.read(member, "t", rows) + member + 1, rows)
    analysis = writer.close()
    assert np.array_equal(analysis.read(1, "t"), background.read(1, "t") + 1 + 1)
    old, new = tmp_path / "m.nc", tmp_path / "out/m.nc"
    expected = raw(old, "t")
    expected[1] = expected[1] + np.float32([0, 1, 2])[:, None, None] + 1
    assert np.array_equal(raw(new, "t"), expected)
    assert np.array_equal(raw(new, "q"), raw(old, "q"))
    assert header(new) == header(old)
    assert old.read_bytes() == before


def test_a_writer_touches_only_its_own_members_and_may_come_back_to_them(tmp_path):
    members(tmp_path)
    writer = opened(tmp_path).writer(tmp_path / "out")
    for member, row in (0, 0), (2, 0), (0, 1):
        writer.write(member, "t", np.zeros((2, 4)), slice(row, row + 1))
    writer.close()
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["m0.nc", "m2.nc"]
    assert (raw(tmp_path / "out/m0.nc", "t") == 0).all(axis=(0, 2)).tolist() == [True, True, False]


def test_names_that_collide_keep_their_folders(tmp_path):
    for run in "ab":
        members(tmp_path / run / "restart", 1)
    analysis = opened(tmp_path, files="*/*/m0.nc").writer(tmp_path / "out").close()
    assert analysis.paths(1) == (tmp_path / "out/b/restart/m0.nc",)


def rewritten(folder, stored, attributes, values):
    background = state(folder, AXES | {"t": ("lat lon", stored.reshape(3, 4), attributes)})
    writer = background.writer(folder / "out")
    changed = background.read(0, "t").copy()
    changed[0, 1 : 1 + len(values)] = values
    writer.write(0, "t", changed)
    writer.close()
    return raw(folder / "out/m.nc", "t").ravel(), writer.clipped["t"]


def test_packed_values_are_clipped_and_never_land_on_the_fill(tmp_path):
    stored = np.arange(12, dtype="i2") * 1111 + 7
    stored[0] = 100
    attributes = {"scale_factor": -0.5, "add_offset": 10.0, "_FillValue": 100}
    attributes["missing_value"] = np.int16(-32768)
    found, clipped = rewritten(tmp_path, stored, attributes, [1e9, -1e9, -39.9, -40.1, 9])
    assert found[:6].tolist() == [100, -32767, 32767, 99, 101, 2]
    assert np.array_equal(found[6:], stored[6:])
    assert clipped == 2


def test_a_fill_survives_a_valid_range(tmp_path):
    stored = np.float32([-9999, *range(11)])
    found, clipped = rewritten(tmp_path, stored, {"_FillValue": -9999, "valid_min": 0.0}, [-3])
    assert (found[:3].tolist(), clipped) == ([-9999, 0, 1], 1)


def test_a_float_does_not_become_its_own_fill(tmp_path):
    found, _ = rewritten(tmp_path, np.arange(12, dtype="f4"), {"_FillValue": 0}, [0])
    assert found[0] == 0 < found[1] < 1e-30


@pytest.mark.parametrize("options", [{"zlib": True}, {"kind": "NETCDF3_CLASSIC"}])
def test_a_state_is_extracted_from_a_file_of_many(tmp_path, options):
    background = stacked(tmp_path, **options)
    fields = read_state(background, 2)
    shapes = {"t": (4, 2, 3), "q": (3, 4), "count": (3, 4)}
    assert {name: v.shape for name, v in fields.items()} == shapes
    fields["t"][0, 0, 0] = np.nan
    path, later = tmp_path / "next.nc", background.time + 5400
    background.export(2, path, later, {"t": fields["t"] + 1, "unknown": np.ones(3)})
    assert raw(path, "time").tolist() == [7.5]
    assert raw(path, "time_bnds").tolist() == [[1.5, 7.5]]
    assert raw(path, "t")[0, 0, 0, 0] == -9999
    assert header(path)[:2] == header(tmp_path / "m.nc")[:2]
    forecast = background.with_files([path], later)
    assert forecast.layout is background.layout
    np.testing.assert_array_equal(read_state(forecast, 0)["t"], fields["t"] + 1)
    np.testing.assert_array_equal(read_state(forecast, 0)["q"], fields["q"])
    with pytest.raises(InputError, match=r"cannot hold values of shape \(4, 3\)"):
        background.export(0, tmp_path / "wrong.nc", later, {"q": fields["q"].T})


@pytest.mark.parametrize(
    "clock",
    [
        {},
        {"time": ("", np.int32(3), {"units": "days since 2000-01-01", "calendar": "noleap"})},
        {"time": ("time", np.float32([1e9]), {"units": "seconds since 1970-01-01"})},
        {"time": ("time", [20000101.25], {"units": "day as %Y%m%d.%f"})},
        {"Times": ("time text", np.array([list("2000-01-01_06:00:00")], "S1"))},
    ],
)
def test_every_kind_of_clock_is_set(tmp_path, clock):
    background = state(tmp_path, AXES | clock | {"t": ("lat lon", noise(0, 3, 4))})
    later = (background.time or 0) + 86400 + 3601
    background.export(0, tmp_path / "next.nc", later)
    assert opened(tmp_path, files="next.nc", single=True).times == [later]


def test_wrf_has_both_its_clocks_set(shared, tmp_path):
    time = Date.parse("2005-08-28T15")
    background = opened(shared / "data/grids/wrf", "T", "katrina.nc", single=True, time=time)
    background.export(0, tmp_path / "next.nc", background.time + 600, read_state(background, 0))
    with netCDF4.Dataset(tmp_path / "next.nc") as file:
        assert file["Times"][:].tobytes() == b"2005-08-28_15:10:00"
        assert file["XTIME"][:].tolist() == [910]
        assert np.array_equal(file["U"][0], raw(background.paths(0)[0], "U")[1])
