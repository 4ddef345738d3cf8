"""The settings of the extensions."""

import math
from pathlib import Path
from typing import Annotated

import msgspec

from letkf_mpi.analysis.features import Feature, Option
from letkf_mpi.analysis.settings import CoreSettings
from letkf_mpi.settings import Count, Files, NonNegative, Positive, Settings

Drift = Annotated[float, msgspec.Meta(gt=0, le=1)]


class LearntCorrection(Settings, frozen=True):
    """Each analysis adds a share of its increment to what the next background is corrected by."""

    rate: Drift
    """That share."""
    decay: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.05
    """The share of the correction that is lost in a cycle, so that it fades where no observation
    renews it."""
    after: Annotated[int, msgspec.Meta(ge=0)] = 0
    """In cycling, learn nothing from so many first cycles, whose increments mend the first ensemble
    rather than the model."""


class Adaptive(Settings, frozen=True):
    """What the filter learns from its departures. `inflation.adaptive` belongs with these."""

    errors: tuple[str, ...] = ()
    """The observation types whose errors are estimated, besides the sets with `estimate_error`.
    Patterns such as "*" may be used."""
    bias: dict[str, tuple[str, ...]] = {}
    """By observation type or pattern, the predictors of its bias: "constant", "lon", "lat", "x",
    "y", "level", or other numeric columns of the table."""
    forgetting: Drift | None = None
    """Smooth the errors and a single inflation as Li, Kalnay and Miyoshi (2009) do: every cycle's
    estimate counts alike, and the past loses this fraction of its weight in a cycle. Theirs is
    0.03. It suits an imperfect model. Omitted: each counts by its sampling variance, against the
    two drifts below."""
    inflation_drift: Drift | None = None
    """The fraction by which the right inflation is thought to change in a cycle; more adapts
    faster and is noisier. Omitted: 0.004, or 0.04 for "local"."""
    inflation_limits: tuple[float, Positive] | None = None
    """Hold each cycle's raw estimate of the inflation between these, before it is smoothed.
    Omitted: raw estimates are taken as they are, and the inflation is kept from falling below 1."""
    error_drift: Drift = 0.004
    """The fraction by which an error variance is thought to change in a cycle."""
    bias_memory: Count = 20
    """The bias is fitted to the departures of about this many of the latest cycles."""
    correction: LearntCorrection | None = None
    """Learn the model's systematic error, and correct each background for it."""
    resume: Path | None = None
    """Start from the `estimates.nc` of an earlier analysis."""

    def __post_init__(self) -> None:
        limits = self.inflation_limits
        if limits and not 0 < limits[0] < limits[1] < math.inf:
            raise ValueError("`inflation_limits` must be [least, greatest], positive and finite")
        for kind, names in self.bias.items():
            if not names or len(set(names)) < len(names):
                raise ValueError(f'bias.{kind} must name each predictor once, as in ["constant"]')


class AdditiveNoise(Settings, frozen=True):
    """Smooth noise in the columns near some observations, such as those of a radar's echo."""

    size: dict[str, Positive]
    """By analysed variable, the standard deviation in its own units: `{ u = 0.5, v = 0.5 }`."""
    above: dict[str, float]
    """By observed variable or type, the value above which an observation draws noise, in the
    model's units: `{ reflectivity = 25 }`."""
    length: Positive
    """The noise's correlation length, in km or on an x/y grid in its units."""
    vertical: Positive = 3.0
    """The same, counted in levels."""
    taper: Positive | None = None
    """The distance from the nearest such observation at which the noise has faded out. Omitted:
    twice the length."""

    def __post_init__(self) -> None:
        if not (self.size and self.above) or any(map(math.isnan, self.above.values())):
            raise ValueError("`size` and `above` must each give a number for some variable")
        if math.inf in (self.length, self.taper, *self.size.values()):
            raise ValueError("`size`, `length` and `taper` must be finite")


class ModelError(Settings, frozen=True):
    """What is done to the background about the model's errors."""

    correction: Path | None = None
    """A file from `letkf train`: the systematic error, which is taken off every member."""
    additive: Path | None = None
    """A file from `letkf covariance`: each member gets one of its samples, drawn at random."""
    scale: Positive = 1.0
    """A factor on those samples."""
    noise: AdditiveNoise | None = None
    """Random noise near observations above a threshold. It needs no file."""

    def __post_init__(self) -> None:
        if self.scale != 1 and not (self.additive and self.scale < math.inf):
            raise ValueError("`scale` must be finite, and applies only beside `additive`")


class Hybrid(Settings, frozen=True):
    """The gain is made from (1 - weight) P + weight B, and the offsets' variance."""

    covariance: Path | None = None
    """B: a file from `letkf covariance`. Omitted: the weight is 0."""
    weight: Annotated[float, msgspec.Meta(ge=0, lt=1)] = 0.2
    """The share of B."""
    scale: Positive = 1.0
    """A factor on its samples, and so on its standard deviations."""
    offset: dict[str, NonNegative] = {}
    """By variable, the standard deviation of a background error that is uniform within the radius,
    as in `{ t2m = 1.0 }`. It is not inflated."""

    def __post_init__(self) -> None:
        if math.inf in (self.scale, *self.offset.values()):
            raise ValueError("`scale` and `offset` must be finite")
        if not (self.covariance or self.offset):
            raise ValueError("give `covariance`, a file from `letkf covariance`, or `offset`")
        if not self.covariance and (self.weight, self.scale) != (0.2, 1.0):
            raise ValueError("`weight` and `scale` apply only to `covariance`")

    @property
    def share(self) -> float:
        """That of B."""
        return self.weight if self.covariance else 0.0

    @property
    def offsets(self) -> dict[str, float]:
        """Those above 0."""
        return {name: size for name, size in self.offset.items() if size}


class ControlSettings(Settings, frozen=True):
    """A deterministic run beside the ensemble, updated by the ensemble's gain."""

    file: Files | None = None
    """Its background: a file like a member's, or files. In cycling it is the run's first state, and
    if it is omitted the run starts from the first member."""
    recentre: bool = False
    """Move the analysis ensemble so that its mean is the control's analysis."""
    analysed: bool = False
    """The file is an analysis from elsewhere, on the members' grid, and is only recentred on. In
    cycling, `{time:%Y%m%d%H}` in its name stands for each cycle's time."""

    def __post_init__(self) -> None:
        if self.analysed and not (self.file and self.recentre):
            raise ValueError("`analysed` needs a `file`, and `recentre = true`")


class Diagnostics(Settings, frozen=True):
    """More results."""

    sensitivity: bool = False
    """How much of the analysis at each observation comes from that observation."""
    weights: bool = False
    """Write `weights.nc`, for `letkf apply`: members x members numbers for each solve."""
    impact: bool = False
    """Write `impact_inputs.nc`, for `letkf impact`: members numbers for each observation, and
    with `rtps` one for each point. In cycling, every cycle's folder then keeps its members."""
    next_sites: dict[str, Count] = {}
    """By variable, how many of the best places to observe next to list in `next_sites.csv`."""


class FilterSettings(CoreSettings, frozen=True):
    """All that decides an analysis."""

    adaptive: Adaptive = Adaptive()
    model_error: ModelError = ModelError()
    hybrid: Hybrid | None = None
    control: ControlSettings | None = None
    diagnostics: Diagnostics = Diagnostics()

    def named_variables(self) -> dict[str, str]:
        sites = {f"diagnostics.next_sites.{name}": name for name in self.diagnostics.next_sites}
        offsets = (
            {f"hybrid.offset.{name}": name for name in self.hybrid.offset} if self.hybrid else {}
        )
        noisy = self.model_error.noise.size if self.model_error.noise else {}
        sizes = {f"model_error.noise.size.{name}": name for name in noisy}
        return super().named_variables() | sites | offsets | sizes

    def estimated_sets(self) -> list[int]:
        """The numbers of the observation sets with `estimate_error`, in a config that has sets."""
        return [n for n, one in enumerate(getattr(self, "observations", ())) if one.estimate_error]

    def learns(self) -> bool:
        """Whether an analysis hands estimates to the next."""
        adaptive = self.adaptive
        of_observations = adaptive.errors, adaptive.bias, self.estimated_sets()
        return any((self.inflation.adaptive, adaptive.correction, *of_observations))

    def inputs(self) -> list[Path]:
        """The files that these settings name."""
        named = self.adaptive.resume, self.model_error.correction, self.model_error.additive
        return [path for path in (*named, self.hybrid.covariance if self.hybrid else None) if path]

    @classmethod
    def options(cls) -> list[Option]:
        F = Feature
        return [
            *super().options(),
            Option(
                'inflation.adaptive = "local"',
                lambda s: s.inflation.adaptive == "local",
                {F.INFLATION_FIELD, F.GRID_SOLVES},
            ),
            Option("model_error.additive", lambda s: s.model_error.additive, {F.OPERATOR}),
            Option(
                "model_error.noise",
                lambda s: s.model_error.noise,
                {F.OPERATOR, F.FILTER, F.ONE_ANALYSIS},
            ),
            Option(
                "model_error.correction",
                lambda s: s.model_error.correction,
                needs={F.OPERATOR},
                removes={F.PLAIN_FORECAST},
            ),
            Option(
                "adaptive.correction",
                lambda s: s.adaptive.correction,
                needs={F.OPERATOR, F.FILTER, F.ONE_ANALYSIS},
                removes={F.PLAIN_FORECAST},
            ),
            Option(
                "[hybrid]",
                lambda s: s.hybrid and (s.hybrid.share or s.hybrid.offsets),
                needs={F.AUGMENTATION, F.OPERATOR, F.MODEL_UNITS, F.FIELDS_ONLY, F.ONE_INFLATION},
                removes={F.ENSEMBLE_GAIN, F.EARLIER_COVARIANCE},
            ),
            Option(
                "hybrid.offset",
                lambda s: s.hybrid and s.hybrid.offsets,
                removes={F.INFLATION_FIELD},
            ),
            Option(
                "[control]",
                lambda s: s.control and not s.control.analysed,
                {F.PLAIN_FORECAST, F.ONE_ANALYSIS},
            ),
            Option(
                "control.recentre",
                lambda s: s.control and s.control.recentre,
                needs={F.ONE_ANALYSIS},
                removes={F.ENSEMBLE_GAIN},
            ),
            Option(
                "diagnostics.sensitivity",
                lambda s: s.diagnostics.sensitivity,
                {F.LOCAL_COVARIANCE, F.ONE_ANALYSIS},
            ),
            Option(
                "diagnostics.weights",
                lambda s: s.diagnostics.weights,
                {F.WEIGHTS, F.ENSEMBLE_GAIN, F.ONE_ANALYSIS, F.ONE_INFLATION},
            ),
            Option(
                "diagnostics.impact",
                lambda s: s.diagnostics.impact,
                {F.ENSEMBLE_GAIN, F.ONE_ANALYSIS, F.ONE_INFLATION},
            ),
        ]

    def __post_init__(self) -> None:
        super().__post_init__()
        adaptive, estimated = self.adaptive, self.inflation.adaptive
        if adaptive.resume and not self.learns():
            raise ValueError("adaptive.resume: nothing is being estimated")
        if (adaptive.inflation_drift or adaptive.inflation_limits) and not estimated:
            raise ValueError("[adaptive] tunes inflation.adaptive: set it")
        if adaptive.forgetting and adaptive.inflation_drift and estimated in ("omb2", "amb-omb"):
            raise ValueError(
                "adaptive.inflation_drift does not apply beside adaptive.forgetting: remove one"
            )
