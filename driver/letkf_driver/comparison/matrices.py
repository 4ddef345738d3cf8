"""H and the localization as matrices. The LETKF needs neither; most other methods do."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from letkf_driver.comparison.vectors import Vectors
from letkf_mpi.analysis.settings import Localization
from letkf_mpi.baselines.problem import check_size
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.grid.space import EARTH_RADIUS_KM
from letkf_mpi.kernels.arrays import taper_of
from letkf_mpi.kernels.taper import TAPERS
from letkf_mpi.observations.operators.operator import Operator
from letkf_mpi.observations.operators.periods import PERIOD
from letkf_mpi.observations.operators.rows import numbers
from letkf_mpi.observations.table import ObservationTable


class Taper:
    """A place is a row of five: its Cartesian position, its z, and half its depth."""

    def __init__(self, settings: Localization, vectors: Vectors, first: EnsembleStore) -> None:
        self.settings, self.space, places = settings, first.layout.space, []
        for field in vectors.fields:
            across, vertical = self.space.embed(field.grid.x, field.grid.y), field.vertical
            z = vertical.heights(partial(first.read, 0)) if vertical else np.nan
            up = np.broadcast_to(z, (field.levels, len(across))).ravel()
            places.append(
                np.column_stack([np.tile(across, (field.levels, 1)), up, np.zeros_like(up)])
            )
        self.state = np.vstack(places)

    def __call__(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        check_size(len(a), len(b))
        local = self.settings
        across = self._distance(a, b) / (local.horizontal or local.horizontal_km)
        gap = np.abs(np.subtract.outer(a[:, 3], b[:, 3])) - np.add.outer(a[:, 4], b[:, 4])
        up = np.fmax(gap, 0) / (local.vertical or np.inf)  # with no level, there is no gap
        weight = partial(taper_of, TAPERS.index(local.taper))
        return (weight(across.ravel()) * weight(up.ravel())).reshape(across.shape)

    def _distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        square = np.zeros((len(a), len(b)))
        for axis, period in enumerate([*self.space.period, 0]):
            apart = np.subtract.outer(a[:, axis], b[:, axis])
            square += (apart - period * np.rint(apart / period) if period else apart) ** 2
        if not self.space.spherical:
            return np.sqrt(square)
        diameter = 2 * EARTH_RADIUS_KM
        return diameter * np.arcsin(np.minimum(1, np.sqrt(square) / diameter))


class Sites:
    """Where the assimilated observations are. A network that stays put keeps its matrices."""

    def __init__(
        self, table: ObservationTable, like: EnsembleStore, vectors: Vectors, taper: Taper
    ) -> None:
        self.table, self._layout, self._vectors, self._taper = table, like.layout, vectors, taper

    def serves(self, table: ObservationTable) -> bool:
        def place(t: ObservationTable) -> list[np.ndarray]:
            edges = [t.extra.get(edge, ()) for edge in ("top", "bottom")]
            return [t.x, t.y, t.level, t.variable.codes, t.set, t.has_hx, *edges]  # type: ignore[list-item]

        same = partial(np.array_equal, equal_nan=True)
        names = table.variable.names == self.table.variable.names
        return names and all(map(same, place(table), place(self.table)))

    @cached_property
    def taper(self) -> np.ndarray:
        """From the state and the observations, to the observations."""
        across = self._layout.space.embed(self.table.x, self.table.y)
        places = np.column_stack([across, self._operator.z, self._operator.half_depth])
        return self._taper(np.vstack([self._taper.state, places]), places)

    def H(self, x: np.ndarray) -> Any:
        """Sparse. `x` is any state, on which it must agree with the operator itself."""
        exact = self._observe(x)
        if not np.allclose(self._matrix @ x, exact, rtol=0, atol=1e-6 * np.abs(x).max()):
            raise InputError(
                "analysis.method: this method needs observations that are linear in the analysed "
                'variables, on fixed levels and with no `hx`. Use "letkf", "etkf" or "eakf"'
            )
        return self._matrix

    @cached_property
    def _operator(self) -> Operator:
        if (numbers(self.table, PERIOD) > 0).any():
            raise InputError(
                "analysis.method: this method sees the state at one time, and some observations "
                'are means or sums over a period. Use "letkf", or say with `columns.period = ""` '
                "that an instant will do"
            )
        return Operator(self.table, self._layout)

    @cached_property
    def _matrix(self) -> Any:
        from scipy.sparse import csr_array

        n = self._vectors.size
        check_size(len(self.table), n)
        with np.errstate(all="ignore"):
            return csr_array(np.column_stack([self._observe(np.eye(1, n, i)[0]) for i in range(n)]))

    def _observe(self, x: np.ndarray) -> np.ndarray:
        parts, fields = dict(self._vectors.parts(x)), self._layout.fields

        def read(name: str) -> np.ndarray:
            if name in parts:
                return parts[name]
            return np.full((fields[name].levels, fields[name].grid.x.size), np.nan)

        return self._operator(read)
