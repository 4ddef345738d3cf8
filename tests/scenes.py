"""Small ensembles in memory, with observations of them."""

from dataclasses import dataclass, replace

import msgspec
import numpy as np

import literal
from letkf_mpi.analysis.task import DeterministicRun
from letkf_mpi.analysis.window import Window
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.extensions.chain import analyze
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.slices import cut
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.arrays import ArrayStore, ArrayWriter

PRESSURES = np.array([1000.0, 700, 400, 200])
LOCAL = {"horizontal_km": 4000, "vertical": 1.0}


def ensemble(k=7, nx=12, ny=7, seed=0, dtype="f8", time=0.0, moving=False):
    """t and u on pressure levels and ps at the surface, on a globe with pole rows."""
    rng = np.random.default_rng(seed)
    grid = Rectilinear(np.arange(nx) * 360 / nx, np.linspace(-90, 90, ny), Space(True))
    levels = (
        (lambda read: PRESSURES[:, None] * read("ps").astype(float) / 10) if moving else PRESSURES
    )
    vertical = Vertical("p", "hPa", levels, pascals=100, down=True)
    fields = {name: Field(name, grid, vertical, 4, np.dtype(dtype)) for name in ("t", "u")}
    fields["ps"] = Field("ps", grid, None, 1, np.dtype(dtype))
    members = {
        m: {n: rng.normal(10, 0.5, (f.levels, nx * ny)).astype(dtype) for n, f in fields.items()}
        for m in range(k)
    }
    return ArrayStore(Layout(fields, tuple(fields)), k, members, time)


def observations(count=60, seed=1, **columns):
    rng = np.random.default_rng(seed)
    defaults = {
        "variable": rng.choice(["t", "u", "ps"], count),
        "x": rng.uniform(-180, 360, count),
        "y": rng.uniform(-90, 90, count),
        "level": rng.uniform(260, 780, count),
        "value": rng.normal(10, 1, count),
        "error": rng.uniform(0.2, 1, count),
    }
    return ObservationTable.of(**defaults | columns)


def stacked(source, name):
    return np.array([source.read(member, name) for member in range(source.size)])


def run(background, table, comm=None, options=None, **sections):
    comm, sections = comm or Communicator(), {"localization": LOCAL} | sections
    settings = msgspec.convert(sections, FilterSettings)
    return analyze(
        comm, background, cut(comm, table), ArrayWriter(background), settings, **options or {}
    )


@dataclass
class Literal:
    """The expected analysis, given H of the members."""

    background: ArrayStore
    table: ObservationTable
    hx: np.ndarray
    radius: float | np.ndarray = 4000
    vertical: float | np.ndarray = 1.0
    taper: str = "gaspari-cohn"
    rho: float = 1.0
    factor: float | np.ndarray = 1.0

    def radii(self, lon, lat, pressure):
        """Across and up, to every observation."""
        table = self.table
        level = np.where(table.variable.strings() == "ps", np.nan, table.level)
        up = np.nan_to_num(np.log(level / pressure) / self.vertical)
        return literal.great_circle(lon, lat, table.x, table.y) / self.radius, up

    def weight(self, lon, lat, pressure):
        across, up = self.radii(lon, lat, pressure)
        return literal.TAPERS[self.taper](across) * literal.TAPERS[self.taper](up) * self.factor

    def at(self, x, *place):
        precision = self.weight(*place) / self.table.error**2
        return literal.letkf(x, self.hx, self.table.value, precision, self.rho)

    def places(self, name):
        field = self.background.layout.fields[name]
        pressures = np.full((1, field.grid.x.size), np.nan)
        if field.vertical:
            readers = (member.get for member in self.background.members.values())
            z = np.mean([field.vertical.heights(read) for read in readers], axis=0)
            pressures = np.broadcast_to(np.exp(z) / 100, (4, field.grid.x.size))
        return [(field.grid.x[c], field.grid.y[c], p) for (_, c), p in np.ndenumerate(pressures)]

    def __call__(self, name):
        x = stacked(self.background, name)
        flat = x.reshape(len(x), -1).T.astype(float)
        return np.transpose([self.at(xi, *p) for xi, p in zip(flat, self.places(name))]).reshape(
            x.shape
        )


def with_control(control=None, window=None):
    """Options for `run`."""
    control = replace(control or ensemble(seed=9), size=1)
    return {
        "deterministic": {
            "control": DeterministicRun(control, window or Window(), ArrayWriter(control))
        }
    }
