"""The settings of an analysis."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Any, Literal, Self, get_args

import msgspec

from letkf_mpi.analysis import features
from letkf_mpi.analysis.features import Feature, Option
from letkf_mpi.baselines.settings import Name as Comparison
from letkf_mpi.cf.time import Duration
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.ensemble.limits import Limits
from letkf_mpi.observations.error_correlation import ErrorCorrelation
from letkf_mpi.observations.quality.settings import Quality
from letkf_mpi.registry import Registry
from letkf_mpi.settings import Count, Fraction, Natural, Positive, Settings, name_in

SOLVERS = Registry[Any](
    "solver",
    {
        "letkf": "letkf_mpi.analysis.solvers.letkf:Letkf",
        "getkf": "letkf_mpi.analysis.solvers.getkf:Getkf",
        "ensrf": "letkf_mpi.analysis.solvers.ensrf:Ensrf",
    },
)
"""The subclasses of `LocalSolver`, by their names in `analysis.method`."""
METHODS = Registry[Any]("solver", {**SOLVERS.built_in, **dict.fromkeys(get_args(Comparison), "")})
"""The names alone, with those of the comparison methods."""


class AnalysisSettings(Settings, frozen=True):
    """The method, and what it may use."""

    method: Annotated[str, name_in(METHODS)] = "letkf"
    """The LETKF; its gain form, which localizes in the model's vertical; or the serial square-root
    filter of Whitaker and Hamill. The rest are for comparison, in `letkf cycle`. Another package
    can add a solver."""
    precision: Literal["double", "single"] = "double"
    """Of the local solves. In single precision they are faster, and usually right to 1e-4 of the
    spread; departures of 30 sigma exceed that. Ill-conditioned points and "getkf" use double."""
    weight_stride: Count = 1
    """Solve at every n-th column along each axis, and interpolate the weights in between."""
    weight_spacing: Fraction = 0.0
    """Solve on one lattice for all grids and variables, whose nodes lie this fraction of the least
    radius apart, and interpolate the weights. 0.2 added under 1% to the error in our benchmarks.
    0: at every point."""
    memory_mb: Positive | None = None
    """The most memory that a rank may use. A part of the ensemble that does not fit is kept in a
    temporary file."""
    threads: Count = 1
    """Threads in each rank, for the local solves."""
    partly_missing: Literal["refuse", "skip"] = "refuse"
    """What to do about a value that only some members have: stop, or leave that point as it is."""
    seed: Natural = 0
    """For everything random in the filter."""
    strict: bool = False
    """Refuse, rather than warn of, whatever would have to be assumed about the files."""

    @property
    def interpolates(self) -> bool:
        """Whether weights are solved for at some nodes only."""
        return self.weight_stride > 1 or self.weight_spacing > 0

    @property
    def is_comparison(self) -> bool:
        """Whether the method is one of `baselines`, which has no `LocalSolver`."""
        return self.method in get_args(Comparison)

    def provides(self, feature: Feature) -> bool:
        """Whether the method has one of `features.OF_SOLVERS`."""
        return feature not in self.as_option().removes

    def as_option(self) -> Option:
        if self.is_comparison:
            name = f'the comparison method "{self.method}"'
            return replace(features.COMPARISON_METHOD, name=name, remedy='or use "letkf"')
        return features.of_solver(self.method, SOLVERS[self.method].provides)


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
    depth_m: Positive | None = None
    """For a model that has both air and sea or soil: the vertical radius beneath the surface, in
    metres. `vertical` is then that in the air."""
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
        if self.depth_m and not self.depth_m + (self.vertical or math.inf) < math.inf:
            raise ValueError("`depth_m` needs a `vertical` for the air, and both must be finite")

    @property
    def reaches(self) -> tuple[Reach, ...]:
        """The default, and that of each type."""
        return self, *self.types.values()

    @property
    def interpolates(self) -> bool:
        """Whether there is a vertical taper, and it is linear between levels."""
        localized = any(reach.vertical for reach in self.reaches)
        return localized and self.vertical_weights == "interpolated"


class Inflation(Settings, frozen=True):
    """Inflation and relaxation, which keep up the ensemble's spread."""

    multiplicative: Positive = 1.0
    """The factor rho on the background covariance; with `adaptive`, its first value."""
    adaptive: Literal["omb2", "amb-omb", "local"] | None = None
    """Estimate rho from the departures: one number, in either of two ways, or one for each point.
    Omitted: it is fixed."""
    fade: bool = False
    """Let the inflation of the perturbations fade out with the observations' weights. Otherwise it
    applies in full up to the edge of their reach, and leaves a step in the members there."""
    unobserved: bool = False
    """Whether to inflate also where no observation is in reach."""
    rtps: Fraction = 0.0
    """Relaxation to the prior spread."""
    rtpp: Fraction = 0.0
    """Relaxation to the prior perturbations; applied before `rtps`."""
    posterior: Positive = 1.0
    """A factor on the analysis perturbations."""
    variables: dict[str, Positive] = {}
    """By analysed variable, a further factor on its analysis perturbations, wherever the analysis
    has changed it: `{ w = 1.2 }`."""
    rotate: bool = False
    """Mix the analysis perturbations by a random rotation that keeps mean and covariance."""

    def __post_init__(self) -> None:
        if math.inf in (self.multiplicative, self.posterior, *self.variables.values()):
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
        super().__post_init__()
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
        named |= {f"inflation.variables.{name}": name for name in self.inflation.variables}
        for observed, weights in self.localization.variables.items():
            named |= {f"localization.variables.{observed}.{name}": name for name in weights}
        return named

    def for_nests(self, layout: Layout) -> Self:
        """What these settings say of a variable then holds for it in every nest."""
        if not layout.nests:
            return self
        local, inflation, extend = self.localization, self.inflation, layout.with_nests
        weights = {observed: extend(one) for observed, one in local.variables.items()}
        return msgspec.structs.replace(
            self,
            localization=msgspec.structs.replace(local, variables=weights),
            inflation=msgspec.structs.replace(inflation, variables=extend(inflation.variables)),
            variables=extend(self.variables),
        )

    def error_correlations(self) -> dict[int, ErrorCorrelation]:
        """By the number of their set of observations, in settings that have sets."""
        sets = enumerate(getattr(self, "observations", ()))
        return {n: one.error_correlation for n, one in sets if one.error_correlation}

    @classmethod
    def options(cls) -> list[Option]:
        """Those of these settings that do not go with everything. A subclass adds its own."""
        return [
            Option(
                "analysis.weight_stride",
                lambda s: s.analysis.weight_stride > 1,
                {Feature.WEIGHTS, Feature.GRID_SOLVES},
            ),
            Option(
                "analysis.weight_spacing",
                lambda s: s.analysis.weight_spacing,
                needs={Feature.WEIGHTS},
                removes={Feature.GRID_SOLVES},
                remedy="or set weight_spacing = 0",
            ),
            Option(
                "inflation.variables",
                lambda s: s.inflation.variables,
                needs={Feature.FILTER},
                removes={Feature.ONE_INFLATION},
            ),
            Option(
                "localization.max_observations",
                lambda s: any(reach.max_observations for reach in s.localization.reaches),
                {Feature.SELECTION},
            ),
            Option(
                "localization.types.NAME.vertical",
                lambda s: any(reach.vertical for reach in s.localization.types.values()),
                {Feature.VERTICAL_TAPER},
            ),
            Option(
                "localization.depth_m",
                lambda s: s.localization.depth_m,
                needs={Feature.VERTICAL_TAPER, Feature.FILTER},
                removes={Feature.ONE_VERTICAL},
            ),
            Option(
                "`log` or `transform` of a variable",
                lambda s: any(rules.kind for rules in s.variables.values()),
                removes={Feature.MODEL_UNITS},
            ),
        ]

    def check_options(self, *inputs: Option) -> None:
        """Refuse options that do not go with each other, with the method, or with these inputs."""
        used = [*(option for option in self.options() if option.in_use(self)), *inputs]
        vertical = self.localization.vertical not in (None, math.inf)
        if inputs and vertical and not self.analysis.provides(Feature.VERTICAL_TAPER):
            used.append(features.MODEL_SPACE_LOCALIZATION)
        # A solver brings in Numba, which a command such as `letkf status` should not wait for.
        if self.analysis.is_comparison or any(one.needs & features.OF_METHODS for one in used):
            used.append(self.analysis.as_option())
        features.check(used)

    def __post_init__(self) -> None:
        self.check_options()
