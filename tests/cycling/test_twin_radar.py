"""A twin's radar sees a uniform wind as the geometry says."""

import numpy as np
import pyproj
import xarray as xr

from letkf_driver.cycling.twin.radar import beam
from letkf_models.protocol import Variable
from letkf_mpi.grid.space import Space
from small_twin import run, write

CONFIG = """\
model = { name = "cycling.test_twin_radar:Storm" }
cycle = { interval = "1h", count = 1 }
localization = { horizontal = 30 }
output = { directory = "run" }
[twin]
members = 4
[[twin.networks]]
error = { radial_velocity = 1e-3, reflectivity = 1e-3 }
radar = [-5, -5, 0]
heights = [1500]
"""


class Storm:
    def variables(self):
        axis, dimensions = np.arange(0, 40.0, 10), ("z", "y", "x")
        meanings = {
            "u": ("eastward_wind", "m/s"),
            "v": ("northward_wind", "m/s"),
            "dbz": ("equivalent_reflectivity_factor", "dBZ"),
        }
        return {
            "x": Variable(("x",), {"units": "km", "axis": "X"}, axis),
            "y": Variable(("y",), {"units": "km", "axis": "Y"}, axis),
            "z": Variable(("z",), {"units": "m", "positive": "up"}, np.array([1e3, 2e3])),
        } | {
            name: Variable(dimensions, {"standard_name": meaning, "units": units})
            for name, (meaning, units) in meanings.items()
        }

    def initial(self, time, rng):
        means = {"u": 10, "v": -4, "dbz": np.array([-20, -20, 30, 30])}
        return {name: mean + rng.normal(0, 1e-3, (2, 4, 4)) for name, mean in means.items()}

    def step(self, state, time, seconds, rng):
        return state


def test_a_twin_observes_radial_velocity_and_reflectivity(tmp_path):
    assert run("cycle", write(tmp_path, text=CONFIG)) == 0
    rows = xr.load_dataset(tmp_path / "run/cycles/000001/observations.nc")
    x, y = (1000.0 * axis.ravel() + 5000 for axis in np.meshgrid(*[np.arange(0, 40, 10)] * 2))
    wind = (10 * x - 4 * y) / np.sqrt(x**2 + y**2 + 1500**2)  # on a flat earth
    expected = [*wind, *np.where(x > 20000, 30, 0)]
    np.testing.assert_allclose(rows["value"], expected, atol=0.01)
    np.testing.assert_allclose(rows["background_mean"], expected, atol=0.01)


def test_the_beam_follows_a_great_circle_and_rises_over_the_earth():
    lon, lat, back = pyproj.Geod(a=6371e3, b=6371e3).fwd(5, 60, 70, 2e5)
    radius = 4 / 3 * 6371e3
    height = radius / np.cos(2e5 / radius) - radius  # of a beam that sets out level
    found = beam(Space(True), (5, 60, 0), *np.array([[lon], [lat], [height]]))
    np.testing.assert_allclose(np.ravel(found), [(back + 180) % 360, np.degrees(2e5 / radius)])
