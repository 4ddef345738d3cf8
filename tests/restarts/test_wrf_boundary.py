"""`letkf boundary`, on the files of real.exe and wrf.exe."""

import lzma

import netCDF4
import numpy as np
import pytest

from letkf_driver import cli
from program import read

START = "md___thisbdytimee_x_t_d_o_m_a_i_n_m_e_t_a_data_"
SIDES = "XS", "XE", "YS", "YE"
FIELDS = "U", "V", "T", "PH", "MU", "QVAPOR"


@pytest.fixture
def unpack(shared, tmp_path, monkeypatch):
    def one(name):
        packed = shared / f"data/restarts/wrf/{name}.xz"
        (tmp_path / name).write_bytes(lzma.decompress(packed.read_bytes()))
        return name

    monkeypatch.chdir(tmp_path)
    one("wrfbdy_d01")
    return one


def boundary(state, *more):
    return cli.run(["boundary", state, "wrfbdy_d01", "--output", "own", *more])


def test_the_state_from_real_exe_gives_the_boundary_from_real_exe(unpack):
    with netCDF4.Dataset(unpack("wrfbdy_d01"), "r+") as file:  # spoil the start, and keep the end
        for field in FIELDS:
            for side in SIDES:
                file[f"{field}_BT{side}"][0] += file[f"{field}_B{side}"][0] / 10800
                file[f"{field}_B{side}"][0] = 0
    assert boundary(unpack("wrfinput_d01")) == 0
    unpack("wrfbdy_d01")
    for field in FIELDS:
        for side in SIDES:
            value, tendency = f"{field}_B{side}", f"{field}_BT{side}"
            rounding = 1e-6 * np.abs(read("wrfbdy_d01", value)).max()
            for name, atol in (value, rounding), (tendency, rounding / 10800):
                np.testing.assert_allclose(read("own", name), read("wrfbdy_d01", name), atol=atol)


def test_between_the_boundarys_times_a_record_starts_from_the_state_and_ends_as_it_did(unpack):
    with netCDF4.Dataset(state := unpack("wrfrst_d01"), "r+") as file:
        file["Times"][0] = np.frombuffer(b"2020-04-10_04:00:00", "S1")
        file["MU_2"][0] += 50
    assert boundary(state) == 0
    for name in "Times", START:
        times = [row.tobytes()[-8:] for row in read("own", name)]
        assert times == [b"00:00:00", b"04:00:00"]
    np.testing.assert_array_equal(read("own", "MU_BYE")[1], read(state, "MU_2")[0, :-6:-1])
    for field in FIELDS:
        old, new = ([read(f, f"{field}_{n}XS") for n in ("B", "BT")] for f in ("wrfbdy_d01", "own"))
        end = old[0][1] + 10800 * old[1][1]
        np.testing.assert_allclose(new[0][1] + 7200 * new[1][1], end, atol=1e-6 * abs(end).max())
        np.testing.assert_array_equal(new[0][0], old[0][0])


def test_a_link_is_replaced_and_the_file_that_members_share_is_not(unpack, tmp_path):
    (tmp_path / "own").symlink_to("wrfbdy_d01")
    shared = (tmp_path / "wrfbdy_d01").read_bytes()
    assert boundary(unpack("member1_d01")) == 2
    assert boundary("member1_d01", "--overwrite") == 0
    assert (tmp_path / "wrfbdy_d01").read_bytes() == shared != (tmp_path / "own").read_bytes()


def test_what_does_not_fit_is_refused_with_nothing_written(unpack, tmp_path, capsys):
    with netCDF4.Dataset(unpack("wrfinput_d01"), "r+") as file:
        file["Times"][0] = np.frombuffer(b"2020-04-10_06:00:00", "S1")
    causes = {"wrfinput_d01": "no forecast can start", unpack("wrfinput_d02"): "outermost domain"}
    for state, cause in (causes | {"absent": "absent", "wrfbdy_d01": "one time"}).items():
        assert boundary(state) == 2
        assert cause in capsys.readouterr().err
    assert len([*tmp_path.iterdir()]) == 3
