"""The dates and the step numbers in the names of a model's files."""

from pathlib import Path

import cftime
import netCDF4
import pytest

from cycling.test_coupling_faults import add_scalar, program
from letkf_driver.cycling.forecasts.dated_names import redated


@pytest.mark.parametrize(
    ("first", "later"),
    [
        ("wrfrst_d01_2020-04-10_03:00:00", "wrfrst_d01_2020-05-01_04:30:00"),
        ("20200410.030000.fv_core.res.nc", "20200501.043000.fv_core.res.nc"),
        ("case.cam.i.2020-04-10-10800.nc", "case.cam.i.2020-05-01-16200.nc"),
        ("ocean_20200410.nc", "ocean_20200501.nc"),
        ("issued_2020040912.nc", "issued_2020040912.nc"),
    ],
)
def test_the_date_of_the_first_members_is_moved(first, later):
    dates = cftime.datetime(2020, 4, 10, 3), cftime.datetime(2020, 5, 1, 4, 30)
    groups = redated([(Path(folder, first),) for folder in "ab"], *dates)
    assert groups == [(Path(folder, later),) for folder in "ab"]


def test_a_members_number_is_not_taken_for_an_hour():
    groups = [(Path(f"run_20200410_0{member}.nc"),) for member in (0, 1)]
    assert redated(groups, cftime.datetime(2020, 4, 10), cftime.datetime(2020, 4, 10, 1)) == groups


def test_members_are_stored_under_their_own_date_and_the_first_names_still_open(conveyor):
    for path in conveyor.path.glob("mem*.nc"):
        path.rename(path.with_name(f"{path.stem}_2001-03-01_00.nc"))
    folder = conveyor.cycle().at(2) / "members"
    assert {path.name[4:] for path in folder.iterdir()} == {"_2001-03-01_08.nc"}
    conveyor.letkf("forecast", flags=["--cycle", "3", "--length", "1h"])
    for path in [*folder.iterdir()]:
        path.rename(path.with_name(path.name.replace("_08", "_00")))
    conveyor.letkf("forecast", flags=["--cycle", "2", "--length", "1h"])


@pytest.mark.parametrize("told", [True, False])
def test_a_file_is_named_by_the_models_own_step(conveyor, told, capsys):
    keys = 'input = "p.{start_step:04}", output = "p.{end_step:04}", time_step = "1h"'
    script = f"cp p.* p.{{end_step:04}}; echo p.* >>{conveyor.path}/seen"
    program(conveyor, script, keys).cycle(status=2)
    assert "model.first_step is missing" in capsys.readouterr().err
    for path in conveyor.path.glob("mem*.nc") if not told else ():
        with netCDF4.Dataset(path, "r+") as file:
            file.createVariable("time", "f8").units = "days"
            file["time"][...] = 9
    conveyor.cycle("cycle.count=2", *["model.first_step=216"] * told, flags=["--overwrite"])
    seen = set((conveyor.path / "seen").read_text().splitlines())
    assert seen == {"p.0216 p.0220", "p.0220 p.0224"}


def test_a_profile_names_the_variable_that_counts_the_steps(conveyor):
    (conveyor.path / "own.toml").write_text('step = "iter"')
    add_scalar(conveyor, "iter", [36] * 4)
    keys = 'input = "in", output = "out", time_step = "1h"'
    program(conveyor, f"cp in out; echo {{start_step}} {{end_step}} >{conveyor.path}/seen", keys)
    conveyor.cycle("cycle.count=1", "ensemble.profile=own.toml")
    assert (conveyor.path / "seen").read_text() == "36 40\n"
