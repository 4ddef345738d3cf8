"""Weights from one lattice, against weights that are solved for and interpolated in NumPy."""

import tomllib

import numpy as np
import pytest
import xarray as xr

import literal
from letkf_driver import cli
from letkf_mpi.analysis.solvers.lattice import HorizontalLattice
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.stores.arrays import ArrayStore
from scenes import ensemble, observations, run, stacked

K, DEPTHS = 6, np.array([0.0, 1, 2, 4, 5, 30])
LOCAL = {"horizontal": 12, "vertical": 8}


def staggered():
    """t on fixed levels, with land; u half a step east, on levels that slope; h with none."""
    rng, space = np.random.default_rng(0), Space(False)
    centres, faces = (
        Rectilinear(np.arange(13.0) + east, np.arange(7.0), space) for east in (0, 0.5)
    )
    sloping = DEPTHS[:, None] * (1 - 0.02 * faces.x)
    fields = {
        "t": Field("t", centres, Vertical("z", "m", DEPTHS, down=True), 6, np.dtype(float)),
        "u": Field(
            "u", faces, Vertical("z", "m", lambda _: sloping, down=True), 6, np.dtype(float)
        ),
        "h": Field("h", centres, None, 1, np.dtype(float)),
    }
    members = {m: {n: rng.normal(size=(f.levels, 91)) for n, f in fields.items()} for m in range(K)}
    for member in members.values():
        member["t"][3:, :20] = np.nan
    return ArrayStore(Layout(fields, tuple(fields)), K, members, 0.0), sloping


def hat(at, nodes):
    return np.transpose([np.interp(at, nodes, unit) for unit in np.eye(len(nodes))])


@pytest.mark.parametrize("precision", ["double", "single"])
def test_every_grid_and_level_takes_the_lattices_weights(precision):
    (background, sloping), rng = staggered(), np.random.default_rng(1)
    where = {"x": rng.uniform(0, 12, 9), "y": rng.uniform(3, 6, 9), "level": rng.uniform(0, 5, 9)}
    table = ObservationTable.of("t", **where, value=rng.normal(size=9), error=0.5)
    analysis = {"weight_spacing": 0.25, "precision": precision}
    inflation = {"multiplicative": 1.2, "rtpp": 0.2, "rtps": 0.3, "posterior": 1.1}
    result = run(background, table, analysis=analysis, localization=LOCAL, inflation=inflation)

    def weights(x, y, z):
        across = literal.gaspari_cohn(np.hypot(x - table.x, y - table.y) / 12)
        up = literal.gaspari_cohn(np.nan_to_num(z - table.level) / 8)
        return literal.letkf(np.eye(K), result.prior.members, table.value, 4 * across * up, 1.2)

    xs, ys, zs = np.arange(0, 16, 3), np.arange(0, 7, 3), np.arange(0, 31, 2)
    nodes = np.array([[[weights(x, y, z) for z in (*zs, np.nan)] for y in ys] for x in xs])
    for name, z in ("t", np.tile(DEPTHS[:, None], 91)), ("u", sloping), ("h", None):
        grid, before = background.layout.fields[name].grid, stacked(background, name)
        columns = np.einsum("ci,cj,ijlmn->clmn", hat(grid.x, xs), hat(grid.y, ys), nodes)
        if z is None:
            W = columns[None, :, -1]
        else:
            W = np.einsum("kcl,clmn->kcmn", np.array([hat(row, zs) for row in z]), columns[:, :-1])
        after = np.einsum("kcmn,nkc->mkc", W, before)
        x = 0.8 * (after - after.mean(0)) + 0.2 * (before - before.mean(0))
        after = after.mean(0) + 1.1 * x * (0.7 + 0.3 * before.std(0) / x.std(0))
        found, reached = stacked(result.analysis, name), slice(5 if name != "h" else 1)
        tolerance = 1e-10 if precision == "double" else 1e-4
        np.testing.assert_allclose(found[:, reached], after[:, reached], atol=tolerance)
        np.testing.assert_array_equal(found[:, 5:], before[:, 5:])


@pytest.mark.parametrize(
    ("space", "x", "y", "step"),
    [
        (Space(True), (-180, 360), (-90, 90), 900),
        (Space(True, channel=48), (340, 388), (-20, 20), 300),
        (Space(False, (10, 7)), (0, 10), (0, 7), 1.3),
        (Space(False), (-5, 5), (2, 9), 1.3),
    ],
)
def test_interpolation_is_from_near_nodes_and_continuous_across_seams(space, x, y, step):
    grid = Rectilinear(np.linspace(*x, 9)[:-1], np.linspace(*y, 5), space)
    lattice, rng = HorizontalLattice.over(grid, step), np.random.default_rng(0)
    xs, ys = np.append(rng.uniform(*x, 500), x), np.append(rng.uniform(*y, 500), y)
    nodes, shares = lattice.corners(xs, ys)
    assert (shares >= 0).all() and np.allclose(shares.sum(axis=1), 1)
    there = lattice.position(nodes.ravel())
    assert space.distance(there, space.embed(xs, ys).repeat(4, axis=0)).max() < 1.6 * step
    if period := space.channel or space.period[0] or 360 * space.spherical:
        sides = (
            lattice.corners(np.full(len(ys), at), ys) for at in (x[0] + 1e-9, x[0] + period - 1e-9)
        )
        west, east = ((np.sin(numbers % 1009) * part).sum(axis=1) for numbers, part in sides)
        np.testing.assert_allclose(west, east, atol=1e-6)


def test_on_the_globe_the_increments_are_near_the_exact_ones():
    background, table = ensemble(nx=90, ny=46), observations(200)
    sections = {"localization": {"horizontal_km": 5000, "vertical": 4.0}}
    exact, found = (
        stacked(run(background, table, analysis={"weight_spacing": f}, **sections).analysis, "t")
        - stacked(background, "t")
        for f in (0, 0.15)
    )
    assert 1e-3 < np.linalg.norm(found - exact) / np.linalg.norm(exact) < 0.1


def test_a_lattice_finer_than_the_grid_is_not_used(notices):
    exact, found = (
        run(ensemble(), observations(), analysis={"weight_spacing": f}).analysis for f in (0, 0.1)
    )
    assert np.array_equal(stacked(exact, "t"), stacked(found, "t"))
    assert notices("weight_spacing_unused")


def test_a_distance_in_a_channel_is_to_the_nearest_image():
    space, lon, lat = Space(True, channel=48), np.array([47.0, 3.0]), np.array([2.0, 0.0])
    found = space.distance(space.embed(lon, lat), space.embed(np.ones(1), np.zeros(1)))
    np.testing.assert_allclose(found, literal.great_circle(np.array([-1, 3]), lat, 1, 0))


@pytest.mark.parametrize(("size", "spacing"), [(40, None), (320, 0.2)])
def test_init_writes_a_spacing_for_large_members_and_fades(tmp_path, capsys, size, spacing):
    members = np.random.default_rng(0).normal(size=(2, 3, size, size)).astype("f4")
    axes = {"z": np.arange(3.0), "y": np.arange(size), "x": np.arange(size)}
    xr.Dataset({"t": (("member", *axes), members)}, axes).to_netcdf(tmp_path / "members.nc")
    assert cli.run(["init", str(tmp_path / "members.nc")]) == 0
    config = tomllib.loads(capsys.readouterr().out)
    assert config.get("analysis", {}).get("weight_spacing") == spacing
    assert config["inflation"]["fade"]
