"""MITgcm's binary pickups, against plain NumPy; and the land of its NetCDF ones."""

import contextlib
import shutil

import numpy as np
import pytest

from letkf_driver.cli import run
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.settings import Files
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.variables import File
from literal import great_circle
from real_grids import analyze_here, initialise
from restarts.steps import SHIFTS, observe, outcome, reference

PICKUP = "pickup.0000000216"
UVEL, THETA = slice(0, 6), slice(12, 18)
"""Their records."""


def whole(folder, name, dtype=">f8"):
    """(record, y, x), from a global file or from 2 by 2 tiles."""
    if (path := folder / f"{name}.data").exists():
        return np.fromfile(path, dtype).reshape(-1, 16, 24)
    tiles = [[np.fromfile(folder / f"{name}.00{i}.00{j}.data", dtype) for i in "12"] for j in "12"]
    return np.block([[tile.reshape(-1, 8, 12) for tile in row] for row in tiles])


def ensemble(shared, folder, form):
    """Members whose wet Theta and Uvel differ by `SHIFTS`, with the grid in the folder above."""
    source = shared / "data/restarts/mitgcm-binary" / form
    for path in source.iterdir():
        for home in ("mem1", "mem2", "mem3") if path.name.startswith("pickup") else (".",):
            (folder / home).mkdir(exist_ok=True)
            shutil.copyfile(path, folder / home / path.name)
    for member, shift in enumerate(SHIFTS, 1):
        for path in (folder / f"mem{member}").glob("*.data"):
            values = np.fromfile(path, ">f8").reshape(51, -1)
            for records, mask in (THETA, "hFacC"), (UVEL, "hFacW"):
                wet = np.fromfile(source / path.name.replace(PICKUP, mask), ">f4").reshape(6, -1)
                values[records] += shift * (wet > 0)
            values.tofile(path)
    return sorted(str(path.relative_to(folder)) for path in folder.glob("mem*/*"))


@pytest.mark.parametrize("form", ["global", "tiled"])
def test_a_binary_pickup(shared, tmp_path, form, notices):
    names = ensemble(shared, tmp_path, form)
    before = np.array([whole(tmp_path / f"mem{m}", PICKUP) for m in (1, 2, 3)])
    hx = np.column_stack([before[:, 13, 2:4, 11:13].mean((1, 2)), before[:, 0, 4, 6]])
    value = hx.mean(0) + np.array([0.5, -0.5])
    rows = [("Theta", 11, 17, 60, value[0], 1), ("Uvel", 5, 18.5, 10, value[1], 1)]
    observe(tmp_path, [*rows, ("Theta", -0.5, 20.5, 60, 20, 1)], "lon,lat,depth")
    config = initialise(tmp_path, *names, "--observations", "o.csv")
    assert {"Uvel", "Theta"} <= set(config["ensemble"]["variables"])
    exact = "localization={horizontal_km=500}", "inflation={}", "analysis={}", "quality={}"
    analyze_here(tmp_path / "letkf.toml", *exact)

    np.testing.assert_allclose(outcome(tmp_path, "background_mean"), [*hx.mean(0), np.nan])
    after = np.array([whole(tmp_path / f"analysis/members/mem{m}", PICKUP) for m in (1, 2, 3)])
    expected, lat = before.copy(), whole(tmp_path, "YC", ">f4")[0, ..., None].astype(float)
    for records, x, mask in (THETA, "XC", "hFacC"), (UVEL, "XG", "hFacW"):
        lon = whole(tmp_path, x, ">f4")[0, ..., None].astype(float)
        reach = [great_circle(lon, lat, np.array([11, 5]), np.array([17, 18.5])) / 500]
        wet = whole(tmp_path, mask, ">f4") > 0
        expected[:, records] = reference(before[:, records], hx, value, np.ones(2), reach, wet)
    np.testing.assert_allclose(after, expected, atol=1e-10)
    for name in (name for name in names if name.endswith(".meta")):
        assert (tmp_path / "analysis/members" / name).read_text() == (tmp_path / name).read_text()
    assert not notices("land_mask_not_found")


def test_perturb_and_cycle_keep_the_meta_files(shared, tmp_path):
    ensemble(shared, tmp_path, "tiled")
    observe(tmp_path, [("Theta", 11, 17, 60, "2000-01-01T12:00", 20, 1)], "lon,lat,depth,time")
    (tmp_path / "letkf.toml").write_text("""\
model = { name = "external", command = ["cp", "-rT", "{input}", "{output}"] }
cycle = { interval = "6h", count = 2, start = 2000-01-01T00:00:00 }
observations = [{ file = "o.csv" }]
localization = { horizontal_km = 300 }
output = { directory = "run" }

[ensemble]
files = "first/member*/pickup*.data"
variables = ["Theta"]
grid = ["[XY][CG].*data", "RC.data", "hFac*.data"]
""")
    with contextlib.chdir(tmp_path):
        state = [str(path) for path in tmp_path.glob("mem1/*.data")]
        assert run(["perturb", *state, "--members", "3", "--output", "first"]) == 0
        assert run(["cycle", "letkf.toml"]) == 0
    last = sorted(tmp_path.glob("run/cycles/000002/members/*/*.meta"))
    assert len(last) == 12
    assert all("[  3.024000000000E+05 ]" in path.read_text() for path in last)


def test_faults_are_named(shared, tmp_path):
    names = ensemble(shared, tmp_path, "tiled")
    halves = [name for name in names if ".001.00" in name.replace(PICKUP, "")[:13]]
    with pytest.raises(InputError, match="leave a gap in the grid"):
        Catalog([tmp_path / name for name in halves[:4]], EnsembleFiles(Files(()), ("Theta",)))
    data, meta = (tmp_path / name for name in names[:2])
    meta.write_text(meta.read_text().replace("'Salt    '", "'EtaN    '"))
    with pytest.raises(InputError, match=r"001\.meta: .* 51 records do not divide among Uvel"):
        File(data)
    data.write_bytes(data.read_bytes()[:-8])
    with pytest.raises(InputError, match=r"has 39160 bytes, where its \.meta describes 39168"):
        File(data)
    meta.unlink()
    with pytest.raises(InputError, match=r"MITgcm's binary format, and needs .*\.meta"):
        File(data)


def test_land_in_netcdf_pickups(shared, tmp_path, notices):
    shutil.copytree(shared / "data/restarts/mitgcm-netcdf", tmp_path, dirs_exist_ok=True)
    tmp_path.chmod(0o700)
    observe(tmp_path, [("Temp", lon, 20.5, 60, 20, 1) for lon in (0.5, 0.2, -0.5)], "lon,lat,depth")
    names = sorted(str(path.relative_to(tmp_path)) for path in tmp_path.glob("mem*/*"))
    initialise(tmp_path, *names, "--observations", "o.csv")
    analyze_here(tmp_path / "letkf.toml", "quality={}")
    at_sea, near_the_coast, on_land = outcome(tmp_path, "background_mean")
    assert near_the_coast == pytest.approx(at_sea)
    assert np.isnan(on_land)
