"""SPEEDY (Molteni 2003) at T31 with 8 sigma levels, as the `jcm` package implements it in JAX."""

import warnings
from dataclasses import dataclass
from functools import cache, partial
from importlib import resources
from typing import Any

import jax
import jax_datetime
import numpy as np
from dinosaur.primitive_equations import compute_diagnostic_state_sigma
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

TIDES = (59.3, 12), (116, 158)
"""The amplitude in Pa and the phase in degrees of the daily and the twice-daily wave of surface
pressure that follow the sun (Haurwitz 1965 and 1956)."""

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
    tides: bool = False
    """Add the atmospheric tides to ps. SPEEDY's sun has no daily cycle, so it makes none, and would
    take those in real reports for weather. The dynamics never see them."""
    damping: float = 0.0
    """The share of each column's divergence of mass that is taken away every 90 minutes. That damps
    the external gravity waves which analyses set off, and hardly touches the balanced flow."""
    step_minutes: int = 30
    """The time step: 30, or 45, which is faster."""

    def __post_init__(self) -> None:
        if min(self.spinup_days, self.parting_days) < 0:
            raise ValueError("spinup_days and parting_days must be at least 0")
        if not 0 <= self.damping <= 1:
            raise ValueError("damping must be from 0 to 1")
        if self.step_minutes not in (30, 45):
            raise ValueError("step_minutes must be 30 or 45")
        self._model, self._forcing, self._terrain = _jcm(self.step_minutes)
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
        state = state | {"ps": state["ps"] - self._tide(time)}
        u, v, t, q, ps = (np.asarray(state[name], np.float32).mT for name in FIELDS)
        nodal = PhysicsState(u, v, t, q, np.zeros_like(t), ps / np.float32(p0))
        modal, physics = _to_modal(self._model, nodal), self._physics
        for start in range(round(time), round(time + seconds), STRIDE):
            date = np.array(divmod(start, 86400), np.int32)
            if self.damping:
                modal = _damped(self._model, modal, self.damping)
            modal, physics = _one_stride(self._model, modal, physics, self._forcing, date)
        state = self._state(modal)
        return state | {"ps": state["ps"] + self._tide(time + seconds)}

    def _tide(self, time: float) -> np.ndarray | int:
        if not self.tides:
            return 0
        grid = self._model.coords.horizontal
        solar_time = 2 * np.pi * (time % DAY) / DAY + np.radians(np.arange(96) * 3.75)
        waves = sum(
            size * np.sin(n * solar_time + np.radians(phase))
            for n, (size, phase) in enumerate(TIDES, 1)
        )
        return np.outer(np.cos(grid.latitudes) ** 3, waves).astype(np.float32)

    def _standard_atmosphere(self) -> State:
        """t and ps over the terrain: 6.5 K a km up to a stratosphere of 212 K, and warm tropics."""
        known = {name: one.values for name, one in self.variables().items()}
        sigma, lat, orog = (np.asarray(known[name]) for name in ("sigma", "lat", "orog"))
        ps = 101325 * (1 - 0.0065 * orog / 288) ** 5.256
        sea_level = 300 - 40 * np.sin(np.radians(lat))[:, None] ** 2
        t = np.maximum(sea_level * (sigma[:, None, None] * ps / 101325) ** (1 / 5.256), 212)
        return {"t": t.astype(np.float32), "ps": ps.astype(np.float32)}

    def _state(self, modal: Any) -> State:
        s = _to_nodal(self._model, modal)
        ps = s.normalized_surface_pressure * p0
        q = np.maximum(s.specific_humidity, 0)  # the spectral series undershoots in dry air
        values = (s.u_wind, s.v_wind, s.temperature, q, ps)
        return {name: np.ascontiguousarray(np.asarray(a).mT) for name, a in zip(FIELDS, values)}


@cache
def _jcm(step_minutes: int) -> tuple[Model, ForcingData, Any]:
    """The model, its forcing and its terrain. All instances share them, and so compile once."""
    coordinates, data = get_speedy_coords(), resources.files("jcm") / "data/bc/t30/clim"
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # of xarray, in jcm
        terrain = TerrainData.from_file(data / "terrain.nc", coordinates)
        forcing = ForcingData.from_file(data / "forcing.nc", coordinates)
    model = Model(coords=coordinates, terrain=terrain, time_step=step_minutes)
    return model, forcing, terrain.orog


_compiled = partial(jax.jit, static_argnames="model")


@_compiled
def _to_modal(model: Model, state: PhysicsState) -> Any:
    return model.initial_state(state)


@_compiled
def _to_nodal(model: Model, modal: Any) -> PhysicsState:
    return model.dycore.to_physics_state(modal)


@_compiled
def _damped(model: Model, modal: Any, share: float) -> Any:
    """The sum of (D + v . grad ln ps) over a column is -d(ln ps)/dt. Only D is changed."""
    grid, layers = model.coords.horizontal, model.coords.vertical.layer_thickness
    advection = compute_diagnostic_state_sigma(modal, model.coords).u_dot_grad_log_sp
    outflow = modal.divergence + grid.clip_wavenumbers(grid.to_modal(advection))
    column = (layers[:, None, None] * outflow).sum(axis=0).at[0, 0].set(0)
    return modal.replace(divergence=modal.divergence - share * column)


@_compiled
def _one_stride(model: Model, modal: Any, physics: Any, forcing: ForcingData, date: Any) -> Any:
    """One compiled program serves forecasts of every length and date."""
    end, _ = model.run_from_state_with_carry(
        modal,
        forcing,
        save_interval=STRIDE / DAY,
        total_time=STRIDE / DAY,
        initial_physics_state=physics,
        initial_time=jax_datetime.Datetime(jax_datetime.Timedelta(*date)),
        initial_step=np.int32(0),
    )
    return end.dynamics, end.physics
