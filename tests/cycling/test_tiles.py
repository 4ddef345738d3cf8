"""Members that are in tiles, or in a file for each processor."""

import sys

import netCDF4
import numpy as np
import pytest

from cycles import SIZE, Folder, members, read

SHIFT = """\
import shutil, sys
from pathlib import Path
import netCDF4, numpy as np
paths = [shutil.copy(path, "out") for path in sorted(Path("in").iterdir())]
files = [netCDF4.Dataset(path, "r+") for path in paths]
ring = np.roll(np.concatenate([file["c"][0] for file in files]), 4)
for file, part in zip(files, np.split(ring, 2)):
    file["c"][0], file["time"][0] = part, file["time"][0] + 4
    file.close()
"""


@pytest.mark.parametrize("model", ["python", pytest.param("program", marks=pytest.mark.slow)])
def test_subdomains_give_what_whole_files_do(conveyor, model):
    whole = members(conveyor.cycle("cycle.count=2").at(2) / "members", "c")
    for member, c in enumerate(conveyor.first, 1):
        for part, x in enumerate(np.split(np.arange(SIZE), 2)):
            with netCDF4.Dataset(conveyor.path / f"split{member}.nc.{part:04}", "w") as file:
                file.createDimension("time", None), file.createDimension("x", len(x))
                file.createVariable("time", "f8", "time").units = "hours since 2001-03-01"
                axis = file.createVariable("x", "f8", "x")
                axis.setncatts({"axis": "X", "modulo": SIZE})
                axis.domain_decomposition = np.int32([1, SIZE, x[0] + 1, x[-1] + 1])
                file["time"][:], axis[:] = [-4, 0], x
                file.createVariable("c", "f8", ("time", "x"))[:] = [0 * x, c[x]]
                file.createVariable("age", "f4", "x")[:] = member
    if model == "program":
        (conveyor.path / "shift.py").write_text(SHIFT)
        command = f'command = ["{sys.executable}", "./shift.py"]'
        conveyor.with_sections(
            f'model = {{ name = "external", {command}, input = "in/", output = "out/" }}'
        )
    settings = "ensemble.files=split*", "cycle.count=2"
    conveyor.cycle(*settings, flags=["--overwrite", "--until", "1"]).cycle(*settings)
    for member, expected in enumerate(whole, 1):
        parts = sorted((conveyor.at(2) / "members").glob(f"split{member}.*"))
        assert np.array_equal(np.concatenate([read(path, "c")[0] for path in parts]), expected)
        assert [read(path, "time").tolist() for path in parts] == [[8], [8]]


def test_tiles_that_tell_no_time_are_cycled(tmp_path):
    rng = np.random.default_rng(0)
    for member, tile in np.ndindex(3, 2):
        with netCDF4.Dataset(tmp_path / f"m{member}.tile{tile + 1}.nc", "w") as file:
            file.createDimension("j", 4), file.createDimension("i", 5)
            lon, lat = np.meshgrid(5 * tile + np.arange(5.0), np.arange(4.0))
            for name, values in ("lon", lon), ("lat", lat), ("c", rng.normal(size=(4, 5))):
                file.createVariable(name, "f8", ("j", "i"))[:] = values
            file["c"].coordinates = "lon lat"
    (tmp_path / "obs.csv").write_text("variable,lon,lat,value,error\nc,4.5,1,3,0.5\n")
    sections = [
        'ensemble = { files = "m?.tile?.nc", variables = ["c"] }',
        'observations = [{ file = "obs.csv" }]',
        "localization = { horizontal_km = 300 }",
        'output = { directory = "run" }',
    ]
    case = Folder(tmp_path, "\n".join(sections)).letkf("analyze", "output.directory=once")
    copy = 'command = ["cp", "-r", "{input}/.", "{output}"]'
    case.with_sections(
        f'model = {{ name = "external", {copy} }}',
        'cycle = { start = 2001-03-01, interval = "1d", count = 1 }',
    )
    case.cycle().letkf("forecast", flags=["--length", "2d"])
    for name in "m1.tile1.nc", "m2.tile2.nc":
        expected = read(tmp_path / "once/members" / name, "c")
        assert not np.array_equal(expected, read(tmp_path / name, "c"))
        assert np.array_equal(
            read(case.run / "forecasts/000001/0048h/members" / name, "c"), expected
        )

    # A model that reads its tiles under another name in each cycle.
    names = '"state{cycle}.tile1.nc", "state{cycle}.tile2.nc"'
    case.with_sections(
        f'model = {{ name = "external", command = ["cp", {names}, "out/"], '
        'input = "state{cycle}.*", output = "out/*.nc" }'
    )
    case.cycle(flags=["--overwrite"])
    for name in "m1.tile1.nc", "m2.tile2.nc":
        expected = read(tmp_path / "once/members" / name, "c")
        assert np.array_equal(read(case.at(1) / "members" / name, "c"), expected)
