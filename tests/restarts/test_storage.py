"""How awkward files hold a member: in parts and groups, with copies, records and checksums."""

import h5py
import netCDF4
import numpy as np
import pytest

from letkf_driver.cli import run
from letkf_mpi.cf.time import Date, to_text
from letkf_mpi.errors import InputError
from letkf_mpi.profiles import library
from letkf_mpi.profiles.library import built_in
from letkf_mpi.settings import Files
from literal import great_circle
from netcdf.samples import opened, write
from real_grids import analyze_here, initialise
from restarts.steps import (
    AXES,
    EAST,
    FLAT,
    LAT,
    LON,
    NORTH,
    SHIFTS,
    analyse,
    members,
    observe,
    reference,
    values,
    written,
)

X, Y = np.meshgrid(LON, LAT)
ONE = [("t", 2, 2, "", 1, 1)]
"""It moves the middle member from 0 to 0.5 there."""


def plain(e):
    return AXES | {"t": ("lat lon", FLAT + e)}


def subdomain(path, kind, j, i, e):
    t = (X + 10 * Y + e)[j, i]
    if kind == "nemo":
        places = {
            "nav_lon": ("y x", X[j, i]),
            "nav_lat": ("y x", Y[j, i]),
            "time_counter": ("", 1.0),
        }
        write(path, places | {"t": ("y x", t)})
        with netCDF4.Dataset(path, "r+") as file:
            file.DOMAIN_number_total, file.DOMAIN_size_global = 4, [6, 5]
            file.DOMAIN_position_first = [i.start + 1, j.start + 1]
        return path
    x, y = (
        {"domain_decomposition": [1, n, part.start + 1, part.stop]} if kind == "fms" else {}
        for n, part in ((6, i), (5, j))
    )
    axes = {"lon": ("lon", LON[i], EAST | x), "lat": ("lat", LAT[j], NORTH | y)}
    return write(path, axes | {"t": ("lat lon", t, {"checksum": "AB"})})


def test_a_stale_halo_gives_way_to_its_neighbours_interior(tmp_path):
    """The outermost column is called a halo too, and has no neighbour."""
    rows = (slice(0, 3), 0, 1), (slice(1, 5), 1, 0)
    columns = (slice(0, 5), 1, 2), (slice(2, 6), 1, 0)
    boxes = [(j, i) for j in rows for i in columns]
    for k, ((j, south, north), (i, west, east)) in enumerate(boxes):
        for m, e in enumerate(SHIFTS):
            path = subdomain(tmp_path / f"m{m}_{k:04}.nc", "nemo", j, i, e)
            with netCDF4.Dataset(path, "r+") as file:
                file.DOMAIN_halo_size_start = [west, south]
                file.DOMAIN_halo_size_end = [east, north]
                file["t"][-1 if north else 0, 1:] = 99
                file["t"][:, slice(-2, None) if east else 0] = 99
    seen = analyse(tmp_path, 'variables = ["t"]', [("t", 2, 1, "", 13, 1)])
    assert seen == pytest.approx([12])
    background = np.array([X + 10 * Y + e for e in SHIFTS])
    reach = [great_circle(X, Y, 2, 1)[..., None] / 300]
    expected = reference(background, background[:, 1, 2, None], np.array([13.0]), 1, reach)
    for k, ((j, *_), (i, *_)) in enumerate(boxes):
        after = values(written(sorted(tmp_path.glob(f"m?_{k:04}.nc"))), "t")
        np.testing.assert_allclose(after, expected[:, j, i], atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "name", "setting"),
    [
        ("fms", "m{}.nc.{:04}", ""),
        ("nemo", "m{}_{:04}.nc", ""),
        ("", "m{}p{}.nc", 'split = "subdomains"'),
    ],
)
def test_one_file_a_processor(tmp_path, kind, name, setting):
    boxes = [(j, i) for j in (slice(0, 2), slice(2, 5)) for i in (slice(0, 3), slice(3, 6))]
    parts = [
        [subdomain(tmp_path / name.format(m, k), kind, *box, e) for m, e in enumerate(SHIFTS)]
        for k, box in enumerate(boxes)
    ]
    rows = [("t", 2.5, 1.5, "", 18.5, 1)]  # between all four
    assert analyse(tmp_path, f'variables = ["t"]\n{setting}', rows) == pytest.approx(17.5)
    (whole := tmp_path / "whole").mkdir()
    joined = members(whole, lambda e: AXES | {"t": ("lat lon", X + 10 * Y + e)})
    analyse(whole, 'variables = ["t"]', rows)
    for paths, box in zip(parts, boxes):
        assert np.array_equal(values(written(paths), "t"), values(written(joined), "t")[:, *box])
        with netCDF4.Dataset(written(paths)[0]) as file:
            assert "checksum" not in file["t"].ncattrs()
    if kind:
        assert initialise(tmp_path, "m*")["ensemble"]["variables"] == ["t"]
    for path in parts[2]:
        path.unlink()
    with pytest.raises(InputError, match="missing"):
        analyse(tmp_path, f'variables = ["t"]\n{setting}', rows)


@pytest.mark.parametrize("setting", ["", "files_per_member = 2"])
def test_tiles_are_not_members(tmp_path, setting):
    for tile in 1, 2:
        for m, e in enumerate(SHIFTS):
            write(tmp_path / f"m{m}.tile{tile}.nc", {"t": ("j i", FLAT + 10 * tile + e)})
        places = {"lon": ("j i", X + 6 * tile, EAST), "lat": ("j i", Y, NORTH)}
        write(tmp_path / f"g.tile{tile}.nc", places)
    settings, rows = f'variables = ["t"]\n{setting}\ngrid = ', [("t", 14, 2, "", 21, 1)]
    assert analyse(tmp_path, settings + '"g.*"', rows) == pytest.approx(20)
    assert values(written([tmp_path / "m1.tile2.nc"]), "t")[0, 2, 2] == pytest.approx(20.5)
    with pytest.raises(InputError, match="is in 2 tiles, and positions were not found for each"):
        analyse(tmp_path, settings + '"g.tile1.nc"', rows)


@pytest.mark.parametrize("name", ["t", "state/t", "/state/t"])
def test_a_variable_in_a_group(tmp_path, name):
    paths = members(tmp_path, lambda _: AXES)
    for path, e in zip(paths, SHIFTS):
        with netCDF4.Dataset(path, "r+") as file:
            file.createVariable("state/t", "f8", ("lat", "lon"), zlib=True)[:] = e
    analyse(tmp_path, f'variables = ["{name}"]', [(name, *ONE[0][1:])])
    assert values(written(paths), "state/t")[1, 2, 2] == pytest.approx(0.5)
    assert values([tmp_path / "analysis/mean.nc"], name)[0, 2, 2] == pytest.approx(0.5)


def test_plain_hdf5_with_a_halo_as_veros_writes(tmp_path):
    paths = [tmp_path / f"m{m}.h5" for m in range(3)]
    sea = np.pad(np.pad(Y.T > 0, ((2, 2), (0, 0)), "wrap"), ((0, 0), (2, 2)))[..., None, None]
    for path, e in zip(paths, SHIFTS):
        with h5py.File(path, "w") as file:
            file["core/tau"], file["core/taup1"], file["core/time"] = 2, 0, 86400.0
            for name, mean in ("temp", np.arange(3.0)), ("salt", 35), ("u", 3):
                file[f"core/{name}"] = sea * (np.zeros((4, 3)) + mean + e)
            file["averages/temp"] = np.zeros((10, 9, 4))
    axes = {"xt": ("xt", LON, EAST), "xu": ("xu", LON + 0.5, EAST), "yt": ("yt", LAT, NORTH)}
    up = {"units": "m", "positive": "up"}
    write(tmp_path / "run.snapshot.nc", axes | {"zt": ("zt", [-70.0, -50, -30, -10], up)})
    observe(tmp_path, [("core/temp", 0, 2, -10, 3, 1)])
    initialise(tmp_path, "m*", "--observations", "o.csv")
    analyze_here(tmp_path / "letkf.toml")
    after = values(written(paths), "core/temp")
    np.testing.assert_allclose(after[1, 2, 4, 3], [0.5, 1.5, 2.5])
    assert np.array_equal(after[:, :4], after[:, -4:])
    assert not after[:, :, :3].any()


@pytest.mark.parametrize(
    ("dims", "setting"),
    [("two s_rho lat lon", ""), ("lat lon layer tracer", ""), ("a b lat lon", 'copies = ["a"]')],
)
def test_a_dimension_besides_the_levels_takes_the_same_weights(tmp_path, dims, setting):
    scale = np.array([1.0, 3])[:, None, None, None] + np.zeros((2, 4, 5, 6))
    order = (2, 3, 1, 0) if dims.startswith("lat") else (0, 1, 2, 3)
    paths = members(tmp_path, lambda e: AXES | {"t": (dims, (e * scale).transpose(order))})
    more = "horizontal_km = 300\nvertical = 2"
    analyse(tmp_path, f'variables = ["t"]\n{setting}', [("t", 2, 2, 1, 1, 1)], more)
    first, second = values(written(paths), "t")[1].transpose(np.argsort(order))
    np.testing.assert_allclose(first[[0, 2, 3], 2, 2], [0.5, 0, 0], atol=1e-12)
    np.testing.assert_allclose(second, 3 * first, atol=1e-12)
    np.testing.assert_allclose(
        values([tmp_path / "analysis/mean.nc"], "t")[0, 1], second, atol=1e-12
    )


@pytest.mark.slow
def test_the_report_draws_copies(tmp_path):
    fields = {"t": ("two s_rho lat lon", (2, 3, 5, 6)), "aicen": ("ncat lat lon", (4, 5, 6))}
    members(
        tmp_path, lambda e: AXES | {n: (d, np.full(shape, e)) for n, (d, shape) in fields.items()}
    )
    analyse(
        tmp_path, 'variables = ["t", "aicen"]\ncopies = ["two", "ncat"]', [("t", 2, 2, 1, 1, 1)]
    )
    assert run(["report", str(tmp_path / "analysis")]) == 0
    assert "(1 of 3), copy 1 of 2" in (tmp_path / "analysis/report.html").read_text()


def test_ice_never_covers_more_than_its_cell(tmp_path):
    places = {"TLON": ("nj ni", X, EAST), "TLAT": ("nj ni", Y, NORTH)}
    paths = members(
        tmp_path, lambda e: places | {"aicen": ("ncat nj ni", np.full((4, 5, 6), 0.24 + e / 100))}
    )
    rows = [("aicen", 2, 2, 1, 0.3, 0.001), ("aicen", 2, 2, "", 1, 1)]
    assert analyse(tmp_path, 'variables = ["aicen"]', rows) == pytest.approx([0.24, 0.96])
    assert values(written(paths), "aicen").sum(1).max() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_stale_checksum_is_dropped(tmp_path, compressed):
    paths = [tmp_path / f"m{m}.nc" for m in range(3)]
    for path, e in zip(paths, SHIFTS):
        fields = {name: ("lat lon", FLAT + e, {"checksum": "AB"}) for name in "tq"}
        write(path, AXES | fields, "NETCDF4" if compressed else "NETCDF3_CLASSIC", zlib=compressed)
    analyse(tmp_path, 'variables = ["t"]', ONE)
    with netCDF4.Dataset(written(paths)[1]) as file:
        assert (file["t"].ncattrs(), file["q"].checksum) == ([], "AB")
        assert file["t"][2, 2] == pytest.approx(0.5)


@pytest.mark.parametrize("error", [1, 30])
@pytest.mark.parametrize("how", ["packed", "least_significant_digit", "significant_digits"])
def test_rounding_that_swallows_the_increment(tmp_path, notices, how, error):
    for path, e in zip(members(tmp_path, lambda _: AXES), SHIFTS):
        with netCDF4.Dataset(path, "r+") as file:
            options = {} if how == "packed" else {how: 2 if how.startswith("least") else 4}
            t = file.createVariable("t", "f4" if options else "i2", ("lat", "lon"), **options)
            t.setncatts({} if options else {"scale_factor": 0.01})
            t[:] = 200 + e
    analyse(tmp_path, 'variables = ["t"]', [("t", 2, 2, "", 201, error)])
    assert bool(notices("increment_lost_to_rounding")) == (error == 30)


@pytest.mark.parametrize("deflated", ["", "t", "q"])
def test_decimals_are_rounded_however_the_file_is_written(tmp_path, deflated):
    for path, e in zip(members(tmp_path, lambda _: AXES), SHIFTS):
        with netCDF4.Dataset(path, "r+") as file:
            for name in "tq":
                options = {"zlib": name == deflated, "least_significant_digit": 1}
                file.createVariable(name, "f4", ("lat", "lon"), **options)[:] = 200 + e
    analyse(tmp_path, 'variables = ["t", "q"]', [("t", 2, 2, "", 200.6, 1)])
    assert values([tmp_path / "analysis/members/m1.nc"], "t")[0, 2, 2] == 200 + 5 / 16


@pytest.mark.parametrize("deflated", [False, True])
def test_decimals_leave_land_as_it_is(tmp_path, deflated):
    for path, e in zip(members(tmp_path, lambda _: AXES), SHIFTS):
        with netCDF4.Dataset(path, "r+") as file:
            t = file.createVariable("t", "f4", ("lat", "lon"), zlib=deflated, fill_value=-999.9)
            t[1:] = 200 + e
            t.least_significant_digit = 1
    analyse(tmp_path, 'variables = ["t"]', [("t", 2, 2, "", 200.6, 1)])
    with netCDF4.Dataset(tmp_path / "analysis/members/m1.nc") as file:
        assert file["t"][2, 2] == 200 + 5 / 16
        assert file["t"][0].mask.all()


def records(times):
    def member(e):
        counts = times(e) if callable(times) else times
        clock = {"time": ("time", counts, {"units": "second"})}
        return AXES | clock | {"t": ("time lat lon", np.array(counts)[:, None, None] + FLAT + e)}

    return member


@pytest.mark.parametrize(
    ("setting", "count"),
    [
        ("", 60),
        ("record = 0", 0),
        ("record = -1", 30),
        ("epoch = 2000-01-01\ntime = 2000-01-01T00:00:30", 30),
    ],
)
def test_records_with_no_epoch(tmp_path, notices, setting, count):
    paths = members(tmp_path, records([0.0, 60, 30]))
    assert (
        analyse(tmp_path, f'variables = ["t"]\n{setting}', [("t", 2, 2, "", count + 1, 1)]) == count
    )
    changed = (values(written(paths), "t") != values(paths, "t")).any(axis=(0, 2, 3))
    assert changed.tolist() == [count == each for each in (0, 60, 30)]
    assert bool(notices("latest_record_taken")) == (not setting)


def test_times_with_no_epoch_are_compared(tmp_path, notices):
    members(tmp_path, records(lambda e: [60.0, 0] if e else [0.0, 60]))
    assert analyse(tmp_path, 'variables = ["t"]', ONE) == 60
    assert not notices("member_times_differ")
    members(tmp_path, records(lambda e: [60 + e]))
    analyse(tmp_path, 'variables = ["t"]\ntime = 2000-01-01', ONE)
    assert "m2.nc: time is 61, but 59" in notices("member_times_differ")[-1].text
    with pytest.raises(InputError, match=r"has 2 records, so `ensemble\.record` cannot be 2"):
        opened(members(tmp_path, records([0.0, 60]))[0].parent, record=2)


def test_a_forecast_is_dated_by_how_far_its_count_has_gone(tmp_path):
    members(tmp_path, records([600.0]))
    start = opened(tmp_path, time=Date.parse("2000-01-01"))
    forecast = write(tmp_path / "f.nc", records([4200.0])(0))
    assert to_text(start.time, start.layout.calendar) == "2000-01-01T00:00:00"
    assert start.with_files([forecast], start.time + 3600).read(0, "t").max() == 4200
    with pytest.raises(InputError, match="holds 2000-01-01T01:00:00, not 2000-01-01T02"):
        start.with_files([forecast], start.time + 7200).read(0, "t")


def test_init_takes_the_latest_of_records_in_any_order(tmp_path):
    clock = {"time": ("time", [2.0, 1], {"units": "days since 2000-01-01"})}
    members(tmp_path, lambda e: AXES | clock | {"t": ("time lat lon", [FLAT + e] * 2)})
    assert str(initialise(tmp_path, "m*")["ensemble"]["time"]) == "2000-01-03 00:00:00"


def test_init_keeps_together_the_files_of_a_mom6_restart(tmp_path):
    axes, dims = {"lonh": ("lonh", LON, EAST), "lath": ("lath", LAT, NORTH)}, "Layer lath lonh"
    for m, e in enumerate(SHIFTS):
        write(tmp_path / f"m{m}/MOM.res.nc", axes | {"Temp": (dims, [FLAT + e] * 2)})
        write(tmp_path / f"m{m}/MOM.res_1.nc", axes | {"h": (dims, [FLAT + 10 + e] * 2)})
    section = initialise(tmp_path, "m*/*")["ensemble"]
    assert (section["files_per_member"], section["variables"]) == (2, ["Temp"])
    assert "grid" not in section


def test_wrf_starts_from_thm(tmp_path, notices):
    def member(e):
        dims = "south_north west_east"
        fields = {name: (dims, FLAT + e, {"units": "K"}) for name in ("T", "THM", "RAINNC")}
        return {"XLONG": (dims, X, EAST), "XLAT": (dims, Y, NORTH)} | fields

    members(tmp_path, member, USE_THETA_M=1)
    assert initialise(tmp_path, "m*")["ensemble"]["variables"] == ["T", "THM"]
    assert not notices("restart_variable_left_out")
    held = opened(tmp_path, "T").layout.quantities
    assert "without THM" in notices("restart_variable_left_out")[0].text
    assert ("moist_air_potential_temperature", ("THM",), "K", False, 300) in [q[:5] for q in held]


def test_grib_is_called_grib(tmp_path):
    (tmp_path / "m.nc").write_bytes(b"GRIB\0\0\0\2" + bytes(200))
    with pytest.raises(InputError, match=r"m\.nc: GRIB message 1, at byte 0, is truncated"):
        opened(tmp_path)


def test_a_profile_of_ones_own(tmp_path):
    (tmp_path / "own.toml").write_text(
        '[variables]\nt = { masks = ["sea"], max = 0.25, enforced = true, units = "K" }'
    )
    paths = members(tmp_path, lambda e: plain(e) | {"sea": ("lat lon", 1 * (X > 1))})
    analyse(tmp_path, 'variables = ["t"]\nprofile = "own.toml"', ONE)
    assert values(written(paths), "t")[1, 2, 1:3].tolist() == [0, 0.25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot be read as `ensemble.profile`.*mom6"),
        ("state = [", "is not a profile in TOML"),
        ("variables.t.mask = []", "variables.t.mask is not a setting here. Did you mean masks"),
        ('marks = [{ attributes = { a = "(" } }]', "is not a regular expression"),
        ('epoch = "yesterday"', "is not a date"),
    ],
)
def test_a_bad_profile_is_refused_by_name(tmp_path, text, message):
    members(tmp_path, plain)
    if text:
        (tmp_path / "own.toml").write_text(text)
    with pytest.raises(InputError, match=rf"own\.toml: .*{message}"):
        opened(tmp_path, profile=Files(("own.toml",), tmp_path))


def test_the_marks_that_are_parsed_alone_are_those_of_the_profile():
    for name, profile in built_in().items():
        assert library._built_in(name, marks_only=True).marks == profile.marks


def test_each_profile_is_in_the_manual(pytestconfig):
    page = (pytestconfig.rootpath / "docs/profiles.md").read_text()
    assert [name for name in built_in() if f"| `{name}` |" not in page] == []


@pytest.mark.parametrize("dim", ["time", "record", "nt"])
def test_init_leaves_each_member_its_own_latest_record(tmp_path, dim):
    def member(e):
        counts = np.roll([10.0, 20, 30], int(e))
        t = f"{dim} lat lon", counts[:, None, None] + FLAT + e
        return AXES | {"model_time": (dim, counts, {"units": "s"}), "t": t}

    paths = members(tmp_path, member)
    observe(tmp_path, [("t", 2, 2, "", 31, 1)])
    initialise(tmp_path, "m*", "--observations", "o.csv")
    analyze_here(tmp_path / "letkf.toml")
    after = np.sort(values(written(paths), "t")[..., 2, 2])
    np.testing.assert_allclose(after.mean(axis=0), [10, 20, 30.5])


@pytest.mark.parametrize("units", ["s", "days since 2000-01-01"])
@pytest.mark.parametrize("others", [[3.0, 1], [1.0]])
def test_a_second_dimension_of_time_is_turned_to_the_same_time(tmp_path, notices, units, others):
    def member(e):
        variables = dict(AXES)
        for name, dim, times in ("t", "time", [1.0, 2, 3]), ("q", "time1", others):
            variables[dim] = dim, times, {"units": units}
            variables[name] = f"{dim} lat lon", np.array(times)[:, None, None] + FLAT + e
        return variables

    members(tmp_path, member)
    rows = [(name, 2, 2, "", 1, 1) for name in "tq"]
    found = analyse(tmp_path, 'variables = ["t", "q"]\nrecord = -1', rows)
    assert found.tolist() == [3, others[0]]
    assert bool(notices("analysis_time_not_held")) == (3 not in others)


@pytest.mark.parametrize("hours", [1.0, 24.0])
def test_counts_are_compared_in_their_units(tmp_path, notices, hours):
    def member(e):
        count = ("time", [hours], {"units": "hours"}) if e else ("time", [1.0], {"units": "days"})
        return AXES | {"time": count, "t": ("time lat lon", [FLAT + e])}

    members(tmp_path, member)
    analyse(tmp_path, 'variables = ["t"]', [("t", 2, 2, "", 1, 1)])
    assert bool(notices("member_times_differ")) == (hours == 1)


@pytest.mark.parametrize("unlike", ["time has the values", "t has the scale_factor"])
def test_parts_of_another_time_or_packing_are_refused(tmp_path, unlike):
    for member, part in np.ndindex(2, 2):
        odd = member * part
        span = {"domain_decomposition": np.int32([1, 12, 6 * part + 1, 6 * part + 6])}
        scale = {"scale_factor": 1.0 + odd * ("scale" in unlike)}
        variables = {
            "lon": ("lon", LON + 6 * part, EAST | span),
            "time": ("time", [odd * ("time" in unlike)], {"units": "days"}),
            "t": ("time lat lon", np.int16([FLAT]), scale),
        }
        write(tmp_path / f"m{member}.nc.{part:04}", AXES | variables)
    with pytest.raises(InputError, match=f"m1.nc.0001: {unlike}"):
        opened(tmp_path, files="m*").read(1, "t")


@pytest.mark.parametrize(
    ("dim", "copies", "said"),
    [
        ("lead_time", "", "lead_times_taken_for_copies"),
        ("step", "", "lead_times_taken_for_levels"),
        ("fhr", "", "lead_times_taken_for_levels"),
        ("fhr", 'copies = ["fhr"]', ""),
    ],
)
def test_lead_times_with_no_valid_time_are_spoken_of(tmp_path, notices, dim, copies, said):
    leads = {dim: (dim, np.array([0.0, 6.0]), {"units": "hours"})}
    members(tmp_path, lambda e: AXES | leads | {"t": (f"{dim} lat lon", [FLAT + e, FLAT + 7])})
    rows = [("t", 2, 2, 0 if "levels" in said else "", 1, 1)]
    assert analyse(tmp_path, f'variables = ["t"]\n{copies}', rows) == [0]
    assert {n.code for n in notices() if n.code.startswith("lead_times")} == {said} - {""}
