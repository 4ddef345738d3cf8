"""The settings of the extensions."""

import math
from pathlib import Path
from typing import Annotated

import msgspec

from letkf_mpi.settings import Count, Positive, Settings

Drift = Annotated[float, msgspec.Meta(gt=0, le=1)]


class Adaptive(Settings, frozen=True):
    """What the filter learns from its departures. `inflation.adaptive` belongs with these."""

    errors: tuple[str, ...] = ()
    """The observation types whose errors are estimated, besides the sets with `estimate_error`.
    Patterns such as "*" may be used."""
    bias: dict[str, tuple[str, ...]] = {}
    """By observation type or pattern, the predictors of its bias: "constant", "lon", "lat", "x",
    "y", "level", or other numeric columns of the table."""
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
    resume: Path | None = None
    """Start from the `estimates.nc` of an earlier analysis."""

    def __post_init__(self) -> None:
        limits = self.inflation_limits
        if limits and not 0 < limits[0] < limits[1] < math.inf:
            raise ValueError("`inflation_limits` must be [least, greatest], positive and finite")
        for kind, names in self.bias.items():
            if not names or len(set(names)) < len(names):
                raise ValueError(f'bias.{kind} must name each predictor once, as in ["constant"]')


class ModelError(Settings, frozen=True):
    """What is done to the background about the model's errors."""

    correction: Path | None = None
    """A file from `letkf train`: the systematic error, which is taken off every member."""
    additive: Path | None = None
    """A file from `letkf covariance`: each member gets one of its samples, drawn at random."""
    scale: Positive = 1.0
    """A factor on those samples."""

    def __post_init__(self) -> None:
        if self.scale != 1 and not (self.additive and self.scale < math.inf):
            raise ValueError("`scale` must be finite, and applies only beside `additive`")


class Hybrid(Settings, frozen=True):
    """The gain is made from (1 - weight) P + weight B."""

    covariance: Path
    """B: a file from `letkf covariance`."""
    weight: Annotated[float, msgspec.Meta(ge=0, lt=1)] = 0.2
    """The share of B."""
    scale: Positive = 1.0
    """A factor on its samples, and so on its standard deviations."""

    def __post_init__(self) -> None:
        if self.scale == math.inf:
            raise ValueError("`scale` must be finite")


class Diagnostics(Settings, frozen=True):
    """More results."""

    sensitivity: bool = False
    """How much of the analysis at each observation comes from that observation."""
    weights: bool = False
    """Write `weights.nc`, for `letkf apply`: members x members numbers for each solve."""
    impact: bool = False
    """Write `impact_inputs.nc`, for `letkf impact`: members numbers for each observation. In
    cycling, every cycle's folder then keeps its members too."""
    next_sites: dict[str, Count] = {}
    """By variable, how many of the best places to observe next to list in `next_sites.csv`."""
