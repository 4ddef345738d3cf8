"""A small twin experiment, and models for it that no built-in one can stand for."""

import numpy as np

from letkf_driver import cli
from letkf_models.protocol import Variable

CONFIG = """\
[model]
name = "lorenz96"
size = 10

[cycle]
interval = "6h"
count = 6

[twin]
members = 12
initial_spread = 0.2

[[twin.networks]]
error = 1.0

[localization]
horizontal = inf

[output]
directory = "run"
every = 0
"""


def write(folder, more="", text=CONFIG):
    (folder / "letkf.toml").write_text(text + more)
    return folder / "letkf.toml"


def run(*arguments, settings=()):
    """The exit status of a command, in this process."""
    return cli.run([*map(str, arguments), *(f"--set={one}" for one in settings)])


class Globe:
    """A field that drifts east on the sphere. It has no tangent, and may keep a clock."""

    def __init__(self, size: int, clock: bool = False):
        self.shape, self.clock = (5, size), clock

    def variables(self):
        lat, lon = np.linspace(-80, 80, 5), np.linspace(0, 360, self.shape[1], endpoint=False)
        return {
            "lat": Variable(("lat",), {"units": "degrees_north"}, lat),
            "lon": Variable(("lon",), {"units": "degrees_east"}, lon),
            "t": Variable(("lat", "lon")),
        }

    def initial(self, time, rng):
        return {"t": rng.standard_normal(self.shape)}

    def step(self, state, time, seconds, rng):
        hidden = {"clock": np.array(time)} if self.clock else {}
        return {"t": np.roll(state["t"], 1, axis=1), **hidden}
