import tomllib

import netCDF4
import numpy as np
import pytest

from letkf_driver.cli import run
from letkf_driver.config.analysis import Config
from letkf_driver.config.document import Document
from letkf_mpi.stores.files.members import open_ensemble
from netcdf.samples import AXES, members, noise, write


@pytest.fixture
def init(tmp_path, monkeypatch, capsys):
    """Gives the text of the config, which must be one that the program accepts."""
    monkeypatch.chdir(tmp_path)

    def config(*arguments):
        assert run(["init", *map(str, arguments)]) == 0
        (path := tmp_path / "letkf.toml").write_text(capsys.readouterr().out)
        return path.read_text(), Document(path).parse(Config)

    return config


def test_only_what_varies_is_analysed(tmp_path, init):
    members(tmp_path, orography=("lat lon", noise(7, 3, 4)))
    text, config = init("m0.nc", "m1.nc", "m2.nc")
    assert tomllib.loads(text)["ensemble"] == {"files": "m*.nc", "variables": ["t"]}
    assert "CHECK" not in text
    assert config.localization.vertical == 1
    assert init("m0.nc", "m2.nc")[1].ensemble.files.patterns == ("m0.nc", "m2.nc")


def test_files_are_sorted_into_members_and_a_grid(tmp_path, init):
    write(tmp_path / "positions.nc", AXES)
    for k in range(3):
        for name in "tu":
            write(tmp_path / f"{name}_{k}.nc", {name: ("lat lon", noise(k, 3, 4))})
    ensemble = init("*.nc")[1].ensemble
    assert (ensemble.files.patterns, ensemble.files_per_member) == (("t_*.nc", "u_*.nc"), 2)
    assert ensemble.grid.patterns == ("positions.nc",)
    assert open_ensemble(ensemble).layout.analysed == ("t", "u")


def test_what_cannot_be_worked_out_is_said(tmp_path, init):
    for k in range(2):
        write(tmp_path / f"m{k}.nc", {"t": ("cell", noise(k, 9))})
    text, _ = init("m*.nc")
    assert "# CHECK: m0.nc: t(cell=9): no longitude and latitude" in text


def test_members_that_lack_different_values(tmp_path, init):
    for k in range(2):
        t = np.where(np.eye(3, 4, k), np.nan, noise(k, 3, 4))
        write(tmp_path / f"m{k}.nc", AXES | {"t": ("lat lon", t)})
    assert init("m*.nc")[1].analysis.partly_missing == "skip"


def test_odd_names_stay_text(tmp_path, init):
    names = ['a "b"\n[x] *.nc', "c'd é.nc"]
    for k, name in enumerate(names):
        write(tmp_path / name, AXES | {"t": ("lat lon", noise(k, 3, 4))})
    assert open_ensemble(init(*names)[1].ensemble).size == 2
    assert init(names[0])[1].ensemble.files.patterns == (names[0],)


def test_the_column_of_values_is_guessed_from_its_units(tmp_path, init):
    members(tmp_path)
    (tmp_path / "o.csv").write_text("id,lon,lat,level,temp_degC\n281,10,50,700,7.5\n")
    text, config = init("m*.nc", "--observations", "o.csv")
    (found,) = config.observations
    assert (found.columns, found.variable) == ({"value": "temp_degC"}, "t")
    assert found.units == "degC"
    assert found.error == pytest.approx(5, rel=0.4)
    assert "CHECK: o.csv does not say" in text


def test_what_other_formats_supply_is_not_taken_blindly(shared, tmp_path, init):
    members(tmp_path)
    for path in tmp_path.glob("m*.nc"):
        with netCDF4.Dataset(path, "r+") as file:
            file.renameVariable("t", "temp")
    files = (str(shared / "data/observations" / n) for n in ("obs_seq.out.GSI.small", "1900857*"))
    _, config = init("m*.nc", "--observations", *files)
    dart, argo = config.observations
    assert not dart.precomputed
    assert argo.columns == {"error": ""}
    assert argo.error == {"TEMP": pytest.approx(5, rel=0.4)}


def test_a_file_that_is_not_netcdf_is_refused(tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("hello")
    assert run(["init", str(tmp_path / "notes.txt")]) == 2
    printed = capsys.readouterr()
    assert "variables" not in tomllib.loads(printed.out)["ensemble"]
    assert "notes.txt" in printed.err
