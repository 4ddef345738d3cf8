"""The groups of rows that are scored together: by variable, use, type, level and region."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.extensions.model_error.nearness import in_box

STANDARD_HPA = 1000, 925, 850, 700, 500, 400, 300, 250, 200, 150, 100, 70, 50, 30, 20, 10, 5, 1
LATITUDE_BANDS = {
    "north": (0, 360, 20, 90),
    "tropics": (0, 360, -20, 20),
    "south": (0, 360, -90, -20),
}
MOST_BOXES = 6
"""Along each axis of the domain."""


class ScoreGroup(NamedTuple):
    """Blank, or None, stands for all."""

    variable: str
    use: str
    type: str = ""
    level: float | None = None
    region: str = ""

    @property
    def overall(self) -> bool:
        return self == ScoreGroup(self.variable, self.use)


@dataclass(frozen=True)
class Grouping:
    layout: Layout
    regions: Mapping[str, Sequence[float]]
    """x0, x1, y0, y1. Longitudes, and any axis that repeats, may wrap round."""
    levels: Sequence[float]
    """An observation counts at the nearest. If there are none, at the nearest round number."""
    radius: float
    """Of localization: about how far the differences between two runs are correlated."""

    def level(self, variable: str, levels: np.ndarray) -> np.ndarray:
        """The labels of observations' levels. None depends on another row."""
        fields = (
            [self.layout.fields.get(variable)]
            if variable in self.layout.fields
            else self.layout.fields.values()
        )
        vertical = next((one.vertical for one in fields if one and one.vertical), None)
        centres, z = np.array(self.levels, float), vertical.z if vertical else np.asarray
        own = vertical.levels if vertical and not callable(vertical.levels) else ()
        kept = np.isin(levels, () if self.levels else own)  # as a twin's are
        if not len(centres) and vertical and vertical.pascals:
            centres = np.array(STANDARD_HPA) * 100 / vertical.pascals
        if not len(centres):
            values, which = np.unique(levels, return_inverse=True)
            rounded = np.array([float(f"{value:.1g}") for value in values])
            return np.where(kept, levels, rounded[which])
        distance = np.abs(z(levels)[:, None] - z(centres))
        return np.where(kept | np.isnan(levels), levels, centres[distance.argmin(axis=1)])

    def membership(self, rows: pd.DataFrame) -> tuple[list[ScoreGroup], csr_array]:
        """The groups that have rows, and a (group, row) matrix with 1 where a row is in one."""
        inside = {"": np.ones(len(rows), bool)}
        for name, edges in self.regions.items():
            positions = rows.x.to_numpy(), rows.y.to_numpy()
            inside[name] = in_box(self.layout.space, positions, (edges[:2], edges[2:]))
        parts: dict[ScoreGroup, list[np.ndarray]] = {}
        labels = (
            rows[["variable", "use", "type"]].astype(str).assign(level=rows.level.fillna(np.inf))
        )
        for (variable, use, kind, level), these in labels.groupby([*labels]).indices.items():
            level = float(level) if level < np.inf else None
            for each, at, region in product({"", kind}, {None, level}, inside):
                if len(chosen := these[inside[region][these]]):
                    parts.setdefault(ScoreGroup(variable, use, each, at, region), []).append(chosen)
        members = [np.concatenate(some) for some in parts.values()]
        starts, row = np.cumsum([0, *map(len, members)]), np.concatenate(members)
        return list(parts), csr_array((np.ones(len(row)), row, starts), (len(parts), len(rows)))

    def box(self, rows: pd.DataFrame) -> tuple[np.ndarray, int]:
        """The box of the domain that each row lies in, and how many boxes there are."""
        corner, side, counts = self._boxes
        position = self.layout.space.embed(rows.x.to_numpy(), rows.y.to_numpy())
        index = np.nan_to_num((position - corner) // side).astype(int)
        return np.ravel_multi_index(tuple(index.T), counts, mode="clip"), math.prod(counts)

    @cached_property
    def _boxes(self) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
        """Each is at least as wide as the radius."""
        grid = self.layout.grid
        position = grid.space.embed(grid.x, grid.y)
        corner = np.nanmin(position, axis=0)
        size = np.nanmax(position, axis=0) - corner
        counts = np.maximum(size // max(self.radius, size.max() / MOST_BOXES, 1e-300), 1)
        return corner, np.where(size > 0, size / counts, 1), tuple(counts.astype(int).tolist())
