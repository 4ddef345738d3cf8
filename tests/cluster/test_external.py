"""A model that is a program."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from clusters import AWKWARD, ROOT, Case, running, until
from letkf_driver.config.document import Document
from letkf_driver.cycling.forecasts import program
from letkf_driver.cycling.run import forecast_member, run_cycles
from letkf_driver.cycling.settings import read_config
from letkf_mpi.errors import InputError, LetkfError
from letkf_mpi.parallel.communicator import Communicator
from program import letkf, read

NAN = r"""step; printf '\177\370\0\0\0\0\0\0' >>"$output.nan"
head -c -8 "$output" | cat - "$output.nan" >"$output.new"; mv "$output.new" "$output"; exit"""

FAULTS = {
    "crash": ("exit 3", "exited with status 3"),
    "signal": ("kill -SEGV $$", "ended by signal 11"),
    "no file": ("exit 0", "did not write output1.nc"),
    "truncated": ('step; truncate -s -8 "$output"; exit', "truncated"),
    "not NetCDF": ('echo hello >"$output"; exit', "not NetCDF"),
    "NaN": (NAN, "NaN or no number for 1 of the values of state"),
}


def midpoint_rule(x, hours):
    def tendency(z):
        return (np.roll(z, -1) - np.roll(z, 2)) * np.roll(z, 1) - z + 8

    for _ in range(hours):
        x = x + tendency(x + tendency(x) / 240) / 120
    return x


def test_each_forecast_starts_from_the_last_analysis(case):
    case.run("cycle.count=2", "output.members_every=1", "output.member_increments=true")
    for member in 1, 3:
        name = f"mem{member}.nc"
        start = read(case.folder / name, "state")
        for day, folder in enumerate(sorted(case.output.glob("cycles/*")), 1):
            analysis = read(folder / "members" / name, "state")
            increment = read(sorted(folder.glob("increments/*"))[member - 1], "state")
            assert np.abs(increment).max() > 0.1
            np.testing.assert_allclose(analysis - increment, midpoint_rule(start, 24), atol=1e-10)
            assert read(folder / "members" / name, "time") == day
            start = analysis
        assert day == 2
    assert not (case.output / "work").exists()


def test_the_example_agrees_with_the_built_in_model(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs/examples/external", tmp_path, dirs_exist_ok=True)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for name in "run", "built-in":
        overrides = "cycle.count=2", "twin.members=3", f"output.directory={name}"
        document = Document(tmp_path / "letkf.toml", overrides)
        if name == "built-in":
            document.data["model"] = {"name": "lorenz96"}
        run_cycles(Communicator(), read_config(document))
    means = [read(path, "state") for path in tmp_path.glob("*/cycles/000002/mean.nc")]
    np.testing.assert_allclose(*means, atol=1e-10)


def test_arguments_stay_text_and_each_member_has_a_folder(tmp_path, step):
    case = Case(tmp_path / AWKWARD, step, count=1)
    case.hook(1, 2, 'printf "%s\\n" "$PWD" "$@" >"$here/seen"')
    more = '"{start}", "{end}", "$HOME; {other} *", "./mem1.nc"]'
    case.config.write_text(case.config.read_text().replace('"{start}"]', more))
    case.run()
    folder, source, target, *rest = (case.folder / "seen").read_text().splitlines()
    assert Path(folder).name.startswith("member002")
    assert (source, target) == (f"{folder}/input.nc", f"{folder}/output1.nc")
    times = ["2000-01-01T00:00:00", "2000-01-02T00:00:00"]
    assert rest == ["86400", "2", *times, "$HOME; {other} *", str(case.folder / "mem1.nc")]


def test_it_is_called_once_a_slot_each_call_from_the_last(case):
    case.run("cycle.count=1", "cycle.slots=2", "output.member_increments=true")
    assert case.calls() == [(1, member) for member in (1, 2, 3) for _ in range(2)]
    folder = case.output / "cycles/000001"
    analysis = read(folder / "members/mem2.nc", "state")
    increment = read(sorted(folder.glob("increments/*"))[1], "state")
    expected = midpoint_rule(read(case.folder / "mem2.nc", "state"), 24)
    np.testing.assert_allclose(analysis - increment, expected, atol=1e-10)


WHOLE_WINDOW = """\
import subprocess, sys
import netCDF4
step, source, target, seconds, slot = sys.argv[1:]
with netCDF4.Dataset(source) as first, netCDF4.Dataset(target, "w") as file:
    file.createDimension("time", None)
    file.createDimension("x", 40)
    file.createVariable("time", "f8", "time").units = first["time"].units
    file.createVariable("x", "f8", "x").setncatts(first["x"].__dict__)
    file.createVariable("state", "f8", ("time", "x"))
    file["x"][:] = first["x"][:]
    for n in range(int(seconds) // int(slot)):
        subprocess.run([step, source, "slot.nc", str((n + 1) * int(slot))], check=True)
        with netCDF4.Dataset("slot.nc") as one:
            file["state"][n] = one["state"][:]
        file["time"][n] = first["time"][...] + (n + 1) * int(slot) / 86400
"""


def test_one_call_a_window_gives_what_one_a_slot_does(case):
    (case.folder / "window.py").write_text(WHOLE_WINDOW)
    rows = "".join(f"state,{x},0,3,1,2000-01-01T{x // 2 + 4:02}:00:00\n" for x in range(0, 40, 2))
    (case.folder / "obs02.csv").write_text("variable,x,y,value,error,time\n" + rows)
    words = [sys.executable, "./window.py", "./step", "{input}", "{output}", "{seconds}"]
    command = f"model.command={[*words, '{slot_seconds}']}"
    case.run("cycle.count=1", "cycle.slots=3")
    case.run("cycle.count=1", "cycle.slots=3", command, "model.calls=window", "output.directory=w")
    for name in "mem1.nc", "mem3.nc":
        path = f"cycles/000001/members/{name}"
        by_slot, by_window = (read(case.folder / run / path, "state") for run in ("run", "w"))
        assert by_slot.tobytes() == by_window.tobytes()
    with pytest.raises(LetkfError, match="holds 1 of the window's 3 times"):
        case.run("cycle.slots=3", "model.calls=window", overwrite=True)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_member_that_always_fails_stops_the_run_which_then_resumes(case, unbroken, fault):
    lines, complaint = FAULTS[fault]
    case.hook(2, 2, f"echo last words\n{lines}")
    with pytest.raises(LetkfError, match=complaint) as caught:
        case.run("model.retries=1")
    assert str(caught.value).startswith("member 2, from 2000-01-02T00:00:00 to 2000-01-03")
    assert "member002.log ends:\nlast words" in str(caught.value)
    assert (case.done, case.calls()[3:]) == (1, [(2, 1), (2, 2), (2, 2)])
    case.hook(2, 2, None)
    assert case.run().bits() == unbroken
    assert case.calls()[0] == (2, 2)  # member 1's forecast was kept


def test_a_member_that_fails_once_is_tried_again_from_a_fresh_input(case, unbroken, notices):
    case.hook(2, 3, 'if once; then echo spoilt >"$input"; exit 1; fi')
    assert case.run("model.retries=1").bits() == unbroken
    assert "member 3" in notices("forecast_retried")[0].values["call"]


def test_a_member_that_hangs_is_ended(case):
    case.hook(1, 1, "exec sleep 900")
    with pytest.raises(LetkfError, match=r"member 1, .* still running after model.timeout = 0.2s"):
        case.run("model.timeout=0.2s")


@pytest.mark.skipif(sys.platform != "linux", reason="looks in /proc")
def test_nothing_that_a_member_started_is_left_running(case):
    case.hook(1, 1, 'sleep 900 & echo $! >"$here/child"')
    case.run("cycle.count=1")
    child = (case.folder / "child").read_text().strip()
    until(lambda: not running(child), "the child to end", patience=60)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.command=['./absent', '{output}']", "absent is not found"),
        ("model.command=['./mem1.nc', '{output}']", "not executable; use chmod"),
        ("model.command=['./model']", "must pass {output}"),
        ("model.launcher=no-such-launcher -n 2", "model.launcher: the program no-such-launcher"),
        ('model.launcher=mpirun "', "cannot be split"),
    ],
)
def test_a_command_that_cannot_work_is_refused(case, override, message):
    with pytest.raises(InputError, match=message):
        case.run(override)


def test_the_program_keeps_the_allocation_but_not_our_ranks(monkeypatch):
    ours = "PMI_RANK", "PMIX_NAMESPACE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"
    theirs = "SLURM_JOB_ID", "OMPI_MCA_btl", "MODEL_DATA"
    for name in ours + theirs:
        monkeypatch.setenv(name, "1")
    assert program.environment().keys() & {*ours, *theirs} == set(theirs)


def test_an_mpi_program_runs_inside_our_mpi_job(tmp_path, mpi_step, unbroken):
    case = Case(tmp_path / "case", mpi_step)
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    letkf("cycle", case.config, "--set", "model.launcher=mpirun -n 2", ranks=2, PATH=path)
    assert case.bits() == unbroken
    assert (case.output / "logs/member003.log").read_text().count("advanced on 2 ranks") == 3


def test_forecasts_made_one_by_one_are_found_by_the_run(case, unbroken):
    case.run(until=0)
    for cycle in 1, 2, 3:
        for member in 2, 0, 1, 1:
            forecast_member(case.read(), member, until=cycle)
        assert case.calls() == [(cycle, 3), (cycle, 1), (cycle, 2)]
        case.run(until=cycle)
        forecast_member(case.read(), 0, until=cycle)  # as a job that was requeued too late
        assert case.calls() == []
    assert case.bits() == unbroken
    with pytest.raises(InputError, match="the members are 1 to 3"):
        forecast_member(case.read(), 3)


def test_a_kept_forecast_that_has_changed_is_made_again(case, unbroken):
    case.run(until=1)
    forecast_member(case.read(), 0)
    (output,) = case.output.glob("work/*/member-forecast1/member001/output1.nc")
    output.write_bytes(output.read_bytes()[:-8] + bytes(8))
    assert case.run().bits() == unbroken
