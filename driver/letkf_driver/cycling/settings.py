"""The config of `letkf cycle`."""

import sys
from pathlib import Path
from typing import Any, Literal

from msgspec.structs import replace

from letkf_driver.config import Output
from letkf_driver.document import Document
from letkf_driver.slurm.settings import Slurm
from letkf_mpi.analysis.settings import Filter
from letkf_mpi.baselines.settings import Baseline
from letkf_mpi.netcdf.settings import EnsembleFiles
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.settings import Count, Files, Fraction, Natural, Positive, Settings
from letkf_mpi.times import Date, Duration


class Cycle(Settings, frozen=True):
    """When the analyses are."""

    interval: Duration
    """Cycle n analyses at start + n * interval."""
    count: Count
    """The number of cycles. Raise it to extend a finished run."""
    start: Date | None = None
    """The time of the [ensemble] files. Omitted: the one they hold; with no files, 2000-01-01."""
    window: Literal["ending", "centred"] = "ending"
    """Whether the observations of one interval end at the analysis time or are centred on it."""
    slots: Count = 1
    """Forecast states an interval. Observations are interpolated in time between them."""
    seed: Natural = 0
    """For the model's noise and, in a twin experiment, the first states and the observations."""


class External(Settings, frozen=True):
    """A program that reads one NetCDF file and writes another."""

    name: Literal["external"]
    """For any other name, the rest of [model] are the arguments of that model's class."""
    command: tuple[str, ...]
    """The program and its arguments, run with no shell. These are filled in: {input} {output}
    {member} {start} {end} {seconds} {slot_seconds}. `./name` is found beside the config."""
    calls: Literal["slot", "window"] = "slot"
    """Call it once a slot; or once a window, to write every slot into one file."""
    timeout: Duration | None = None
    """For one call. Omitted: none."""
    retries: Natural = 0
    """How many more times a failed call is tried."""

    def __post_init__(self) -> None:
        if not any("{output}" in word for word in self.command[1:]):
            raise ValueError('`command` must pass {output}: ["./step", "{input}", "{output}"]')


class Network(Settings, frozen=True):
    """Stations that observe the truth, on every level of some of its columns."""

    error: Positive | dict[str, Positive]
    """The standard deviation of the noise: one for all analysed variables, or one for each
    variable that is observed."""
    every: Count | None = None
    """A station at every n-th column along each axis. Omitted: at all."""
    count: Count | None = None
    """Instead, this many stations at random columns."""
    moving: bool = False
    """Draw the random columns anew in each cycle."""
    x: tuple[float, float] | None = None
    """Only from this x or longitude to that, ends included: the land. It may wrap round."""
    y: tuple[float, float] | None = None
    """Likewise in y or latitude."""
    times: Literal["analysis", "slots", "scattered"] = "analysis"
    """Stations report at the analysis time; at every slot of the window; or each at one slot."""
    bias: float = 0.0
    """Added to every value."""
    stated_error: Positive | dict[str, Positive] | None = None
    """The error that the filter is told. Omitted: the true one."""
    type: str | None = None
    """The observations' label. Omitted: their variable."""
    use: Literal["assimilate", "monitor"] = "assimilate"
    """Monitored observations are compared with, and never assimilated."""

    def __post_init__(self) -> None:
        if self.every and self.count:
            raise ValueError("give `every` or `count`, not both")
        if self.moving and not self.count:
            raise ValueError("`moving` applies only to random stations: give `count`")


class Twin(Settings, frozen=True):
    """A twin experiment: a run of the model stands for the truth, and is observed."""

    members: Count | None = None
    """The size of the ensemble that the model makes. Needed unless [ensemble] is given."""
    initial_spread: Fraction = 1.0
    """Members start this fraction of the way from the truth to states of the model's climate."""
    truth: Files | None = None
    """With [ensemble]: the truth's first state, in a file like a member's."""
    model: dict[str, Any] = {}
    """What differs in the truth's model. With a `name`, nothing is taken from [model]."""
    networks: tuple[Network, ...] = ()
    """Each is a [[twin.networks]] section."""
    free_run: bool = False
    """Also run the first member with no assimilation, for comparison."""


class CycleOutput(Output, frozen=True):
    """What is written. The last cycle always is, with its members."""

    every: Natural = 1
    """Write the folder of every n-th cycle; 0 for none but the last."""
    members_every: Natural = 0
    """Write the folder of every n-th cycle, with its members; 0 for none but the last."""
    checkpoint_every: Duration = Duration(60)
    """Of wall-clock time. An external model is checkpointed after every cycle."""


class CycleConfig(Filter, frozen=True, kw_only=True):
    """Forecast, analyse, repeat."""

    model: dict[str, Any]
    cycle: Cycle
    ensemble: EnsembleFiles | None = None
    observations: tuple[ObservationSet, ...] = ()
    twin: Twin | None = None
    baseline: Baseline = Baseline()
    output: CycleOutput
    slurm: Slurm | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        twin = self.twin
        if self.ensemble is None:
            if not (twin and twin.members and twin.members > 1):
                raise ValueError("give [ensemble] files, or a twin.members of 2 or more")
            if twin.truth:
                raise ValueError("twin.truth applies only beside [ensemble] files")
        elif self.ensemble.files_per_member > 1:
            raise ValueError("ensemble.files_per_member does not apply: cycle one file a member")
        elif self.cycle.start and self.ensemble.time not in (None, self.cycle.start):
            raise ValueError("cycle.start and ensemble.time differ; give just one")
        elif twin and (twin.members or twin.initial_spread != 1):
            raise ValueError("twin.members and initial_spread do not apply beside [ensemble] files")
        elif twin and not twin.truth:
            raise ValueError(
                "twin.truth is missing: [ensemble] files need a file for the truth too"
            )


class ExternalConfig(CycleConfig, frozen=True, kw_only=True):
    """The same, with an external model."""

    model: External  # type: ignore[assignment]


def read_config(document: Document) -> CycleConfig:
    """A model's module, or its program, may lie beside the config."""
    folder, section = document.path.parent.absolute(), document.data.get("model")
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    if not (isinstance(section, dict) and section.get("name") == "external"):
        config = document.parse(CycleConfig)
        if not isinstance(config.model.get("name"), str):
            document.refuse(("model", "name"), "is missing")
        return config
    external = document.parse(ExternalConfig)
    program, *words = external.model.command
    program = str(folder / program) if "/" in program else program
    command = (program, *(_beside(folder, word) for word in words))
    return replace(external, model=replace(external.model, command=command))


def _beside(folder: Path, word: str) -> str:
    relative = word.startswith(("./", "../")) and len(word) < 256
    return str(folder / word) if relative and (folder / word).exists() else word
