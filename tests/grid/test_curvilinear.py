import netCDF4
import numpy as np
import pytest

from grid.weights import PLANE, SPHERE, sample
from letkf_mpi.grid.curvilinear import Curvilinear
from letkf_mpi.grid.stagger import restagger


def sheared(i, j):
    """Bilinear in the indices, and nowhere folded, so that its inverse is known exactly."""
    return -20 + 2 * i + 7 * j + 0.1 * i * j, 30 + 0.05 * i + j + 0.01 * i * j


@pytest.mark.parametrize("space", [SPHERE, PLANE])
def test_sheared_cells_are_inverted_exactly(space):
    i, j = np.meshgrid(np.arange(12.0), np.arange(9.0))
    x, y = sheared(i, j)
    grid = Curvilinear(x % 360 if space.spherical else x, y, space)
    s, t = np.random.default_rng(1).uniform(-1, [12, 9], (3000, 2)).T
    beyond = np.max([-s, s - 11, -t, t - 8], axis=0)
    clear = (beyond <= 0) | (beyond > 0.01)  # a point within rounding of the edge counts as on it
    s, t, inside = s[clear], t[clear], beyond[clear] <= 0
    found = sample(grid, i * j + 3 * x - y, *sheared(s, t))
    expected = s * t + np.dot([3, -1], sheared(s, t))
    np.testing.assert_allclose(found, np.where(inside, expected, np.nan), atol=1e-10)


def test_each_point_is_treated_alone():
    grid = Curvilinear(*sheared(*np.meshgrid(np.arange(6.0), np.arange(5.0))), SPHERE)
    x, y = sheared(*np.random.default_rng(2).integers(0, 9, (2, 40)) / 2)
    field = np.sin(np.arange(30))
    alone = [sample(grid, field, [a], [b])[0] for a, b in zip(x, y)]
    assert np.array_equal(sample(grid, field, x, y), alone)


def test_columns_without_positions_leave_the_rest_searchable():
    x, y = np.meshgrid(np.arange(6.0), np.arange(6.0))
    x[:3, :3] = y[:3, :3] = np.nan
    grid = Curvilinear(x, y, SPHERE)
    found = sample(grid, x + 2 * y, [4.5, 2.8, 2.2, 1], [0.5, 2.7, 2.2, 1])
    np.testing.assert_allclose(found, [5.5, 8.2, np.nan, np.nan])


def polar_stereographic(n):
    a, b = np.meshgrid(np.linspace(-20, 20, n), np.linspace(-20, 20, n))
    return (
        a,
        b,
        np.degrees(np.arctan2(b, a)),
        90 - np.degrees(2 * np.arctan(np.radians(np.hypot(a, b)) / 2)),
    )


@pytest.mark.parametrize("n", [8, 40, 41])
def test_a_grid_over_the_pole_has_no_holes(n):
    a, _, lon, lat = polar_stereographic(n)
    rng = np.random.default_rng(3)
    x, y = rng.uniform(0, 360, 2000), np.r_[90, rng.uniform(72, 90, 1999)]
    found = sample(Curvilinear(lon, lat, SPHERE), a, x, y)
    radius = np.degrees(2 * np.tan(np.radians(90 - y) / 2))
    np.testing.assert_allclose(found, radius * np.cos(np.radians(x)), atol=12 / n)


def test_the_angle_of_the_x_axis():
    _, _, lon, lat = polar_stereographic(40)
    angle = Curvilinear(lon, lat, SPHERE).angle()
    expected = np.radians(-90 - lon.ravel())  # x points south along Greenwich
    np.testing.assert_allclose(np.exp(1j * angle), np.exp(1j * expected), atol=0.005)


def test_the_angle_agrees_with_the_one_that_roms_stores(shared):
    with netCDF4.Dataset(shared / "data/grids/roms/Nordic_subset_day1.nc") as file:
        lon, lat, angle = (np.array(file[name][:]) for name in ("lon_rho", "lat_rho", "angle"))
    np.testing.assert_allclose(Curvilinear(lon, lat, SPHERE).angle(), angle.ravel(), atol=0.01)


def test_a_tripolar_grid_covers_its_seam_and_its_fold(shared):
    with netCDF4.Dataset(next((shared / "data/grids/nemo").glob("*.nc"))) as file:
        lon, lat = np.array(file["nav_lon"][:]), np.array(file["nav_lat"][:])
    grid, rng = Curvilinear(lon, lat, SPHERE), np.random.default_rng(4)
    x = np.r_[rng.uniform(0, 360, 3000), np.full(100, 73.0), np.full(100, -107.0)]
    y = np.r_[rng.uniform(-70, 90, 3000), np.linspace(-60, 90, 100), np.linspace(70, 90, 100)]
    nodes, places = SPHERE.embed(grid.x, grid.y), SPHERE.embed(x, y)
    found = np.column_stack([sample(grid, part, x, y) for part in nodes.T])
    assert np.linalg.norm(found - places, axis=1).max() < 5  # km
    assert str(grid).startswith("tripolar")


def test_restaggering():
    values = np.array([0.0, 2, 6])
    assert restagger(values, 0, 2).tolist() == [1, 4]
    assert restagger(values, 0, 4).tolist() == [0, 1, 4, 6]
    assert restagger(values, 0, 4, extrapolate=True).tolist() == [-1, 1, 4, 8]
    assert restagger(values, 0, 3, between=True).tolist() == [1, 4, 6]
    assert restagger(np.array([np.nan, 2, 6]), 0, 2).tolist() == [2, 4]
