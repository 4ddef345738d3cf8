"""Run by `.ci/slurm`, on a real SLURM of two nodes.

Nothing here depends on timing: a forecast waits at a gate until the test has done its harm.
"""

import json
import os
import pty
import re
import shlex
import signal
import subprocess
from pathlib import Path

import pytest

from clusters import AWKWARD, MEMBERS, ROOT, Case, bits, until
from letkf_driver.config.document import Document
from letkf_driver.slurm.chain import Chain
from letkf_driver.slurm.experiment import read_experiment
from letkf_driver.slurm.scripts import Scripts
from program import letkf, small_case

CLUSTER = os.environ.get("LETKF_TEST_CLUSTER")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CLUSTER, reason="run by .ci/slurm")]

GATE = 'if once; then echo "$SLURM_JOB_ID" >"$here/gate-$cycle"; exec sleep 900; fi'


def slurm(*command, **options):
    words = list(map(str, command))
    return subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True, **options).stdout


def show(job, key):
    return re.search(rf"\b{key}=(\S+)", slurm("scontrol", "show", "job", job))[1]


def queued(case):
    return Chain(case.output).queue.jobs()


def drain():
    until(lambda: not slurm("squeue", "--noheader"), "the queue to empty")


def at_gate(case, cycle):
    """The job whose forecast waits there."""
    gate = case.folder / f"gate-{cycle}"
    until(lambda: (gate.exists() and gate.read_text()) or not queued(case), f"cycle {cycle}")
    assert gate.exists(), "the jobs ended early"
    return gate.read_text().strip()


def hurry(job):
    """SLURM makes a requeued job wait for two minutes."""
    until(lambda: show(job, "JobState") == "PENDING", "the job to be requeued")
    # The new step's sockets have the old one's names, and that one removes them as it ends.
    until(lambda: not any(Path(CLUSTER).glob(f"spool/*/n?_{job}.*")), "its old steps to end")
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now")


def finish(case):
    drain()
    status = letkf("status", case.config).stdout
    assert "; finished" in status, status
    return case.bits()


@pytest.fixture(autouse=True)
def clean_queue(tmp_path):
    yield
    slurm("scancel", "--partition=main")
    drain()
    for log in sorted(tmp_path.rglob("*.slurm/logs/*/*.log")):  # shown if the test fails
        print(f"==> {log}\n{log.read_text()}")


@pytest.fixture(scope="module")
def by_mpirun(tmp_path_factory, step):
    case = Case(tmp_path_factory.mktemp("plain") / "case", step, count=10)
    letkf("cycle", case.config, ranks=2)
    return case.bits()


def test_one_job_goes_on_through_a_warning_a_requeue_and_a_lost_node(tmp_path, step, by_mpirun):
    case = Case(tmp_path / AWKWARD, step, 10, '[slurm]\nnodes = 2\ntasks = 2\ntime = "2h"')
    for cycle in 3, 5, 8:
        case.hook(cycle, 1, GATE)
    letkf("submit", case.config, SBATCH_TIMELIMIT="300", SBATCH_OUTPUT="/dev/null")

    first = at_gate(case, 3)
    assert "Nothing submitted" in letkf("submit", case.config).stdout
    assert [job.step for job in queued(case)] == ["cycle", "relay"]
    status = letkf("status", case.config).stdout
    assert "cycle 2 of 10; running" in status
    assert re.search(rf"{first} +cycle +running +[12]:\d\d:\d\d +n\[1-2\]", status)
    case.config.write_text(case.config.read_text().replace("1.2", "1.3"))  # the jobs have a copy
    slurm("scancel", "--batch", "--signal=USR1", first)  # as --signal=B:USR1 does

    second = at_gate(case, 5)
    assert second != first
    assert show(first, "ExitCode") == "75:0"
    assert "Last error" not in letkf("status", case.config).stdout
    slurm("scontrol", "requeue", second)
    hurry(second)

    assert at_gate(case, 8) == second
    os.kill(int(Path(CLUSTER, "slurmd-n2.pid").read_text()), signal.SIGKILL)
    try:
        # What the controller does by itself, after five minutes of silence.
        slurm("scontrol", "update", "NodeName=n2", "State=down", "Reason=silent")
    finally:
        subprocess.run(["slurmd", "-N", "n2"], check=True)
        subprocess.run(["scontrol", "update", "NodeName=n2", "State=resume"], check=False)
    hurry(second)
    assert finish(case) == by_mpirun
    assert show(second, "Restarts") == "2"


def test_arrays_go_on_through_a_requeue_a_cancel_and_a_crash(tmp_path, mpi_step, by_mpirun):
    section = '[slurm]\nshape = "array"\ntasks = 2\nqueued_cycles = 4\nmembers = { tasks = 2 }'
    case = Case(tmp_path / AWKWARD, mpi_step, 10, section)
    for cycle in 2, 4:
        case.hook(cycle, 2, GATE)
    case.hook(9, 3, "if once; then exit 7; fi")
    letkf("submit", case.config)

    member = at_gate(case, 2)
    assert [job.step for job in queued(case)].count("analysis") == 3
    slurm("scontrol", "requeue", task := f"{show(member, 'ArrayJobId')}_2")
    hurry(task)

    at_gate(case, 4)
    letkf("cancel", case.config)
    drain()
    assert "cycle 3 of 10; cancelled" in letkf("status", case.config).stdout
    letkf("submit", case.config)

    assert finish(case) == by_mpirun
    assert "member 3" in letkf("status", case.config).stdout
    log = (case.output / "logs/member001.log").read_text()
    assert log.count("advanced") == log.count("advanced on 2 ranks") >= 10
    assert "--overcommit" not in log  # the arrays made every forecast, and the analyses none


def test_members_have_several_tasks_each_within_one_job(tmp_path, mpi_step, unbroken):
    section = '[slurm]\nnodes = 2\ntasks = 4\nmembers = { tasks = 2 }\nsetup = ["export MARK=here"]'
    section += '\ndirectives = ["--ntasks-per-node=2", "--mem=1G"]'
    case = Case(tmp_path / "case", mpi_step, 3, section)
    # The first forecast of each rank waits for the other's: they must run side by side.
    for member, other in (1, 2), (2, 1):
        meet = f'until [ -s "$here/node-{other}" ]; do sleep 0.1; done'
        case.hook(1, member, f'echo "$SLURMD_NODENAME $MARK" >>"$here/node-{member}"; {meet}')
    letkf("submit", case.config)
    assert finish(case) == unbroken
    places = sorted(path.read_text() for path in case.folder.glob("node-*"))
    assert places == ["n1 here\n" * 2, "n2 here\n" * 2]
    for member in range(1, MEMBERS + 1):
        assert (case.output / f"logs/member{member:03}.log").read_text().count("on 2 ranks") == 3


@pytest.mark.parametrize("gpus", ["gpus = 2", 'directives = ["--gres=gpu:2"]'])
def test_members_run_side_by_side_on_a_gpu_each(tmp_path, mpi_step, gpus):
    section = f"[slurm]\nnodes = 1\ntasks = 4\nmembers = {{ tasks = 2 }}\nattempts = 1\n{gpus}"
    case = Case(tmp_path / "case", mpi_step, 1, section)
    for member, other in (1, 2), (2, 1):
        meet = f'until [ -s "$here/gpu-{other}" ]; do sleep 0.1; done'
        case.hook(1, member, f'echo "$CUDA_VISIBLE_DEVICES" >"$here/gpu-{member}"; {meet}')
    letkf("submit", case.config)
    finish(case)
    assert sorted(path.read_text() for path in case.folder.glob("gpu-*")) == ["0\n", "1\n"]


@pytest.mark.parametrize("launcher", ["", 'launcher = "mpirun -n {tasks}"'], ids=["srun", "mpirun"])
def test_intel_mpi_stops_when_warned_and_goes_on(tmp_path, step, unbroken, launcher):
    root = os.environ["LETKF_TEST_INTEL_MPI"]
    module = f"export PATH={root}/bin:$PATH FI_PROVIDER_PATH={root}/lib/libfabric FI_PROVIDER=tcp"
    module += f" MPI4PY_LIBMPI={root}/lib/libmpi.so.12 I_MPI_ROOT={root} I_MPI_PIN=0"
    case = Case(tmp_path / "case", step, 3, f"[slurm]\nnodes = 2\ntasks = 2\n{launcher}\n")
    case.hook(2, 1, GATE)
    letkf("submit", case.config, "--set", f"slurm.setup={module}")
    slurm("scancel", "--batch", "--signal=USR1", first := at_gate(case, 2))
    assert finish(case) == unbroken
    assert show(first, "ExitCode") == "75:0"
    summary = json.loads((case.output / "cycles/000003/summary.json").read_text())
    assert (summary["ranks"], summary["versions"]["mpi"][:5]) == (2, "Intel")


@pytest.mark.parametrize("plugin", ["none", "pmi2"])
def test_in_a_steps_shell_a_command_is_one_process_unless_it_is_launched(tmp_path, plugin):
    config = small_case(tmp_path)
    lines = (
        "letkf analyze letkf.toml --set output.directory=on1",
        "srun --overlap --mpi=pmi2 -n 2 letkf analyze letkf.toml --set output.directory=on2",
    )
    shell = shlex.join(["bash", "--norc", "-ic", f"[ ! -t 0 ] || {{ {'; '.join(lines)}; }}; true"])
    step = f"srun --mpi={plugin} -n 4 --pty {shell}"
    screen, terminal = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    subprocess.run(shlex.split(step), cwd=config.parent, check=True, timeout=600, **streams)
    print(os.read(screen, 4096).decode())  # shown if the test fails
    os.close(screen), os.close(terminal)
    for ranks in 1, 2:
        assert json.loads((tmp_path / f"on{ranks}/summary.json").read_text())["ranks"] == ranks


def test_a_chain_that_makes_no_progress_ends_and_says_why(tmp_path, step):
    case = Case(tmp_path / "case", step, 3, '[slurm]\nshape = "array"\nattempts = 1')
    case.hook(2, 2, "echo CFL violated; exit 3")
    letkf("submit", case.config)
    drain()
    status = letkf("status", case.config).stdout
    assert "cycle 1 of 3; gave up" in status
    assert "member 2" in status
    assert "CFL violated" in status
    assert case.calls().count((2, 2)) == 2


def test_one_analysis_under_the_open_mpi_that_the_set_up_brings(tmp_path):
    config = small_case(tmp_path)
    letkf("analyze", config, "--set", "output.directory=alone")
    setup = "export MPI4PY_LIBMPI=libmpi.so.40 OMPI_MCA_btl=self,tcp OMPI_MCA_mpi_yield_when_idle=1"
    with config.open("a") as file:
        file.write(f'[slurm]\nnodes = 2\nsetup = "{setup}"\ndirectives = ["--export=NONE"]\n')
    letkf("submit", config)
    drain()
    assert "one analysis; finished" in letkf("status", config).stdout
    assert "2 ranks" in (tmp_path / "analysis.slurm/logs/0001/analyze.log").read_text()
    assert bits(tmp_path / "analysis") == bits(tmp_path / "alone")
    assert "--overwrite" in letkf("submit", config, status=2).stderr


def test_a_submission_that_slurm_refuses_leaves_no_job(case):
    done = letkf("submit", case.config, "--set", "slurm.relay.partition=absent", status=1)
    assert "invalid partition" in done.stderr
    drain()
    assert case.done < 3


def sbatch(folder, *words):
    job = slurm("sbatch", "--parsable", *words, cwd=folder).strip()
    drain()
    assert show(job, "ExitCode") == "0:0", (folder / f"slurm-{job}.out").read_text()


def test_the_plain_scripts(case, unbroken, tmp_path):
    sbatch(case.folder, ROOT / "scripts/cycle.sbatch", "letkf.toml")
    assert case.bits() == unbroken
    sbatch(tmp_path, ROOT / "scripts/analyze.sbatch", small_case(tmp_path))
    summary = json.loads((tmp_path / "analysis/summary.json").read_text())
    assert len(summary["peak_memory_mb"]) == 4


def test_forecasts_from_many_cycles_and_their_scores(tmp_path, step):
    """A job on two nodes gives what one process does."""
    alone, case = (Case(tmp_path / n, step, 3, "members_every = 1\n").run() for n in ("a", "b"))
    commands = "forecast letkf.toml --length 2d --cycles 1 2", "verify letkf.toml"
    for command in commands:
        letkf(*command.replace("letkf.toml", str(alone.config)).split())
    lines = " && ".join(f"srun --mpi=pmi2 letkf {command}" for command in commands)
    sbatch(case.folder, "--nodes=2", "--ntasks=2", "--wrap", lines)
    assert case.bits() == alone.bits()
    ours, theirs = ((one.output / "verification/scores.csv").read_text() for one in (case, alone))
    assert ours == theirs and ",forecast,48" in ours


def test_the_scaling_sweep_ends_in_plots(tmp_path):
    script = ROOT / "scripts/scaling.sbatch"
    sbatch(tmp_path, "--nodes=2", "--ntasks=2", script, "out", "--case", "small", "--repeats", "1")
    assert list((tmp_path / "out").glob("*.json"))
    assert [*(tmp_path / "out").glob("*.png"), *(tmp_path / "out").glob("*.svg")]


@pytest.mark.parametrize("setup", ["[]", "[]\nlauncher = 'mpirun'", "['ulimit -c 0']"])
@pytest.mark.parametrize("shape", ["single", "array"])
def test_the_scripts_pass_shellcheck(tmp_path, step, shape, setup):
    section = f"[slurm]\nshape = '{shape}'\ntasks = 4\nmembers.tasks = 2\nsetup = {setup}"
    case = Case(tmp_path / AWKWARD, step, more=section)
    scripts = Scripts(read_experiment(Document(case.config)), case.folder, ["letkf.toml"])
    for text in scripts.all().values():
        subprocess.run(["shellcheck", "-"], input=text, text=True, check=True)


def test_our_own_scripts_pass_shellcheck():
    steps = [path for path in ROOT.glob(".ci/*") if not path.suffix]
    scripts = [*steps, "docker/install", "docker/fetch-wheels", *ROOT.glob("scripts/*.sbatch")]
    subprocess.run(["shellcheck", "--external-sources", *scripts], cwd=ROOT, check=True)
