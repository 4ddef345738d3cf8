"""Checkpoints, the lock, and what may change in the middle of a run."""

import errno
import json
import shutil
import signal
import subprocess

import pytest

from clusters import NOISY
from letkf_driver import cli
from letkf_driver.cycling.run import forecast_member
from letkf_driver.cycling.storage import checkpoint
from letkf_driver.cycling.storage.directory import claimed
from letkf_driver.cycling.storage.lock import LOCK
from letkf_mpi.errors import InputError, LetkfError
from program import command, letkf


def flip_a_bit(path):
    contents = bytearray(path.read_bytes())
    contents[-3] ^= 1
    path.write_bytes(contents)


@pytest.mark.parametrize("name", ["USR1", "TERM", "INT"])
def test_a_signal_stops_the_run_and_the_same_command_resumes(case, unbroken, capsys, name):
    case.hook(2, 2, f"if once; then kill -{name} $PPID; exec sleep 900; fi")
    handler = signal.getsignal(signal.Signals[f"SIG{name}"])
    assert cli.run(["cycle", str(case.config)]) == 75
    assert capsys.readouterr().err == f"letkf: stopped by SIG{name}; the same command resumes\n"
    assert signal.getsignal(signal.Signals[f"SIG{name}"]) == handler
    assert case.done == 1
    assert cli.run(["cycle", str(case.config)]) == 0
    assert case.bits() == unbroken


def test_after_a_kill_another_number_of_ranks_takes_over_the_lock(case, unbroken):
    case.hook(3, 1, "if once; then kill -KILL $PPID; exec sleep 900; fi")
    killed = subprocess.run(command("cycle", case.config), capture_output=True, timeout=600)
    assert (killed.returncode, case.done) == (-signal.SIGKILL, 2)
    assert "from a run that died (process" in letkf("cycle", case.config, ranks=2).stderr
    assert case.bits() == unbroken


def test_a_model_in_memory_resumes_with_the_same_bits(case):
    case.config.write_text(NOISY)
    expected = case.run().bits()
    case.run(until=4, overwrite=True)
    assert case.done == 4
    found = case.run().bits()
    assert {key: found[key] for key in expected} == expected


def test_raising_the_count_extends_a_finished_run(case, unbroken):
    case.run("cycle.count=2").calls()
    found = case.run().bits()
    assert {key: found[key] for key in unbroken} == unbroken
    assert [cycle for cycle, _ in case.calls()] == [3, 3, 3]
    assert not case.run().calls()
    with pytest.raises(InputError, match=r"has reached cycle 3, beyond cycle\.count = 2"):
        case.run("cycle.count=2")


def test_lowering_the_count_to_the_cycle_reached_finishes_the_run(case):
    case.run(until=2).run("cycle.count=2")
    assert len(list(case.output.glob("cycles/000002/members/*.nc"))) == 3


@pytest.mark.parametrize(
    ("name", "harm"),
    [
        ("member002.nc", flip_a_bit),
        ("history.nc", lambda path: path.unlink()),
        ("carried.npz", lambda path: path.write_bytes(b"")),
        ("manifest.json", lambda path: path.write_text("{")),
    ],
)
def test_a_damaged_checkpoint_gives_way_to_the_one_before(case, unbroken, notices, name, harm):
    case.run(until=2)
    harm(case.output / "checkpoints/000002" / name)
    assert case.run().bits() == unbroken
    (notice,) = notices("checkpoint_damaged")
    assert "000002" in notice.values["faults"] and name in notice.values["faults"]
    assert notice.values["back"] == "cycle 1"


def test_no_lone_forecast_starts_from_a_damaged_checkpoint(case, notices):
    case.run(until=2).calls()
    flip_a_bit(case.output / "checkpoints/000002/member002.nc")
    for member in range(3):
        forecast_member(case.read(), member)
    assert case.calls() == [(3, 1), (3, 3)]
    assert notices("checkpoint_damaged")[0].values["folder"].endswith("000002")


def test_if_both_checkpoints_are_damaged_nothing_is_touched(case):
    case.run(until=2)
    for path in case.output.glob("checkpoints/*/member001.nc"):
        flip_a_bit(path)
    before = case.bits()
    with pytest.raises(LetkfError, match=r"000002 is damaged .*000001 is damaged .* Restore"):
        case.run()
    assert case.bits() == before


@pytest.mark.parametrize("name", ["run.json", "checkpoints/000001/manifest.json"])
def test_a_later_format_is_refused(case, name):
    path = case.run(until=1).output / name
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="later version"):
        case.run()
    assert case.done == 1


def test_a_checkpoint_that_cannot_be_written_leaves_the_last(case, unbroken, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    case.run(until=1)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.os, "fsync", full)
        with pytest.raises((OSError, LetkfError), match="No space left"):
            case.run()
    assert [path.name for path in (case.output / "checkpoints").iterdir()] == ["000001"]
    assert case.run().bits() == unbroken


def test_two_runs_cannot_share_a_folder(case):
    case.run(until=1)
    with claimed(case.read(), overwrite=False):
        for overwrite in False, True:
            with pytest.raises(InputError, match=r"in use by another run \(process \d+ on"):
                case.run(overwrite=overwrite)
    assert case.done == 1
    assert (case.output / LOCK).read_text() == ""


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("inflation.multiplicative=1.3", "inflation.multiplicative was 1.2 and is now 1.3"),
        ("inflation.rtps=0.5", "inflation.rtps was the default and is now 0.5"),
        ("cycle.interval=12h", "cycle.interval was 1d and is now 12h"),
        ("observations.file=obs02.csv", "observations.0.file was obs"),
        ("ensemble.files=mem[12].nc", "ensemble.files was"),
    ],
)
def test_a_setting_that_would_spoil_the_run_is_refused_by_name(case, override, message):
    case.run(until=1)
    with pytest.raises(InputError, match=message):
        case.run(override)
    assert case.done == 1


def test_other_settings_may_change_and_the_run_may_move(case, unbroken, monkeypatch):
    case.run(until=1)
    shutil.move(case.folder, moved := case.folder.with_name("moved"))
    monkeypatch.chdir(moved)
    case.config, case.output = case.config.relative_to(case.folder), moved / "run"
    free = "model.timeout=1h", "model.retries=2", "analysis.threads=2", "slurm.tasks=8"
    assert case.run(*free, "cycle.interval=24h", "inflation.rtps=0").bits() == unbroken


def test_overwrite_starts_again_and_removes_only_what_is_ours(case, unbroken):
    case.run("inflation.multiplicative=2", "cycle.count=4")
    (case.output / "notes.txt").write_text("mine")
    assert case.run(overwrite=True).bits() == unbroken
    assert (case.output / "notes.txt").read_text() == "mine"
    with pytest.raises(InputError, match="holds the input"):
        case.run("ensemble.files=run/cycles/000003/members/*.nc", overwrite=True)
    assert case.bits() == unbroken


def test_a_folder_that_netcdf_cannot_name_is_refused(case):
    with pytest.raises(InputError, match="backslash"):
        case.run("output.directory='a\\b'")


def test_a_folder_of_someone_elses_is_left_alone(case):
    (case.output / "work").mkdir(parents=True)
    with pytest.raises(InputError, match="not part of an earlier run"):
        case.run(overwrite=True)
    assert [path.name for path in case.output.iterdir()] == ["work"]
