"""The batch scripts. They are plain: a user can read, edit or submit any of them by hand."""

import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from letkf_driver.config.slurm import Resources
from letkf_driver.cycling.signals import STOP_FILE
from letkf_driver.slurm.experiment import SlurmExperiment
from letkf_driver.slurm.gpus import member_gpus
from letkf_driver.slurm.plugin import plugin


class Scripts:
    """The jobs run in `folder`, the config's. `arguments` are the config and its overrides."""

    def __init__(self, experiment: SlurmExperiment, folder: Path, arguments: Sequence[str]) -> None:
        self.experiment, self.slurm, self.folder = experiment, experiment.slurm, folder
        self._arguments = " ".join(map(quote, arguments))
        modules, lines = self.slurm.modules, self.slurm.setup
        load = [f"module load {' '.join(map(quote, modules))}"] if modules else []
        self._setup = [*load, *(lines.splitlines() if isinstance(lines, str) else lines)]

    def all(self) -> dict[str, str]:
        """The text of each, by the name of its file."""
        scripts = {
            "analyze": [self.analyze],
            "single": [self.cycle, self.relay],
            "array": [self.forecast, self.analysis, self.relay],
        }
        return {f"{script.__name__}.sh": script() for script in scripts[self.experiment.shape]}

    def analyze(self) -> str:
        directives = self._directives(self.slurm)
        return self._script("One analysis.", directives, self._run(self._launcher(), "analyze"))

    def cycle(self) -> str:
        """By `exec`, srun gets the warning and passes it to the ranks."""
        slurm = self.slurm
        nodes, tasks = slurm.members.nodes or 1, slurm.member_tasks
        # Each rank runs one member at a time, on tasks that SLURM finds free.
        ranks = slurm.tasks // tasks if slurm.tasks and self._steps else None
        options = f"--exact --mem=0 --nodes={nodes} --ntasks={tasks} {member_gpus(slurm)}"
        body = self._run(self._launcher(ranks), "cycle", *self._model(options.strip()))
        passes_signals = not slurm.launcher or re.match(r"(\S*/)?srun\b", slurm.launcher)
        return self._script(
            "Cycle until done, or until warned of the wall time.",
            self._directives(slurm, f"--signal=B:USR1@{slurm.warning_seconds}"),
            body if passes_signals else self._warned_by_file(body),
        )

    def _warned_by_file(self, body: list[str]) -> list[str]:
        *before, start = body
        return [
            *before,
            "# A launcher may die of the warning, as Intel's mpirun does, so it goes by a file.",
            f'export {STOP_FILE}="$PWD/.letkf-stop-$SLURM_JOB_ID"',
            f'rm -f "${STOP_FILE}"',
            f"trap 'rm -f \"${STOP_FILE}\"' EXIT",
            f"trap 'touch \"${STOP_FILE}\"; wait $!; exit $?' USR1 TERM",
            f"{start} &",
            "wait $!",
        ]

    def forecast(self) -> str:
        resources = self._inherit(self.slurm.members, self.slurm.time)
        array = f"--array=1-{self.experiment.members()}"
        model = self._model(f"--ntasks={resources.tasks}{_cpus(resources)}")
        return self._script(
            "The forecast of one member, for the cycle given as argument.",
            self._directives(resources, array),
            self._run("", "cycle", '--until "$1" --member "$SLURM_ARRAY_TASK_ID"', *model),
        )

    def analysis(self) -> str:
        # For the truth of a twin experiment, and for any forecast that was lost.
        model = self._model(f"--overlap --overcommit --ntasks={self.slurm.member_tasks}")
        return self._script(
            "The analysis of the cycle given as argument.",
            self._directives(self.slurm),
            self._run(self._launcher(), "cycle", '--until "$1"', *model),
        )

    def relay(self) -> str:
        output = " ".join(
            map(quote, filter(None, [self.experiment.chain.output, self.slurm.cluster]))
        )
        return self._script(
            "Queue the next round of jobs, unless the experiment is finished or stuck.",
            self._directives(self._inherit(self.slurm.relay, "10")),
            [
                "# They get the environment that this job began with, not what the set-up made.",
                f"{_python('letkf_driver.slurm.relay')} {output} </proc/$$/environ",
            ],
        )

    @property
    def _steps(self) -> bool:
        """Whether members need steps of their own: for several tasks, or for a share of GPUs."""
        slurm = self.slurm
        gpus = slurm.shape == "single" and (slurm.gpus or slurm.members.gpus)
        return bool(self.experiment.program and (slurm.member_tasks > 1 or gpus))

    @property
    def _srun(self) -> str:
        """Without --export, a site's default of NONE would keep the set-up from the tasks."""
        mpi = "${mpi}" if self._setup else plugin()
        return f"srun --mpi={mpi} --export=ALL --kill-on-bad-exit"

    def _launcher(self, ranks: int | None = None) -> str:
        """Of letkf itself. With fewer `ranks` than tasks, it shares its cores with the model."""
        if (theirs := self.slurm.launcher) is not None:
            words = shlex.split(theirs.replace("{tasks}", str(ranks or self.slurm.tasks)))
            return " ".join(map(quote, words))
        fewer = f" --ntasks={ranks} --overlap --distribution=cyclic" if ranks else ""
        return self._srun.replace("${mpi}", '"${mpi}"') + fewer + _cpus(self.slurm)

    def _model(self, options: str) -> list[str]:
        """The argument that gives each member its tasks, unless the config has a launcher."""
        program = self.experiment.program
        if not program or program.launcher is not None or not self._steps:
            return []
        return [f'--set "model.launcher={self._srun} {options}"']

    def _run(self, launcher: str, command: str, *options: str) -> list[str]:
        letkf = f"{_python('letkf_driver')} {command} {self._arguments}"
        parts = [part for part in (launcher, letkf, *options) if part]
        ask = [
            f"# --mpi={plugin()} at submission, but the set-up may bring another MPI library.",
            f"mpi=$({_python('letkf_driver.slurm.plugin')})",
        ]
        asks = any("--mpi=" in part and "${mpi}" in part for part in (launcher, *options))
        return [*(ask if asks else ()), "exec " + " \\\n    ".join(parts)]

    def _inherit(self, own: Resources, time: str | None) -> Resources:
        return Resources(
            partition=own.partition or self.slurm.partition,
            nodes=own.nodes,
            tasks=own.tasks or own.nodes or 1,
            gpus=own.gpus,
            time=own.time or time,
            directives=self.slurm.directives if own.directives is None else own.directives,
        )

    def _directives(self, resources: Resources, *options: str) -> list[str]:
        seconds = resources.seconds
        values = {
            "job-name": self.experiment.chain.queue.name,
            "account": self.slurm.account,
            "partition": resources.partition,
            "nodes": resources.nodes,
            "ntasks": resources.tasks,
            "gpus": resources.gpus,
            "time": seconds and f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}",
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


def _cpus(resources: Resources) -> str:
    """In SLURM 22.05, srun does not inherit this from the job."""
    count = resources.option("cpus-per-task", "c")
    return f" --cpus-per-task={quote(count)}" if count else ""


def _python(module: str) -> str:
    """-P keeps a file in the config's folder from standing in for a module."""
    return f"{quote(sys.executable)} -P -m {module}"
