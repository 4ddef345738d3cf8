"""SPEEDY (Molteni 2003) at T31 with 8 sigma levels, as the `jcm` package implements it in JAX."""

import warnings
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jax
import jax_datetime
import numpy as np
from jcm.constants import p0
from jcm.forcing import ForcingData
from jcm.model import Model
from jcm.physics.speedy.speedy_coords import get_speedy_coords
from jcm.physics_interface import PhysicsState
from jcm.terrain import TerrainData

from letkf_models.protocol import State, Variable
from letkf_models.runge_kutta import DAY

STRIDE = 5400
"""Seconds between calls of the shortwave scheme, which renews nearly all that the physics carries.

Each forecast starts the physics afresh, so that a member is its five fields and nothing else. That
drops one long-wave flux that jcm keeps from the step before, which is worth about 1 mK.
"""

FIELDS = {
    "u": ("eastward_wind", "m s-1"),
    "v": ("northward_wind", "m s-1"),
    "t": ("air_temperature", "K"),
    "q": ("specific_humidity", "kg kg-1"),
    "ps": ("surface_air_pressure", "Pa"),
}


@dataclass
class Speedy:
    """u, v, t and q on (sigma, lat, lon), and ps, over the climatological sea and land."""

    spinup_days: int = 60
    """The spin-up from rest, which all random states share."""
    parting_days: int = 15
    """How long each random state then runs by itself, from a perturbation of 2 K."""

    def __post_init__(self) -> None:
        if min(self.spinup_days, self.parting_days) < 0:
            raise ValueError("spinup_days and parting_days must be at least 0")
        coordinates, data = get_speedy_coords(), resources.files("jcm") / "data/bc/t30/clim"
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # of xarray, in jcm
            terrain = TerrainData.from_file(data / "terrain.nc", coordinates)
            self._forcing = ForcingData.from_file(data / "forcing.nc", coordinates)
        self._model = Model(coords=coordinates, terrain=terrain)
        self._physics = self._model.initial_physics_carry()
        self._to_modal = jax.jit(self._model.initial_state)
        self._to_nodal = jax.jit(self._model.dycore.to_physics_state)
        self._stride = jax.jit(self._one_stride)
        self._climates: dict[float, State] = {}

    def variables(self) -> dict[str, Variable]:
        grid, sigma = self._model.coords.horizontal, self._model.coords.vertical.centers
        levels: dict[str, str | float] = {
            "standard_name": "atmosphere_sigma_coordinate",
            "formula_terms": "sigma: sigma ps: ps ptop: ptop",
            "positive": "down",
        }
        variables = {
            "lon": Variable(("lon",), {"units": "degrees_east"}, np.arange(96) * 3.75),
            "lat": Variable(("lat",), {"units": "degrees_north"}, np.degrees(grid.latitudes)),
            "sigma": Variable(("sigma",), levels, np.array(sigma, float).round(6)),
            "ptop": Variable((), {"units": "Pa"}, np.array(0.0)),
        }
        for name, (standard_name, units) in FIELDS.items():
            dimensions = ("lat", "lon") if name == "ps" else ("sigma", "lat", "lon")
            variables[name] = Variable(dimensions, {"standard_name": standard_name, "units": units})
        return variables

    def initial(self, time: float, rng: np.random.Generator) -> State:
        parting, spinup = self.parting_days * DAY, self.spinup_days * DAY
        if time not in self._climates:  # the same whoever asks first, so no memory of a call
            rest = self._state(self._model.initial_state())
            self._climates[time] = self.step(rest, time - parting - spinup, spinup, rng)
        state = self._climates[time]
        warmed = state["t"] + 2 * rng.standard_normal(state["t"].shape, np.float32)
        return self.step(state | {"t": warmed}, time - parting, parting, rng)

    def step(self, state: State, time: float, seconds: float, rng: np.random.Generator) -> State:
        if seconds % STRIDE:
            raise ValueError(f"SPEEDY steps by multiples of 90 minutes, not by {seconds:g} s")
        u, v, t, q, ps = (np.asarray(state[name], np.float32).mT for name in FIELDS)
        modal = self._to_modal(PhysicsState(u, v, t, q, np.zeros_like(t), ps / np.float32(p0)))
        physics = self._physics
        for start in range(round(time), round(time + seconds), STRIDE):
            date = np.array(divmod(start, 86400), np.int32)
            modal, physics = self._stride(modal, physics, self._forcing, date)
        return self._state(modal)

    def _one_stride(self, modal: Any, physics: Any, forcing: ForcingData, date: Any) -> Any:
        """One compiled program serves forecasts of every length and date."""
        end, _ = self._model.run_from_state_with_carry(
            modal,
            forcing,
            save_interval=STRIDE / DAY,
            total_time=STRIDE / DAY,
            initial_physics_state=physics,
            initial_time=jax_datetime.Datetime(jax_datetime.Timedelta(*date)),
            initial_step=np.int32(0),
        )
        return end.dynamics, end.physics

    def _state(self, modal: Any) -> State:
        s = self._to_nodal(modal)
        ps = s.normalized_surface_pressure * p0
        q = np.maximum(s.specific_humidity, 0)  # the spectral series undershoots in dry air
        values = (s.u_wind, s.v_wind, s.temperature, q, ps)
        return {name: np.ascontiguousarray(np.asarray(a).mT) for name, a in zip(FIELDS, values)}
