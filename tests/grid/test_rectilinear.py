import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from grid.weights import SPHERE, sample
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space

GAUSSIAN = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(16)[0]))


@pytest.mark.parametrize("x_sense", [1, -1])
@pytest.mark.parametrize("y_sense", [1, -1])
def test_a_gaussian_grid_agrees_with_scipy_in_either_direction(x_sense, y_sense):
    rng = np.random.default_rng(0)
    lon, field = np.arange(-180, 180, 15.0), rng.normal(size=(16, 24))
    x, y = rng.uniform(-720, 720, 500), rng.uniform(GAUSSIAN[0], GAUSSIAN[-1], 500)
    theirs = RegularGridInterpolator((GAUSSIAN, [*lon, 180]), np.c_[field, field[:, 0]])
    grid = Rectilinear(lon[::x_sense], GAUSSIAN[::y_sense], SPHERE)
    ours = sample(grid, field[::y_sense, ::x_sense], x, y)
    np.testing.assert_allclose(ours, theirs(np.c_[y, (x + 180) % 360 - 180]), atol=1e-12)


@pytest.mark.parametrize(
    "lon", [[350, 355, 0, 5, 10], [-10, -5, 0, 5, 10], [350, 355, 360, 365, 370]]
)
def test_a_region_across_greenwich(lon):
    grid = Rectilinear(np.array(lon), np.array([0, 10]), SPHERE)
    field = np.tile([-10, -5, 0, 5, 10], 2)
    found = sample(grid, field, [-5, 355, 357, 10, 350, 180, 11, 349], [5] * 8)
    np.testing.assert_allclose(found, [-5, -5, -3, 10, -10, np.nan, np.nan, np.nan])


@pytest.mark.parametrize("repeated", [False, True])
def test_the_cap_runs_to_the_mean_of_the_last_row(repeated):
    lon, lat = np.arange(0, 360 + repeated, 90), np.arange(-85, 90, 10)
    field = np.tile([1.0, 2, 3, 10, 1][: len(lon)], (len(lat), 1))
    grid = Rectilinear(lon, lat, SPHERE)
    found = sample(grid, field, [0, 123, 90, 45, 45, 0], [90, 90, 87.5, 0, -89, 91])
    np.testing.assert_allclose(found, [4, 4, 3, 1.5, 0.2 * 1.5 + 0.8 * 4, np.nan])


def test_a_band_or_a_sector_has_no_cap():
    band = Rectilinear(np.arange(0, 360, 10), np.arange(-79.5, 80), SPHERE)
    sector = Rectilinear(np.arange(0, 90, 10), np.arange(-85, 90, 10), SPHERE)
    for grid in band, sector:
        assert np.isnan(sample(grid, grid.y, [20, 20], [86, -86])).all()


def test_a_point_on_a_node_takes_that_node_alone():
    grid = Rectilinear(np.arange(0, 360, 0.3), np.linspace(90, -90, 7), SPHERE)
    stencil = grid.stencil(grid.x, grid.y)
    assert np.array_equal(stencil.column, np.arange(grid.x.size))


def test_the_edge_of_a_float32_axis_is_inside():
    grid = Rectilinear(np.float32([10.1, 10.2, 10.3]), np.float32([45.7, 45.8]), SPHERE)
    found = sample(grid, grid.x, [10.1, 10.3, 10.301], [45.7, 45.8, 45.8])
    np.testing.assert_allclose(found, [10.1, 10.3, np.nan], rtol=1e-6)


def test_only_a_periodic_axis_wraps():
    grid = Rectilinear(np.arange(4), np.arange(3), Space(False, (4.0, 0.0)))
    found = sample(grid, grid.x + 10 * grid.y, [3.5, -0.5, 9, 1], [1, 1, 0.5, 2.5])
    np.testing.assert_allclose(found, [11.5, 11.5, 6, np.nan])


def test_a_line():
    ring, rod = (Rectilinear(np.arange(5), None, Space(False, (p, 0.0))) for p in (5.0, 0.0))
    assert ring.shape == (5,)
    np.testing.assert_allclose(sample(ring, ring.x, [1.25, 4.5], [0, 0]), [1.25, 2])
    np.testing.assert_allclose(sample(rod, rod.x, [1.25, 4.5], [0, 0]), [1.25, np.nan])


@pytest.mark.parametrize("x", [[0, 2, 1], [0, 1, 1], [0, np.nan, 2], [0, 5, 11]])
def test_senseless_axes_are_refused(x):
    with pytest.raises(ValueError, match="axis"):
        Rectilinear(np.array(x), None, Space(False, (10.0 * (x[-1] > 10), 0.0)))
