"""A twin's radar: its gates lie at some heights over the stations, and H is a real radar's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from letkf_driver.cycling.random_streams import stream
from letkf_driver.cycling.settings import Network
from letkf_driver.cycling.twin.network import Stations, allowed_columns
from letkf_mpi.cf.standard_names import RADIAL_WIND, REFLECTIVITY
from letkf_mpi.cf.units import metres
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.grid.space import EARTH_RADIUS_KM, Space
from letkf_mpi.observations.operators.operator import Operator
from letkf_mpi.observations.physics.radar import FLOOR_DBZ
from letkf_mpi.observations.read import ObservationFiles
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.table import Labels, ObservationTable
from letkf_mpi.settings import Files

QUANTITIES = {"reflectivity": REFLECTIVITY, "radial_velocity": RADIAL_WIND}
_EFFECTIVE = 4 / 3 * 1000 * EARTH_RADIUS_KM
"""Over an earth of this radius, in m, a beam in the standard atmosphere would be straight."""


def beam(
    space: Space, site: tuple[float, float, float], x: np.ndarray, y: np.ndarray, height: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The azimuth and the elevation at each gate, in degrees."""
    if space.spherical:
        turn, here, home = np.radians(x - site[0]), np.radians(y), np.radians(site[1])
        east = np.sin(turn) * np.cos(home)
        north = np.sin(here) * np.cos(home) * np.cos(turn) - np.cos(here) * np.sin(home)
        antenna = space.embed(np.array([site[0]]), np.array([site[1]]))
        distance = 1000 * space.distance(space.embed(x, y), antenna)
    elif unit := metres(space.units):
        east, north = x - site[0], y - site[1]
        distance = unit * np.hypot(east, north)
    else:
        raise InputError("twin.networks.radar needs degrees, or an x and y with units of length")
    arc, low, high = distance / _EFFECTIVE, _EFFECTIVE + site[2], _EFFECTIVE + height
    elevation = np.arctan2(high - low * np.cos(arc), low * np.sin(arc))
    return np.degrees(np.arctan2(east, north)) % 360, np.degrees(elevation)


def gates(network: Network, layout: Layout) -> ObservationFiles:
    """As if read from a file, with values of 0."""
    assert network.radar and isinstance(network.error, dict)
    grid = layout.fields[layout.analysed[0]].grid
    if not len(stations := allowed_columns(grid, network)):
        raise InputError("twin.networks.radar: no column can have a gate. Widen `x` and `y`")
    shape = len(network.error), len(network.heights), len(stations)
    kind, level, station = np.indices(shape).reshape(3, -1)
    x, y = grid.x[stations[station]], grid.y[stations[station]]
    height = np.array(network.heights, float)[level]
    rows = dict(zip(("lon", "lat") if grid.space.spherical else ("x", "y"), (x, y)))
    rows["azimuth"], rows["beam_elevation"] = beam(grid.space, network.radar, x, y, height)
    rows["variable"] = np.array([QUANTITIES[name] for name in network.error])[kind]
    rows["error"] = np.array([*network.error.values()], float)[kind]
    rows |= {"level": height, "value": np.zeros(len(x))}
    return ObservationFiles([ObservationSet(Files(()), level_units="m")], frames={0: rows})


@dataclass
class RadarNetwork(Stations):
    """A network with `radar`. The layout must have the fields that its `gates` need."""

    def __post_init__(self) -> None:
        self._gates = gates(self.settings, self.layout).to_table(self.layout)
        self._operator = Operator(self._gates, self.layout)
        derived = {getattr(spec, "quantity", "") for spec in self._gates.specs.values()}
        assert isinstance(self.settings.error, dict)
        for name in self.settings.error:
            if QUANTITIES[name] not in derived:
                raise InputError(
                    f"twin.networks.{self.number}.error: the model has too few fields for {name}. "
                    "Name its winds and precipitation in `ensemble.standard_names`"
                )

    def observe(
        self, truths: Sequence[EnsembleStore], now: EnsembleStore
    ) -> list[ObservationTable]:
        network, table = self.settings, self._gates
        true = self._operator(partial(now.read, 0))
        rng = stream(self.seed, "noise", self.number, now.time or 0)
        value = true + rng.normal(network.bias, table.error)
        echo = np.where(true > FLOOR_DBZ, np.maximum(value, FLOOR_DBZ), FLOOR_DBZ)
        table = replace(
            table,
            value=np.where(table.variable.lookup({REFLECTIVITY: True}, False), echo, value),
            type=Labels.full(len(table), network.type) if network.type else table.type,
            status=np.full(len(table), network.use == "monitor", np.int8),
            set=table.set + self.set,
            specs={(self.set, name): spec for (_, name), spec in table.specs.items()},
        )
        return [table.take(np.flatnonzero(np.isfinite(true)))]
