"""Where noise is put: in a box, or near some observations, and fading out with distance."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from letkf_mpi.cf import standard_names as cf
from letkf_mpi.grid.base import Grid
from letkf_mpi.grid.space import Space
from letkf_mpi.observations.table import ObservationTable, Status
from letkf_mpi.parallel.communicator import Communicator

TAPER = 2
"""Unless told, the noise fades out over this many of its correlation lengths."""


def within(grid: Grid, x: Sequence[float] | None, y: Sequence[float] | None) -> np.ndarray:
    """Which columns lie in a box."""
    return in_box(grid.space, (grid.x, grid.y), (x, y))


def in_box(
    space: Space, positions: Sequence[np.ndarray], spans: Sequence[Sequence[float] | None]
) -> np.ndarray:
    """Both are for x and y. Ends are included. On an axis that wraps round, so may the box."""
    inside = np.isfinite(positions[0] + positions[1])
    periods = (360, 0) if space.spherical else space.period
    for position, span, period in zip(positions, spans, periods):
        if span and period and span[1] - span[0] < period:
            inside &= (position - span[0]) % period <= (span[1] - span[0]) % period
        elif span and not period:
            inside &= (span[0] <= position) & (position <= span[1])
    return inside


def rows_of(table: ObservationTable, name: str) -> np.ndarray:
    """Which rows have this type or variable. The latter may go by any of its usual names."""
    standard = cf.REFLECTIVITY if name == "reflectivity" else cf.named(name)
    variables = dict.fromkeys(filter(None, (name, standard)), True)
    return table.type.lookup({name: True}, False) | table.variable.lookup(variables, False)


def places_above(
    comm: Communicator, table: ObservationTable, thresholds: Mapping[str, float]
) -> np.ndarray:
    """Collective: the distinct (x, y) of the rows to be assimilated that pass their threshold; or
    of all of them, if there are no thresholds. They are in the same order on any ranks."""
    chosen = np.full(len(table), not thresholds)
    for name, least in thresholds.items():
        chosen |= rows_of(table, name) & (table.value > least)
    chosen &= (table.status == Status.ASSIMILATED.value) & np.isfinite(table.x + table.y)
    ours = np.unique(np.column_stack([table.x[chosen], table.y[chosen]]), axis=0)
    return np.unique(np.vstack(comm.allgather(ours)), axis=0)


def nearness(grid: Grid, columns: np.ndarray, places: np.ndarray, taper: float) -> np.ndarray:
    """For each column, cos^2(pi d / 2 taper), where d is its distance from the nearest of the
    (n, 2) places; and 0 beyond `taper`."""
    from scipy.spatial import KDTree

    space, weight = grid.space, np.zeros(len(columns))
    if not len(places):
        return weight
    periods = (space.channel, 0.0) if space.spherical else space.period
    images = []
    for axis, values, period in zip((grid.x, grid.y), places.T, periods):
        if period:
            first = np.nanmin(axis)
            images.append([first + (values - first) % period + n * period for n in (-1, 0, 1)])
        else:
            images.append([values])
    there = np.vstack([space.embed(x, y) for x, y in product(*images)])
    here = space.embed(grid.x[columns], grid.y[columns])
    placed = np.flatnonzero(np.isfinite(here).all(axis=1))
    chord, nearest = KDTree(there).query(here[placed], distance_upper_bound=taper)
    near, nearest = placed[chord < taper], nearest[chord < taper]
    share = space.distance(here[near], there[nearest]) / taper
    weight[near] = np.where(share < 1, np.cos(np.pi / 2 * share) ** 2, 0)
    return weight
