"""States as plain vectors, and a model that steps them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from letkf_driver.cycling.forecasts.in_process import InProcess
from letkf_driver.cycling.settings import CycleConfig
from letkf_models.protocol import SelfStarting, State
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.files.members import FileStore


class Vectors:
    """The analysed fields, each as (level, column), end to end."""

    def __init__(self, template: FileStore) -> None:
        layout = template.layout
        self.fields = [layout.fields[name] for name in layout.analysed]
        self._storage = {name: template.survey.entries[name].storage for name in layout.analysed}
        self._ends = np.cumsum([field.levels * field.grid.x.size for field in self.fields]).tolist()
        self.size: int = self._ends[-1]

    def of_member(self, source: EnsembleStore, member: int) -> np.ndarray:
        values = [source.read(member, field.name).ravel() for field in self.fields]
        return np.concatenate(values, dtype=float)

    def of_state(self, state: State) -> np.ndarray:
        values = [how.from_file(state[name]).ravel() for name, how in self._storage.items()]
        return np.concatenate(values, dtype=float)

    def parts(self, x: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        for field, start, end in zip(self.fields, [0, *self._ends], self._ends):
            yield field.name, x[start:end].reshape(field.levels, -1)

    def state(self, x: np.ndarray) -> State:
        return {name: self._storage[name].to_file(values) for name, values in self.parts(x)}


def columns(comm: Communicator, mine: dict[int, np.ndarray]) -> np.ndarray:
    """Collective: the vectors of all ranks' members, side by side, on every rank."""
    found = {member: x for some in comm.allgather(mine) for member, x in some.items()}
    return np.column_stack([found[member] for member in sorted(found)])


@dataclass
class VectorModel:
    runner: InProcess
    vectors: Vectors
    rest: State
    """A first state, for the fields that are not analysed."""

    def step(self, x: np.ndarray, start: float, end: float, member: int = 0) -> np.ndarray:
        """With the noise that this member's forecast gets, if the model has any."""
        state = self.runner.step(self._state(x), member, start, end)
        for name in state.keys() - self.runner.template.layout.analysed:
            if not np.array_equal(state[name], self.rest.get(name, ()), equal_nan=True):
                raise InputError(
                    f"analysis.method: the model changes {name}, which is not analysed, and this "
                    'method needs the whole state. Analyse it too, or use "letkf"'
                )
        return self.vectors.of_state(state)

    def tangent(self, x: np.ndarray, start: float, end: float, dx: np.ndarray) -> np.ndarray:
        along = self._along(self.runner.model.tangent, x, start, end)  # type: ignore[attr-defined]
        return along(dx) if dx.ndim == 1 else np.column_stack([along(one) for one in dx.T])

    def adjoint(self, x: np.ndarray, start: float, end: float, dy: np.ndarray) -> np.ndarray:
        return self._along(self.runner.model.adjoint, x, start, end)(dy)  # type: ignore[attr-defined]

    def climate(self, config: CycleConfig, first: np.ndarray, start: float) -> np.ndarray:
        """Free runs from the model's own random states, or else from the `first` members."""
        model, settings, states = self.runner.model, config.baseline, []
        interval = config.cycle.interval.seconds
        rng = np.random.default_rng([config.analysis.seed, 0])  # cycles, from 1, have their own
        for run in range(settings.runs):
            own = isinstance(model, SelfStarting) and model.initial(start, rng)
            x = self.vectors.of_state(own) if own else first[:, run % first.shape[1]]
            for n in range(len(range(run, settings.samples, settings.runs))):
                x = self.step(x, start + n * interval, start + (n + 1) * interval, run)
                states.append(x)
        return np.transpose(states)

    def _state(self, x: np.ndarray) -> State:
        return self.rest | self.vectors.state(x)

    def _along(
        self, derivative: Callable[..., State], x: np.ndarray, start: float, end: float
    ) -> Callable[[np.ndarray], np.ndarray]:
        state, vectors = self._state(x), self.vectors
        return lambda v: vectors.of_state(derivative(state, start, end - start, vectors.state(v)))
