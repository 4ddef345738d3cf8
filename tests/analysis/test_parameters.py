"""Parameters, against each column's literal analysis of them."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import letkf_mpi
import literal
from cycles import SIZE, Folder, members, read, write_members, write_observations

ONE = """\
ensemble = { files = "mem*.nc", variables = ["drag", "c", "profile"] }
observations = [{ file = "obs/0104.csv" }]
localization = { horizontal = 5 }
output = { directory = "run" }
"""
ROWS = [(3, 4, 1.0), (8, 4, -2.0)]
DRAG, PROFILE = np.array([1.0, 2, 4, 3]), np.random.default_rng(1).normal(5, 1, (4, 3))


@pytest.fixture
def files(tmp_path):
    folder = Folder(tmp_path, ONE)
    folder.first = write_members(tmp_path)
    write_observations(tmp_path, 1, ROWS)
    for n in range(4):
        with netCDF4.Dataset(tmp_path / f"mem{n + 1}.nc", "a") as file:
            file.createVariable("drag", "f8")[...] = DRAG[n]
            file.createVariable("profile", "f8", file.createDimension("band", 3))[:] = PROFILE[n]
    return folder


def by_hand(c, before, radius=5, relaxation=0.9):
    at, _, values = np.transpose(ROWS)
    apart = np.abs((np.arange(SIZE)[:, None] - at + SIZE / 2) % SIZE - SIZE / 2)
    precision = literal.TAPERS["gaspari-cohn"](apart / radius) / 0.25
    local = np.array(
        [literal.letkf(before, c[:, at.astype(int)], values, w, 1.0) for w in precision]
    )
    after = np.average(local, axis=0, weights=before.var() - local.var(axis=1))
    spread = relaxation * before.std() + (1 - relaxation) * after.std()
    return after.mean() + (after - after.mean()) * spread / after.std()


def test_columns_count_by_the_variance_that_they_removed(files, capsys):
    files.letkf("analyze", "variables.profile.relaxation=0")
    drag, profile = (members(files.run / "members", name) for name in ("drag", "profile"))
    np.testing.assert_allclose(drag, by_hand(files.first, DRAG), atol=1e-12)
    expected = np.transpose([by_hand(files.first, one, relaxation=0) for one in PROFILE.T])
    np.testing.assert_allclose(profile, expected, atol=1e-12)
    np.testing.assert_allclose(read(files.run / "mean.nc", "profile"), expected.mean(0), atol=1e-12)
    assert "profile[2]" in "".join(capsys.readouterr())


def test_bounds_hold_and_inflation_does_not_widen_it(files):
    files.letkf("analyze", "inflation.multiplicative=9", "variables.drag={min=1.5, max=3}")
    drag, profile = (members(files.run / "members", name) for name in ("drag", "profile"))
    assert 1.5 <= drag.min() < drag.max() <= 3
    assert (profile.std(0) <= PROFILE.std(0) * (1 + 1e-12)).all()


def test_a_parameter_alone_is_refused(files, capsys):
    files.letkf("analyze", 'ensemble.variables=["drag"]', status=2)
    assert "drag has no dimensions, so it is a parameter" in capsys.readouterr().err


def test_in_python(files):
    ring = xr.Variable("x", np.arange(SIZE), {"axis": "X", "modulo": SIZE})
    background = xr.Dataset(
        {"c": (("member", "x"), files.first), "drag": ("member", DRAG)}, {"x": ring}
    )
    table = {"variable": "c", "x": [3, 8], "value": [1.0, -2.0], "error": 0.5}
    settings = {"ensemble": {"variables": ["c", "drag"]}, "localization": {"horizontal": 5}}
    result = letkf_mpi.analyze(background, table, **settings)
    np.testing.assert_allclose(result.ensemble.drag, by_hand(files.first, DRAG), atol=1e-12)


def test_a_twin_finds_the_forcing_of_lorenz_96(lorenz):
    history = lorenz.in_memory(
        'model={name="lorenz96", forcing=6.0, forcing_spread=1.0}',
        "twin.model={forcing=8.0, forcing_spread=0.0}",
        "inflation.multiplicative=1.1",
        "twin.initial_spread=1.0",
        "twin.members=20",
        "cycle.count=200",
    )
    mean, spread = (history.series(f"parameter_{score}", "forcing") for score in ("mean", "spread"))
    assert mean[0] < 7
    assert mean[-50:].mean() == pytest.approx(8, abs=0.2)
    assert spread[-1] > 0.05
