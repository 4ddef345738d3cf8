import numpy as np
import pytest

import literal
from letkf_mpi.analysis.settings import AnalysisSettings
from letkf_mpi.analysis.solvers import interpolated
from letkf_mpi.analysis.state import memory, workload
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.observations.table import Status
from scenes import LOCAL, Literal, ensemble, observations, run, stacked


def t_of(background=None, table=None, **sections):
    table = observations() if table is None else table
    return stacked(run(background or ensemble(), table, **sections).analysis, "t")


def test_relaxation_is_toward_the_background_as_read():
    inflated, before = {"multiplicative": 1.4}, stacked(ensemble(), "t")
    plain = t_of(inflation=inflated)
    xb, xa = before - before.mean(0), plain - plain.mean(0)
    rtpp = t_of(inflation=inflated | {"rtpp": 0.3})
    np.testing.assert_allclose(rtpp, plain.mean(0) + 0.7 * xa + 0.3 * xb, atol=1e-12)
    rtps = t_of(inflation=inflated | {"rtps": 0.6})
    np.testing.assert_allclose(
        rtps, plain.mean(0) + xa * (0.4 + 0.6 * xb.std(0) / xa.std(0)), atol=1e-12
    )


def test_posterior_inflation_and_rotation():
    plain = t_of(localization={"horizontal_km": np.inf}).reshape(7, -1)
    mixed = t_of(
        localization={"horizontal_km": np.inf}, inflation={"posterior": 1.1, "rotate": True}
    ).reshape(7, -1)
    np.testing.assert_allclose(mixed.mean(0), plain.mean(0), atol=1e-12)
    np.testing.assert_allclose(np.cov(mixed.T), 1.21 * np.cov(plain.T), atol=1e-12)
    assert np.abs(mixed - mixed.mean(0) - 1.1 * (plain - plain.mean(0))).max() > 0.1


def test_neutral_settings_give_the_same_bits_as_none():
    neutral = {"multiplicative": 1, "rtps": 0, "rtpp": 0, "posterior": 1}
    assert np.array_equal(t_of(inflation=neutral), t_of())


def test_unobserved_points_are_inflated_only_if_asked():
    table, before = observations(1, x=0, y=90), stacked(ensemble(), "t")[..., :12]
    assert np.array_equal(t_of(table=table, inflation={"multiplicative": 4})[..., :12], before)
    after = t_of(table=table, inflation={"multiplicative": 4, "unobserved": True})[..., :12]
    np.testing.assert_allclose(after, 2 * before - before.mean(0), atol=1e-11)


def test_zero_spread_with_rtps():
    background = ensemble()
    for member in background.members.values():
        member["t"][:] = 0.1
    assert (t_of(background, inflation={"rtps": 0.9, "multiplicative": 2}) == 0.1).all()
    result = run(background, observations(variable="t"), inflation={"rtps": 0.9})
    assert np.array_equal(stacked(result.analysis, "u"), stacked(background, "u"))


def test_no_observations(caplog):
    assert np.array_equal(t_of(table=observations(0)), stacked(ensemble(), "t"))
    assert "the analysis is the background" in caplog.text


def test_monitored_and_rejected_rows_change_nothing():
    table = observations(monitor=np.arange(60) % 3 == 0)
    table.level[1::3] = 5000
    result = run(ensemble(), table)
    assert {Status.MONITORED, Status.OUTSIDE_LEVELS} < set(result.table.status)
    without = table.take(result.table.status == Status.ASSIMILATED)
    assert np.array_equal(stacked(result.analysis, "t"), t_of(table=without))
    assert np.isfinite(result.posterior.mean[result.table.in_use]).all()
    assert np.isnan(result.posterior.mean[~result.table.in_use]).all()


def test_hx_stands_in_for_the_operator():
    direct = run(ensemble(), observations())
    assert np.array_equal(
        t_of(table=observations(hx=direct.prior.members)), stacked(direct.analysis, "t")
    )


def test_land_stays_and_the_coast_is_observed():
    background = ensemble()
    for member in background.members.values():
        member["t"][:, 40:43] = np.nan
    result = run(background, observations(2, variable="t", x=[100, 150], y=0, level=700))
    assert result.table.status.tolist() == [Status.ASSIMILATED, Status.MASKED]
    after, before = stacked(result.analysis, "t"), stacked(background, "t")
    assert np.array_equal(np.isnan(after), np.isnan(before))
    assert (after[:, 1, 39] != before[:, 1, 39]).all()


def test_a_hole_in_one_member_is_named_or_skipped():
    background = ensemble()
    background.members[4]["t"][2, 31] = np.nan
    with pytest.raises(InputError, match=r"member 5: t at level 2, index \(2, 7\) is missing"):
        t_of(background)
    after = t_of(background, analysis={"partly_missing": "skip"})
    assert np.array_equal(after[:, 2, 31], stacked(background, "t")[:, 2, 31], equal_nan=True)
    assert np.isnan(after).sum() == 1


def test_too_small_an_error_names_the_observation():
    table = observations()
    table.error[41] = 1e-9
    with pytest.raises(InputError, match=r"exceeds 1e\+12.*order: number 42 \([^,]*\)\. Check"):
        t_of(table=table)


def test_bounds_hold_for_every_member_as_stored():
    plain = t_of(ensemble(dtype="f4")).astype(float)
    result = run(ensemble(dtype="f4"), observations(), variables={"t": {"min": 9.9, "max": 10.6}})
    after = stacked(result.analysis, "t").astype(float)
    assert 9.9 <= after.min() < after.max() <= 10.6
    np.testing.assert_allclose(after, plain.clip(9.9, 10.6), atol=1e-6)
    assert result.clipped == {"t": np.count_nonzero((plain < 9.9) | (plain > 10.6))}


def test_a_logarithm_leaves_unobserved_bits_alone_and_needs_positive_values():
    background, table = ensemble(), observations(5)
    after = stacked(run(background, table, variables={"t": {"log": True}}).analysis, "t")
    untouched = stacked(run(background, table).analysis, "t") == stacked(background, "t")
    assert untouched.any()
    assert np.array_equal(after[untouched], stacked(background, "t")[untouched])
    background.members[2]["t"][0, 0] = 0
    with pytest.raises(InputError, match=r"member 3: t at level 0, index \(0, 0\) is not positive"):
        t_of(background, variables={"t": {"log": True}})


def test_an_absurd_increment_stops_the_run():
    with pytest.raises(InputError, match=r"beyond variables\.t\.max_increment = 5"):
        t_of(table=observations(value=np.full(60, 300.0)), variables={"t": {"max_increment": 5}})


@pytest.mark.parametrize(
    "analysis", [{}, {"weight_stride": 3}, {"weight_spacing": 0.4}, {"method": "ensrf"}]
)
def test_a_memory_limit_and_threads_give_the_same_bits(analysis, monkeypatch):
    background = ensemble(nx=40, ny=21, moving=True)
    whole = t_of(background, analysis=analysis)
    assert np.array_equal(t_of(background, analysis=analysis | {"threads": 3}), whole)
    rooms, workspace_for = [], workload.workspace_for
    monkeypatch.setattr(
        workload, "workspace_for", lambda *a: rooms.append(workspace_for(*a)) or rooms[-1]
    )
    monkeypatch.setattr(memory, "RUN_BYTES", 1)
    monkeypatch.setattr(interpolated, "WEIGHTS_BYTES", 1)
    needed = memory.estimate_mb(
        background.layout, 7, 60, 1, FilterSettings(AnalysisSettings(**analysis))
    )
    assert np.array_equal(t_of(background, analysis=analysis | {"memory_mb": needed - 0.1}), whole)
    assert rooms[0].folder


def test_too_little_memory_is_refused():
    with pytest.raises(InputError, match=r"memory_mb = 50 is too little.* need \d+ MB"):
        t_of(analysis={"memory_mb": 50})


def test_interpolated_weights():
    background, table = ensemble(nx=13), observations()
    result = run(
        background, table, analysis={"weight_stride": 3}, inflation={"multiplicative": 1.2}
    )
    expected = Literal(background, table, result.prior.members, rho=1.2)
    weights = np.reshape(
        [expected.at(np.eye(7), *p) for p in expected.places("t")], (4, 7, 13, 7, 7)
    )
    spread = [
        np.transpose([np.interp(np.arange(n), np.arange(0, n, 3), e) for e in np.eye(n // 3 + 1)])
        for n in (7, 13)
    ]
    weights = np.einsum("ja,ib,labmn->ljimn", *spread, weights[:, ::3, ::3]).reshape(4, -1, 7, 7)
    analysis = np.einsum("lcmn,nlc->mlc", weights, stacked(background, "t"))
    np.testing.assert_allclose(stacked(result.analysis, "t"), analysis, atol=1e-10)


def test_ensrf_is_the_serial_filter():
    background, table = ensemble(), observations()
    coupled = LOCAL | {"variables": {"u": {"t": 0.5}}}
    result = run(background, table, analysis={"method": "ensrf"}, localization=coupled)
    names = table.variable.strings()
    local, factor = Literal(background, table, result.prior.members), np.where(names == "u", 0.5, 1)
    level = np.where(names == "ps", np.nan, table.level)
    to_state = np.transpose([local.weight(*place) * factor for place in local.places("t")])
    to_others = np.transpose(
        [
            local.weight(*place) * (factor if name == "t" else 1)
            for name, *place in zip(names, table.x, table.y, level)
        ]
    )
    x = stacked(background, "t").reshape(7, -1)
    expected = literal.ensrf(x, local.hx, table.value, table.error, to_state, to_others)
    np.testing.assert_allclose(stacked(result.analysis, "t").reshape(7, -1), expected, atol=1e-12)


def test_without_localization_ensrf_and_letkf_agree_in_mean_and_covariance():
    common = {"localization": {"horizontal_km": np.inf}, "inflation": {"multiplicative": 1.3}}
    one, other = (t_of(analysis={"method": m}, **common).reshape(7, -1) for m in ("letkf", "ensrf"))
    np.testing.assert_allclose(one.mean(0), other.mean(0), atol=1e-12, rtol=0)
    np.testing.assert_allclose(np.cov(one.T), np.cov(other.T), atol=1e-12, rtol=0)
