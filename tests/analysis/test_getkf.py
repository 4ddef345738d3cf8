"""The GETKF, against the Kalman filter for the localized covariance, in plain NumPy."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest

import literal
from letkf_mpi.analysis.solvers.modes import leading
from letkf_mpi.analysis.window import Window
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.adaptive.estimates import in_brief
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.observations.operator_spec import OperatorSpec
from letkf_mpi.observations.operators.operator import Operator
from netcdf.samples import raw
from real_grids import CASES, analyze_here, prepare
from scenes import PRESSURES, ensemble, observations, run, stacked

GETKF = {"method": "getkf"}
NAMES, K, COLUMNS = ("t", "u", "ps"), 5, 20
RADIANCE = OperatorSpec("weighted", ("t",), tuple(PRESSURES.tolist()), (1.0, 2, 2, 1))
Z = np.log([*PRESSURES, *PRESSURES, PRESSURES[0]])
"""Of the rows of the state. Surface pressure lies on the lowest level."""
TAPER = literal.gaspari_cohn((Z - Z[:, None]) / 1.5)


def small(**options):
    return ensemble(k=K, nx=4, ny=5, **options)


def mixed(count, **columns):
    """Points, surface pressures, and radiances that see every level."""
    names = np.resize(["t", "radiance", "ps", "u"], count)
    return replace(
        observations(count, variable=names, **columns), specs={(0, "radiance"): RADIANCE}
    )


def matrix(source):
    """(row * column, member)"""
    return np.hstack([stacked(source, name) for name in NAMES]).reshape(K, -1).T


def linear_h(background, table):
    def of(state):
        fields = dict(zip(NAMES, np.split(state.reshape(9, -1), [4, 8])))
        return Operator(table, background.layout)(fields.get)

    return np.column_stack([of(unit) for unit in np.eye(9 * COLUMNS)])


def analyse(background, table, radius=np.inf, retained=1.0, **sections):
    local = {"horizontal_km": radius, "vertical": 1.5, "retained_variance": retained}
    local |= sections.pop("localization", {})
    return run(background, table, localization=local, analysis=GETKF, **sections)


def twin(x, h, table, taper, weight=1.0, rho=1.0):
    """Bishop, Whitaker and Lei's analysis for the covariance taper o P, with no modes."""
    mean = x.mean(axis=1, keepdims=True)
    x, root = rho**0.5 * (x - mean), np.sqrt(weight) / table.error
    covariance = np.kron(taper, np.ones((COLUMNS, COLUMNS))) * (x @ x.T) / (K - 1)
    h, d = root[:, None] * h, root * (table.value - h @ mean[:, 0])
    values, q = np.linalg.eigh(np.eye(len(d)) + h @ covariance @ h.T)
    gain, reduced = (covariance @ h.T @ (q / b) @ q.T for b in (values, values + values**0.5))
    return mean + (gain @ d)[:, None] + x - reduced @ h @ x


@pytest.mark.parametrize("count", [1, 11, 60])
def test_with_all_modes_the_mean_is_the_kalman_filters(count):
    """There are 20 expanded members, so both spaces are solved in."""
    background, table = small(), mixed(count)
    x, h = matrix(background), linear_h(background, table)
    p = np.kron(TAPER, np.ones((COLUMNS, COLUMNS))) * np.cov(x)
    gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + np.diag(table.error**2))
    expected = x.mean(1) + gain @ (table.value - h @ x.mean(1))
    np.testing.assert_allclose(
        matrix(analyse(background, table).analysis).mean(1), expected, 0, 1e-10
    )
    plain = run(background, table, localization={"horizontal_km": np.inf, "vertical": 1.5})
    assert np.abs(matrix(plain.analysis).mean(1) - expected).max() > 0.01


@pytest.mark.parametrize("retained", [1.0, 0.8])
def test_each_column_is_the_twins_with_its_own_horizontal_weights(retained):
    background, table = small(), mixed(70)
    x, h, grid = matrix(background), linear_h(background, table), background.layout.fields["t"].grid
    values, vectors = np.linalg.eigh(TAPER[:4, :4])
    kept = np.cumsum(values[::-1])[::-1] - values < retained * 4
    assert kept.all() == (retained == 1)
    taper = ((vectors * values)[:, kept] @ vectors[:, kept].T)[np.ix_(*[np.arange(9) % 4] * 2)]
    taper /= np.sqrt(np.outer(taper.diagonal(), taper.diagonal()))
    result = analyse(background, table, 7000, retained, inflation={"multiplicative": 1.3})
    counts = []
    for c, place in enumerate(zip(grid.x, grid.y)):
        weight = literal.gaspari_cohn(literal.great_circle(*place, table.x, table.y) / 7000)
        expected = twin(x, h, table, taper, weight, 1.3)[c::COLUMNS]
        np.testing.assert_allclose(matrix(result.analysis)[c::COLUMNS], expected, 0, 1e-10)
        counts.append(np.count_nonzero(weight))
    assert min(counts) < K * kept.sum() < max(counts)


@pytest.mark.parametrize("coupled", [{}, {"t": {"u": 0.0}, "ps": {"t": 0.5}}])
def test_with_no_vertical_radius_it_is_the_letkf(coupled):
    background, table = ensemble(dtype="f4"), observations(150)
    for member in background.members.values():
        member["t"][2:, ::3] = np.nan
    local = {"horizontal_km": 2500, "variables": coupled, "max_observations": 5}
    inflation = {"multiplicative": 1.2, "rtps": 0.5, "rtpp": 0.2, "unobserved": bool(coupled)}
    sections = {"localization": local, "inflation": inflation}
    ours, theirs = (
        run(background, table, analysis=GETKF, **sections),
        run(background, table, **sections),
    )
    for name in NAMES:
        np.testing.assert_allclose(
            stacked(ours.analysis, name), stacked(theirs.analysis, name), 3e-7
        )


def test_observations_at_another_time_see_the_expanded_members_of_that_time():
    now, table = small(), mixed(12)
    doubled = {m: {n: 2 * x for n, x in one.items()} for m, one in now.members.items()}
    window = Window(-10, 0, [replace(now, members=doubled, time=-9.0)])
    then = replace(table, time=np.full(12, -9.0), value=2 * table.value, error=2 * table.error)
    ours, expected = analyse(now, then, options={"window": window}), analyse(now, table)
    np.testing.assert_allclose(matrix(ours.analysis), matrix(expected.analysis), 0, 1e-10)
    np.testing.assert_allclose(ours.posterior.members, 2 * expected.posterior.members, 0, 1e-10)


def test_logarithms_are_what_is_expanded():
    background = small()
    grid, at = background.layout.fields["t"].grid, np.arange(5, 15)
    table = observations(
        10, variable=["t"] * 10, x=grid.x[at], y=grid.y[at], level=np.resize(PRESSURES, 10)
    )
    logs = {m: one | {"t": np.log(one["t"])} for m, one in background.members.items()}
    expected = analyse(
        replace(background, members=logs),
        replace(table, value=np.log(table.value), error=table.error / table.value),
    )
    ours = analyse(background, table, variables={"t": {"log": True}})
    np.testing.assert_allclose(np.log(stacked(ours.analysis, "t")), stacked(expected.analysis, "t"))


def test_the_inflation_is_estimated_against_the_localized_covariance():
    background, table = small(), mixed(40)
    x, h = matrix(background), linear_h(background, table) / table.error[:, None]
    trace = np.trace(h @ (np.kron(TAPER, np.ones((COLUMNS, COLUMNS))) * np.cov(x)) @ h.T)
    seen = (np.sum((table.value / table.error - h @ x.mean(1)) ** 2) - 40) / trace
    sections = {"inflation": {"adaptive": "omb2", "multiplicative": 4.0}}
    result = analyse(background, table, adaptive={"forgetting": 0.1}, **sections)
    assert in_brief(result.estimates)["inflation"] == pytest.approx((4 + 0.11 * seen) / 1.11)


def test_an_observation_just_inside_levels_that_move_is_not_lost():
    background = small(moving=True)
    grid, lowest = background.layout.fields["t"].grid, stacked(background, "ps").min(0)[0] * 100
    table = observations(COLUMNS, variable=["t"] * COLUMNS, x=grid.x, y=grid.y, level=lowest - 0.01)
    result = analyse(background, table)
    used = result.table.in_use
    assert used.sum() >= 12 and np.isfinite(result.update.innovations.values).all()
    assert result.posterior.spread[used & np.isfinite(result.posterior.spread)].mean() < 0.4


def test_a_level_far_from_all_others_keeps_a_mode():
    z = np.append(np.linspace(0, 1, 40), 9)
    modes = leading(literal.gaspari_cohn((z - z[:, None]) / 2), 0.9)
    assert len(modes) < 6
    np.testing.assert_allclose((modes.T @ modes)[-1], np.eye(41)[-1], atol=1e-12)


def test_supplied_hx_is_refused():
    with pytest.raises(InputError, match="an H that can be applied again"):
        analyse(small(), observations(3, hx=np.random.default_rng(0).normal(10, 1, (K, 3))))


@pytest.mark.parametrize(
    "sections",
    [
        {"analysis": GETKF | {"weight_stride": 2}},
        {"localization": {"types": {"sonde": {"vertical": 1}}}},
        {"inflation": {"adaptive": "local"}},
        *({"diagnostics": {key: True}} for key in ("weights", "impact", "sensitivity")),
    ],
)
def test_what_needs_the_letkfs_weights_is_refused(sections):
    with pytest.raises(
        msgspec.ValidationError, match=r'does not go with analysis\.method = "getkf"'
    ):
        msgspec.convert({"analysis": GETKF} | sections, FilterSettings)


@pytest.mark.filterwarnings("ignore:.*_FillValue", "ignore:invalid value", "ignore:.*valid_m")
@pytest.mark.parametrize("name", ["wrf", "roms"])
def test_real_files_with_levels_that_move(shared, tmp_path, name):
    """One observation at a point of the grid, where localization takes nothing from the gain."""
    made, variable = prepare(shared, name, tmp_path), CASES[name].variable
    assert made.config["localization"]["vertical"]
    analyze_here(tmp_path / "letkf.toml", "analysis.method=getkf")
    table = tmp_path / "analysis/observations.nc"
    before, spread = raw(table, "background_mean"), raw(table, "background_spread")
    increment = spread**2 / (spread**2 + 0.05**2) * (made.value + 0.1 - before)
    assert raw(table, "analysis_mean") - before == pytest.approx(increment, rel=0.01)
    changed = raw(tmp_path / "analysis/members/member0.nc", variable) != raw(
        made.paths[0], variable
    )
    assert changed.any() and not (changed & made.land).any()
