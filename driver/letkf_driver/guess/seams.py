"""Ghost cells that nothing in the files declares."""

from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from letkf_mpi.errors import InputError
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.stores.netcdf.members import NetcdfStore, open_ensemble

_MOST_GHOSTS = 8


def likely_period(ensemble: NetcdfStore, name: str) -> tuple[float, float] | None:
    """If the last columns or rows of a field repeat its first, in two members that differ there."""
    grid = ensemble.layout.fields[name].grid
    if not isinstance(grid, Rectilinear) or any(grid.wraps) or len(grid.shape) < 2:
        return None
    two = np.array([ensemble.read(member, name) for member in (0, ensemble.size - 1)])
    two, x, y = two.reshape(2, -1, *grid.shape), grid.x[: grid.shape[1]], grid.y[:: grid.shape[1]]
    if grid.space.spherical:
        period = _period(two, np.unwrap(x, period=360)), 0.0
    else:
        period = _period(two, x), _period(two.swapaxes(2, 3), y)
    if any(period):
        with suppress(InputError):  # if the positions do not repeat with the values
            open_ensemble(replace(ensemble.survey.settings, period=period), single=True).close()
            return period
    return None


def _period(two: np.ndarray, axis: np.ndarray) -> float:
    """Along the last dimension; or 0."""
    for ghosts in range(1, min(_MOST_GHOSTS, len(axis) // 3) + 1):
        if np.array_equal(two[..., :ghosts], two[..., -ghosts:], equal_nan=True):
            # Neither a fixed boundary, nor a field that is the same from either end.
            apart = (two[0] - two[1])[..., :1]
            beside = two[..., ghosts] - two[..., -1 - ghosts]
            if (np.abs(apart) > 0).any() and (np.abs(beside) > 0).any():
                return float(abs(axis[-ghosts] - axis[0]))
    return 0.0
