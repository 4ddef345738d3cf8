"""Ranks that leave, launchers that die of a signal, and shells that are a step's task."""

import os
import pty
import shlex
import shutil
import signal
import subprocess
import sys

import pytest

from clusters import ROOT, until
from letkf_driver.config.document import Document
from letkf_driver.slurm.experiment import read_experiment
from letkf_driver.slurm.scripts import Scripts
from letkf_mpi.parallel import launch
from program import command, small_case

LEAVE = """
def leave():
    import os, sys
    if os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK")) == "{rank}":
        sys.exit(0)
"""


def fails_on_two_ranks(*arguments):
    done = subprocess.run(command(*arguments, ranks=2), capture_output=True, text=True, timeout=600)
    assert done.returncode in (1, 2)
    assert done.stderr.count("letkf: ") == 1
    assert "exit" in done.stderr.replace("test_sys_exit", "").lower()


@pytest.mark.slow
def test_sys_exit_in_an_operator_on_one_rank_ends_the_job(tmp_path):
    config = small_case(tmp_path)
    function = "def h(*_, **__):\n    leave()\n    return 280.0\n"
    (tmp_path / "mine.py").write_text(function + LEAVE.format(rank=0))
    rows = "".join(f"h,{lon},5,281,1\n" for lon in range(0, 360, 15))
    (tmp_path / "obs.csv").write_text("variable,lon,lat,value,error\n" + rows)
    spec = "{ kind = 'function', of = ['t'], file = 'mine.py', function = 'h' }"
    fails_on_two_ranks("analyze", config, "--set", f"observations.operators.h={spec}")
    assert not list(tmp_path.glob("*analysis*"))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["__init__", "step"])
def test_sys_exit_in_a_model_on_one_rank_ends_the_job(tmp_path, method):
    shutil.copytree(ROOT / "docs/examples/python", tmp_path, dirs_exist_ok=True)
    with (tmp_path / "ring.py").open("a") as file:
        file.write(LEAVE.format(rank=1))
        file.write(f"Ring.{method} = lambda *a, _f=Ring.{method}, **k: leave() or _f(*a, **k)\n")
    fails_on_two_ranks("cycle", tmp_path / "letkf.toml")


def test_a_launcher_that_would_die_of_the_warning_still_stops_the_run(case):
    (case.folder / "mpirun").write_text('#!/bin/sh\n"$@"\nexit $?\n')  # as Intel's is
    (case.folder / "mpirun").chmod(0o755)
    case.hook(2, 1, 'touch "$here/reached"; exec sleep 900')
    experiment = read_experiment(Document(case.config, ["slurm.launcher=./mpirun"]))
    (case.folder / ".letkf-stop-7").touch()  # from before the job was requeued
    script = Scripts(experiment, case.folder, ["letkf.toml"]).cycle()
    with subprocess.Popen(["bash", "-c", script], env=os.environ | {"SLURM_JOB_ID": "7"}) as job:
        until(lambda: (case.folder / "reached").exists() or job.poll() is not None, "cycle 2")
        job.send_signal(signal.SIGUSR1)
    assert (job.returncode, case.done) == (75, 1)
    assert not (case.folder / ".letkf-stop-7").exists()


STEP = {"SLURM_STEP_NUM_TASKS": "8", "PMI_SIZE": "8", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "1"}
ASK = "from letkf_mpi.parallel.launch import launched; print(launched()[1], file=open('size', 'w'))"


@pytest.mark.skipif(sys.platform != "linux", reason="looks in /proc")
@pytest.mark.parametrize(
    ("shell", "before", "size"),
    [("-i", "", 1), ("-i", "MPI_LOCALNRANKS=2 PMI_SIZE=2", 2), ("", "", 8)],
    ids=["typed", "by mpirun", "by a wrapper"],
)
def test_a_command_typed_in_a_steps_shell_is_one_process(tmp_path, shell, before, size):
    line = f"export SLURM_TASK_PID=$$; {before} {shlex.join([sys.executable, '-c', ASK])}; true"
    screen, terminal = pty.openpty()
    subprocess.run(
        ["setsid", "--ctty", "--wait", "bash", "--norc", *shell.split(), "-c", line],
        cwd=tmp_path,
        env=os.environ | STEP,
        stdin=terminal,
        stdout=terminal,
        stderr=terminal,
        check=True,
    )
    os.close(screen), os.close(terminal)
    assert int((tmp_path / "size").read_text()) == size


def test_intel_mpi_is_given_the_pmi_library_beside_srun_unless_the_site_names_one(
    tmp_path, monkeypatch
):
    for name in "bin/srun", "lib64/libpmi2.so.0":
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch(0o755)
    monkeypatch.setattr(os, "environ", {"PATH": str(tmp_path / "bin")})
    launch._name_slurm_pmi()
    assert os.environ["I_MPI_PMI_LIBRARY"] == str(tmp_path / "lib64/libpmi2.so.0")
    os.environ["I_MPI_PMI_LIBRARY"] = "theirs"
    launch._name_slurm_pmi()
    assert os.environ["I_MPI_PMI_LIBRARY"] == "theirs"
