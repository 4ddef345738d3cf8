"""Zarr stores as xarray writes them, from `init` to a result that xarray reads."""

import numpy as np
import pytest
import xarray as xr

import stored
from letkf_driver import cli

CSV = "variable,lon,lat,level,value,error\nt,40,-35,700,12,0.3\nt,200,10,400,9,0.3\n"


def analyse(folder, members, capsys):
    (folder / "obs.csv").write_text(CSV)
    capsys.readouterr()
    assert cli.run(["init", *map(str, members), "--observations", str(folder / "obs.csv")]) == 0
    (config := folder / "letkf.toml").write_text(capsys.readouterr().out)
    assert cli.run(["analyze", str(config), "--set", f"output.directory='{folder / 'out'}'"]) == 0
    return [folder / "out/members" / member.name for member in members]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(
    ("version", "chunks"),
    [(2, None), (3, None), (3, (1, 2, 2, 10, 36)), (2, (3, 1, 4, 19, 20))],
    ids=["a store each, 2", "a store each, 3", "one store", "chunks across members"],
)
def test_a_store_gets_the_analysis_of_netcdf_files(version, chunks, tmp_path, capsys):
    (plain := tmp_path / "plain").mkdir()
    paths = stored.write_members(plain, "classic").files.paths()
    states = [xr.load_dataset(path).drop_vars(["other", "count"]) for path in paths]
    encoding = {"t": {"chunks": chunks}} if chunks else {}
    stores = [xr.concat(states, "member", data_vars="all")] if chunks else states
    for n, one in enumerate(stores):
        one.to_zarr(tmp_path / f"m{n}.zarr", zarr_format=version, encoding=encoding)
    written = analyse(tmp_path, sorted(tmp_path.glob("*.zarr")), capsys)
    found = xr.concat(
        [xr.open_zarr(path, chunks=None) for path in written], "member", data_vars="all"
    )
    expected = xr.concat(
        map(xr.load_dataset, analyse(plain, paths, capsys)), "member", data_vars="all"
    )
    for name in "t", "s":
        assert np.array_equal(found[name], expected[name], equal_nan=True)
    assert not found.t[0].equals(states[0].t)
    assert found.t.isnull().any()


def test_a_damaged_chunk_is_named(tmp_path, capsys):
    for n, path in enumerate(stored.write_members(tmp_path, "classic").files.paths()):
        xr.load_dataset(path).isel(time=[0]).to_zarr(tmp_path / f"m{n}.zarr", zarr_format=2)
    analyse(tmp_path, sorted(tmp_path.glob("*.zarr")), capsys)
    (tmp_path / "m2.zarr/t/0.0.0.0").write_bytes(b"short")
    assert cli.run(["analyze", str(tmp_path / "letkf.toml")]) == 2
    assert "m2.zarr: t: is truncated, damaged" in capsys.readouterr().err


def test_attributes_may_be_any_json(tmp_path, capsys):
    odd = {"ragged": [[1], [1, 2]], "valid_min": None, "long_name": {"en": "t"}, "final": True}
    for n, path in enumerate(stored.write_members(tmp_path, "classic").files.paths()):
        state = xr.load_dataset(path).isel(time=[0])
        state.t.attrs |= odd
        state.to_zarr(tmp_path / f"m{n}.zarr", zarr_format=2)
    written = analyse(tmp_path, sorted(tmp_path.glob("*.zarr")), capsys)
    assert xr.open_zarr(written[0], chunks=None).t.attrs == odd
