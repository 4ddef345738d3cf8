"""A twin's networks that observe through operators, on a wind that is known everywhere."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from letkf_driver.cycling.twin.radar import beam
from letkf_models.protocol import Variable
from letkf_mpi.grid.space import Space
from letkf_mpi.observations.operator_spec import OPERATORS
from small_twin import run, write

CONFIG = """\
model = { name = "cycling.test_twin_operators:Storm" }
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


def test_a_twin_observes_radial_velocity_and_reflectivity(tmp_path, capsys):
    assert run("cycle", write(tmp_path, text=CONFIG)) == 0
    assert "are alike" not in capsys.readouterr().out  # though they are, in clear air
    rows = xr.load_dataset(tmp_path / "run/cycles/000001/observations.nc")
    x, y = (1000.0 * axis.ravel() + 5000 for axis in np.meshgrid(*[np.arange(0, 40, 10)] * 2))
    wind = (10 * x - 4 * y) / np.sqrt(x**2 + y**2 + 1500**2)  # on a flat earth
    expected = [*wind, *np.where(x > 20000, 30, 0)]
    np.testing.assert_allclose(rows["value"], expected, atol=0.01)
    np.testing.assert_allclose(rows["background_mean"], expected, atol=0.01)


def shear(columns):
    return columns.observations["factor"] * (columns["u"][:, 1] + columns["v"][:, 0])


def seen(folder, network, *settings, text=CONFIG):
    """The rows of the first cycle."""
    settings = [f"twin.networks=[{{{network}}}]", *settings]
    assert run("cycle", write(folder, text=text), settings=settings) == 0
    return xr.load_dataset(folder / "run/cycles/000001/observations.nc")


SHEAR = "cycling.test_twin_operators:shear"


def test_verify_does_not_take_an_operator_for_the_variable_of_its_name(tmp_path, notices):
    function = f'kind="function", function="{SHEAR}", of=["u", "v"]'
    operator = f"operators.u={{{function}}}, columns.factor=2"
    network = f"twin.networks=[{{error={{v=1}}}}, {{error={{u=1}}, {operator}}}]"
    config, settings = write(tmp_path, text=CONFIG), [network, "cycle.count=3"]
    assert run("cycle", config, settings=settings) == 0
    assert run("verify", config, settings=settings) == 0
    scores = pd.read_csv(tmp_path / "run/verification/scores.csv")
    assert set(scores.variable[scores.state == "analysis"]) == {"u", "v"}
    assert set(scores.variable[scores.state == "persistence"]) == {"v"}
    assert [one.values["variables"] for one in notices("twin_rows_unscored")] == ["u"]


OF_BOTH = 'error={s=1e-3}, operators.s={of=["u", "v"], %s}, '


@pytest.mark.parametrize(
    ("network", "expected"),
    [
        ("error={u=1e-3}, levels=[1200, 1800, 2500], every=2", [10] * 8),
        ("error={wind_speed=1e-3}, heights=[1500], count=3, moving=true", [116**0.5] * 3),
        ("error={wind_from_direction=1e-3}, heights=[1500], count=1", [291.8014]),
        ("error={v=1e-3}, columns={top=1900, bottom=1100}, count=1", [-4]),
        ("error={v=1e-3}, levels=[1200, 1800], weights=[[1, 2], [3, 1]], count=1", [-4, -4]),
        (OF_BOTH % 'kind="speed"' + "levels=[1000], count=2", [116**0.5] * 2),
        (OF_BOTH % 'kind="shear"' + "columns={factor=0.5}, count=2", [3, 3]),
        (
            OF_BOTH % f'kind="function", function="{SHEAR}"' + "columns={factor=[1, -1]}, count=2",
            [6, 6, -6, -6],
        ),
    ],
)
def test_a_network_observes_by_any_operator(tmp_path, monkeypatch, network, expected):
    monkeypatch.setitem(vars(OPERATORS), "installed", {"shear": SHEAR})
    rows = seen(tmp_path, network)
    np.testing.assert_allclose([rows.value, rows.background_mean], [expected] * 2, atol=0.03)
    assert (rows.status == 0).all() and (rows.analysis_spread < rows.background_spread).all()


def test_fields_that_only_the_operators_read_are_opened(tmp_path):
    network = "error={radial_velocity=1e-3}, radar=[-5, -5, 0], heights=[1500], echo=10"
    whole = seen(tmp_path, network)
    (tmp_path / "part").mkdir()
    bare = CONFIG.replace("members = 4", "")
    files = 'ensemble={files="../run/initial/member*.nc", variables=["u"]}'
    part = seen(
        tmp_path / "part", network, files, 'twin.truth="../run/initial/truth.nc"', text=bare
    )
    xr.testing.assert_equal(part.background_mean, whole.background_mean)


def test_a_radar_has_the_keys_of_any_network_and_may_see_only_echo(tmp_path):
    network = (
        "error={radial_velocity=1e-3}, radar=[25, -1000, 1500], heights=[1500], echo=10, "
        'times="slots", stated_error=2, bias=1, type="doppler"'
    )
    rows = seen(tmp_path, network, "cycle.slots=2")
    assert set(rows.x.values) == {20, 30} and len(set(rows.time.values)) == 2
    np.testing.assert_allclose(rows.value, np.full(16, -3), atol=0.1)
    assert (rows.error == 2).all() and (rows.type == "doppler").all()


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ("error={air_temperature=1}", "0.error: air_temperature is not among the model's"),
        ("error={wind_speed=1}", "0: every report of wind_speed would be rejected"),
        ("error={u=1}, heights=[9000]", "rejected as outside_levels"),
        ("error={radial_velocity=1}, radar=[0, 0, 0]", "needs a column of numbers, beam_elevation"),
        ("error={u=1}, columns={period=60}", "0.columns.period would be the rows' period"),
        ("error={u=1}, levels=[1500], columns={a=[1, 2]}", "equally long"),
        ('error={u=1}, operators.s={kind="speed", of=["u", "v"]}', "s is not observed"),
        (
            'error={s=1}, operators.s={kind="speed", of=["u", "w"]}',
            "needs w, which the model lacks",
        ),
    ],
)
def test_a_network_that_could_see_nothing_is_refused(tmp_path, capsys, network, message):
    assert run("cycle", write(tmp_path, text=CONFIG), settings=[f"twin.networks=[{{{network}}}]"])
    assert message in capsys.readouterr().err


def test_the_beam_follows_a_great_circle_and_rises_over_the_earth():
    lon, lat, back = pyproj.Geod(a=6371e3, b=6371e3).fwd(5, 60, 70, 2e5)
    radius = 4 / 3 * 6371e3
    height = radius / np.cos(2e5 / radius) - radius  # of a beam that sets out level
    found = beam(Space(True), (5, 60, 0), *np.array([[lon], [lat], [height]]))
    np.testing.assert_allclose(np.ravel(found), [(back + 180) % 360, np.degrees(2e5 / radius)])
