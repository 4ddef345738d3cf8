from dataclasses import replace

import numpy as np
import pytest

import literal
from letkf_mpi.analysis.window import Window
from letkf_mpi.cf.time import Duration
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.errors import InputError
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.observations.table import ObservationTable, Status
from letkf_mpi.stores.arrays import ArrayStore
from scenes import LOCAL, Literal, ensemble, observations, run, stacked


def assert_literal(result, expected, names=("t", "u", "ps")):
    for name in names:
        np.testing.assert_allclose(
            stacked(result.analysis, name), expected(name), atol=1e-10, rtol=0
        )


@pytest.mark.parametrize("taper", literal.TAPERS)
@pytest.mark.parametrize("radius", [2000, 9000, 25000, np.inf])
def test_tapers_and_radii(taper, radius):
    background, table = ensemble(), observations()
    local = {"horizontal_km": radius, "vertical": 0.8, "taper": taper}
    result = run(background, table, localization=local, inflation={"multiplicative": 1.3})
    assert_literal(
        result, Literal(background, table, result.prior.members, radius, 0.8, taper, 1.3)
    )


def test_levels_that_move_are_where_the_mean_has_them():
    background, table = ensemble(moving=True), observations()
    result = run(background, table)
    assert result.table.in_use.all()
    assert_literal(result, Literal(background, table, result.prior.members))


def test_by_type_and_latitude():
    background, table = ensemble(), observations(type=["sonde", "aircraft"] * 30)
    by_type = {"sonde": {"horizontal_km": 7000}, "u": {"vertical": 0.4}}
    result = run(
        background,
        table,
        localization=LOCAL | {"types": by_type, "by_latitude": [[0, 1], [90, 0.5]]},
    )
    radius = np.tile([7000, 4000], 30) * (1 - np.maximum(table.y, 0) / 180)
    vertical = np.where(table.variable.strings() == "u", 0.4, 1)
    assert_literal(result, Literal(background, table, result.prior.members, radius, vertical))


def test_between_variables():
    background, table = ensemble(), observations()
    result = run(background, table, localization=LOCAL | {"variables": {"t": {"u": 0, "ps": 0.5}}})
    for name, weight in {"t": 1, "u": 0, "ps": 0.5}.items():
        factor = np.where(table.variable.strings() == "t", weight, 1)
        assert_literal(
            result, Literal(background, table, result.prior.members, factor=factor), [name]
        )


def test_a_flat_variable_may_be_given_a_level():
    background, table = ensemble(), observations(variable="ps")
    result = run(background, table, variables={"ps": {"level": 1000}})
    moved = (stacked(result.analysis, "t") != stacked(background, "t")).any(axis=(0, 2))
    assert moved.tolist() == [True, True, True, False]


def test_the_cap_keeps_the_nearest_of_each_type():
    class Capped(Literal):
        def weight(self, *place):
            weight, radii = super().weight(*place), np.hypot(*self.radii(*place))
            for kind, most in ("a", 3), ("b", 5):
                rows = np.flatnonzero((self.table.type.strings() == kind) & (weight > 0))
                weight[rows[np.argsort(radii[rows])[most:]]] = 0
            return weight

    background, table = ensemble(), observations(300, type=["a", "b"] * 150)
    capped = LOCAL | {"max_observations": 3, "types": {"b": {"max_observations": 5}}}
    result = run(background, table, localization=capped)
    assert_literal(result, Capped(background, table, result.prior.members))


def test_the_cap_holds_among_observations_in_one_place():
    table = observations(9, variable="t", x=30, y=0, level=700)
    capped = run(ensemble(), table, localization=LOCAL | {"max_observations": 4})
    first = run(ensemble(), table.take(slice(4)))
    assert np.array_equal(stacked(capped.analysis, "t"), stacked(first.analysis, "t"))


@pytest.mark.parametrize(("lon", "lat"), [(77, 89.5), (180, 10), (-180, 10), (0, -90)])
def test_pole_and_date_line(lon, lat):
    background = ensemble()
    for member in background.members.values():
        member["ps"][:, :12], member["ps"][:, -12:] = member["ps"][0, 0], member["ps"][0, -1]
    table = observations(1, variable="ps", x=lon, y=lat)
    result = run(background, table)
    assert_literal(result, Literal(background, table, result.prior.members))
    poles = stacked(result.analysis, "ps").reshape(7, 7, 12)[:, [0, -1]]
    assert (poles == poles[..., :1]).all()


@pytest.mark.parametrize(("period", "moved"), [(2.0, [0, 1, 2, 3, 17, 18, 19]), (0, [0, 1, 2, 3])])
def test_periodic_axes_wrap_and_a_boxcar_includes_its_edge(period, moved):
    grid = Rectilinear(np.arange(20) * 0.1, np.zeros(1), Space(False, (period, 0)))
    x = np.random.default_rng(0).normal(size=(5, 1, 20))
    layout = Layout({"x": Field("x", grid, None, 1, x.dtype)}, ("x",))
    background = ArrayStore(layout, 5, {m: {"x": x[m]} for m in range(5)})
    table = ObservationTable.of("x", x=[0], value=[1], error=1)
    result = run(background, table, localization={"horizontal": 0.3, "taper": "boxcar"})
    assert np.flatnonzero((stacked(result.analysis, "x") != x).any(axis=(0, 1))).tolist() == moved


def test_observations_meet_the_forecast_at_their_own_time():
    now, earlier = ensemble(), ensemble(seed=5, time=-3600.0)
    earlier.layout = now.layout
    times = np.random.default_rng(2).uniform(-3600, 0, 60)
    times[:3] = 0, -3600, 1
    table = observations(time=times)
    options = {"window": Window(-3600, 0, [earlier])}
    result = run(now, table, options=options, localization=LOCAL | {"time": Duration(7200)})
    assert result.table.status[:3].tolist() == [0, Status.OUTSIDE_WINDOW, Status.OUTSIDE_WINDOW]

    used = result.table.in_use
    table, share = table.take(used), -times[used] / 3600
    at = [
        run(source, replace(table, time=table.time * np.nan)).prior.members
        for source in (now, earlier)
    ]
    hx = (1 - share) * at[0] + share * at[1]
    expected = Literal(now, table, hx, factor=literal.gaspari_cohn(share / 2))
    assert_literal(result, expected)
    level = np.where(table.variable.strings() == "ps", np.nan, table.level)
    own = [expected.at(*row) for row in zip(hx.T, table.x, table.y, level)]
    np.testing.assert_allclose(result.posterior.members[:, used].T[1:], own[1:], atol=1e-10)
    again = run(result.analysis, table.take(slice(1))).prior.members
    assert np.array_equal(result.posterior.members[:, :1], again)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"localization": {}}, "localization.horizontal_km is missing"),
        ({"localization": {"horizontal": 3}}, "Use localization.horizontal_km"),
        ({"localization": {"horizontal_km": np.inf, "max_observations": 3}}, "needs a finite"),
        ({"variables": {"q": {"min": 0}}}, "variables.q: the analysed variables are t, u, ps"),
        ({"variables": {"t": {"level": 9}}}, "t has its own levels"),
    ],
)
def test_settings_that_do_not_fit_are_refused(sections, message):
    with pytest.raises(InputError, match=message):
        run(ensemble(), observations(), **sections)
