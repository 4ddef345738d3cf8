"""The settings of an analysis."""

import math
from itertools import pairwise
from typing import Annotated, Literal

import msgspec

from letkf_mpi.baselines.settings import Name as Comparison
from letkf_mpi.cf.time import Duration
from letkf_mpi.ensemble.limits import Limits
from letkf_mpi.errors import InputError
from letkf_mpi.observations.quality.settings import Quality
from letkf_mpi.settings import Count, Fraction, Natural, Positive, Settings

FILTERS = ("letkf", "getkf", "ensrf")
"""The methods for any model. The rest are for comparison."""


class AnalysisSettings(Settings, frozen=True):
    """The method, and what it may use."""

    method: Literal["letkf", "getkf", "ensrf", Comparison] = "letkf"
    """The LETKF; its gain form, which localizes in the model's vertical; or the serial square-root
    filter of Whitaker and Hamill. The rest are for comparison, in `letkf cycle`."""
    precision: Literal["double", "single"] = "double"
    """Of the local solves. In single precision they are faster, and right to 1e-4 of the spread or
    better; a point at which they would not be is solved in double. So is all of "getkf"."""
    weight_stride: Count = 1
    """Solve at every n-th column along each axis, and interpolate the weights in between."""
    memory_mb: Positive | None = None
    """The most memory that a rank may use. A part of the ensemble that does not fit is kept in a
    temporary file."""
    threads: Count = 1
    """Threads in each rank, for the local solves."""
    partly_missing: Literal["refuse", "skip"] = "refuse"
    """What to do about a value that only some members have: stop, or leave that point as it is."""
    seed: Natural = 0
    """For everything random in the filter."""

    def refuse_comparison(self) -> None:
        if self.method not in FILTERS:
            raise InputError(
                f'analysis.method = "{self.method}" is for comparison, in `letkf cycle` with a '
                'built-in model. A single analysis takes "letkf", "getkf" or "ensrf"'
            )


class Reach(Settings, frozen=True):
    """How far observations reach. A radius is the distance at which the weight becomes zero."""

    horizontal_km: Positive | None = None
    """The radius on a longitude-latitude grid; `inf` for none."""
    horizontal: Positive | None = None
    """The radius on an x/y grid, in the grid's own units; `inf` for none."""
    vertical: Positive | None = None
    """In ln(p) on pressure levels, else in the levels' units. Omitted: none."""
    time: Duration | None = None
    """The radius in time. Omitted: none."""
    max_observations: Count | None = None
    """At each point take only this many of a type: the nearest, measured in radii."""


class Localization(Reach, frozen=True):
    """How far observations reach. A radius is the distance at which the weight becomes zero."""

    taper: Literal["gaspari-cohn", "boxcar", "gaussian"] = "gaspari-cohn"
    """How the weight falls with distance. The Gaussian is cut at the radius, 3.65 sigma."""
    vertical_weights: Literal["exact", "interpolated"] = "exact"
    """With "interpolated" the vertical taper is linear between the model's levels, so that the
    levels of a column share their sums. It is faster, and exact for observations on a level."""
    retained_variance: Annotated[float, msgspec.Meta(gt=0, le=1)] = 0.95
    """For "getkf": the share of the vertical taper's matrix that its modes keep; 1 for all."""
    types: dict[str, Reach] = {}
    """By observation type, or else variable: what differs from the above."""
    by_latitude: tuple[tuple[float, Positive], ...] = ()
    """Pairs of latitude and a factor on the horizontal radius there; linear in between."""
    variables: dict[str, dict[str, Fraction]] = {}
    """By observed variable, its weight on each analysed one: `q = { u = 0, v = 0 }`. Omitted: 1."""

    def __post_init__(self) -> None:
        if not all(a[0] < b[0] for a, b in pairwise(self.by_latitude)):
            raise ValueError("the latitudes of `by_latitude` must rise")


class Inflation(Settings, frozen=True):
    """What is done to keep up the ensemble's spread."""

    multiplicative: Positive = 1.0
    """The factor rho on the background covariance; with `adaptive`, its first value."""
    adaptive: Literal["omb2", "amb-omb", "local"] | None = None
    """Estimate rho from the departures: one number, in either of two ways, or one for each point.
    Omitted: it is fixed."""
    unobserved: bool = False
    """Whether to inflate also where no observation is in reach."""
    rtps: Fraction = 0.0
    """Relaxation to the prior spread."""
    rtpp: Fraction = 0.0
    """Relaxation to the prior perturbations; applied before `rtps`."""
    posterior: Positive = 1.0
    """A factor on the analysis perturbations."""
    rotate: bool = False
    """Mix the analysis perturbations by a random rotation that keeps mean and covariance."""

    def __post_init__(self) -> None:
        if math.inf in (self.multiplicative, self.posterior):
            raise ValueError("an inflation must be finite")


class Rules(Limits, frozen=True):
    """The treatment of one analysed variable."""

    transform: Literal["log", "logit", "rank"] | None = None
    """Analyse it, and its observations, as another variable that has no bounds: its logarithm; its
    logit, between `min` and `max` (omitted: 0 and 1); or the normal quantile of each member's rank,
    within any `min` and `max`. For "log", values must be positive, or `min` must be."""
    log: bool = False
    """The same as `transform = "log"`."""
    margin: Annotated[float, msgspec.Meta(gt=0, lt=0.5)] = 0.001
    """For "logit": a value nearer to a bound than this share of the range counts as this far."""
    max_increment: Positive | None = None
    """Stop, with nothing written, if the mean changes by more than this anywhere."""
    relaxation: Fraction = 0.9
    """For a parameter: the share of its background's spread that an analysis gives back to it."""
    level: float | None = None
    """For a variable with no levels: where it and its observations lie, for vertical
    localization. Omitted: it has no vertical localization."""

    def __post_init__(self) -> None:
        if self.min is not None and self.max is not None and not self.min < self.max:
            raise ValueError("`min` must be below `max`")
        if self.log and self.transform not in (None, "log"):
            raise ValueError(f'`log` does not apply beside transform = "{self.transform}"')
        if self.kind == "logit" and not 0 < self.bounds[1] - self.bounds[0] < math.inf:
            raise ValueError('"logit" needs a finite `min` below a finite `max`: omitted, 0 and 1')

    @property
    def kind(self) -> str | None:
        """The transform, by either key."""
        return "log" if self.log else self.transform

    @property
    def bounds(self) -> tuple[float, float]:
        """What the transform keeps the variable within."""
        if self.kind == "log":
            return 0.0, math.inf
        low, high = (0.0, 1.0) if self.kind == "logit" else (-math.inf, math.inf)
        return low if self.min is None else self.min, high if self.max is None else self.max


class CoreSettings(Settings, frozen=True):
    """All that decides an analysis with no extension."""

    analysis: AnalysisSettings = AnalysisSettings()
    localization: Localization = Localization()
    inflation: Inflation = Inflation()
    quality: Quality = Quality()
    variables: dict[str, Rules] = {}

    def named_variables(self) -> dict[str, str]:
        """By key, the names in these settings that must be those of analysed variables."""
        named = {f"variables.{name}": name for name in self.variables}
        for observed, weights in self.localization.variables.items():
            named |= {f"localization.variables.{observed}.{name}": name for name in weights}
        return named

    def __post_init__(self) -> None:
        if self.analysis.method == "getkf":
            if self.analysis.weight_stride > 1:
                raise ValueError('analysis.weight_stride does not apply to "getkf"')
            for name in (name for name, own in self.localization.types.items() if own.vertical):
                raise ValueError(
                    f'localization.types.{name}.vertical does not apply to "getkf": it localizes '
                    "the model's levels, with localization.vertical, and not the observations"
                )
        if self.analysis.method != "ensrf":
            return
        if self.analysis.weight_stride > 1:
            raise ValueError('analysis.weight_stride does not apply to "ensrf": it has no weights')
        if any(r.max_observations for r in (self.localization, *self.localization.types.values())):
            raise ValueError('max_observations does not apply to "ensrf": it takes each in turn')
