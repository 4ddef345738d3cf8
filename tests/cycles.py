"""Cycling in this process, and models small enough to follow by hand."""

from pathlib import Path

import netCDF4
import numpy as np

from letkf_driver import cli
from letkf_driver.commands.demo import CONFIGS
from letkf_driver.config.document import Document
from letkf_driver.cycling.history import History
from letkf_driver.cycling.settings import read_config
from letkf_driver.experiments import history_of
from letkf_models.protocol import Variable

HOUR = 3600.0
SIZE = 12

RING = """\
model = { name = "lorenz96", size = 12 }
cycle = { interval = "6h", count = 3 }
twin = { members = 5, initial_spread = 0.2, networks = [{ error = 1.0 }] }
localization = { horizontal = 5 }
output = { directory = "run" }
"""

FILES = """\
model = { name = "cycles:Conveyor" }
cycle = { start = 2001-03-01T00:00:00, interval = "4h", count = 3 }
ensemble = { files = "mem*.nc", variables = ["c"] }
observations = [{ file = "obs/{time:%d%H}.csv" }]
localization = { horizontal = 5 }
output = { directory = "run", members_every = 1 }
"""


class Conveyor:
    """Carries c one cell an hour round a ring, and counts the hours in `age`."""

    def step(self, state, time, seconds, rng):
        hours = round(seconds / HOUR)
        return {"c": np.roll(state["c"], hours), "age": state["age"] + hours}


class Still:
    """Two fields that never change, on a plane whose x wraps. One has levels, the other land."""

    def variables(self):
        return {
            "x": Variable(("x",), {"axis": "X", "modulo": 40.0}, np.arange(40.0)),
            "y": Variable(("y",), {"axis": "Y"}, np.arange(30.0)),
            "z": Variable(("z",), {"axis": "Z", "units": "m"}, np.arange(4.0)),
            "a": Variable(("z", "y", "x")),
            "b": Variable(("y", "x")),
        }

    def initial(self, time, rng):
        b = rng.normal(50, 5, (30, 40))
        b[:, 10:14] = np.nan
        return {"a": rng.standard_normal((4, 30, 40)), "b": b}

    def step(self, state, time, seconds, rng):
        return state


class Sigma(Still):
    """Air at rest, on levels that follow its surface pressure."""

    def variables(self):
        levels = {"standard_name": "atmosphere_sigma_coordinate"}
        levels["formula_terms"] = "sigma: sigma ps: ps ptop: ptop"
        return {
            "lon": Variable(("lon",), {"units": "degrees_east"}, np.arange(0, 360, 45.0)),
            "lat": Variable(("lat",), {"units": "degrees_north"}, np.linspace(-60, 60, 5)),
            "sigma": Variable(("sigma",), levels, np.array([0.3, 0.6, 0.9])),
            "ptop": Variable((), {"units": "Pa"}, np.array(0.0)),
            "t": Variable(("sigma", "lat", "lon"), {"units": "K"}),
            "ps": Variable(("lat", "lon"), {"units": "Pa"}),
        }

    def initial(self, time, rng):
        return {"t": rng.normal(270, 3, (3, 5, 8)), "ps": rng.normal(1e5, 500, (5, 8))}


class Folder:
    """A config in a folder of its own."""

    def __init__(self, path: Path, text: str):
        path.mkdir(parents=True, exist_ok=True)
        self.path, self.config, self.run = path, path / "letkf.toml", path / "run"
        self.config.write_text(text)

    def letkf(self, command, *settings, flags=(), status=0):
        sets = [word for setting in settings for word in ("--set", setting)]
        assert cli.run([command, str(self.config), *sets, *flags]) == status
        return self

    def with_sections(self, *lines):
        """In place of those of the same names."""
        given = {line.partition("=")[0].strip() for line in lines}
        kept = [old for old in self.config.read_text().splitlines() if old.split()[0] not in given]
        self.config.write_text("\n".join([*kept, *lines]))
        return self

    def cycle(self, *settings, **options):
        return self.letkf("cycle", *settings, **options)

    def read(self, *settings):
        return read_config(Document(self.config, settings))

    def in_memory(self, *settings):
        return history_of(self.read(*settings))

    def at(self, cycle):
        return self.run / "cycles" / f"{cycle:06}"

    @property
    def history(self):
        return History.read(self.run / "history.nc")


def demo_history(name, *settings):
    return history_of(read_config(Document(CONFIGS / f"{name}.toml", list(settings))))


def read(path, name):
    with netCDF4.Dataset(path) as file:
        return np.ma.filled(file[name][...], np.nan) if file[name].dtype != str else file[name][:]


def members(folder, name):
    return np.array([read(path, name) for path in sorted(folder.glob("mem*.nc"))])


def write_members(folder, count=4):
    """For the Conveyor. Returns c, (member, x)."""
    values = np.random.default_rng(0).standard_normal((count, SIZE))
    for member, c in enumerate(values, 1):
        with netCDF4.Dataset(folder / f"mem{member}.nc", "w") as file:
            file.createDimension("x", SIZE)
            file.createVariable("x", "f8", "x").setncatts({"axis": "X", "modulo": SIZE})
            file["x"][:] = np.arange(SIZE)
            file.createVariable("c", "f8", "x")[:] = c
            file.createVariable("age", "f4", "x")[:] = member
    return values


def write_series(path, states, name="c", hours=4):
    """States of a ring, (time, x), from the Conveyor's start."""
    with netCDF4.Dataset(path, "w") as file:
        for axis, size in zip(("time", "x"), states.shape):
            file.createVariable(axis, "f8", file.createDimension(axis, size))[:] = np.arange(size)
        file["x"].setncatts({"axis": "X", "modulo": states.shape[1]})
        file["time"].units, file["time"][:] = "hours since 2001-03-01", hours * file["time"][:]
        file.createVariable(name, "f8", ("time", "x"))[:] = states
        file.createVariable("age", "f4", "x")[:] = 0


def write_observations(folder, cycle, rows):
    """Rows of (x, hours since the start, value), each with an error of 0.5."""
    lines = [f"c,{x},2001-03-01T{hour:02}:00,{value!r},0.5\n" for x, hour, value in rows]
    (folder / "obs").mkdir(exist_ok=True)
    text = "variable,x,time,value,error\n" + "".join(lines)
    (folder / "obs" / f"01{4 * cycle:02}.csv").write_text(text)
