"""The three-variable convection model of Lorenz (1963)."""

from dataclasses import dataclass

import numpy as np

from letkf_models.protocol import State, Variable
from letkf_models.runge_kutta import LORENZ_TIME, Flow


@dataclass
class Lorenz63(Flow):
    """X, Y and Z are the variable `state`, at x = 0, 1 and 2."""

    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3
    time_step: float = 0.01

    def __post_init__(self) -> None:
        if not self.time_step > 0:
            raise ValueError("time_step must be positive")

    @property
    def shape(self) -> tuple[int, ...]:
        return (3,)

    def variables(self) -> dict[str, Variable]:
        return {
            "x": Variable(("x",), {"axis": "X", "long_name": "component"}, np.arange(3.0)),
            "state": Variable(("x",), {"long_name": "Lorenz-63 state", "units": "1"}),
        }

    def initial(self, time: float, rng: np.random.Generator) -> State:
        start = np.array([0, 0, 25]) + 5 * rng.standard_normal(3)
        return self.step({"state": start}, time, 20 * LORENZ_TIME, rng)

    def tendency(self, x: np.ndarray) -> np.ndarray:
        X, Y, Z = x.tolist()
        return np.array([self.sigma * (Y - X), X * (self.rho - Z) - Y, X * Y - self.beta * Z])

    def linear(self, x: np.ndarray, dx: np.ndarray) -> np.ndarray:
        return self._jacobian(x) @ dx

    def transpose(self, x: np.ndarray, dy: np.ndarray) -> np.ndarray:
        return dy @ self._jacobian(x)

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        X, Y, Z = x.tolist()
        return np.array([[-self.sigma, self.sigma, 0], [self.rho - Z, -1, -X], [Y, X, -self.beta]])
