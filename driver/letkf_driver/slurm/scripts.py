"""The batch scripts. They are plain: a user can read, edit or submit any of them by hand."""

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from letkf_driver.slurm.plugin import plugin
from letkf_driver.slurm.settings import Resources, Slurm


@dataclass(frozen=True)
class Scripts:
    """Each public method gives the text of the script of that name."""

    slurm: Slurm
    name: str
    folder: Path
    """The config's folder, where the jobs run."""
    arguments: Sequence[str]
    """The config and its overrides."""
    output: Path

    def analyze(self) -> str:
        return self._work("One analysis.", "analyze.log", ["analyze", *self._arguments])

    def cycle(self) -> str:
        warning = f"--signal=B:USR1@{self.slurm.warning_seconds}"
        purpose = "Cycle until done, or until warned of the wall time."
        return self._work(purpose, "cycle.log", ["cycle", *self._arguments], warning)

    def forecast(self, members: int) -> str:
        ours, theirs = self.slurm, self.slurm.members
        resources = self._inherit(theirs, tasks=theirs.nodes or 1, time=ours.time)
        command = ["cycle", *self._arguments, '--only "$1" --member "$SLURM_ARRAY_TASK_ID"']
        return self._script(
            "The forecast of one member, for the cycle given as argument.",
            self._directives(resources, "forecast-%a.log", f"--array=1-{members}"),
            [f"exec {_python('letkf_driver')} {' '.join(command)}"],
        )

    def analysis(self) -> str:
        purpose = "The analysis of the cycle given as argument."
        return self._work(purpose, "analysis.log", ["cycle", *self._arguments, '--until "$1"'])

    def relay(self) -> str:
        resources = self._inherit(self.slurm.relay, tasks=self.slurm.relay.nodes or 1, time="10")
        return self._script(
            "Queue the next round of jobs, unless the experiment is finished or stuck.",
            self._directives(resources, "relay.log"),
            [
                "# They get the environment that this job began with, not what the set-up made.",
                f"{_python('letkf_driver.slurm.relay')} {quote(self.output)} </proc/$$/environ",
            ],
        )

    @property
    def _arguments(self) -> list[str]:
        return [quote(word) for word in self.arguments]

    @property
    def _setup(self) -> list[str]:
        modules, lines = self.slurm.modules, self.slurm.setup
        load = [f"module load {' '.join(map(quote, modules))}"] if modules else []
        return [*load, *([lines] if isinstance(lines, str) else lines)]

    def _work(self, purpose: str, log: str, command: list[str], *options: str) -> str:
        """By `exec`, the launcher gets the job's signals and passes them to the ranks."""
        lines, launcher = [], " ".join(map(quote, self.slurm.launcher_words()))
        if self.slurm.launcher is None:
            mpi = plugin()
            if self._setup:
                lines = [
                    f"# --mpi={mpi} at submission, but the set-up may bring another MPI library.",
                    f"mpi=$({_python('letkf_driver.slurm.plugin')})",
                ]
                mpi = '"$mpi"'
            launcher = f"srun --mpi={mpi} --kill-on-bad-exit"
        lines.append(f"exec {launcher} \\\n    {_python('letkf_driver')} {' '.join(command)}")
        return self._script(purpose, self._directives(self.slurm, log, *options), lines)

    def _inherit(self, own: Resources, tasks: int, time: str | None) -> Resources:
        return Resources(
            partition=own.partition or self.slurm.partition,
            nodes=own.nodes,
            tasks=own.tasks or tasks,
            time=own.time or time,
            directives=self.slurm.directives if own.directives is None else own.directives,
        )

    def _directives(self, resources: Resources, log: str, *options: str) -> list[str]:
        seconds = resources.seconds
        values = {
            "job-name": self.name,
            "account": self.slurm.account,
            "partition": resources.partition,
            "nodes": resources.nodes,
            "ntasks": resources.tasks,
            "time": seconds and f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}",
            "output": log,
            "open-mode": "append",
        }
        ours = [f"--{key}={value}" for key, value in values.items() if value]
        return [*(resources.directives or ()), *ours, *options]  # of two alike, the last holds

    def _script(self, purpose: str, directives: list[str], body: list[str]) -> str:
        lines = [
            "#!/bin/bash",
            f"# {purpose}",
            *(f"#SBATCH {directive}" for directive in directives),
            "set -e",
            "trap 'echo \"Job $SLURM_JOB_ID failed at: $BASH_COMMAND\" >&2' ERR",
            'echo "Job $SLURM_JOB_ID started $(date)"',
            f"cd {quote(self.folder)}",
            *self._setup,
            *body,
        ]
        return "\n".join(lines) + "\n"


def quote(text: object) -> str:
    """One word of bash. Double quotes, for shellcheck takes a $ in single ones for a slip."""
    word = str(text)
    if re.fullmatch(r"[\w@%+=:,./-]+", word, re.ASCII):
        return word
    return '"' + re.sub(r'([$`"\\])', r"\\\1", word) + '"'


def _python(module: str) -> str:
    """-P keeps a file in the config's folder from standing in for a module."""
    return f"{quote(sys.executable)} -P -m {module}"
