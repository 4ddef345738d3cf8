"""Small cases that were once misread, through the whole command."""

import csv
import json
import runpy
import sys

import numpy as np
import pytest
import xarray as xr

from letkf_driver import cli
from letkf_mpi.observations.table import Status


@pytest.fixture
def analyze(shared, tmp_path, monkeypatch, capsys):
    """Returns observations.nc, or None after a refusal; and all that was said."""

    def run(case):
        (script,) = (shared / "faults/observations").glob(f"{case}*.py")
        monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path)])
        runpy.run_path(str(script))
        status = cli.run(["analyze", str(tmp_path / "letkf.toml")])
        said = capsys.readouterr()
        assert status in (0, 2), said.err
        table = None if status else xr.load_dataset(tmp_path / "analysis/observations.nc")
        return table, said.out + said.err

    return run


@pytest.mark.parametrize(
    ("case", "right"),
    [
        ("erddap_units_row", {"status": [0], "value": [35.1], "level": [140]}),
        ("float32_missing", {"status": [0, 0, Status.MISSING_VALUE, 0]}),
        ("ioda_good_flags", {"status": [0, 0]}),
        ("ragged_station", {"status": [0, 0, 0], "lon": [20, 20, 10], "level": [0, 50, 10]}),
        ("roms_error_variance", {"error": [0.4, 0.1]}),
        ("salinity_in_units_of_1", {"value": [35.1], "error": [0.1]}),
        ("text_missing_marker", {"status": [0, Status.MISSING_VALUE], "value": [286.15, np.nan]}),
        ("time_zone_in_heading", {"status": [0, Status.OUTSIDE_WINDOW]}),
        ("window_ignored", {"status": [0, Status.OUTSIDE_WINDOW]}),
    ],
)
def test_right_values_and_no_warning(analyze, case, right):
    table, said = analyze(case)
    for name, values in right.items():
        np.testing.assert_allclose(table[name], values, rtol=1e-12)
    assert "flagged" not in said and "no time" not in said


@pytest.mark.parametrize(
    ("case", "cause"),
    [("isd_value_and_flag", "a value and its flag"), ("radar_gates", "the antenna's")],
)
def test_refusals(analyze, case, cause):
    table, said = analyze(case)
    assert table is None and cause in said


def test_a_list_of_fills_holds_in_every_column(analyze):
    table, said = analyze("missing_list")
    assert list(table.status.values) == [Status.INVALID_LEVEL, 0, 0, 0]
    assert table.error[1] == 1
    assert "value is -999 in 1 rows" in said


@pytest.mark.slow
def test_the_empty_cells_of_a_fine_grid_are_only_counted(analyze, tmp_path):
    table, _ = analyze("fill_cells")
    assert list(table.status.values) == [0] * 100
    np.testing.assert_allclose(table.lon, np.arange(100) / 50, atol=1e-6)
    kept = json.loads(next(tmp_path.rglob("summary.json")).read_text())["notices"]
    counts = [one["values"]["count"] for one in kept if one["code"] == "empty_cells_left_out"]
    assert counts == [161_999_900]


def test_results_are_written_into_a_file_that_jedi_made(analyze, tmp_path):
    table, _ = analyze("ioda_written_by_jedi")
    assert list(table.status.values) == [0, 0]
    with xr.open_datatree(tmp_path / "analysis/observations/obs.nc") as file:
        np.testing.assert_array_equal(file["ObsValue/airTemperature"], [261, 259])
        np.testing.assert_allclose(file["ombg/airTemperature"], [1, -1], atol=1e-5)
        assert file["ombg/airTemperature"].dims == ("Location",)


def test_names_do_not_become_formulas(analyze, tmp_path, monkeypatch):
    analyze("station_name")
    monkeypatch.chdir(tmp_path)
    files = "--forecasts analysis/members/members.nc --earlier analysis/mean.nc"
    assert cli.run(["impact", "letkf.toml", *files.split(), "--verifying", "analysis/mean.nc"]) == 0
    (path,) = tmp_path.rglob("stations.csv")
    names = {row[0] for row in list(csv.reader(path.read_text().splitlines()))[1:]}
    assert names == {"'=1+1", "'@SUM(1)"}
