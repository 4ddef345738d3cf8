"""`letkf boundary`, on the files of real.exe and wrf.exe."""

import filecmp
import lzma
import shutil
import sys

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


def ends(path, field):
    """The west side at 00:00, 03:00 and 06:00, and at 03:00 again as the first record ends."""
    value, tendency = (read(path, f"{field}_{n}XS").astype(float) for n in ("B", "BT"))
    return np.array([*value, *(value + 10800 * tendency)[::-1]])


def perturb(unpack):
    words = "perturb --members 3 --output first --size MU=50 QVAPOR=30% --boundary wrfbdy_d01"
    assert cli.run([*words.split(), unpack("wrfinput_d01")]) == 0
    return [f"first/member00{m}.nc" for m in (1, 2, 3)]


def test_perturb_gives_each_member_a_boundary_whose_spread_lasts(unpack):
    members = perturb(unpack)
    own = [f"{member}.carried/wrfbdy_d01" for member in members]
    mu, shared = np.array([ends(path, "MU") for path in own]), ends("wrfbdy_d01", "MU")
    for member, values in zip(members, mu):
        np.testing.assert_array_equal(values[0], read(member, "MU")[0, :, :5].T)
    np.testing.assert_allclose(mu.mean(axis=0), shared, atol=0.01)
    np.testing.assert_allclose(mu[:, 1], mu[:, 3], atol=0.01)
    np.testing.assert_allclose(mu.std(axis=0)[1:] - mu.std(axis=0)[0], 0, atol=0.01)
    assert np.abs((mu - shared)[:, 1] - (mu - shared)[:, 0]).mean() > 20
    assert min(ends(path, "QVAPOR").min() for path in own) > -1e-3  # of values up to 1000


def test_a_mass_that_is_a_departure_may_pass_through_zero(unpack, notices):
    assert read(state := unpack("wrfinput_d01"), "MU").min() > 0
    words = "perturb --size MU=2000 --members 3 --output first"
    assert cli.run([*words.split(), state]) == 0
    assert min(read(f"first/member00{m}.nc", "MU").min() for m in (1, 2, 3)) < 0
    assert not [one for one in notices() if one.severity == "warning"]


CONFIG = """
ensemble = { files = "first/member*", variables = ["MU"] }
localization.horizontal_km = 600
output = { directory = "run", members_every = 1 }
cycle = { interval = "2h", count = 2 }
twin = { truth = "wrfinput_d01", networks = [{ every = 3, error = { MU = 10 } }] }
[model]
name = "external"
template = "template"
input = "wrfinput_d01"
output = "out"
"""


def set_up(unpack, folder, more):
    perturb(unpack)
    (folder / "template").mkdir()
    shutil.copy("wrfbdy_d01", "template")
    (folder / "letkf.toml").write_text(CONFIG + more)


def test_a_cycle_brings_each_members_own_boundary_to_its_analysis(unpack, tmp_path):
    save = f'after = ["cp", "wrfbdy_d01", "{tmp_path}/used{{member}}-{{cycle}}"]'
    set_up(unpack, tmp_path, f'command = ["cp", "wrfinput_d01", "out"]\n{save}')
    assert cli.run(["cycle", "letkf.toml"]) == 0
    for member in 1, 3:
        used, first = f"used{member}-2", f"first/member00{member}.nc"
        analysis = read(f"run/cycles/000001/members/member00{member}.nc", "MU")[0, :, :5].T
        assert np.abs(analysis - read(first, "MU")[0, :, :5].T).max() > 10
        np.testing.assert_array_equal(read(used, "MU_BXS")[0], analysis)
        assert read(used, START)[0].tobytes().endswith(b"02:00:00")
        own = read(f"{first}.carried/wrfbdy_d01", "MU_BXS")[1]
        np.testing.assert_allclose(analysis + 3600 * read(used, "MU_BTXS")[0], own, atol=0.01)
    assert filecmp.cmp("wrfbdy_d01", "template/wrfbdy_d01", shallow=False)


STAND_IN = """
import shutil, netCDF4
with netCDF4.Dataset(shutil.copy("wrfinput_d01", "out"), "r+") as out:
    mu, edges = out["MU"], netCDF4.Dataset("wrfbdy_d01")
    mu[0, :, 0], mu[0, :, -1] = edges["MU_BXS"][0, 0], edges["MU_BXE"][0, 0]
    out["T2"][:] = 280
    mu[0, 0], mu[0, -1] = edges["MU_BYS"][0, 0], edges["MU_BYE"][0, 0]
"""


@pytest.mark.slow
@pytest.mark.parametrize("key", ["", 'boundary = ""'])
def test_check_restart_sees_whether_the_edge_keeps_its_increment(unpack, tmp_path, notices, key):
    set_up(unpack, tmp_path, f'command = ["{sys.executable}", "step.py"]\ntime_step = "60s"\n{key}')
    (tmp_path / "template/step.py").write_text(STAND_IN)
    assert (
        cli.run(["check", "letkf.toml", "--restart", '--set=ensemble.variables=["MU", "T2"]']) == 0
    )
    assert not notices("increment_lost")  # of T2, which the stand-in works out anew
    assert bool(notices("increment_lost_at_edge")) == bool(key)
