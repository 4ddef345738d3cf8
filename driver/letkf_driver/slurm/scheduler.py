"""SLURM's own commands."""

import os
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from letkf_mpi.errors import InputError, LetkfError

# These say which cluster to ask. All else that begins with SLURM_ describes the job we are in.
_CLUSTER = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")
_JOB = ("SLURM_", "SLURMD_", "PMI_", "PMIX_")
# These would hide jobs from us, or overrule what the chain rests on.
_FILTERS = (
    "SQUEUE_", "SCANCEL_", "SBATCH_ARRAY_INX", "SBATCH_ERROR", "SBATCH_OPEN_MODE",
    "SBATCH_SIGNAL", "SBATCH_WAIT=",
)  # fmt: skip
# To sbatch the environment outranks the script. What the config says should outrank both.
_DEFAULTS = {"SBATCH_ACCOUNT": "account", "SBATCH_PARTITION": "partition", "SBATCH_QOS": "qos",
             "SBATCH_TIMELIMIT": "time"}  # fmt: skip


class Job(NamedTuple):
    id: str
    state: str
    time_left: str
    where: str
    """Its nodes, or why it waits."""
    command: str

    @property
    def step(self) -> str:
        """The name of its script."""
        return Path(self.command).stem


class Queue:
    """The jobs of one name, on this cluster or another."""

    def __init__(
        self, name: str, environment: Mapping[str, str] = os.environ, cluster: str | None = None
    ) -> None:
        self.name, self.cluster = name, cluster
        unwanted = _FILTERS + _JOB if "SLURM_JOB_ID" in environment else _FILTERS
        self._environment = {
            key: value
            for key, value in environment.items()
            if key in _CLUSTER or not f"{key}=".startswith(unwanted)
        }

    def submit(self, script: Path, arguments: Sequence[str], after: str | None, logs: Path) -> str:
        """Returns the job's id. A job whose dependency can no longer be met is removed."""
        waiting = [f"--dependency={after}", "--kill-on-invalid-dep=yes"] if after else []
        text = script.read_text(errors="replace")
        log = script.stem + "-%a" * ("#SBATCH --array=" in text) + ".log"
        output = f"{str(logs).replace('%', '%%')}/{log}"  # SLURM fills in % in folders' names too
        options = ["--parsable", f"--job-name={self.name}", f"--output={output}", *waiting]
        without = [key for key, option in _DEFAULTS.items() if f"#SBATCH --{option}=" in text]
        answer = self._run(
            "sbatch", *options, str(script), *arguments, folder=logs, without=without
        )
        return answer.split()[-1].partition(";")[0]

    def jobs(self) -> list[Job]:
        options = "--all", "--noheader", "--sort=i", "--format=%i|%T|%L|%R|%o"
        lines = self._run("squeue", f"--name={self.name}", *options).splitlines()
        return [Job(*line.split("|", 4)) for line in lines if line.count("|") >= 4]

    def cancel(self, ids: Sequence[str] = ()) -> None:
        """The given jobs, or all."""
        self._run("scancel", "--quiet", *(ids or [f"--name={self.name}"]))

    def _run(self, *command: str, folder: Path | None = None, without: Sequence[str] = ()) -> str:
        where = [f"--clusters={self.cluster}"] if self.cluster else []
        try:
            done = subprocess.run(
                [command[0], *where, *command[1:]],
                cwd=folder,
                env={key: value for key, value in self._environment.items() if key not in without},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
            )
        except FileNotFoundError:
            raise InputError(
                f"{command[0]} is not on the PATH. Run this on a login node of a SLURM cluster"
            ) from None
        if done.returncode:
            raise LetkfError(done.stderr.strip() or f"{command[0]} ended with {done.returncode}")
        return done.stdout
