"""Two relatives of Lorenz-96, for what a single unbounded variable cannot show."""

from dataclasses import dataclass

import numpy as np

from letkf_models.protocol import State, Variable
from letkf_models.runge_kutta import LORENZ_TIME, rk4

SIZE, STEP, SPIN_UP = 40, 0.05, 10 * LORENZ_TIME
RING = Variable(("x",), {"axis": "X", "modulo": float(SIZE)}, np.arange(float(SIZE)))


def _lorenz96(x: np.ndarray, forcing: float | np.ndarray) -> np.ndarray:
    round_it = np.concatenate([x[..., -2:], x, x[..., :1]], axis=-1)
    return (round_it[..., 3:] - round_it[..., :-3]) * round_it[..., 1:-2] - x + forcing


def _steps(seconds: float) -> list[float]:
    count = max(1, round(seconds / LORENZ_TIME / STEP))
    return [seconds / LORENZ_TIME / count] * count


@dataclass
class Layers:
    """A stack of rings, each drawn toward its neighbours. The forcing falls from 8 to 4 upward."""

    layers: int = 16

    def variables(self) -> dict[str, Variable]:
        z = Variable(("z",), {"axis": "Z", "positive": "up"}, np.arange(float(self.layers)))
        return {"x": RING, "z": z, "state": Variable(("z", "x"))}

    def initial(self, time: float, rng: np.random.Generator) -> State:
        return self.step({"state": rng.normal(2, 3, (self.layers, SIZE))}, time, SPIN_UP, rng)

    def step(self, state: State, time: float, seconds: float, rng: np.random.Generator) -> State:
        x, forcing = state["state"], np.linspace(8, 4, self.layers)[:, None]

        def tendency(x: np.ndarray) -> np.ndarray:
            change, flux = _lorenz96(x, forcing), x[1:] - x[:-1]
            change[:-1] += flux
            change[1:] -= flux
            return change

        for dt in _steps(seconds):
            x = rk4(tendency, x, dt)
        return {"state": x}


@dataclass
class Cover:
    """A fraction, like ice or cloud, that grows where the ring is above its mean and else decays.

    A small source keeps it from dying out. The model cuts it to 0 to 1 before it steps.
    """

    growth: float = 6.0
    source: float = 0.05

    def variables(self) -> dict[str, Variable]:
        return {"x": RING, "state": Variable(("x",)), "cover": Variable(("x",))}

    def initial(self, time: float, rng: np.random.Generator) -> State:
        first = {"state": rng.normal(2, 3, SIZE), "cover": rng.uniform(size=SIZE)}
        return self.step(first, time, SPIN_UP, rng)

    def step(self, state: State, time: float, seconds: float, rng: np.random.Generator) -> State:
        x, cover = state["state"], np.clip(state["cover"], 0, 1)
        for dt in _steps(seconds):
            x = rk4(lambda x: _lorenz96(x, 8.0), x, dt)
            grown = cover * np.exp(self.growth * (x - 2.3) * dt)  # the logistic equation, solved
            cover = grown / (grown + 1 - cover)
            cover += self.source * (1 - 2 * cover) * dt
        return {"state": x, "cover": cover}
