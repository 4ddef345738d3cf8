"""What every method is given and what it returns. States are columns: an ensemble is (n, k)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from letkf_mpi.baselines.settings import Baseline
from letkf_mpi.errors import InputError

LARGEST_MATRIX = 5000**2
"""Elements. A method holds several such matrices, and factorizes them."""


class Dynamics(Protocol):
    """A model on vectors."""

    def step(self, x: np.ndarray, start: float, end: float) -> np.ndarray:
        """M(x)."""

    def tangent(self, x: np.ndarray, start: float, end: float, dx: np.ndarray) -> np.ndarray:
        """M dx along the forecast from x, for a vector or for each column of a matrix."""

    def adjoint(self, x: np.ndarray, start: float, end: float, dy: np.ndarray) -> np.ndarray:
        """M' dy along the forecast from x."""


class Covariances(Protocol):
    """The covariances that do not depend on the flow."""

    @property
    def modes(self) -> np.ndarray:
        """A square root of the climate's covariance C, the leading columns first."""

    @property
    def taper(self) -> np.ndarray:
        """The localization between elements of the state, (n, n)."""

    @property
    def B(self) -> np.ndarray:
        """The static background covariance, localized."""


@dataclass(frozen=True)
class Observations:
    y: np.ndarray
    variance: np.ndarray
    """The diagonal of R."""
    time: np.ndarray
    H: Any = None
    """A matrix, dense or sparse; None for the methods that need only H of their members."""

    def __len__(self) -> int:
        return len(self.y)

    def at(self, time: float) -> Self:
        now = self.time == time
        return replace(
            self, y=self.y[now], variance=self.variance[now], time=self.time[now], H=self.H[now]
        )


@dataclass(frozen=True)
class Problem:
    """One cycle, from the analysis at `start` to that at `time`."""

    start: float
    time: float
    previous: np.ndarray
    """The ensemble at `start`. A method that has no ensemble has one column here and below."""
    background: np.ndarray
    """Its forecast."""
    observed: np.ndarray
    """H of the forecast, each observation at its own time: (p, k)."""
    observations: Observations
    taper: Callable[[], np.ndarray]
    """The localization between the rows of `joint` and the observations: (n + p, p)."""
    inflation: float
    """rho, on the background covariance."""
    settings: Baseline
    model: Dynamics
    static: Covariances
    memory: dict[str, np.ndarray]
    """What the method carries from cycle to cycle. It is empty at first."""
    rng: np.random.Generator

    @property
    def size(self) -> int:
        return len(self.background)

    @property
    def departures(self) -> np.ndarray:
        return self.observations.y - self.observed.mean(axis=1)

    def joint(self) -> np.ndarray:
        """The inflated ensemble, with H of it below: an ensemble filter updates both alike."""
        mean, Z = split(np.vstack([self.background, self.observed]))
        return mean[:, None] + self.inflation**0.5 * Z

    def legs(self) -> Iterator[tuple[float, float, Observations]]:
        """The way to `time`, from one observing time to the next, and what is observed there."""
        ends = np.unique([*self.observations.time, self.time]).tolist()
        for start, end in zip([self.start, *ends], ends):
            yield start, end, self.observations.at(end)

    def model_error(self, start: float, end: float) -> np.ndarray:
        """A square root of Q for a part of the interval."""
        share = self.settings.model_error * (end - start) / (self.time - self.start)
        return share**0.5 * self.static.modes if share else np.empty((self.size, 0))


@dataclass(frozen=True)
class Estimate:
    members: np.ndarray
    """The analysis, (n, k)."""
    variance: np.ndarray | None = None
    """Of its error, if the method knows that in another way than by its members."""
    covariance: Callable[[np.ndarray], np.ndarray] | None = None
    """v -> Pa v, likewise."""
    smoothed: np.ndarray | None = None
    """A smoother's estimate of the state `lag` cycles ago."""

    @property
    def spread(self) -> np.ndarray:
        """The standard deviation of the error, as the method sees it; NaN if it has no idea."""
        if self.members.shape[1] > 1:
            return self.members.std(axis=1, ddof=1)
        if self.variance is None:
            return np.full(len(self.members), np.nan)
        return np.sqrt(np.maximum(self.variance, 0))


def split(ensemble: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the perturbations."""
    mean = ensemble.mean(axis=1)
    return mean, ensemble - mean[:, None]


def check_size(rows: int, columns: int) -> None:
    if rows * columns > LARGEST_MATRIX:
        raise InputError(
            f"analysis.method: this method needs a matrix of {rows} x {columns} "
            f"({8e-9 * rows * columns:.2g} GB), and takes none above {8e-9 * LARGEST_MATRIX:.2g} "
            'GB. Use a smaller model or fewer observations, or "letkf"'
        )
