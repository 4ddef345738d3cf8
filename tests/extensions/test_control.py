"""The control run, against the gain written out; and recentring."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import literal
from cycles import SIZE, Folder, members, read, write_members, write_observations
from letkf_mpi import InputError, analyze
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
    "analysis",
    [{}, {"method": "ensrf"}, {"method": "getkf"}, {"weight_stride": 2}, {"weight_spacing": 0.9}],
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


def line(k=8, seed=0):
    """Positive members on a line, a control, and two observations at grid points."""
    x = np.exp(np.random.default_rng(seed).normal(0, 0.4, (k + 1, 10)))
    table = {"variable": "q", "x": [2, 7], "value": np.array([1.6, 0.9]), "error": 0.1}
    return x[1:], x[0], table


def in_python(x, control, table, recentre=False, **sections):
    control = {"background": xr.Dataset({"q": ("x", control)}), "recentre": recentre}
    background = xr.Dataset({"q": (("member", "x"), x)})
    return analyze(background, table, control=control, localization={"horizontal": 6}, **sections)


def increments(x, hx, departure, error):
    """X A^-1 Y' W d on the line."""
    X, Y, found = x - x.mean(0), hx - hx.mean(0), []
    for i in range(10):
        W = literal.gaspari_cohn((i - np.array([2, 7])) / 6) / error**2
        A = (len(x) - 1) * np.eye(len(x)) + (Y * W) @ Y.T
        found.append(X[:, i] @ np.linalg.solve(A, (Y * W) @ departure))
    return np.array(found)


def test_a_control_in_python():
    x, control, table = line()
    result = in_python(x, control, table, recentre=True)
    expected = control + increments(x, x[:, [2, 7]], table["value"] - control[[2, 7]], 0.1)
    np.testing.assert_allclose(result.control.q, expected, atol=1e-12)
    np.testing.assert_allclose(result.ensemble.q.mean("member"), expected, atol=1e-12)
    np.testing.assert_array_equal(control, line()[1])
    with pytest.raises(InputError, match="the control's q has sizes"):
        in_python(x, control[1:], table)


@pytest.mark.parametrize("recentre", [False, True])
def test_a_control_is_updated_in_the_members_transform(recentre):
    x, control, table = line()
    result = in_python(x, control, table, recentre, variables={"q": {"log": True}})
    z, y = np.log(x), table["value"]
    step = increments(z, z[:, [2, 7]], np.log(y / control[[2, 7]]), 0.1 / y)
    np.testing.assert_allclose(result.control.q, control * np.exp(step), rtol=1e-12)
    mean = np.exp(np.log(result.ensemble.q).mean("member"))
    assert np.allclose(mean, result.control.q, rtol=1e-12) == recentre


def test_a_control_that_is_the_median_by_rank_stays_among_the_members():
    x, _, table = line(k=9)
    rules = {"q": {"transform": "rank", "min": 0}}
    result = in_python(x, np.median(x, axis=0), table, recentre=False, variables=rules)
    low, high = result.ensemble.q.quantile([0.1, 0.9], "member")
    assert ((low < result.control.q) & (result.control.q < high)).all()


@pytest.mark.parametrize("source", ["column", "operator", "neither"])
def test_a_control_beside_supplied_h(source, notices):
    x, control, table = line()
    hx, own = x[:, [2, 7]] + 0.25, control[[2, 7]] + 0.25
    columns = {name: ("obs", np.broadcast_to(one, 2)) for name, one in table.items()}
    if source != "operator":
        hx, own = x[:, [2, 7]] ** 2, control[[2, 7]] ** 2
        columns["variable"] = "obs", ["radiance"] * 2
    if source == "column":
        columns["hx_control"] = "obs", own
    result = in_python(x, control, xr.Dataset(columns | {"hx": (("obs", "member"), hx.T)}))
    seen = hx.mean(0) if source == "neither" else own
    expected = control + increments(x, hx, table["value"] - seen, 0.1)
    np.testing.assert_allclose(result.control.q, expected, atol=1e-12)
    np.testing.assert_allclose(result.observations.control_background, seen, atol=1e-12)
    assert len(notices("control_without_hx")) == (source == "neither")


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
