"""An analysis from k by k weights that are known at nodes, and interpolated between them.

The nodes are those of a lattice (`weight_spacing`), or every n-th column (`weight_stride`), or the
columns of a file of weights. Each rank finds the weights that its own columns need, so none travel.
"""

from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from letkf_mpi.analysis.settings import AnalysisSettings
from letkf_mpi.analysis.solvers.interface import LocalSolver
from letkf_mpi.analysis.state.memory import FEWEST_NODES, WEIGHTS_BYTES
from letkf_mpi.kernels import apply_weights, tree
from letkf_mpi.kernels.apply_weights import Interpolation, Matrices, aligned
from letkf_mpi.kernels.batch import InflationParameters
from letkf_mpi.kernels.localize import Points

BATCH_BYTES = 4e6
"""About the most weights that are formed at a time, so that they stay in cache."""
MOST_NODES = 2**14


class NodeWeights(ABC):
    """The weights at numbered nodes. Those that were used last are kept for the next columns."""

    def __init__(self, levels: int, settings: AnalysisSettings) -> None:
        self.levels, self.threads = levels, settings.threads
        self.real = np.float32 if settings.precision == "single" else np.float64
        self._slots: OrderedDict[int, int] = OrderedDict()
        self._held: Matrices | None = None

    @abstractmethod
    def fill(self, nodes: np.ndarray, matrices: Matrices, slots: np.ndarray) -> None:
        """Put these nodes' weights into those slots."""

    def in_order(self, nodes: np.ndarray) -> np.ndarray:
        """These rising nodes, in the order in which it is fastest to ask for them."""
        return nodes

    def apply(
        self, state: np.ndarray, where: Interpolation, inflation: InflationParameters
    ) -> None:
        """Analyse state[member, column, row], in place. `where.slots` are the nodes' numbers."""
        k, _, rows = state.shape
        if self._held is None:
            size = self.levels * aligned((k,), k, self.real).nbytes
            count = int(np.clip(WEIGHTS_BYTES // size, FEWEST_NODES, MOST_NODES))
            values = aligned((count, self.levels, k), k, self.real)
            self._held = Matrices(values, np.zeros((count, self.levels), bool))
        held, numbers = self._held, where.slots
        where = where._replace(slots=np.empty_like(numbers))

        def run(columns: np.ndarray) -> None:
            scratch = apply_weights.scratch(k, rows, self.levels, self.real)
            apply_weights.apply(state, columns, where, held, inflation, scratch)

        wet = ~np.isnan(state[0]).all(axis=1) & ~np.isnan(where.shares[:, 0])
        waiting = [np.flatnonzero(wet)]
        while waiting:
            columns = waiting.pop()
            nodes, index = np.unique(numbers[columns], return_inverse=True)
            if len(nodes) > len(held.active):
                waiting += np.array_split(columns, 2)[::-1]
                continue
            where.slots[columns] = self._hold(nodes, held)[index.reshape(-1, 4)]
            by_cell = columns[np.argsort(numbers[columns, 0], kind="stable")]
            self._each(run, np.array_split(by_cell, self.threads))

    def _hold(self, nodes: np.ndarray, held: Matrices) -> np.ndarray:
        """The slots of these nodes. New ones take those of the nodes that are longest unused."""
        slots, new = self._slots, []
        for node in nodes.tolist():
            if node in slots:
                slots.move_to_end(node)
            else:
                new.append(node)
        for node in new:
            full = len(slots) == len(held.active)
            slots[node] = slots.popitem(last=False)[1] if full else len(slots)

        def slots_of(some: np.ndarray) -> np.ndarray:
            return np.array([slots[node] for node in some.tolist()], np.int64)

        def fill(some: np.ndarray) -> None:
            self.fill(some, held, slots_of(some))

        if new:
            step = tree.LEAF * max(1, int(BATCH_BYTES / (tree.LEAF * held.values[0].nbytes)))
            self._each(fill, np.split(self.in_order(np.array(new)), range(step, len(new), step)))
        return slots_of(nodes)

    def _each(self, function: Callable[[Any], None], items: Iterable[Any]) -> None:
        if self.threads == 1:
            for item in items:
                function(item)
        else:
            with ThreadPoolExecutor(self.threads) as pool:
                list(pool.map(function, items))


class SolvedWeights(NodeWeights):
    """Weights that a solver finds."""

    def __init__(
        self,
        solver: LocalSolver,
        levels: int,
        solves_at: Callable[[np.ndarray], tuple[Points, InflationParameters]],
    ) -> None:
        super().__init__(levels, solver.settings.analysis)
        self.solver, self.solves_at = solver, solves_at

    def in_order(self, nodes: np.ndarray) -> np.ndarray:
        return nodes[tree.bisection_order(self.solves_at(nodes)[0].position)]

    def fill(self, nodes: np.ndarray, matrices: Matrices, slots: np.ndarray) -> None:
        """Relaxation is left out: it differs from variable to variable."""
        points, inflation = self.solves_at(nodes)
        plain = inflation._replace(rtpp=0.0, rtps=0.0, posterior=1.0)
        self.solver.form_weights(points, plain, matrices, slots)


def on_own_levels(nodes: np.ndarray, shares: np.ndarray, solve: np.ndarray) -> Interpolation:
    """For nodes that have a level for each solve of the state's rows."""
    lower = np.arange(solve.max() + 1).reshape(1, -1)
    return Interpolation(nodes, shares, solve, lower, np.zeros(lower.shape))
