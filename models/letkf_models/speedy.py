"""SPEEDY (Molteni 2003) at T31 with 8 sigma levels, as the `jcm` package implements it in JAX."""

import warnings
from dataclasses import dataclass
from functools import cache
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

MEAN_PRESSURE = 98550
"""The earth's, at the surface, in Pa."""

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
    earthlike: bool = False
    """Spin up from a standard atmosphere, with the earth's mass of air. Otherwise it is from jcm's
    isothermal one, which is 1.7% heavier, and takes months to cool."""

    def __post_init__(self) -> None:
        if min(self.spinup_days, self.parting_days) < 0:
            raise ValueError("spinup_days and parting_days must be at least 0")
        self._model, self._forcing, self._terrain = _jcm()
        self._physics = self._model.initial_physics_carry()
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
        # The dynamics feel the terrain as its spectral series gives it, ripples and all.
        terrain = grid.to_nodal(grid.clip_wavenumbers(grid.to_modal(self._terrain), n=2))
        altitude: dict[str, str | float] = {"standard_name": "surface_altitude", "units": "m"}
        variables["orog"] = Variable(("lat", "lon"), altitude, np.asarray(terrain).T)
        for name, (standard_name, units) in FIELDS.items():
            dimensions = ("lat", "lon") if name == "ps" else ("sigma", "lat", "lon")
            variables[name] = Variable(dimensions, {"standard_name": standard_name, "units": units})
        return variables

    def initial(self, time: float, rng: np.random.Generator) -> State:
        parting, spinup = self.parting_days * DAY, self.spinup_days * DAY
        if time not in self._climates:  # the same whoever asks first, so no memory of a call
            rest = self._state(self._model.initial_state())
            rest |= self._standard_atmosphere() if self.earthlike else {}
            self._climates[time] = self.step(rest, time - parting - spinup, spinup, rng)
        state = self._climates[time]
        if self.earthlike:  # the model keeps the mean of ln(ps), so the mass moves a little
            area = np.cos(self._model.coords.horizontal.latitudes)
            mean = np.average(state["ps"].mean(axis=1), weights=area)
            state = state | {"ps": state["ps"] * np.float32(MEAN_PRESSURE / mean)}
        warmed = state["t"] + 2 * rng.standard_normal(state["t"].shape, np.float32)
        return self.step(state | {"t": warmed}, time - parting, parting, rng)

    def step(self, state: State, time: float, seconds: float, rng: np.random.Generator) -> State:
        if seconds % STRIDE:
            raise ValueError(f"SPEEDY steps by multiples of 90 minutes, not by {seconds:g} s")
        u, v, t, q, ps = (np.asarray(state[name], np.float32).mT for name in FIELDS)
        modal = _to_modal(PhysicsState(u, v, t, q, np.zeros_like(t), ps / np.float32(p0)))
        physics = self._physics
        for start in range(round(time), round(time + seconds), STRIDE):
            date = np.array(divmod(start, 86400), np.int32)
            modal, physics = _one_stride(modal, physics, self._forcing, date)
        return self._state(modal)

    def _standard_atmosphere(self) -> State:
        """t and ps over the terrain: 6.5 K a km up to a stratosphere of 212 K, and warm tropics."""
        known = {name: one.values for name, one in self.variables().items()}
        sigma, lat, orog = (np.asarray(known[name]) for name in ("sigma", "lat", "orog"))
        ps = 101325 * (1 - 0.0065 * orog / 288) ** 5.256
        sea_level = 300 - 40 * np.sin(np.radians(lat))[:, None] ** 2
        t = np.maximum(sea_level * (sigma[:, None, None] * ps / 101325) ** (1 / 5.256), 212)
        return {"t": t.astype(np.float32), "ps": ps.astype(np.float32)}

    def _state(self, modal: Any) -> State:
        s = _to_nodal(modal)
        ps = s.normalized_surface_pressure * p0
        q = np.maximum(s.specific_humidity, 0)  # the spectral series undershoots in dry air
        values = (s.u_wind, s.v_wind, s.temperature, q, ps)
        return {name: np.ascontiguousarray(np.asarray(a).mT) for name, a in zip(FIELDS, values)}


@cache
def _jcm() -> tuple[Model, ForcingData, Any]:
    """The model, its forcing and its terrain. All instances share them, and so compile once."""
    coordinates, data = get_speedy_coords(), resources.files("jcm") / "data/bc/t30/clim"
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # of xarray, in jcm
        terrain = TerrainData.from_file(data / "terrain.nc", coordinates)
        forcing = ForcingData.from_file(data / "forcing.nc", coordinates)
    return Model(coords=coordinates, terrain=terrain), forcing, terrain.orog


@jax.jit
def _to_modal(state: PhysicsState) -> Any:
    return _jcm()[0].initial_state(state)


@jax.jit
def _to_nodal(modal: Any) -> PhysicsState:
    return _jcm()[0].dycore.to_physics_state(modal)


@jax.jit
def _one_stride(modal: Any, physics: Any, forcing: ForcingData, date: Any) -> Any:
    """One compiled program serves forecasts of every length and date."""
    end, _ = _jcm()[0].run_from_state_with_carry(
        modal,
        forcing,
        save_interval=STRIDE / DAY,
        total_time=STRIDE / DAY,
        initial_physics_state=physics,
        initial_time=jax_datetime.Datetime(jax_datetime.Timedelta(*date)),
        initial_step=np.int32(0),
    )
    return end.dynamics, end.physics
