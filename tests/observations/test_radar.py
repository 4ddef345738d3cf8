"""Radar volumes and their operators. The real files' values were read with xradar 0.12."""

import math
from itertools import islice

import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

from letkf_mpi.cf.standard_names import RADIAL_CURRENT, RADIAL_WIND, REFLECTIVITY
from letkf_mpi.errors import InputError
from letkf_mpi.observations.quality.radar import against_background
from letkf_mpi.observations.readers.radar import cfradial, nexrad, odim
from letkf_mpi.observations.readers.radar.sweeps import (
    Site,
    Sweep,
    evident_nyquist,
    superobservations,
)
from letkf_mpi.observations.table import Status
from observations.columns import Model
from observations.toy import DEPTH, table_of
from observations.weather_reports import columns_of

approx = pytest.approx
SITE, RAYS, RANGE = Site("here", 10.0, 60.0, 200.0), np.arange(0.5, 360), np.arange(125, 150e3, 500)


def sweep(values, variable=RADIAL_WIND, **more):
    values = np.broadcast_to(values, (360, len(RANGE)))
    return Sweep(SITE, variable, values, RAYS, np.full(360, 1.5), np.zeros(360), RANGE, **more)


def test_gates_lie_along_great_circles_on_a_beam_that_curves_with_a_quarter_of_the_earth():
    found = superobservations(sweep(1.0), 0)
    found = {name: column.reshape(360, -1)[::40, -1] for name, column in found.items()}
    height, arc, tilt, step = 0.0, 0.0, math.radians(1.5), RANGE[-1] / 5000
    for _ in range(5000):  # the ray, traced over the true earth
        turn = step * math.cos(tilt) / (6371e3 + height)
        height, arc, tilt = height + step * math.sin(tilt), arc + turn, tilt + 0.75 * turn
    starts = np.full(9, 10.0), np.full(9, 60.0), RAYS[::40], np.full(9, 6371e3 * arc)
    lon, lat, back = pyproj.Geod(a=6371e3, f=0).fwd(*starts)
    assert found["height"] == approx(200 + height, abs=1)
    assert found["beam_elevation"] == approx(math.degrees(tilt), abs=1e-3)
    assert (found["lon"], found["lat"]) == (approx(lon, abs=5e-4), approx(lat, abs=5e-4))
    assert found["azimuth"] == approx((back + 180) % 360, abs=1e-3)


def test_a_folded_wind_is_averaged_round_the_circle_and_unfolded():
    def radial(azimuth):
        return 25 * np.sin(np.radians(azimuth))

    folded = (radial(RAYS)[:, None] + 8) % 16 - 8
    found = superobservations(sweep(folded, nyquist=8.0), 3000)
    geod, count = pyproj.Geod(a=6371e3, f=0), len(found["lon"])
    truth = radial(
        geod.inv(np.full(count, 10.0), np.full(count, 60.0), found["lon"], found["lat"])[0]
    )
    table = table_of(value=found["value"], level=500.0, nyquist_velocity=found["nyquist_velocity"])
    unfolded = against_background(table, truth + 3, np.ones(count))
    assert unfolded.in_use.all() and np.abs(unfolded.value - truth).max() < 0.6
    assert np.abs(found["value"]).max() <= 8 < np.abs(unfolded.value).max()
    for offset, spread in (7, 1), (0, 6):
        unsure = against_background(table, truth + offset, np.full(count, spread))
        assert (unsure.status == Status.FOLDED).all()
    assert evident_nyquist(folded.T) == approx(8, abs=0.1)
    assert np.isnan(evident_nyquist(radial(RAYS)[None]))


def test_no_echo_is_clear_air_and_never_a_velocity():
    assert not len(superobservations(sweep(-np.inf), 3000)["value"])
    assert not len(superobservations(sweep(np.nan, REFLECTIVITY), 3000)["value"])
    assert set(superobservations(sweep(-np.inf, REFLECTIVITY), 3000)["value"]) == {0}
    model = storm()
    model.h(REFLECTIVITY, level=500.0, value=[0.0, 0, 30])
    checked = against_background(model.table, np.array([0.0, 20, 0]), np.ones(3))
    assert list(checked.status) == [Status.MONITORED, 0, 0]


def storm(**ratios):
    five = np.ones(5)
    wind = {"u": ("eastward_wind", "m/s", 10 * five), "v": ("northward_wind", "m/s", -4 * five)}
    falling = {name: ("", "kg/kg", q * five) for name, q in ({"qr": 0} | ratios).items()}
    more = {
        "w": ("upward_air_velocity", "m/s", 3 * five),
        "t": ("air_temperature", "K", 270 * five),
    }
    return Model(**wind, **more, **falling)


@pytest.mark.parametrize(
    ("name", "n0", "density", "a", "b"),
    [("qr", 8e6, 1000, 842, 0.8), ("qs", 3e6, 100, 11.72, 0.41), ("qg", 4e6, 400, 19.3, 0.37)],
)
def test_reflectivity_and_fall_speed_are_moments_of_the_size_distribution(name, n0, density, a, b):
    rho, d = 70000 / (287.04749 * 270), np.linspace(0, 0.1, 100_001)
    number = n0 * np.exp(-1500 * d)
    q = np.trapezoid(density * np.pi / 6 * d**3 * number, d) / rho
    melted = 1000 * d * (density / 1000) ** (1 / 3)  # in mm
    echo = (1 if name == "qr" else 0.224) * melted**6 * number
    fall = np.trapezoid(a * d**b * echo, d) / np.trapezoid(echo, d) * (1.225 / rho) ** 0.5
    model = storm(**{name: q})
    assert model.h(REFLECTIVITY, level=[700.0]) == approx(10 * np.log10(np.trapezoid(echo, d)))
    found = model.h(RADIAL_WIND, level=700.0, azimuth=[90.0, 180, 0], beam_elevation=[0.0, 60, 90])
    assert found == approx([10, 2 + (3 - fall) * 3**0.5 / 2, 3 - fall])


def test_dry_air_radial_currents_and_a_missing_azimuth():
    assert storm().h(REFLECTIVITY, level=[700.0]) == 0
    assert storm().h(RADIAL_WIND, level=[700.0], azimuth=0.0, beam_elevation=90.0) == approx(3)
    with pytest.raises(InputError, match="beam_elevation"):
        storm().h(RADIAL_WIND, level=[700.0], azimuth=0.0)
    east, north = (f"{one}ward_sea_water_velocity" for one in ("east", "north"))
    sea = Model(DEPTH, uo=(east, "m/s", [0.4, 0, 0, 0, 0]), vo=(north, "m/s", [0.2, 0, 0, 0, 0]))
    assert sea.h(RADIAL_CURRENT, azimuth=[270.0, 30]) == approx([-0.4, 0.2 + 0.1 * 3**0.5])


@pytest.mark.parametrize(
    ("module", "name", "shape", "tilt", "most"),
    [
        (odim, "behel_20200207_1300_dbzh.hdf", (360, 800), 0.3, 68.0),
        (odim, "behel_20200207_1300_vrad.hdf", (360, 800), 0.3, 7.342),
        (cfradial, "jma_47937_20230801_ref_cfrad.nc", (512, 600), 1.2, 48.5),
        (cfradial, "jma_47937_20230801_vel_cfrad.nc", (512, 600), 1.2, 69.1),
        (nexrad, "KLBB20160601_150025_V06", (720, 1832), 0.5, 59.5),
    ],
)
def test_the_lowest_sweep_of_real_files(shared, module, name, shape, tilt, most):
    (lowest,) = islice(module.sweeps(shared / "data/radar" / name), 1)
    assert lowest.values.shape == shape and np.nanmax(lowest.values) == approx(most, abs=1e-3)
    assert np.median(lowest.elevation) == approx(tilt, abs=0.05)


def test_real_velocities_are_folded_or_not_as_their_files_show(shared, notices):
    folded = columns_of(shared / "data/radar/behel_20200207_1300_vrad.hdf")
    assert folded["nyquist_velocity"] == approx(7.4, abs=0.05)
    assert len(folded["value"]) < 10_000  # for 89% of the gates have no echo
    typhoon = columns_of(shared / "data/radar/jma_47937_20230801_vel_cfrad.nc")
    assert np.isnan(typhoon["nyquist_velocity"]).all() and typhoon["value"].max() > 40
    assert not notices()


@pytest.fixture(scope="module")
def radials(shared):
    """A volume's header and its first three radials, unpacked."""
    content = (shared / "data/radar/KLBB20160601_150025_V06").read_bytes()
    record = nexrad._unpacked(content, nexrad._unpacked(content, 24)[1])[0]
    return content[:24] + record[: 3 * (12 + 2 * int.from_bytes(record[12:14]))]


@given(at=st.integers(24, 400), new=st.binary(max_size=4))
def test_garbled_or_short_nexrad_is_refused_by_name(radials, tmp_path_factory, at, new):
    path = tmp_path_factory.getbasetemp() / "volume"
    path.write_bytes(radials[:at] + new + radials[at + len(new) :])
    with pytest.raises(InputError, match="volume"):
        columns_of(path)
