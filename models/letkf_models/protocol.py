"""What a model must offer. Only `step` is needed to cycle an ensemble of files."""

from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np

State = dict[str, np.ndarray]
"""One member: arrays by name, with the dimensions of its file but for time and member."""


class Model(Protocol):
    """Built with the other keys of the `[model]` section as keyword arguments."""

    def step(self, state: State, time: float, seconds: float, rng: np.random.Generator) -> State:
        """The state `seconds` after `time` (seconds since 1970), leaving `state` unchanged.

        A model remembers nothing between calls: what it must carry goes into the state, under
        any name. All randomness comes from `rng`.
        """


@dataclass(frozen=True)
class Variable:
    """A NetCDF variable. With `values` it is a coordinate or a constant; without, state."""

    dimensions: tuple[str, ...]
    attributes: dict[str, str | float] = field(default_factory=dict)
    values: np.ndarray | None = None


@runtime_checkable
class SelfStarting(Model, Protocol):
    """A model that can make its own files, for a twin experiment."""

    def variables(self) -> dict[str, Variable]:
        """The contents of a member file, with CF attributes; `modulo` marks a periodic axis."""

    def initial(self, time: float, rng: np.random.Generator) -> State:
        """A random state of the model's climate, spun up to be valid at `time`."""


@runtime_checkable
class Differentiable(Model, Protocol):
    """A model with the derivative of its noise-free `step`, for the EKF and 4D-Var."""

    def tangent(self, state: State, time: float, seconds: float, change: State) -> State:
        """M dx, along the forecast from `state`."""

    def adjoint(self, state: State, time: float, seconds: float, gradient: State) -> State:
        """M' dy, along the forecast from `state`."""
