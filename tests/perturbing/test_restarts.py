"""`letkf perturb` on the files that real models start from."""

import json
import lzma

import netCDF4
import numpy as np

from letkf_driver import cli
from program import letkf, read
from real_grids import initialise


def members(folder, *arguments):
    words = [*arguments, "--members", 4, "--output", folder / "out"]
    assert cli.run(["perturb", *map(str, words)]) == 0
    return sorted(folder.glob("out/member*"))


def test_roms_gets_noise_in_the_record_that_it_starts_from_and_keeps_its_seam(shared, tmp_path):
    restart = shared / "data/restarts/roms/rst_mem1.nc"
    paths = members(tmp_path, restart)
    newer = read(restart, "ocean_time").argmax()
    for name in "temp", "v":
        before, after = read(restart, name), np.array([read(path, name) for path in paths])
        assert (after[:, 1 - newer] == before[1 - newer]).all()
        assert np.ptp(after[:, newer], axis=0)[..., 1:-1, :].all()
        np.testing.assert_array_equal(after[..., [0, -1]], after[..., [-2, 1]])
    for name in "h", "zeta", "salt":
        np.testing.assert_array_equal(read(paths[0], name), read(restart, name))


def test_the_older_record_of_a_restart_becomes_the_only_one(shared, tmp_path):
    restart = shared / "data/restarts/roms/rst_mem1.nc"
    older = read(restart, "ocean_time").min()
    date = netCDF4.num2date(older, "seconds since 0001-01-01", "proleptic_gregorian")
    first = members(tmp_path, restart, "--time", date.isoformat())[0]
    assert read(first, "ocean_time").tolist() == [older]


def test_mom6_keeps_its_land_and_layers_and_has_no_stale_checksum(shared, tmp_path):
    folder = shared / "data/restarts/mom6"
    restart, grid = folder / "mem1.MOM.res.nc", folder / "ocean_static.nc"
    first = members(tmp_path, restart, grid, "--size", "Temp=0.1", "u=0.01", "Salt=100")[0]
    sea = read(grid, "wet") > 0
    change = (read(first, "Temp") - read(restart, "Temp"))[0]
    assert change[0, sea].all()
    assert not change[:, ~sea].any()
    assert read(first, "Salt").min() >= 0
    np.testing.assert_array_equal(read(first, "h"), read(restart, "h"))
    np.testing.assert_array_equal(read(first, "u")[..., 0], read(first, "u")[..., -1])
    with netCDF4.Dataset(first) as file:
        assert "checksum" not in file["Temp"].ncattrs()


def test_a_state_of_several_files_gives_a_folder_to_each_member(shared, tmp_path):
    files = sorted((shared / "data/restarts/nemo").glob("*.nc"))
    homes = members(tmp_path, *files)
    assert [path.name for path in sorted(homes[3].iterdir())] == [path.name for path in files[:3]]
    after = np.array([read(home / files[0].name, "toce") for home in homes])
    land = read(files[3], "tmask") == 0
    assert not np.ptp(after, axis=0)[land].any()
    assert np.ptp(after, axis=0)[~land].any()
    np.testing.assert_allclose(after.mean(axis=0), read(files[0], "toce"), atol=1e-5)


def test_init_keeps_the_state_that_was_not_perturbed(shared, tmp_path):
    folder = shared / "data/restarts/mom6"
    restart, grid = folder / "mem1.MOM.res.nc", folder / "ocean_static.nc"
    paths = members(tmp_path, restart, grid, "--size", "Temp=0.3")
    config = initialise(tmp_path, *map(str, [*paths, grid]))
    assert config["ensemble"]["variables"] == ["Temp", "Salt", "u", "v"]


def test_three_ranks_and_a_temporary_file_give_the_same_members(shared, tmp_path, monkeypatch):
    restart = shared / "data/restarts/wrf/wrfinput_d01.xz"
    (tmp_path / "wrf.nc").write_bytes(lzma.decompress(restart.read_bytes()))
    monkeypatch.setattr("letkf_driver.perturbing.ensemble.MEMORY_BYTES", 0)
    for state in tmp_path / "wrf.nc", shared / "data/restarts/roms/perfect_rst_mem1.nc":
        home = tmp_path / state.stem
        members(home, state)
        letkf("perturb", state, "--members", 4, "--output", home / "three", ranks=3)
        ours, theirs = (
            {p.name: p.read_bytes() for p in (home / n).iterdir()} for n in ("out", "three")
        )
        assert ours == theirs


def test_every_field_is_accounted_for(shared, tmp_path):
    members(tmp_path, restart := shared / "data/restarts/roms/rst_mem1.nc")
    note = json.loads((tmp_path / "out/perturbed.json").read_text())
    assert note["derived"] == {"ubar": "depth_mean(u)", "vbar": "depth_mean(v)"}
    assert note["left"]["zeta"] == "the levels depend on them"
    with netCDF4.Dataset(restart) as file:
        fields = {n for n, one in file.variables.items() if one.ndim > 2}
    assert fields <= note["spread"].keys() ^ note["left"].keys()
