"""The config of `letkf cycle`."""

import math
import sys
from itertools import chain
from typing import Any, Literal

from msgspec.structs import replace

from letkf_driver.config.analysis import Output
from letkf_driver.config.document import Document
from letkf_driver.config.reproduce import Reproduce
from letkf_driver.config.slurm import Slurm
from letkf_driver.cycling.forecasts.settings import External
from letkf_driver.cycling.schedule import Cycle
from letkf_mpi.analysis.features import Feature, Option
from letkf_mpi.baselines.settings import Baseline
from letkf_mpi.cf.time import Duration
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.observations.error_correlation import ErrorCorrelation
from letkf_mpi.observations.operator_spec import OperatorSpec
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.settings import Count, Files, Fraction, Natural, NonNegative, Positive, Settings


class Iteration(Settings, frozen=True):
    """Smooth the window's start, forecast from there, and analyse the same observations again."""

    method: Literal["running-in-place", "outer-loop"]
    """Forecast the whole ensemble again, or its mean alone."""
    limit: Count = 10
    """The most analyses in a cycle, the first included."""
    improvement: Fraction = 0.05
    """Analyse again only if the new forecast's squared departure is lower by this fraction."""
    noise: Fraction = 0.01
    """Random perturbations for each repeat, as a fraction of the spread at each point."""
    until: Count | None = None
    """The last cycle that is repeated, to use it for the spin-up alone. Omitted: all are."""


class Network(Settings, frozen=True):
    """Stations that observe the truth, at some of its columns."""

    error: Positive | dict[str, Positive]
    """The standard deviation of the noise: one for all analysed variables, or one for each thing
    that is observed. That may be a variable, a standard name, or one of `operators`."""
    every: Count | None = None
    """A station at every n-th column along each axis. Omitted: at all."""
    count: Count | None = None
    """Instead, this many stations at random columns."""
    moving: bool = False
    """Draw the random columns anew in each cycle."""
    targeted: bool = False
    """Put the `count` stations, in each cycle, where the background's spread is largest."""
    x: tuple[float, float] | None = None
    """Only from this x or longitude to that, ends included: the land. It may wrap round."""
    y: tuple[float, float] | None = None
    """Likewise in y or latitude."""
    times: Literal["analysis", "slots", "scattered"] = "analysis"
    """Stations report at the analysis time; at every slot of the window; or each at one slot."""
    timed: bool = True
    """Whether the filter is told when each observation was made. If not, it takes all to be at the
    analysis time."""
    bias: float = 0.0
    """A bias that is added to every observed value."""
    stated_error: Positive | dict[str, Positive] | None = None
    """The error that the filter is told. Omitted: the true one."""
    type: str | None = None
    """The observations' label. Omitted: their variable."""
    use: Literal["assimilate", "monitor"] = "assimilate"
    """Monitored observations are compared with, and never assimilated."""
    levels: tuple[float, ...] = ()
    """Where a station reports, in the model's level units; or with `weights`, where those are
    given. Omitted: a variable is reported on all its own levels."""
    weights: tuple[tuple[NonNegative, ...], ...] = ()
    """For a sounder: each channel's weight at each of `levels`. A station then reports one weighted
    mean for each channel, in place of the profile."""
    heights: tuple[float, ...] = ()
    """In place of `levels`: heights above the sea, in m."""
    operators: dict[str, OperatorSpec] = {}
    """By name, observed quantities that are not simply the value of a model variable."""
    columns: dict[str, float | tuple[float, ...]] = {}
    """Other columns that an operator reads. A list gives a station one report for each of its
    numbers, and is as long as any other list here and as `levels` or `heights`."""
    radar: tuple[float, float, float] | None = None
    """A radar's x and y, or longitude and latitude, and its height in m. It gives the columns
    `azimuth` and `beam_elevation`, and `error` may name `radial_velocity` and `reflectivity`."""
    echo: float | None = None
    """Report the radial velocity only where the truth's reflectivity is above this, in dBZ.
    Omitted: in clear air too."""
    error_correlation: ErrorCorrelation | None = None
    """The correlation of the noise, between all the network's rows of one variable."""
    correlation_stated: bool = True
    """Whether the filter is told of `error_correlation`."""

    def __post_init__(self) -> None:
        if self.error_correlation and self.times != "analysis":
            raise ValueError('`error_correlation` applies only with times = "analysis"')
        if self.levels and self.heights:
            raise ValueError("give `levels` or `heights`, not both")
        if self.weights and (self.columns or self.operators or self.radar or not self.levels):
            raise ValueError("`weights` needs `levels`, and no `columns`, `operators` or `radar`")
        lists = [one for one in self.columns.values() if isinstance(one, tuple)]
        if () in lists or len({len(one) for one in (*lists, self.levels, self.heights) if one}) > 1:
            raise ValueError("`levels`, `heights` and the lists in `columns` must be equally long")
        single = [one for one in self.columns.values() if not isinstance(one, tuple)]
        numbers = chain(
            *lists, single, self.levels, self.heights, self.radar or (), [self.echo or 0]
        )
        if not all(map(math.isfinite, numbers)):
            raise ValueError("`levels`, `heights`, `columns`, `radar` and `echo` must be finite")
        named = self.error if isinstance(self.error, dict) else {}
        if self.radar and not named:
            raise ValueError("a radar's `error` names what it sees, such as `radial_velocity`")
        if self.echo is not None and not (self.radar and self.heights):
            raise ValueError("`echo` applies only beside `radar` and `heights`")
        if unused := [name for name in self.operators if name not in named]:
            raise ValueError(f"operators.{unused[0]} is not observed: name it in `error`")
        for weights in self.weights:
            OperatorSpec("weighted", ("",), self.levels, weights)  # which checks them
        if self.every and self.count:
            raise ValueError("give `every` or `count`, not both")
        if self.moving and not self.count:
            raise ValueError("`moving` applies only to random stations: give `count`")
        if self.targeted and (self.moving or not self.count):
            raise ValueError("`targeted` needs `count`, and does not apply beside `moving`")


class Twin(Settings, frozen=True):
    """A twin experiment: a run of the model stands for the truth, and is observed."""

    members: Count | None = None
    """The size of the ensemble that the model makes. Needed unless [ensemble] is given."""
    initial_spread: Fraction = 1.0
    """Members start this fraction of the way from the truth to states of the model's climate."""
    truth: Files | None = None
    """With [ensemble]: the truth's first state, in files like a member's."""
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
    """The wall-clock time between checkpoints. An external model has one after every cycle."""


class CycleConfig(FilterSettings, frozen=True, kw_only=True):
    """Forecast, analyse, repeat."""

    model: dict[str, Any]
    cycle: Cycle
    ensemble: EnsembleFiles | None = None
    observations: tuple[ObservationSet, ...] = ()
    twin: Twin | None = None
    iteration: Iteration | None = None
    baseline: Baseline = Baseline()
    output: CycleOutput
    slurm: Slurm | None = None
    reproduce: Reproduce | None = None

    def error_correlations(self) -> dict[int, ErrorCorrelation]:
        networks = enumerate(self.twin.networks if self.twin else (), len(self.observations))
        stated = {n: one.error_correlation for n, one in networks if one.correlation_stated}
        return super().error_correlations() | {n: one for n, one in stated.items() if one}

    @classmethod
    def options(cls) -> list[Option]:
        F = Feature
        return [
            *super().options(),
            Option("cycle.smoother", lambda s: s.cycle.smoother, {F.FILTER, F.EARLIER_COVARIANCE}),
            Option("cycle.incremental", lambda s: s.cycle.incremental, {F.FILTER, F.ONE_ANALYSIS}),
            Option(
                "[iteration]",
                lambda s: s.iteration,
                needs={F.FILTER, F.EARLIER_COVARIANCE, F.OPERATOR},
                removes={F.ONE_ANALYSIS},
            ),
            Option(
                "twin.networks.targeted",
                lambda s: s.twin and any(network.targeted for network in s.twin.networks),
                {F.FILTER},
            ),
            Option("[baseline]", lambda s: s.baseline != Baseline(), {F.COMPARISON}),
        ]

    def __post_init__(self) -> None:
        super().__post_init__()
        twin = self.twin
        if self.ensemble is None:
            if not (twin and twin.members and twin.members > 1):
                raise ValueError("give [ensemble] files, or a twin.members of 2 or more")
            if twin.truth:
                raise ValueError("twin.truth applies only beside [ensemble] files")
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

    @classmethod
    def options(cls) -> list[Option]:
        return [
            *super().options(),
            Option("an external model", needs={Feature.FILTER}),
            Option(
                "cycle.incremental with an external model",
                lambda s: s.cycle.incremental,
                {Feature.FIELDS_ONLY},
            ),
        ]

    def __post_init__(self) -> None:
        super().__post_init__()
        midway = self.cycle.window == "centred" or self.cycle.slots_back
        if self.model.carry and self.model.calls == "window" and midway:
            raise ValueError(
                'model.carry needs calls = "slot" beside a centred window or span: one call would '
                "leave the files of its end, and the next forecast starts earlier"
            )


def cycles(document: Document) -> bool:
    """Whether a config is one of `letkf cycle`."""
    return not {"model", "cycle"}.isdisjoint(map(str.lower, document.data))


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
    return replace(external, model=external.model.located(folder))
