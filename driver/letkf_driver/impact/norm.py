"""The norm in which EFSO measures forecast error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.model_error.nearness import within
from letkf_mpi.grid.rectilinear import Rectilinear


@dataclass(frozen=True)
class Norm:
    """The sum over variables of a weight times the mean square in a region."""

    weights: dict[str, float] = field(default_factory=dict)
    """If empty: 1 for a single variable, and else one over each one's forecast variance."""
    region: Sequence[float] | None = None
    """From x to x, and from y to y."""

    @classmethod
    def parse(cls, terms: Sequence[str], region: Sequence[float] | None, layout: Layout) -> Self:
        weights = {}
        for term in terms:
            name, equals, text = term.partition("=")
            try:
                weights[name] = float(text) if equals else 1.0
            except ValueError:
                weights[name] = math.nan
            if name not in layout.analysed or not 0 < weights[name] < math.inf:
                raise InputError(
                    f"--norm {term}: give VARIABLE or VARIABLE=WEIGHT, with a positive weight. "
                    f"The variables are {', '.join(layout.analysed)}"
                )
        return cls(weights, region)

    def names(self, layout: Layout) -> list[str]:
        return list(self.weights or layout.analysed)

    def of(
        self, forecast: DistributedEnsemble, name: str, error: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        """Collective: the weight of each (column, level); 0 where there is no error to weigh."""
        area = self._area(forecast.layout.fields[name])[forecast.columns(name), None]
        share = area * np.isfinite(error)
        if not (total := forecast.total(name, share)):
            raise InputError(f"--region holds no point of {name} with a value. Widen it")
        share /= total
        if self.weights or len(forecast.layout.analysed) == 1:
            return share * self.weights.get(name, 1.0)
        return share / (forecast.total(name, share * spread**2) or math.inf)

    def _area(self, field: Field) -> np.ndarray:
        grid = field.grid
        area = np.isfinite(grid.x + grid.y).astype(float)
        if grid.space.spherical and isinstance(grid, Rectilinear):
            area *= np.cos(np.radians(grid.y))
        return area * within(grid, self.region[:2], self.region[2:]) if self.region else area
