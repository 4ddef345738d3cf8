"""A layered quasi-geostrophic channel on a beta plane, after Phillips (1954).

The streamfunction is psi = jet + p, and the departure p vanishes at the walls. With S coupling
layers of equal depth, its potential vorticity q = laplacian(p) + S p obeys

    dq/dt = -J(p, q) - U dq/dx - Qy dp/dx - S p / relaxation - drag laplacian(p) - nu laplacian^2(q)

where U and Qy are the jet's wind and potential vorticity gradient. Drag acts on the bottom layer.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from letkf_models.channel import Helmholtz, advection, laplacian, mix
from letkf_models.protocol import State, Variable
from letkf_models.runge_kutta import DAY, Flow

COARSE = 64
"""The points along the channel on which a random state is spun up."""


@dataclass
class QG(Flow):
    """The variable `psi`, on (pressure, y, x). Cells are square."""

    variable: ClassVar[str] = "psi"
    time_unit: ClassVar[float] = 1.0

    nx: int = 64
    ny: int = 32
    layers: int = 2
    length_km: float = 20000.0
    deformation_km: float = 700.0
    """The first baroclinic radius of deformation."""
    beta: float = 1.3e-11
    jet_speed: float = 38.0
    """The upper layer's wind, in m/s. More than two layers get the same first baroclinic mode."""
    jet_width_km: float = 3000.0
    """The jet is jet_speed / cosh^2(y / jet_width_km); `inf` makes it uniform."""
    relaxation_days: float = 10.0
    drag_days: float = 4.0
    """The spin-down time of the lower half of the fluid."""
    diffusion: float = 0.5
    """The diffusion coefficient nu, as nu / dx^3, in m/s."""

    def __post_init__(self) -> None:
        self._check()
        self._dx = 1e3 * self.length_km / self.nx
        self.time_step = self._dx / max(2.25 * abs(self.jet_speed), 85, 70 * self.diffusion)
        interfaces = np.diff(np.eye(self.layers), axis=0)
        stiffness = (2e3 * self.deformation_km * np.sin(np.pi / (2 * self.layers))) ** -2
        self._coupling = -stiffness * interfaces.T @ interfaces
        self._helmholtz = Helmholtz(self._coupling, self.ny, self.nx, self._dx)

        y = (np.arange(self.ny) + 0.5 - self.ny / 2) * self._dx
        width = 1e3 * min(self.jet_width_km, 1e12)
        mode = np.cos(np.pi * (np.arange(self.layers)[:, None] + 0.5) / self.layers)
        speed, tanh = self.jet_speed * (mode - mode[-1]) / 2**0.5, np.tanh(y / width)
        self._jet = (-speed * width * tanh)[..., None]
        self._u = speed * (1 - tanh**2)
        curvature = self._u * (6 * tanh**2 - 2) / width**2
        self._qy = self.beta - curvature - self._coupling @ self._u

    def _check(self) -> None:
        if self.nx < 8 or self.ny < 4 or self.layers < 2 or not self.diffusion >= 0:
            raise ValueError("nx must be at least 8, ny 4, layers 2 and diffusion 0")
        for name in ("length_km", "deformation_km", "jet_width_km", "relaxation_days", "drag_days"):
            if not getattr(self, name) > 0:
                raise ValueError(f"{name} must be positive")

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.layers, self.ny, self.nx)

    def variables(self) -> dict[str, Variable]:
        x, y = ((np.arange(n) + 0.5) * self._dx / 1e3 for n in (self.nx, self.ny))
        pressure = (np.arange(self.layers) + 0.5) * 1000 / self.layers
        return {
            "x": Variable(("x",), {"axis": "X", "units": "km", "modulo": self.length_km}, x),
            "y": Variable(("y",), {"axis": "Y", "units": "km"}, y),
            "pressure": Variable(
                ("pressure",),
                {"axis": "Z", "standard_name": "air_pressure", "units": "hPa", "positive": "down"},
                pressure,
            ),
            "psi": Variable(
                ("pressure", "y", "x"),
                {"standard_name": "atmosphere_horizontal_streamfunction", "units": "m2 s-1"},
            ),
        }

    def initial(self, time: float, rng: np.random.Generator) -> State:
        if self.nx <= COARSE:
            eddies = self._helmholtz.solve(1e-5 * rng.standard_normal(self.shape))
            return self.step({"psi": self._jet + eddies}, time, 60 * DAY, rng)
        from scipy.ndimage import zoom

        coarse = replace(self, nx=COARSE, ny=max(4, round(self.ny * COARSE / self.nx)))
        p = coarse.initial(time, rng)["psi"] - coarse._jet
        mirrored = np.concatenate([p, -p[:, ::-1]], axis=1)
        factors = (self.ny / coarse.ny, self.nx / coarse.nx)
        fine = np.array([zoom(a, factors, mode="grid-wrap", grid_mode=True) for a in mirrored])
        settling = 4 * DAY * COARSE / self.nx
        return self.step({"psi": self._jet + fine[:, : self.ny]}, time, settling, rng)

    def tendency(self, x: np.ndarray) -> np.ndarray:
        p = x - self._jet
        q, damping = self._vorticity_and_damping(p)
        damping += advection(p, q, self._u, self._qy, self._dx)
        return self._helmholtz.solve(damping)

    def linear(self, x: np.ndarray, dx: np.ndarray) -> np.ndarray:
        dq, damping = self._vorticity_and_damping(dx)
        return self._helmholtz.solve(self._carried(x, dq) + self._stirring(x, dx) + damping)

    def transpose(self, x: np.ndarray, dy: np.ndarray) -> np.ndarray:
        # Both kinds of advection are antisymmetric; all else is symmetric.
        a = self._helmholtz.solve(dy)
        _, damping = self._vorticity_and_damping(a)
        return damping - self._vorticity(self._carried(x, a)) - self._stirring(x, a)

    def _carried(self, psi: np.ndarray, dq: np.ndarray) -> np.ndarray:
        """The tendency of a change dq, advected by the whole flow."""
        return advection(psi - self._jet, dq, self._u, 0 * self._qy, self._dx)

    def _stirring(self, psi: np.ndarray, dp: np.ndarray) -> np.ndarray:
        """The tendency of the whole potential vorticity, advected by a change dp."""
        return advection(dp, self._vorticity(psi - self._jet), 0 * self._u, self._qy, self._dx)

    def _vorticity(self, p: np.ndarray) -> np.ndarray:
        return laplacian(p, self._dx) + mix(self._coupling, p)

    def _vorticity_and_damping(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        relative, stretching = laplacian(p, self._dx), mix(self._coupling, p)
        q = relative + stretching
        damping = laplacian(laplacian(q, self._dx), self._dx)
        damping *= -self.diffusion * self._dx**3
        damping -= stretching * (1 / (self.relaxation_days * DAY))
        damping[-1] -= relative[-1] * (self.layers / (2 * self.drag_days * DAY))
        return q, damping
