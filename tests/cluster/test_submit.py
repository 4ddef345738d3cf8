"""The batch scripts and the [slurm] section, with no SLURM. test_slurm.py runs them on one."""

import os
import re
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from clusters import AWKWARD, Case
from letkf_driver import cli
from letkf_driver.config.slurm import Slurm
from letkf_driver.slurm import plugin
from letkf_driver.slurm.logs import last_error
from letkf_driver.slurm.scripts import quote
from program import small_case


@pytest.fixture
def dry_run(capsys, monkeypatch):
    monkeypatch.setattr(plugin, "library", lambda: "MPICH 4.3")

    def scripts(config, *overrides):
        words = [word for override in overrides for word in ("--set", override)]
        assert cli.run(["submit", str(config), "--dry-run", *words]) == 0
        _, *parts = re.split(r"^# ==> (.*) <==\n", capsys.readouterr().out, flags=re.MULTILINE)
        return dict(zip(parts[::2], parts[1::2]))

    return scripts


def directives(script):
    return re.findall(r"^#SBATCH (.*)", script, re.MULTILINE)


def test_a_dry_run_shows_the_section_in_the_scripts_and_writes_nothing(case, dry_run):
    before = sorted(case.folder.iterdir())
    settings = "account=ocean", "partition=big", "nodes=2", "tasks=8", "time=1-12:00"
    more = "directives=['--qos=long', '-c 4']", "modules=['gcc', 'mpi/4']", "setup=['ulimit -c 0']"
    scripts = dry_run(case.config, *(f"slurm.{setting}" for setting in settings + more))
    assert list(scripts) == ["cycle.sh", "relay.sh"]
    assert {
        "--account=ocean", "--partition=big", "--nodes=2", "--ntasks=8", "--time=36:00:00",
        "--qos=long", "--signal=B:USR1@300",
    } <= set(directives(scripts["cycle.sh"]))  # fmt: skip
    assert "\nmodule load gcc mpi/4\nulimit -c 0\n" in scripts["cycle.sh"]
    assert re.search("^exec srun .* --cpus-per-task=4", scripts["cycle.sh"], re.MULTILINE)
    assert {"--account=ocean", "--ntasks=1", "--time=0:10:00"} <= {*directives(scripts["relay.sh"])}
    assert sorted(case.folder.iterdir()) == before


def test_arrays_have_resources_of_their_own(case, dry_run):
    settings = "shape=array", "tasks=64", "time=20min", "members={tasks=16, time='3h'}"
    scripts = dry_run(case.config, *(f"slurm.{setting}" for setting in settings))
    assert {"--array=1-3", "--ntasks=16", "--time=3:00:00"} <= {*directives(scripts["forecast.sh"])}
    assert re.search('"model.launcher=srun --mpi=pmi2 .*--ntasks=16"', scripts["forecast.sh"])
    assert {"--ntasks=64", "--time=0:20:00"} <= set(directives(scripts["analysis.sh"]))


@pytest.mark.parametrize(
    ("settings", "share"),
    [
        (["directives=['--gres=gpu:4']"], "--gres=gpu:2"),
        (["directives=['--gres=tmp:9,gpu:a100:4']"], "--gres=gpu:a100:2"),
        (["directives=['--gres=gpu']"], "--gres=gpu:1"),
        (["directives=['--gpus-per-node 4']", "members.nodes=2"], "--gpus-per-node=1"),
        (["directives=['-G h100:12']"], "--gpus=h100:3"),
        (["gpus=8", "members.gpus=1"], "--gpus=1"),
        (["gpus=8", "members.tasks=1"], "--gpus=1"),
        (["directives=['--gpus-per-task=1', '--gres=tmp:9']"], "--ntasks=2"),
    ],
)
def test_four_members_on_two_nodes_share_out_the_gpus(case, dry_run, settings, share):
    settings = "nodes=2", "tasks=8", "members.tasks=2", *settings
    scripts = dry_run(case.config, *(f"slurm.{setting}" for setting in settings))
    assert re.search(f'"model.launcher=srun .* {share}"', scripts["cycle.sh"])
    assert "--overlap" in scripts["cycle.sh"]  # or our own ranks would hold them
    assert ("--gpus=8" in directives(scripts["cycle.sh"])) == ("gpus=8" in settings)
    assert "--gpus=8" not in directives(scripts["relay.sh"])


# What these print with --clusters, which needs an accounting database to run.
FEDERATED = """#!/bin/sh
echo "${0##*/} $1" >>"${0%/*}/asked"
case ${0##*/} in
sbatch) touch "${0%/*}/queued"; echo "41;far" ;;
scancel) rm "${0%/*}/queued" ;;
squeue) echo "CLUSTER: far"; [ ! -e "${0%/*}/queued" ] || echo "41|RUNNING|5:00|n1|/cycle.sh" ;;
esac
"""


@pytest.mark.parametrize("directive", ["--clusters=far", "-M far"])
def test_every_command_goes_to_the_cluster_named(case, capsys, monkeypatch, directive):
    for name in "sbatch", "squeue", "scancel":
        (case.folder / name).write_text(FEDERATED)
        (case.folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(case.folder), prepend=os.pathsep)
    monkeypatch.setattr(plugin, "library", lambda: "MPICH 4.3")
    section = f"slurm={{directives=['{directive}'], relay={{directives=[]}}}}"
    for name in "submit", "status", "cancel":
        assert cli.run([name, str(case.config), "--set", section]) == 0
    assert "Cancelled 41\n" in capsys.readouterr().out
    asked = set((case.folder / "asked").read_text().splitlines())
    assert asked == {f"{name} --clusters=far" for name in ("sbatch", "squeue", "scancel")}
    assert "/run far </proc" in (case.folder / "run.slurm/relay.sh").read_text()


def test_launchers_in_the_config_are_kept(case, dry_run):
    settings = "slurm.tasks=8", "slurm.members.tasks=2", "slurm.launcher=mpirun -n {tasks}"
    script = dry_run(case.config, *settings, "model.launcher=''")["cycle.sh"]
    assert "exec mpirun -n 4 " in script
    assert "srun" not in script


@pytest.mark.parametrize(
    ("library", "option"),
    [("MPICH 4.3", "pmi2"), ("Intel MPI 2021", "pmi2"), ("Open MPI 5.0", "pmix"), (None, "none")],
)
def test_srun_fits_the_mpi_library(tmp_path, dry_run, monkeypatch, library, option):
    monkeypatch.setattr(plugin, "library", lambda: library)
    assert f"exec srun --mpi={option} " in dry_run(small_case(tmp_path))["analyze.sh"]


def test_paths_and_overrides_reach_the_program_as_text(tmp_path, step, dry_run):
    case = Case(tmp_path / AWKWARD, step)
    (case.folder / "show").write_text('#!/bin/bash\nprintf "%s\\0" "$PWD" "$@"')
    (case.folder / "show").chmod(0o755)
    overrides = f"output.directory={AWKWARD}\n$(touch harm)", "slurm.launcher=./show 'a b'"
    script = dry_run(case.config, *overrides)["cycle.sh"]
    printed = subprocess.run(["bash", "-c", script], capture_output=True, text=True, check=True)
    folder, *words, _ = printed.stdout.partition("\n")[2].split("\0")
    assert (folder, *words[:2]) == (str(case.folder), "a b", sys.executable)
    assert words[-4:] == ["--set", overrides[0], "--set", overrides[1]]
    assert not (case.folder / "harm").exists()
    assert all(re.fullmatch(r"[\w=:@.-]+", directive) for directive in directives(script))


@given(st.lists(st.text("ab \t\n'\"\\$`!*?~#&;|(){}[]<>=%é-"), min_size=1))
def test_any_text_is_quoted_as_one_word(words):
    script = f"printf '%s\\0' {' '.join(map(quote, words))}".encode()
    printed = subprocess.run(["bash"], input=script, capture_output=True, check=True).stdout
    assert printed.decode().split("\0")[:-1] == words


@pytest.mark.parametrize(
    ("time", "seconds"),
    [
        ("90", 5400), ("5:30", 330), ("2:05:30", 7530), ("1-5", 104400), ("1-5:30", 106200),
        ("1-5:30:07", 106207), ("12h", 43200),
    ],
)  # fmt: skip
def test_times_are_read_as_sbatch_reads_them(time, seconds):
    assert Slurm(time=time).seconds == seconds


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ('partiton = "a"', "Did you mean partition?"),
        ('account = "a\\nrm x"', "not the name of a SLURM account"),
        ('directives = ["--qos=a\\nrm x"]', "is not an option"),
        ('directives = ["--dependency=singleton"]', "needs --dependency itself"),
        ('directives = ["--clusters=a,b"]', "must go to one cluster"),
        ('relay.directives = ["-M b"]', "must go to one cluster"),
        ('time = "soon"', 'time cannot be "soon"'),
        ('time = "10min"\nwarning = "1h"', "warning must be shorter"),
        ("nodes = 4\ntasks = 2", "2 tasks cannot fill 4 nodes"),
        ("tasks = 2\nmembers.tasks = 4", "a member needs 4 tasks"),
        ('members.time = "1h"', 'applies only with shape = "array"'),
        ('launcher = "mpirun -n {tasks}"', "so set tasks"),
        ('shape = "array"', 'only to cycling with model.name = "external"'),
        ("tasks = 4\nmembers.tasks = 2", 'only to cycling with model.name = "external"'),
    ],
)
def test_a_senseless_section_is_refused(tmp_path, capsys, section, message):
    config = small_case(tmp_path)
    config.write_text(f"{config.read_text()}[slurm]\n{section}\n")
    assert cli.run(["submit", str(config), "--dry-run"]) == 2
    assert message in capsys.readouterr().err


def test_without_slurm_nothing_is_written(case, capsys, monkeypatch):
    before = sorted(case.folder.iterdir())
    monkeypatch.setenv("PATH", str(case.folder))
    assert cli.run(["submit", str(case.config)]) == 2
    assert "Run this on a login node" in capsys.readouterr().err
    assert cli.run(["cancel", str(case.config)]) == 2
    assert sorted(case.folder.iterdir()) == before


def test_status_knows_a_run_that_was_never_submitted(case, capsys):
    assert cli.run(["status", str(case.run(until=2).config)]) == 0
    assert "cycle 2 of 3; never submitted" in capsys.readouterr().out


def test_the_last_error_is_the_most_telling_and_a_clean_stop_is_none(tmp_path):
    stop = "letkf: stopped by SIGUSR1\nsrun: error: n1: task 0: Exited with exit code 75\n"
    log = tmp_path / "cycle.log"
    log.write_text(f"Job 1 started\n{stop}")
    assert last_error(tmp_path) is None
    limit = "slurmstepd-n1: error: *** JOB 1 ON n1 CANCELLED DUE TO TIME LIMIT ***"
    log.write_text(f"Job 1 started\n{stop}Job 1 started\n{limit}\n")
    assert last_error(tmp_path) == f"{limit}\n(from {log})"
    earlier = tmp_path / "forecast-2.log"
    earlier.write_text("letkf: failed: member 2:\nCFL\nsrun: error: exit code 1\n")
    os.utime(earlier, (0, 0))
    assert last_error(tmp_path) == f"failed: member 2:\nCFL\n(from {earlier})"
