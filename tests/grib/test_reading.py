"""GRIB's fields, grids and faults."""

import shutil

import eccodes
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from grib.messages import fields, message, table
from letkf_mpi import errors
from letkf_mpi.errors import InputError
from letkf_mpi.stores.files.variables import File
from letkf_mpi.stores.formats.eccodes_process import parent
from letkf_mpi.stores.formats.grib import codec

# The least, greatest and mean of the first field, by GDAL; None where it did not read the file.
FIRST_FIELDS = {
    "era5-levels-members.grib": ("z", 46728, 58127.5, 53995.2),
    "reduced_gg.grib": ("u10", None, None, -0.396191),
    "regular_gg_ml_g2.grib": ("t", 201.224, 221.001, 210.988),
    "alternate-scanning.grib": ("t2m", 273.533, 319.033, 296.411),
    "fields_with_missing_values.grib": ("t2m", None, None, 268.375),
    "nam.t00z.awp21100.tm00.grib2": ("prmsl", 100071, 102822, 101494),
    "ens_storm.grib": ("fg10_3", 1.45263, 40.2964, 14.3583),
    "forecast_ml.grib": ("u", 7.03826, 61.0851, 33.7474),
    "O32_global.grib2": ("t", None, None, 286.797),
    "rotated_wind_20x20.grib": ("u10", -12.4964, 13.945, -0.935242),
    "icon_global_TOT_PREC.grib2": ("tp", 0, 0, 0),
    "aifs-ens-cf-t500.grib2": ("t", 225.354, 272.432, 252.506),
    "rain-2010010112/arw-fer-gep1.grib": ("var129_212", -20, 28.67, -16.5189),
    "rain-2010010112/ST4.2010010112.24h": ("tp", 0, 180, 4.57632),
}
MISSING = {"fields_with_missing_values.grib": 10808, "rain-2010010112/ST4.2010010112.24h": 10546}
BOX = {
    "Ni": 4,
    "Nj": 3,
    "iDirectionIncrementInDegrees": 1,
    "jDirectionIncrementInDegrees": 1,
    "latitudeOfFirstGridPointInDegrees": 52,
    "latitudeOfLastGridPointInDegrees": 50,
    "longitudeOfFirstGridPointInDegrees": 10,
    "longitudeOfLastGridPointInDegrees": 13,
}


def first(file, name):
    array = file.variables[name].stored
    return array[tuple(0 if n == 1 else slice(None) for n in array.chunks)]


def small(value=0.0, sample="regular_ll_sfc_grib2", **keys):
    return message(sample, value + np.arange(12), **BOX | keys)


def everything(path):
    with File(path) as file:
        return {name: variable.raw() for name, variable in file.variables.items()}


@pytest.mark.parametrize("name", FIRST_FIELDS)
def test_real_files(shared, name):
    variable, *expected = FIRST_FIELDS[name]
    with File(shared / "data/grib" / name) as file:
        values = first(file, variable).astype(float)
    for statistic, right in zip((np.nanmin, np.nanmax, np.nanmean), expected):
        assert right is None or statistic(values) == pytest.approx(right, rel=5e-6)
    assert np.isnan(values).sum() == MISSING.get(name, 0)


def test_spectral_fields_are_refused_by_name(shared):
    with pytest.raises(InputError, match="message 1, at byte 0, holds z as spectral coefficients"):
        File(shared / "data/grib/spherical_harmonics.grib")


def test_both_winds_of_one_message_and_their_directions(shared):
    with File(shared / "data/grib/nam.t00z.awp21100.tm00.grib2") as file:
        arrays = [one.stored for one in file.variables.values() if one.stored.chunks]
        assert sum(np.prod(one.shape[:-2]) for one in arrays) == 181
        assert file.variables["v"].shape == (1, 19, 65, 93)
        names = [file.variables[name].text("standard_name") for name in ("v", "v_tropopause")]
        assert names == ["y_wind", ""]


def test_a_message_of_two_fields_is_split_when_one_changes(shared, tmp_path):
    source = shared / "data/grib/nam.t00z.awp21100.tm00.grib2"
    with File(path := shutil.copyfile(source, tmp_path / "m.grib2"), "r+") as file:
        file.variables["v10"].store(file.variables["v10"].raw() + 1e-3)
    before, after = (table(one, "shortName", "typeOfLevel", "level") for one in (source, path))
    assert list(before) == list(after)
    for key, values in before.items():
        change = 1e-3 * (key[0] == "10v")
        assert np.abs(after[key] - values - change).max() <= change / 100


def test_rows_that_run_backward_are_turned(shared):
    with File(shared / "data/grib/alternate-scanning.grib") as file:
        assert np.abs(np.diff(first(file, "t2m"), axis=0)).mean() < 0.7


@pytest.mark.parametrize(
    "name", ["nam.t00z.awp21100.tm00.grib2", "rain-2010010112/arw-fer-gep1.grib"]
)
def test_projected_positions_are_those_of_eccodes(shared, name):
    path = shared / "data/grib" / name
    for handle in fields(path):
        lon, lat = (eccodes.codes_get_array(handle, key) for key in ("longitudes", "latitudes"))
    with File(path) as file:
        assert np.allclose(file.variables["longitude"].raw().ravel() % 360, lon, atol=1e-6, rtol=0)
        assert np.allclose(file.variables["latitude"].raw().ravel(), lat, atol=1e-6, rtol=0)


@pytest.mark.parametrize("order", range(16))
def test_any_order_of_scanning(tmp_path, order):
    """Each value is 100 lat + lon, and is so again after it has been written."""
    westward, northward, by_columns, alternating = (order >> bit & 1 for bit in range(4))
    lon, lat = (
        np.arange(10, 14)[:: -1 if westward else 1],
        np.arange(50, 53)[:: 1 if northward else -1],
    )
    lines = 100.0 * lat[:, None] + lon
    lines = lines.T.copy() if by_columns else lines
    if alternating:
        lines[1::2] = lines[1::2, ::-1]
    ends = {
        f"{axis}Of{end}GridPointInDegrees": int(values[k])
        for axis, values in (("longitude", lon), ("latitude", lat))
        for end, k in (("First", 0), ("Last", -1))
    }
    mode = 128 * westward + 64 * northward + 32 * by_columns + 16 * alternating
    (path := tmp_path / "m.grib").write_bytes(
        message(values=lines, scanningMode=mode, **BOX | ends)
    )
    with File(path, "r+") as file:
        file.variables["t"].store(file.variables["t"].raw() + 0.5)
    found = everything(path)
    assert np.array_equal(
        found["t"][0], 100 * found["latitude"][:, None] + found["longitude"] + 0.5
    )


def test_files_joined_end_to_end_are_members(tmp_path):
    (path := tmp_path / "m.grib").write_bytes(b"".join(small(value) for value in (0, 5, 7)))
    assert everything(path)["t"][:, 0, 0, 0].tolist() == [0, 5, 7]


def test_a_member_that_lacks_a_level_is_named(tmp_path):
    places = [(0, 500), (0, 850), (1, 500)]
    keys = [{"productDefinitionTemplateNumber": 1, "number": n, "level": p} for n, p in places]
    made = (small(sample="regular_ll_pl_grib2", **some) for some in keys)
    (path := tmp_path / "m.grib").write_bytes(b"".join(made))
    with pytest.raises(InputError, match=r"no GRIB message of t for member number 1, .* 850"):
        everything(path)


@pytest.fixture(scope="module", params=["grib1", "grib2"])
def three(request, tmp_path_factory):
    """Three messages, and a path to write them to."""
    made = [
        small(p, f"regular_ll_pl_{request.param}", level=p, paramId=130) for p in (300, 500, 850)
    ]
    return made, tmp_path_factory.mktemp("grib") / "m.grib"


def test_a_file_cut_anywhere_within_a_message_names_it(three):
    made, path = three
    for length in range(1, len(made[1])):
        path.write_bytes(made[0] + made[1][:length])
        with pytest.raises(InputError, match=rf"m\.grib: GRIB message 2, at byte {len(made[0])},"):
            everything(path)


def test_a_message_that_has_lost_its_start_is_not_skipped(three):
    made, path = three
    path.write_bytes(made[0] + b"G?IB" + made[1][4:] + made[2])
    with pytest.raises(InputError, match=r"GRIB message 2, .* does not begin with GRIB"):
        everything(path)


def test_headings_and_padding_between_messages(three):
    made, path = three
    path.write_bytes(b"".join(b"HTXA50 ECMF 010000\r\r\n" + one + bytes(700) for one in made))
    assert everything(path)["t"][0, :, 0, 0].tolist() == [300, 500, 850]


@settings(max_examples=60, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 999), st.integers(0, 255)), min_size=1, max_size=4))
def test_any_garbling_is_read_or_refused_by_file_and_message(three, changes):
    made, path = three
    garbled = bytearray(made[1])
    for at, byte in changes:
        garbled[at % len(garbled)] = byte
    path.write_bytes(made[0] + garbled + made[2])
    try:
        found = everything(path)
    except InputError as error:
        assert str(error).startswith(f"{path}: ")
        assert "GRIB message" in str(error)
    else:
        fields = [one.reshape(-1, 12) for one in found.values() if one.shape[-2:] == (3, 4)]
        assert {300, 850} <= set(np.concatenate(fields)[:, 0])


def test_a_crash_of_eccodes_is_an_error_and_the_next_call_works(three):
    made, _ = three
    codec.call("m.grib", "decode", made[0])
    for child in parent._children.values():
        child.process.kill()
    with pytest.raises(InputError, match=r"m\.grib is truncated or garbled: ecCodes stopped"):
        codec.call("m.grib", "decode", made[0])
    assert codec.call("m.grib", "decode", made[0])[0] == 300


def test_a_missing_extra_is_named(three, monkeypatch):
    made, path = three
    path.write_bytes(made[0])
    monkeypatch.setattr(errors, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"GRIB, .*pip install .*\[grib\]"):
        File(path)
