"""A model of your own: a tracer that is carried round a ring, and stirred at random."""

import numpy as np

from letkf_models.protocol import Variable


class Ring:
    def __init__(self, size: int = 60, cells_per_hour: float = 0.5):
        self.size, self.speed = size, cells_per_hour / 3600

    def step(self, state, time, seconds, rng):
        x = np.arange(self.size)
        carried = np.interp(x - self.speed * seconds, x, state["tracer"], period=self.size)
        kept = np.exp(-seconds / 864000)
        return {"tracer": kept * carried + np.sqrt(1 - kept**2) * self.initial(time, rng)["tracer"]}

    # These two let a twin experiment make its own first files. With files of yours, omit them.
    def variables(self):
        x = Variable(("x",), {"modulo": self.size}, np.arange(float(self.size)))
        return {"x": x, "tracer": Variable(("x",), {"units": "1"})}

    def initial(self, time, rng):
        waves = 2 * np.pi * np.outer(range(1, 5), range(self.size)) / self.size
        return {"tracer": rng.normal(0, 0.5, 8) @ np.vstack([np.sin(waves), np.cos(waves)])}
