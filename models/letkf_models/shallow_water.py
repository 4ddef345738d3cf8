"""Rotating shallow water on a periodic line, linear about a geostrophic wind (Ghil et al. 1981).

    u_t   + U u_x   + phi_x   - f v   = 0
    v_t   + U v_x             + f u   = 0
    phi_t + U phi_x + Phi u_x - f U v = 0

Each Fourier mode is advanced exactly, so there is no time step.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from letkf_models.protocol import State, Variable
from letkf_models.runge_kutta import DAY

NAMES = ("u", "v", "phi")
AMPLITUDE = 2500.0
"""The standard deviation of phi in a random state, in m2 s-2."""


@dataclass
class ShallowWater:
    size: int = 16
    length_km: float = 14000.0
    wind: float = 20.0
    """U, in m/s."""
    geopotential: float = 3e4
    """Phi, in m2 s-2."""
    coriolis: float = 1e-4
    """f, in 1/s."""
    noise: float = 0.0
    """The random error gathered in a day, as a fraction of a random state."""

    def __post_init__(self) -> None:
        if not (self.size >= 4 and self.noise >= 0):
            raise ValueError("size must be at least 4, and noise at least 0")
        if not min(self.length_km, self.geopotential, self.coriolis) > 0:
            raise ValueError("length_km, geopotential and coriolis must be positive")
        self._waves = np.arange(self.size // 2 + 1)
        resolved = 2 * self._waves < self.size  # the two-point wave has no slope
        self._ddx = 2j * np.pi * self._waves * resolved / (1e3 * self.length_km)
        self._propagators: dict[float, np.ndarray] = {}

    def variables(self) -> dict[str, Variable]:
        x = np.arange(self.size) * self.length_km / self.size
        return {
            "x": Variable(("x",), {"axis": "X", "units": "km", "modulo": self.length_km}, x),
            "u": Variable(("x",), {"long_name": "wind along the line", "units": "m s-1"}),
            "v": Variable(("x",), {"long_name": "wind across the line", "units": "m s-1"}),
            "phi": Variable(("x",), {"long_name": "geopotential", "units": "m2 s-2"}),
        }

    def initial(self, time: float, rng: np.random.Generator) -> State:
        """Long geostrophic waves, and a tenth as much that is out of balance."""
        spectrum = 1 / (1 + (self._waves / 2) ** 2) ** 2
        spectrum /= np.linalg.norm(np.fft.irfft(spectrum, self.size))
        u, v, phi = AMPLITUDE * spectrum * np.fft.rfft(rng.standard_normal((3, self.size)))
        unbalanced = 0.1 / self.geopotential**0.5
        geostrophic = self._ddx * phi / self.coriolis
        modes = [unbalanced * u, unbalanced * v + geostrophic, phi]
        return dict(zip(NAMES, np.fft.irfft(modes, self.size)))

    def step(self, state: State, time: float, seconds: float, rng: np.random.Generator) -> State:
        state = self._apply(self._propagator(seconds), state)
        if not self.noise:
            return state
        size, error = self.noise * (seconds / DAY) ** 0.5, self.initial(time, rng)
        return {name: state[name] + size * error[name] for name in NAMES}

    def tangent(self, state: State, time: float, seconds: float, change: State) -> State:
        return self._apply(self._propagator(seconds), change)

    def adjoint(self, state: State, time: float, seconds: float, gradient: State) -> State:
        return self._apply(self._propagator(seconds).conj().mT, gradient)

    def _propagator(self, seconds: float) -> np.ndarray:
        """The matrix that advances each Fourier wave, as (wave, 3, 3)."""
        if seconds not in self._propagators:
            U, Phi, f = self.wind, self.geopotential, self.coriolis
            advection = np.array([[U, 0, 1], [0, U, 0], [Phi, 0, U]])
            rotation = np.array([[0, f, 0], [-f, 0, 0], [0, f * U, 0]])
            rates = rotation - self._ddx[:, None, None] * advection
            self._propagators[seconds] = expm(seconds * rates)
        return self._propagators[seconds]

    def _apply(self, matrices: np.ndarray, state: State) -> State:
        values = np.array([state[name] for name in NAMES], float)
        if values.shape != (3, self.size):
            raise ValueError(f"u has shape {values.shape[1:]}, the model {(self.size,)}")
        modes = np.einsum("kij,jk->ik", matrices, np.fft.rfft(values))
        return dict(zip(NAMES, np.fft.irfft(modes, self.size)))
