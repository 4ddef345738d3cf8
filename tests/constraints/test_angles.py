"""A direction is analysed on the circle: turning every input turns the result alike."""

import numpy as np
import pytest

from letkf_driver import cli
from letkf_driver.cycling.forecasts.incremental import IncrementalUpdate
from letkf_mpi.ensemble.constraints import Constraints
from restarts.steps import AXES, FLAT, LON, analyse, members, values, written

SLOPE = FLAT + 4 * (LON - 2.5)
"""So that north lies between two columns."""


def directions(folder, centre, turn=360, units="degree"):
    attributes = {"standard_name": "wind_from_direction", "units": units}

    def member(e):
        return AXES | {"dir": ("lat lon", (centre + SLOPE + 6 * e) % 360 * turn / 360, attributes)}

    folder.mkdir(exist_ok=True)
    return members(folder, member)


def apart(a, b):
    return np.abs((a - b + 180) % 360 - 180).max()


@pytest.mark.parametrize("name", ["dir", "wind_from_direction"])
@pytest.mark.parametrize(("turn", "units"), [(360, "degree"), (2 * np.pi, "radian")])
def test_north_is_as_good_as_south(tmp_path, notices, name, turn, units):
    found = {}
    for centre in 0, 180:
        paths = directions(folder := tmp_path / str(centre), centre, turn, units)
        unit = turn / 360
        row = name, 2.5, 2, "", (centre - 8) % 360 * unit, 6 * unit
        seen = analyse(folder, 'variables = ["dir"]', [row])
        assert seen == pytest.approx([(centre or 360) * unit])
        kinds = (
            values([folder / f"analysis/{k}.nc"], "dir") for k in ("mean", "spread", "increment")
        )
        found[centre] = [one * 360 / turn for one in (values(written(paths), "dir"), *kinds)]
    for north, south, turned in zip(found[0], found[180], (180, 180, 0, 0)):
        assert apart(north + turned, south) < 1e-9
    analysis, mean, _, increment = found[0]
    assert 0 <= min(analysis.min(), mean.min()) <= max(analysis.max(), mean.max()) <= 360
    assert -4 < increment.min() < -3  # the gain is a half, less the taper
    assert not notices("angle_analysed") + notices("outside_background_range")


def test_perturb_passes_through_north(tmp_path):
    source = directions(tmp_path, 0)[1]
    words = "perturb", source, "--members", 6, "--size", "dir=10", "--output", tmp_path / "first"
    assert cli.run([*map(str, words)]) == 0
    made = values(sorted(tmp_path.glob("first/member*")), "dir")
    assert 0 <= made.min() <= made.max() <= 360
    noise = (made - SLOPE + 180) % 360 - 180
    np.testing.assert_allclose(noise.mean(axis=0), 0, atol=1e-9)
    assert noise[:, :, 3].min() < -2  # at 2 degrees, where a bound at 0 would have stopped it


def test_an_increment_in_parts_goes_the_short_way():
    update = IncrementalUpdate(None, None, 60, 4, Constraints({}, {}, {"dir": 360}))
    assert update.part({"dir": np.array([350.0])}, {"dir": np.array([10.0])})["dir"] == [5]
