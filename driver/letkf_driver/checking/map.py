"""Where the observations fall, drawn in characters."""

import numpy as np

from letkf_mpi.ensemble.columns import read_blocks
from letkf_mpi.grid.base import Grid
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.stores.files.members import FileStore

_MAP_SHAPE = 16, 64


def draw_map(table: ObservationTable, background: FileStore) -> str:
    """The first analysed field's domain, in characters, with the observations on it."""
    field = background.layout.fields[background.layout.analysed[0]]
    grid, wet = field.grid, np.zeros(field.grid.x.size, bool)
    for columns, values in read_blocks(background, 0, field.name):
        wet[columns] |= ~np.isnan(values).all(axis=0)
    wet &= ~np.isnan(grid.x + grid.y)
    if not wet.any():
        return ""
    west = _western_edge(grid.x[wet]) if grid.space.spherical else None
    x, obs_x = (v if west is None else (v - west) % 360 for v in (grid.x[wet], table.x))
    y = grid.y[wet]
    shape = np.minimum(_MAP_SHAPE, _size(grid))
    box = [(y.min(), y.max()), (x.min(), x.max())]

    def occupied(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.histogram2d(y, x, bins=shape, range=box)[0] > 0

    layers = [occupied(obs_x[rows], table.y[rows]) for rows in (table.in_use, ~table.in_use)]
    picture = np.select([*layers, occupied(x, y)], ["o", "x", "."], " ")
    legend = f"Where they fall on {field.name}: o in use, x only rejected, . none"
    return "\n".join([legend, *("  " + "".join(row) for row in picture[::-1])])


def _size(grid: Grid) -> tuple[int, int]:
    """Roughly, the points from south to north and from west to east."""
    if len(grid.shape) == 2:
        return grid.shape[0], grid.shape[1]
    return (int(grid.x.size**0.5),) * 2 if grid.y.any() else (1, grid.x.size)


def _western_edge(longitudes: np.ndarray) -> float:
    """The first longitude after the widest gap."""
    ordered = np.unique(longitudes % 360)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    return float(ordered[np.argmax(gaps.round(3))])
