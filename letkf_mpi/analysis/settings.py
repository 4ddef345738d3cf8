"""The settings of an analysis."""

import math
from itertools import pairwise
from pathlib import Path
from typing import Literal

from letkf_mpi.analysis.extensions.settings import Adaptive, Diagnostics, Hybrid, ModelError
from letkf_mpi.baselines.settings import Name as Comparison
from letkf_mpi.errors import InputError
from letkf_mpi.observations.settings import Quality
from letkf_mpi.settings import Count, Fraction, Natural, Positive, Settings
from letkf_mpi.times import Duration


class Analysis(Settings, frozen=True):
    """The method, and what it may use."""

    method: Literal["letkf", "ensrf", Comparison] = "letkf"
    """The LETKF, or the serial square-root filter of Whitaker and Hamill. The rest are for
    comparison, in `letkf cycle`."""
    weight_stride: Count = 1
    """Solve at every n-th column along each axis, and interpolate the weights in between."""
    memory_mb: Positive | None = None
    """The most memory that a rank may use. A state too large for it goes through in slabs."""
    threads: Count = 1
    """Threads in each rank, for the local solves."""
    partly_missing: Literal["refuse", "skip"] = "refuse"
    """What to do about a value that only some members have: stop, or leave that point as it is."""
    seed: Natural = 0
    """For everything random in the filter."""

    def refuse_comparison(self) -> None:
        if self.method not in ("letkf", "ensrf"):
            raise InputError(
                f'analysis.method = "{self.method}" is for comparison, in `letkf cycle` with a '
                'built-in model. A single analysis takes "letkf" or "ensrf"'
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


class Rules(Settings, frozen=True):
    """The treatment of one analysed variable."""

    min: float | None = None
    """Every member's analysis is raised to at least this."""
    max: float | None = None
    """Every member's analysis is lowered to at most this."""
    log: bool = False
    """Analyse the logarithm. Values must be positive, or `min` must be."""
    max_increment: Positive | None = None
    """Stop, with nothing written, if the mean changes by more than this anywhere."""
    level: float | None = None
    """For a variable with no levels: where it and its observations lie, for vertical
    localization. Omitted: it has no vertical localization."""

    def __post_init__(self) -> None:
        if self.min is not None and self.max is not None and not self.min < self.max:
            raise ValueError("`min` must be below `max`")


class Filter(Settings, frozen=True):
    """All that decides an analysis."""

    analysis: Analysis = Analysis()
    localization: Localization = Localization()
    inflation: Inflation = Inflation()
    quality: Quality = Quality()
    variables: dict[str, Rules] = {}
    adaptive: Adaptive = Adaptive()
    model_error: ModelError = ModelError()
    hybrid: Hybrid | None = None
    diagnostics: Diagnostics = Diagnostics()

    def estimated_sets(self) -> list[int]:
        """The numbers of the observation sets with `estimate_error`, in a config that has sets."""
        return [n for n, one in enumerate(getattr(self, "observations", ())) if one.estimate_error]

    def learns(self) -> bool:
        """Whether an analysis hands estimates to the next."""
        adaptive = self.adaptive
        return any((self.inflation.adaptive, adaptive.errors, adaptive.bias, self.estimated_sets()))

    def inputs(self) -> list[Path]:
        """The files that these settings name."""
        named = self.adaptive.resume, self.model_error.correction, self.model_error.additive
        return [path for path in (*named, self.hybrid.covariance if self.hybrid else None) if path]

    def _check_extensions(self) -> None:
        adaptive, serial = self.adaptive, self.analysis.method == "ensrf"
        logged = any(rules.log for rules in self.variables.values())
        tuned = adaptive.inflation_drift or adaptive.inflation_limits
        for clash, message in (
            (adaptive.resume and not self.learns(), "adaptive.resume: nothing is being estimated"),
            (tuned and not self.inflation.adaptive, "[adaptive] tunes inflation.adaptive: set it"),
            (serial and self.inflation.adaptive == "local", '"local" inflation needs "letkf"'),
            (serial and self.hybrid, '[hybrid] does not apply to "ensrf"'),
            (serial and self.diagnostics.weights, 'diagnostics.weights: "ensrf" has no weights'),
            (
                serial and self.diagnostics.sensitivity,
                'diagnostics.sensitivity needs "letkf": "ensrf" has no local Pa to take it from',
            ),
            (
                self.hybrid and logged,
                "[hybrid] does not apply beside `log`: B is not of logarithms",
            ),
            (
                self.hybrid and (self.diagnostics.weights or self.diagnostics.impact),
                "diagnostics.weights and diagnostics.impact do not apply beside [hybrid]: "
                "its analysis is not made of the members alone",
            ),
        ):
            if clash:
                raise ValueError(message)

    def __post_init__(self) -> None:
        self._check_extensions()
        if self.analysis.method != "ensrf":
            return
        if self.analysis.weight_stride > 1:
            raise ValueError('analysis.weight_stride does not apply to "ensrf": it has no weights')
        if any(r.max_observations for r in (self.localization, *self.localization.types.values())):
            raise ValueError('max_observations does not apply to "ensrf": it takes each in turn')
