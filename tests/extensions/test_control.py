"""The control run, against the gain written out; and recentring."""

import netCDF4
import numpy as np
import pytest

import literal
from cycles import SIZE, Folder, members, read, write_members, write_observations
from letkf_mpi.analysis.window import Window
from scenes import Literal, ensemble, observations, run, stacked, with_control

ONE = """\
ensemble = { files = "mem*.nc", variables = ["c"] }
observations = [{ file = "obs/0104.csv" }]
localization = { horizontal = 5 }
control = { file = "high/mem1.nc" }
output = { directory = "run" }
"""


def by_hand(control, name, table, hx, rho=1.0):
    """x + X A^-1 Y' W (y - H x), point by point."""
    seen = run(control, table).prior.members[0]
    oracle, k = Literal(ensemble(), table, hx), len(hx)
    X, Y = (a - a.mean(0) for a in (stacked(ensemble(), name).reshape(k, -1), hx))
    increments = []
    for x, place in zip(X.T, oracle.places(name)):
        W = oracle.weight(*place) / table.error**2
        A = (k - 1) / rho * np.eye(k) + (Y * W) @ Y.T
        increments.append(x @ np.linalg.solve(A, (Y * W) @ (table.value - seen)))
    return control.read(0, name) + np.reshape(increments, control.read(0, name).shape)


def test_the_control_takes_the_ensembles_gain_and_its_own_departures():
    table, inflation = observations(), {"multiplicative": 1.3, "rtps": 0.7, "rotate": True}
    result = run(ensemble(), table, options=with_control(), control={}, inflation=inflation)
    for name in "t", "ps":
        expected = by_hand(ensemble(seed=9), name, table, result.prior.members, rho=1.3)
        np.testing.assert_allclose(
            result.deterministic["control"].read(0, name), expected, atol=1e-12
        )
    alone = run(ensemble(), table, inflation=inflation)
    assert np.array_equal(stacked(result.analysis, "t"), stacked(alone.analysis, "t"))
    before, after = (table.value - result.extra[f"control_{n}"] for n in ("background", "analysis"))
    assert after.std() < before.std()


@pytest.mark.parametrize(
    "analysis", [{}, {"method": "ensrf"}, {"method": "getkf"}, {"weight_stride": 2}]
)
def test_a_control_that_is_the_mean_stays_the_mean(analysis):
    background, mean = ensemble(), ensemble(k=1)
    mean.members[0] = {name: stacked(background, name).mean(0) for name in mean.members[0]}
    result = run(
        background, observations(), options=with_control(mean), control={}, analysis=analysis
    )
    after = stacked(result.analysis, "u").mean(0)
    np.testing.assert_allclose(result.deterministic["control"].read(0, "u"), after, atol=1e-11)


def test_recentring_moves_the_mean_and_keeps_the_perturbations_at_any_time():
    table, window = (
        observations(time=-4.0 * (np.arange(60) % 2)),
        Window(-9, 0, [ensemble(seed=3, time=-8.0)]),
    )
    options = with_control(window=Window(-9, 0, [ensemble(k=1, seed=4, time=-8.0)])) | {
        "window": window
    }
    plain, moved = (
        run(ensemble(), table, options=options, control={"recentre": on}) for on in (False, True)
    )
    before, after = stacked(plain.analysis, "t"), stacked(moved.analysis, "t")
    np.testing.assert_allclose(
        after, before - before.mean(0) + plain.deterministic["control"].read(0, "t"), atol=1e-12
    )
    np.testing.assert_allclose(moved.posterior.mean, plain.extra["control_analysis"], atol=1e-12)


@pytest.fixture
def files(tmp_path):
    folder = Folder(tmp_path, ONE)
    (tmp_path / "high").mkdir()
    folder.first = write_members(tmp_path)
    write_members(tmp_path / "high", 1)
    with netCDF4.Dataset(tmp_path / "high/mem1.nc", "a") as file:
        file["c"][:] = np.arange(SIZE) / 10
    write_observations(tmp_path, 1, [(3, 4, 1.0)])
    return folder


def test_analyze_writes_the_controls_own_file_again(files):
    x, control = files.first - files.first.mean(0), np.arange(SIZE) / 10
    apart = np.minimum(abs(np.arange(SIZE) - 3), SIZE - abs(np.arange(SIZE) - 3))
    weight = literal.TAPERS["gaspari-cohn"](apart / 5) / 0.25
    gain = x.T @ x[:, 3] * weight / (3 + weight * (x[:, 3] ** 2).sum())
    files.letkf("analyze", "control.recentre=true")
    np.testing.assert_allclose(
        read(files.run / "control.nc", "c"), control + gain * 0.7, atol=1e-13
    )
    np.testing.assert_allclose(read(files.run / "mean.nc", "c"), control + gain * 0.7, atol=1e-13)
    assert (read(files.run / "control.nc", "age") == 1).all()


def test_recentring_on_an_analysis_from_elsewhere(files):
    files.letkf("analyze", "control.recentre=true", "control.analysed=true")
    np.testing.assert_allclose(
        members(files.run / "members", "c").mean(0), np.arange(SIZE) / 10, atol=1e-13
    )
    assert not (files.run / "control.nc").exists()


def test_a_hole_in_the_control_is_named(files, capsys):
    with netCDF4.Dataset(files.path / "high/mem1.nc", "a") as file:
        file["c"][7] = np.nan
    files.letkf("analyze", status=2)
    assert "high/mem1.nc: c[x=7] is missing, where the members have" in capsys.readouterr().err


def test_a_cycled_control_follows_the_truth_and_resumes(lorenz, tmp_path):
    settings = (
        "control.recentre=false",
        "cycle.count=60",
        "twin.free_run=true",
        "inflation.multiplicative=1.1",
    )
    history = lorenz.in_memory(*settings)
    control, free = (
        history.series(f"{role}_rmse", "state")[-20:].mean() for role in ("control", "free")
    )
    assert control < 0.5 < 2 < free
    lorenz.cycle(*settings, "cycle.count=4", flags=["--until", "2"]).cycle(
        *settings, "cycle.count=4"
    )
    assert np.array_equal(
        lorenz.history.series("control_rmse", "state"), history.series("control_rmse", "state")[:4]
    )
    assert read(lorenz.at(4) / "control.nc", "state").shape == (40,)
