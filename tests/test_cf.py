"""Output files pass the IOOS compliance checker, and open in xarray and CDO, on every kind of grid.

Needs `pip install compliance-checker`, and `cdo` on the path.
"""

import json
import re
import shutil
import subprocess

import netCDF4
import pytest
import xarray

from cycles import RING, Folder
from model_kinds import KINDS, prepare_kind
from real_grids import CASES, analyze_here, prepare

pytestmark = pytest.mark.slow

FIELDS = "mean.nc", "spread.nc", "increment.nc"
# The checker recommends the order T, Z, Y, X, which we keep; but it finds fault with any dimension
# that is not an axis of longitude or latitude, as none is on a curvilinear grid or a mesh.
CANNOT_ORDER = re.compile(r"not in the recommended order.*\([AU]\) \(with")


def cf_findings(*paths):
    """The checker's errors and warnings, for the version of CF that the files claim."""
    with netCDF4.Dataset(paths[0]) as file:
        test = "cf:" + file.Conventions.removeprefix("CF-")
    command = ["compliance-checker", "--test", test, "--format", "json_new", "--output", "-"]
    done = subprocess.run([*command, *paths], capture_output=True, text=True, timeout=600)
    assert "exceptions occurred" not in done.stderr, done.stderr
    decoder, text, reports = json.JSONDecoder(), done.stdout.strip(), {}
    while text:
        report, end = decoder.raw_decode(text)
        reports, text = reports | report, text[end:].strip()
    assert len(reports) == len(paths), done.stderr
    return [
        f"{path}: {check['name']}: {message}"
        for path, report in reports.items()
        for check in report[test]["high_priorities"] + report[test]["medium_priorities"]
        for message in check["msgs"]
        if check["value"][0] < check["value"][1] and not CANNOT_ORDER.search(message)
    ]


def cdo(*arguments):
    done = subprocess.run(["cdo", "-s", *arguments], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module", params=[*CASES, *KINDS, "uwme", "era5", "pdaf"])
def analysis(request, shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("case")  # CDO cannot take a path with a space
    if request.param in CASES:
        prepare(shared, request.param, folder)
    elif request.param in KINDS:
        prepare_kind(KINDS[request.param], folder)
    else:
        for path in (shared / "data/cases" / request.param).iterdir():
            shutil.copyfile(path, folder / path.name)
    analyze_here(folder / "letkf.toml")
    return folder / "analysis"


def test_the_checker_finds_nothing(analysis):
    assert cf_findings(*(analysis / name for name in (*FIELDS, "observations.nc"))) == []


def test_nor_in_the_history_of_a_cycled_run(tmp_path):
    history = Folder(tmp_path, RING).cycle().run / "history.nc"
    assert cf_findings(history) == []
    assert xarray.load_dataset(history).inflation.size > 1
    assert "inflation" in cdo("showname", history).split()


def test_the_checker_can_find_something(tmp_path):
    with netCDF4.Dataset(tmp_path / "bad.nc", "w") as file:
        file.Conventions = "CF-1.8"
        file.createVariable("t", "f4", file.createDimension("n", 2)).standard_name = "warmth"
    assert any("warmth" in finding for finding in cf_findings(tmp_path / "bad.nc"))


@pytest.mark.parametrize("name", [*FIELDS, "observations.nc"])
def test_xarray_and_cdo_see_the_same_values(analysis, name):
    summary = json.loads((analysis / "summary.json").read_text())
    variable = summary["settings"]["ensemble"]["variables"][0] if name in FIELDS else "value"
    with xarray.open_dataset(analysis / name) as file:
        greatest = float(file[variable].max())
    levels = cdo("outputf,%.9g", "-fldmax", f"-selname,{variable}", analysis / name)
    assert max(v for v in map(float, levels.split()) if v < 1e30) == pytest.approx(greatest)
    grid = cdo("griddes", f"-selname,{variable}", analysis / name)
    with xarray.open_dataset(analysis / "observations.nc") as file:
        assert "lon" not in file or "generic" not in grid
