"""The settings of the comparison methods."""

import math
from typing import Literal

from letkf_mpi.settings import Count, Fraction, Natural, NonNegative, Positive, Settings

Name = Literal[
    "enkf", "enkf-leave-one-out", "eakf", "etkf", "seik",
    "bgr09", "bgr09-transform", "br10", "br10-transform",
    "kf", "ekf", "ks", "rrsqrt", "seek",
    "oi", "3dvar", "3dvar-ensemble", "3dvar-bred", "4dvar",
]  # fmt: skip


class Baseline(Settings, frozen=True):
    """For the comparison methods. C is the covariance of the model's climate."""

    scale: Positive = 0.02
    """The static covariance B, or a Kalman filter's first, is this times C."""
    samples: Count = 1000
    """The states from which C is estimated, one interval apart in free runs."""
    runs: Count = 10
    """The number of those runs. A model that never forgets its start needs one for each sample."""
    nmc_cycles: Natural = 0
    """After this many cycles, B takes the shape of their forecast differences (the NMC method)."""
    static_weight: Fraction = 0.5
    """The weight a in a hybrid's (1 - a) P + a B."""
    model_error: NonNegative = 0.0
    """The covariance Q of the model's error over one interval is this times C."""
    rank: Count = 10
    """The modes of a low-rank filter, or the number of bred vectors."""
    lag: Count = 1
    """The cycles by which the Kalman smoother looks back."""
    steps: Count = 5
    """The Euler steps of a Kalman-Bucy filter through pseudo-time."""
    outer_loops: Count = 2
    """How often 4D-Var linearizes the model."""
    impact_lead: Natural = 0
    """Find by the adjoint what each observation did to the forecast this many cycles ahead."""

    def __post_init__(self) -> None:
        if math.inf in (self.scale, self.model_error):
            raise ValueError("scale and model_error must be finite")
        if self.samples < max(2, self.runs):
            raise ValueError("samples must be at least 2, and at least as many as runs")
