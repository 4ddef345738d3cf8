import numpy as np

from letkf_mpi.grid.space import Space

SPHERE, PLANE = Space(spherical=True), Space(spherical=False)


def sample(grid, field, x, y):
    """A field at some points, NaN outside the grid; checking what every stencil promises."""
    start, column, weight = grid.stencil(np.array(x, float), np.array(y, float))
    point = np.repeat(np.arange(len(x)), np.diff(start))
    inside = np.diff(start) > 0
    assert (weight > 0).all()
    np.testing.assert_allclose(np.bincount(point, weight, len(x))[inside], 1, atol=1e-12)
    total = np.bincount(point, weight * np.ravel(field)[column], len(x))
    return np.where(inside, total, np.nan)
