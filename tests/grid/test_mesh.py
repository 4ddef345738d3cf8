import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator

from grid.weights import PLANE, SPHERE, sample
from letkf_mpi.errors import InputError
from letkf_mpi.grid.mesh import Mesh


def test_scattered_points_agree_with_scipy():
    rng = np.random.default_rng(0)
    nodes, field = rng.uniform(0, 10, (400, 2)), rng.normal(size=400)
    points = rng.uniform(1, 9, (1000, 2))
    found = sample(Mesh(*nodes.T, PLANE), field, *points.T)
    np.testing.assert_allclose(found, LinearNDInterpolator(nodes, field)(points), atol=1e-10)


def test_a_global_mesh_has_no_holes():
    k = np.arange(2000)
    lon, lat = k * 137.50776 % 360, np.degrees(np.arcsin((2 * k + 1) / 2000 - 1))
    rng = np.random.default_rng(1)
    x, y = rng.uniform(-180, 180, 3000), np.r_[90, -90, rng.uniform(-90, 90, 2998)]
    found = sample(Mesh(lon, lat, SPHERE), np.sin(np.radians(lat)), x, y)
    np.testing.assert_allclose(found, np.sin(np.radians(y)), atol=0.005)


def test_a_regional_mesh_ends_at_its_edge_and_at_its_islands():
    lon, lat = (a.ravel() for a in np.meshgrid(np.arange(-15.0, 16), np.arange(30.0, 61)))
    sea = np.hypot(lon, lat - 45) > 6
    mesh = Mesh(lon[sea] % 360, lat[sea], SPHERE)
    found = sample(mesh, 2 * lon[sea] + lat[sea], [-0.3, 0, 20, 180], [33.4, 45, 45, -45])
    np.testing.assert_allclose(found, [32.8, np.nan, np.nan, np.nan])


def test_given_faces_may_have_any_number_of_corners():
    x, y = np.array([0, 1, 1, 0, 2, 2, 1.5, 0.5]), np.array([0, 0, 1, 1, 0, 1, 2, 2.0])
    faces = np.array([[0, 1, 2, 3, -1], [1, 4, 2, -1, -1], [3, 2, 5, 6, 7]])
    px, py = np.array([0.3, 1.2, 1.1, 1.9]), np.array([0.6, 0.3, 1.5, 0.8])
    found = sample(Mesh(x, y, PLANE, faces), x - 3 * y, px, py)
    np.testing.assert_allclose(found, [*(px - 3 * py)[:3], np.nan])


def test_cells_of_very_different_sizes_are_all_found():
    radius, turn = np.meshgrid(np.geomspace(1e-3, 1e3, 40), np.arange(24) * np.pi / 12)
    x, y = (radius * np.cos(turn)).ravel(), (radius * np.sin(turn)).ravel()
    point = np.geomspace(2e-3, 9e2, 300) * np.exp(1j * np.arange(300))
    found = sample(Mesh(x, y, PLANE), x, point.real, point.imag)
    np.testing.assert_allclose(found, point.real, rtol=1e-9)


def test_points_on_a_line_are_refused():
    with pytest.raises(InputError, match="one line"):
        Mesh(np.arange(5.0), np.arange(5.0), PLANE).stencil(np.ones(1), np.ones(1))
