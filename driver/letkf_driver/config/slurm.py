"""The `[slurm]` section. Every command reads it, so this imports nothing heavy."""

import re
import shlex
from typing import Literal

from msgspec import field

from letkf_mpi.cf.time import Duration
from letkf_mpi.settings import Count, Settings

_TIME = re.compile(r"(?:(\d+)-)?(\d+(?::\d+){0,2})")
_RESERVED = re.compile(
    r"(?:^|\s)(--(?:job-name|output|error|open-mode|chdir|dependency|array|signal|wait"
    r"|kill-on-invalid-dep|wrap|test-only)(?![\w-])|-[JoeDdaW])"
)


class Resources(Settings, frozen=True):
    """What one kind of job asks for. Whatever is omitted is left to the cluster."""

    partition: str | None = None
    """The partition, or several with commas between."""
    nodes: Count | None = None
    """The number of nodes."""
    tasks: Count | None = None
    """The number of MPI tasks, on all nodes together."""
    gpus: Count | None = None
    """The number of GPUs, on all nodes together."""
    time: str | None = None
    """The wall time of a job: "12h", or as SLURM writes it, "1-12:00:00"."""
    directives: tuple[str, ...] | None = None
    """Further options of sbatch, such as "--qos=long"."""

    def __post_init__(self) -> None:
        _check_name("partition", self.partition)
        if self.time is not None and not _seconds(self.time):
            raise ValueError(f'time cannot be "{self.time}"; write "90min", "12h" or "1-12:00:00"')
        if self.nodes and self.tasks and self.tasks < self.nodes:
            raise ValueError(f"{self.tasks} tasks cannot fill {self.nodes} nodes; count all tasks")
        for directive in self.directives or ():
            if not (directive.startswith("-") and directive.isprintable()):
                raise ValueError(f'the directive {directive!r} is not an option like "--qos=long"')
            if reserved := _RESERVED.search(directive):
                raise ValueError(f"`letkf submit` needs {reserved[1]} itself; leave it out")

    @property
    def seconds(self) -> int | None:
        return None if self.time is None else _seconds(self.time)

    def option(self, long: str, short: str = "") -> str | None:
        """The value that the directives give an option of sbatch. Of two, the last holds."""
        forms = f"--{long}[= ]" + f"|-{short} ?" * bool(short)
        found = re.findall(rf"(?:^| )(?:{forms}) *(\S+)", " ".join(self.directives or ()))
        return found[-1].strip("\"'") if found else None


class Slurm(Resources, frozen=True):
    """How `letkf submit` runs the config. Other commands pass over it."""

    account: str | None = None
    """The account that is charged."""
    modules: tuple[str, ...] = ()
    """Modules to load at the start of each job."""
    setup: tuple[str, ...] | str = ()
    """Lines of bash to run after that, in the config's folder."""
    launcher: str | None = None
    """What starts letkf's ranks, such as "mpirun -n {tasks}". Omitted: `srun`, with the `--mpi=`
    that fits the MPI library."""
    shape: Literal["single", "array"] = "single"
    """One job that cycles until its time is up; or, for each cycle, an array of member forecasts
    and then an analysis job."""
    warning: Duration | None = None
    """How long before its time is up a job is told to stop. Omitted: 5 minutes, or a quarter of
    `time` if that is less."""
    queued_cycles: Count = 3
    """With arrays, the number of cycles in the queue at a time."""
    attempts: Count = 3
    """Give up after this many tries in a row that complete no cycle."""
    members: Resources = field(default_factory=Resources)
    """What one forecast by an external model gets. With the single shape, only `tasks`, `nodes`
    and `gpus` apply; without `gpus`, members of several tasks share out the job's GPUs."""
    relay: Resources = field(default_factory=Resources)
    """The job of a few seconds that queues the next jobs, where one task for ten minutes is not
    allowed in the main partition."""

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_name("account", self.account)
        if self.warning_seconds >= min(self.seconds or 2**16, 2**16):
            raise ValueError("warning must be shorter than time, and than 18h")
        if self.launcher is not None:
            self._check_launcher(self.launcher)
        if self.shape == "single":
            self._check_sharing()
        self._check_cluster()

    def _check_cluster(self) -> None:
        """A job can wait only for jobs of its own cluster."""
        name = self.cluster
        _check_name("cluster", name)
        others = {one.option("clusters", "M") for one in (self.members, self.relay)}
        if name == "all" or "," in (name or "") or others - {None, name}:
            raise ValueError("all jobs must go to one cluster: name it once, in slurm.directives")

    def _check_launcher(self, launcher: str) -> None:
        if "{tasks}" in launcher and not self.tasks:
            raise ValueError("the launcher has {tasks} in it, so set tasks")
        try:
            shlex.split(launcher)
        except ValueError as error:
            raise ValueError(f"the launcher cannot be split into words: {error}") from None

    def _check_sharing(self) -> None:
        for key in "partition", "time", "directives":
            if getattr(self.members, key) is not None:
                raise ValueError(f'members.{key} applies only with shape = "array"')
        if self.member_tasks > (self.tasks or 1):
            raise ValueError(f"a member needs {self.member_tasks} tasks; set tasks to a multiple")
        if self.nodes and (self.members.nodes or 1) > self.nodes:
            raise ValueError(f"members.nodes is more than the job's {self.nodes} nodes")
        if self.gpus and (self.members.gpus or 0) > self.gpus:
            raise ValueError(f"members.gpus is more than the job's {self.gpus} GPUs")

    @property
    def cluster(self) -> str | None:
        return self.option("clusters", "M")

    @property
    def member_tasks(self) -> int:
        return self.members.tasks or self.members.nodes or 1

    @property
    def warning_seconds(self) -> int:
        if self.warning:
            return max(1, round(self.warning.seconds))
        return min(300, self.seconds // 4) if self.seconds else 300


def _check_name(key: str, name: str | None) -> None:
    if name is not None and not re.fullmatch(r"[\w.,:@+/-]+", name):
        raise ValueError(f"{name!r} is not the name of a SLURM {key}")


def _seconds(time: str) -> int:
    """0 if it is not a time. SLURM reads 5:30 as minutes and seconds, but 1-5:30 as hours."""
    if match := _TIME.fullmatch(time):
        parts = [int(part) for part in match[2].split(":")]
        units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
        return 86400 * int(match[1] or 0) + sum(part * unit for part, unit in zip(parts, units))
    try:
        return round(Duration.parse(time).seconds)
    except ValueError:
        return 0
