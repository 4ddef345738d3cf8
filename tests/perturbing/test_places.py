"""`letkf perturb` within a region, and near observations."""

from pathlib import Path

import numpy as np
import pytest

import literal
from letkf_mpi.cf.standard_names import REFLECTIVITY
from letkf_mpi.extensions.model_error.nearness import nearness, rows_of
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.observations.table import ObservationTable
from perturbing.test_command import LAT, LON, ensemble, fields, perturb, write

PLAIN = "state.nc --size t=0.5 --length 1500"
X, Y = np.meshgrid(LON, LAT)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("state.nc")
    rows = "t,-10,5,5,290", "t,200,-40,5,291", "t,100,40,5,270", "u,300,40,5,400"
    Path("obs.csv").write_text("\n".join(["variable,lon,lat,level,value", *rows]))


def check(arguments, places, taper):
    distance = np.min([literal.great_circle(x, y, X, Y) for x, y in places], axis=0)
    weight = np.cos(np.pi / 2 * np.minimum(distance / taper, 1)) ** 2
    state, members = fields()["t"], ensemble(f"{PLAIN} {arguments}")
    np.testing.assert_allclose(members - state, weight * (ensemble(PLAIN) - state), atol=1e-7)
    assert (members == state)[..., distance > taper].all()
    assert ((weight > 0.1) & (weight < 0.9)).any()


def test_a_region_has_all_the_noise_and_it_fades_outside():
    inside = ((X >= 330) | (X <= 30)) & (Y >= 0) & (Y <= 20)
    check("--region -30 30 0 20", zip(X[inside], Y[inside]), 3000)


def test_noise_near_the_observations_above_a_threshold():
    check("--near obs.csv --above t=285 --taper 2500", [(-10, 5), (200, -40)], 2500)


def test_reflectivity_is_short_for_its_standard_name():
    table = ObservationTable.of([REFLECTIVITY, "u"], x=[0, 0], value=[30, 30], error=1)
    assert rows_of(table, "reflectivity").tolist() == [True, False]


def test_nearness_crosses_a_periodic_edge():
    grid = Rectilinear(np.arange(10.0), None, Space(False, (10.0, 0.0)))
    found = nearness(grid, np.arange(10), np.array([[29.0, 0.0]]), 3)
    np.testing.assert_allclose(found, [0.75, 0.25, 0, 0, 0, 0, 0, 0.25, 0.75, 1], atol=1e-15)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--region 1 2 1 2", "no column lies in it"),
        ("--near obs.csv --above q=1", "has no q"),
        ("--near obs.csv --above t=300", "is above the threshold"),
        ("--near obs.csv --above t=285 --taper 1", "raise --taper"),
        ("--near obs.csv --above 25", "one value"),
        ("--taper 100", "needs --region or --near"),
    ],
)
def test_noise_that_would_be_nowhere_is_refused(arguments, cause, capsys):
    assert perturb(f"{PLAIN} {arguments}") == 2
    assert cause in capsys.readouterr().err
    assert not Path("out").exists()
