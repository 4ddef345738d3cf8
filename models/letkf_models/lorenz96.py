"""The ring of Lorenz (1996): dx[i]/dt = (x[i+1] - x[i-2]) x[i-1] - x[i] + F."""

import copy
from dataclasses import dataclass

import numpy as np

from letkf_models.compiling import compiled
from letkf_models.protocol import State, Variable
from letkf_models.runge_kutta import LORENZ_TIME, Flow


@dataclass
class Lorenz96(Flow):
    """The variable `state`, at x = 0 ... size - 1. A state may hold its own `forcing`."""

    size: int = 40
    forcing: float = 8.0
    bias: float = 0.0
    """Adds bias * 1.6 sin(2 pi x / size) to the forcing."""
    noise: float = 0.0
    """The variance of a random forcing, drawn anew for each point and step."""
    time_step: float = 0.05
    forcing_spread: float | None = None
    """Makes `forcing` a variable of the first states, drawn with this standard deviation."""

    def __post_init__(self) -> None:
        if not (self.size >= 4 and self.noise >= 0 and self.time_step > 0):
            raise ValueError("size must be at least 4, noise at least 0, and time_step positive")
        if (self.forcing_spread or 0) < 0:
            raise ValueError("forcing_spread must be at least 0")
        self._bias = self.bias * 1.6 * np.sin(2 * np.pi * np.arange(self.size) / self.size)
        self._forcing = self.forcing + self._bias

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def variables(self) -> dict[str, Variable]:
        ring = np.arange(float(self.size))
        forcing = {"forcing": Variable((), {"long_name": "Lorenz-96 forcing", "units": "1"})}
        return {
            "x": Variable(("x",), {"axis": "X", "modulo": float(self.size)}, ring),
            "state": Variable(("x",), {"long_name": "Lorenz-96 state", "units": "1"}),
        } | (forcing if self.forcing_spread is not None else {})

    def initial(self, time: float, rng: np.random.Generator) -> State:
        state = {"state": rng.standard_normal(self.size)}
        if self.forcing_spread is not None:
            state["forcing"] = np.array(rng.normal(self.forcing, self.forcing_spread))
        return state | self.step(state, time, 20 * LORENZ_TIME, rng)

    def given(self, state: State) -> "Lorenz96":
        if "forcing" not in state:
            return self
        if (forcing := np.ravel(state["forcing"])).size not in (1, self.size):
            raise ValueError(f"forcing has {forcing.size} values; give 1 or {self.size}")
        forced = copy.copy(self)
        forced._forcing = forcing + self._bias
        return forced

    def advance(self, x: np.ndarray, dt: float, rng: np.random.Generator) -> np.ndarray:
        forcing = self._forcing
        if self.noise:
            forcing = forcing + rng.normal(0, self.noise**0.5, self.size)
        return _rk4(x, forcing, dt)

    def tendency(self, x: np.ndarray) -> np.ndarray:
        return _tendency(x, self._forcing)

    def linear(self, x: np.ndarray, dx: np.ndarray) -> np.ndarray:
        return _linear(x, dx)

    def transpose(self, x: np.ndarray, dy: np.ndarray) -> np.ndarray:
        return _transpose(x, dy)


# Negative indices wrap, so i + 1 - n is the neighbour to the east.
@compiled
def _tendency(x: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    n, f = len(x), np.empty_like(x)
    for i in range(n):
        f[i] = (x[i + 1 - n] - x[i - 2]) * x[i - 1] - x[i] + forcing[i]
    return f


@compiled
def _rk4(x: np.ndarray, forcing: np.ndarray, dt: float) -> np.ndarray:
    """`runge_kutta.rk4`, compiled: on a small ring, NumPy's calls would be most of its cost."""
    k1 = _tendency(x, forcing)
    k2 = _tendency(x + dt / 2 * k1, forcing)
    k3 = _tendency(x + dt / 2 * k2, forcing)
    k4 = _tendency(x + dt * k3, forcing)
    return x + dt / 6 * (k1 + k4 + 2 * (k2 + k3))


@compiled
def _linear(x: np.ndarray, dx: np.ndarray) -> np.ndarray:
    n, df = len(x), np.empty_like(x)
    for i in range(n):
        df[i] = (dx[i + 1 - n] - dx[i - 2]) * x[i - 1] + (x[i + 1 - n] - x[i - 2]) * dx[i - 1]
    return df - dx


@compiled
def _transpose(x: np.ndarray, dy: np.ndarray) -> np.ndarray:
    n, dx = len(x), -dy
    for i in range(n):
        dx[i + 1 - n] += x[i - 1] * dy[i]
        dx[i - 2] -= x[i - 1] * dy[i]
        dx[i - 1] += (x[i + 1 - n] - x[i - 2]) * dy[i]
    return dx
