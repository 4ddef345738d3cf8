"""How much memory an analysis needs, and cutting the state into slabs that fit."""

import math
from collections.abc import Iterator

import numpy as np

from letkf_mpi.analysis.settings import Core
from letkf_mpi.analysis.slab import Slab
from letkf_mpi.ensemble import ALL, Layout
from letkf_mpi.errors import InputError
from letkf_mpi.kernels.tree import LEAF

PROGRAM_MB = 200
"""Python, the libraries and the compiled kernels."""
UNEVEN = 1.25
"""Under a memory limit, the most columns that a rank takes, over the mean."""


def estimate_mb(
    layout: Layout, members: int, observations: int, ranks: int, settings: Core
) -> float:
    """The peak of the fullest rank, if the observations are evenly spread."""
    fixed = _fixed_mb(layout, members, observations, ranks, settings)
    parts = slabs(layout, members, observations, ranks, settings)
    return fixed + max(_column_mb(slab, members, ranks) * _width(slab) for slab in parts)


def slabs(
    layout: Layout, members: int, observations: int, ranks: int, settings: Core
) -> Iterator[Slab]:
    """One slab for each grid, or as many more as the memory limit calls for."""
    limit = settings.analysis.memory_mb
    for whole in _whole_grids(layout, settings):
        if limit is None or limit == math.inf:
            yield whole
            continue
        fixed, length = (
            _fixed_mb(layout, members, observations, ranks, settings),
            whole.grid.shape[0],
        )
        row_mb = _column_mb(whole, members, ranks / UNEVEN) * _width(whole) / length
        if fixed + row_mb > limit:
            raise InputError(
                f"analysis.memory_mb = {limit:g} is too little: the program, the observations and "
                f"one member need {math.ceil(fixed + row_mb)} MB. Raise it"
            )
        count = math.ceil(length / int((limit - fixed) / row_mb))
        most = (
            math.ceil(UNEVEN * math.ceil(length / count) * _width(whole) / length / ranks)
            + 2 * LEAF
        )
        for i in range(count):
            rows = slice(i * length // count, (i + 1) * length // count)
            yield Slab(whole.fields, rows, whole.dtype, most)


def _whole_grids(layout: Layout, settings: Core) -> Iterator[Slab]:
    analysed = [layout.fields[name] for name in layout.analysed]
    logged = {name for name, rules in settings.variables.items() if rules.log}
    for grid in dict.fromkeys(field.grid for field in analysed):
        fields = tuple(field for field in analysed if field.grid is grid)
        kinds = (np.float64 if field.name in logged else field.dtype for field in fields)
        yield Slab(fields, ALL, np.result_type(*kinds))


def _width(slab: Slab) -> int:
    return slab.columns.stop - slab.columns.start


def _column_mb(slab: Slab, members: int, ranks: float) -> float:
    """A part of all members and of their moments; and the whole of one member in transit."""
    item = slab.dtype.itemsize
    return slab.depth * (((members + 3) * item + 24) / ranks + 3 * item) / 1e6


def _fixed_mb(layout: Layout, members: int, observations: int, ranks: int, settings: Core) -> float:
    """What slabs do not shrink: the grid, the table and H, a block of Y and its halo, a field."""
    fields = layout.fields.values()
    grids = 100 * sum(grid.x.size for grid in {field.grid for field in fields})
    field = 2 * max(f.levels * f.grid.x.size * f.dtype.itemsize for f in fields)
    table = observations * (400 + 4 * 8 * members / min(members, ranks))
    solves = settings.analysis.threads * 64 * members**2
    weights = 100e6 * (settings.analysis.weight_stride > 1)
    return PROGRAM_MB + (grids + field + table + solves + weights) / 1e6
