"""The classical fourth-order Runge-Kutta scheme, with its exact tangent and adjoint."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from letkf_models.protocol import State

DAY = 86400.0
LORENZ_TIME = 5 * DAY
"""Seconds in one time unit of the Lorenz models: 0.05 is 6 hours."""


def rk4(f: Callable[[np.ndarray], np.ndarray], x: np.ndarray, dt: float) -> np.ndarray:
    k1 = f(x)
    k2 = f(x + dt / 2 * k1)
    k3 = f(x + dt / 2 * k2)
    k4 = f(x + dt * k3)
    return x + dt / 6 * (k1 + k4 + 2 * (k2 + k3))


class Flow(ABC):
    """A model dx/dt = f(x) of one variable: given f and its derivative, it is `Differentiable`."""

    variable: ClassVar[str] = "state"
    time_unit: ClassVar[float] = LORENZ_TIME
    time_step: float
    """The longest step, in time units. A forecast is cut into equal steps no longer than this."""

    @abstractmethod
    def tendency(self, x: np.ndarray) -> np.ndarray:
        """f(x)."""

    @abstractmethod
    def linear(self, x: np.ndarray, dx: np.ndarray) -> np.ndarray:
        """f'(x) dx."""

    @abstractmethod
    def transpose(self, x: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """f'(x)' dy."""

    def advance(self, x: np.ndarray, dt: float, rng: np.random.Generator) -> np.ndarray:
        """One step; a model with noise adds it here."""
        return rk4(self.tendency, x, dt)

    def given(self, state: State) -> "Flow":
        """The model with any parameters that the state holds."""
        return self

    def step(self, state: State, time: float, seconds: float, rng: np.random.Generator) -> State:
        flow, x = self.given(state), self._values(state)
        for dt in self._steps(seconds):
            x = flow.advance(x, dt, rng)
        return {self.variable: x}

    def tangent(self, state: State, time: float, seconds: float, change: State) -> State:
        def both(pair: np.ndarray) -> np.ndarray:
            return np.array([flow.tendency(pair[0]), flow.linear(pair[0], pair[1])])

        flow, pair = self.given(state), np.array([self._values(state), self._values(change)])
        for dt in self._steps(seconds):
            pair = rk4(both, pair, dt)
        return {self.variable: pair[1]}

    def adjoint(self, state: State, time: float, seconds: float, gradient: State) -> State:
        flow, x, path = self.given(state), self._values(state), []
        for dt in self._steps(seconds):
            path.append((x, dt))
            x = rk4(flow.tendency, x, dt)
        dy = self._values(gradient)
        for x, dt in reversed(path):
            dy = flow._step_back(x, dt, dy)
        return {self.variable: dy}

    def _step_back(self, x1: np.ndarray, dt: float, dy: np.ndarray) -> np.ndarray:
        x2 = x1 + dt / 2 * self.tendency(x1)
        x3 = x1 + dt / 2 * self.tendency(x2)
        x4 = x1 + dt * self.tendency(x3)
        g4 = self.transpose(x4, dt / 6 * dy)
        g3 = self.transpose(x3, dt / 3 * dy + dt * g4)
        g2 = self.transpose(x2, dt / 3 * dy + dt / 2 * g3)
        g1 = self.transpose(x1, dt / 6 * dy + dt / 2 * g2)
        return dy + g1 + g2 + g3 + g4

    def _steps(self, seconds: float) -> list[float]:
        length = seconds / self.time_unit
        count = max(1, math.ceil(length / self.time_step - 1e-9))
        return [length / count] * count

    def _values(self, state: State) -> np.ndarray:
        values = np.ascontiguousarray(state[self.variable], float)
        if values.shape != self.shape:  # compiled loops do not check their indices
            raise ValueError(f"{self.variable} has shape {values.shape}, the model {self.shape}")
        return values

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the model's one variable."""
