"""What is done in parts on a large grid gives what it would whole, and holds little."""

import tracemalloc
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
from scipy.spatial import KDTree

from grid.weights import SPHERE, sample
from letkf_driver.checking.first_guess import first_guess
from letkf_mpi.analysis import observe
from letkf_mpi.analysis.state import ghosts
from letkf_mpi.ensemble import columns
from letkf_mpi.ensemble.subdomain import solved_at, tile_runs
from letkf_mpi.errors import InputError
from letkf_mpi.grid import cells
from letkf_mpi.grid.curvilinear import Curvilinear
from letkf_mpi.grid.mask import Mask
from letkf_mpi.grid.mesh import Mesh
from letkf_mpi.kernels.columns import ColumnValues
from letkf_mpi.kernels.interpolate import locate
from letkf_mpi.kernels.localize import SITE
from letkf_mpi.observations.operators.operator import Operator
from letkf_mpi.observations.quality.settings import Quality
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel import tiles
from letkf_mpi.stores.files.recognition import masks
from letkf_mpi.stores.files.writing.products import ProductWriter
from netcdf.samples import AXES, LEVELS, noise, opened, raw, write
from scenes import ensemble, observations, run


@contextmanager
def traced():
    """Gives a function for the bytes that are held now, and the most that were."""
    tracemalloc.start()
    try:
        yield tracemalloc.get_traced_memory
    finally:
        tracemalloc.stop()


def test_a_mask_keeps_any_pattern_of_wet_and_dry():
    these, those = np.random.default_rng(0).random((2, 12, 900)) < 0.5
    mask, some = Mask.of("m", these), np.array([7, 3, 899, 3])
    assert np.array_equal(mask.dry(), these)
    assert np.array_equal(mask.dry(slice(2, 5), some), these[2:5, some])
    assert np.array_equal((mask | Mask.of("n", those)).dry(), these | those)
    assert np.array_equal((Mask.of("n", those[:1]) | mask).dry(), these | those[0])


@pytest.mark.parametrize("large", [0, np.inf], ids=["by rows", "at once"])
@pytest.mark.parametrize("order", ["lev lat lon", "lon lev lat"])
def test_a_deep_mask_is_never_held_whole(tmp_path, monkeypatch, order, large):
    monkeypatch.setattr(masks, "LARGE", large)
    lon, lat, depth = np.arange(150.0), np.arange(100.0) / 2, np.arange(80.0)
    wet = depth[:, None, None] < 60 + 40 * np.sin(lon / 7) * np.cos(lat[:, None] / 5)
    axes = {n: (n, v, AXES[n][2]) for n, v in (("lon", lon), ("lat", lat))}
    axes["lev"] = "lev", depth, {"units": "m", "positive": "down"}
    turned = wet.transpose([["lev", "lat", "lon"].index(dim) for dim in order.split()])
    write(tmp_path / "grid.nc", {"wet": (order, np.int8(turned))})
    write(tmp_path / "m.nc", axes | {"t": ("lev lat lon", np.ones(wet.shape, "f4"))})
    open_it = partial(opened, tmp_path, single=True, grid="grid.nc", mask="wet")
    assert np.array_equal(np.isfinite(open_it().read(0, "t")), wet.reshape(80, -1))
    part = open_it().read(0, "t", slice(30, 37), slice(50, 70))
    assert np.array_equal(np.isfinite(part), wet[50:70, 30:37].reshape(20, -1))
    with traced() as memory:
        store = open_it()
        held, peak = memory()
    assert store.survey.entries["t"].mask
    assert held < wet.size / 2
    assert peak < 3 * wet.size


def test_a_member_with_another_deep_mask_is_refused(tmp_path):
    for member in range(2):
        wet = np.ones((2, 3, 4), "f4" if member else "f8")
        wet[1, 2, 3] = member
        fields = {"t": ("lev lat lon", noise(member, 2, 3, 4)), "wet": ("lev lat lon", wet)}
        write(tmp_path / f"m{member}.nc", AXES | LEVELS | fields)
    with pytest.raises(InputError, match=r"m1\.nc: wet differs at lev=1 from that of the first"):
        opened(tmp_path, mask="wet").read(1, "t")


def bent(nx, ny):
    lon, lat = np.meshgrid(np.linspace(0, 60, nx), np.linspace(-20, 20, ny))
    return Curvilinear(lon + lat / 5, lat + np.sin(lon / 9), SPHERE)


def test_a_stencil_does_not_depend_on_the_other_points(monkeypatch):
    """Not even on a corner or an edge, where several cells would do."""
    grid, rng = bent(40, 30), np.random.default_rng(0)
    at = rng.choice(40 * 29, 60)
    x, y = (np.r_[v[at], (v[at] + v[at + 40]) / 2] for v in (grid.x, grid.y))
    field = rng.normal(size=grid.x.size)
    together = sample(grid, field, x, y)
    np.testing.assert_allclose(together[:60], field[at], atol=1e-9)
    monkeypatch.setattr(cells, "_BATCH", 64)
    alone = [sample(bent(40, 30), field, x[n : n + 7], y[n : n + 7]) for n in range(0, 120, 7)]
    assert np.array_equal(np.concatenate(alone), together)


@pytest.mark.parametrize("ranks", [2, 7, 100])
def test_ranks_together_make_the_tiles_and_boxes_that_one_would(monkeypatch, ranks):
    monkeypatch.setattr(tiles, "MOST_LEAVES", 32)
    grids, period = [bent(41, 30), bent(40, 31), bent(9, 7)], SPHERE.wrap()
    shares = zip(*(tile_runs(grids, rank, ranks) for rank in range(ranks)))
    for grid, runs in zip(grids, shares):
        alone = tiles.Tiles.of(SPHERE.embed(grid.x, grid.y), period)
        joined = tiles.Tiles.joined([*filter(None, runs)], period)
        assert np.array_equal(joined.order, alone.order)
        assert np.array_equal(joined.tree[1:], alone.tree[1:], equal_nan=True)
        boxes = np.concatenate([grid._cells.some_boxes(rank, ranks) for rank in range(ranks)])
        assert np.array_equal(boxes, grid._cells.boxes)


@pytest.mark.parametrize("ranks", [3, 60])
def test_a_coarse_tree_sends_each_rank_all_that_reaches_it(monkeypatch, ranks):
    monkeypatch.setattr(tiles, "MOST_LEAVES", 32)
    position, rng = np.vstack([*solved_at(bent(41, 30))]), np.random.default_rng(0)
    coarse, sites = tiles.Tiles.of(position, SPHERE.wrap()), np.zeros(200, SITE)
    sites["position"], sites["radius"] = position[rng.choice(len(position), 200)], 300
    partition = tiles.Partition.equal(rng.exponential(size=len(coarse)) ** 3, ranks, (1, 1, 1))
    rows, counts = coarse.routes(partition, sites)
    starts, ends = coarse.columns(partition.tile[:-1]), coarse.columns(partition.held[1:])
    for sent, start, end in zip(np.split(rows, np.cumsum(counts)), starts, ends):
        apart = position[coarse.order[start:end], None] - sites["position"]
        assert set(np.flatnonzero((np.linalg.norm(apart, axis=2) < 300).any(axis=0))) <= set(sent)
    assert coarse.span == 8 and counts.mean() < 100


def test_the_search_for_cells_keeps_a_few_bytes_a_column():
    grid, x, y = bent(500, 400), np.array([10.0]), np.array([3.0])
    bent(3, 3).stencil(x, y)  # loads the kernels
    with traced() as memory:
        assert len(grid.stencil(x, y).column) == 4
        assert memory()[0] < 2 * grid.x.size


def test_repeated_columns_are_those_that_a_tree_finds():
    lon, lat = np.meshgrid(np.arange(-2, 38) * 10.0, np.linspace(40, 90, 12))
    grid = Curvilinear(lon + (90 - lat) / 7, lat, SPHERE)
    grid.find_repeats()
    places = SPHERE.embed(grid.x, grid.y)
    assert grid.originals.tolist() == [*map(min, KDTree(places).query_ball_point(places, 1e-3))]


def test_mpas_is_interpolated_in_its_own_triangles(shared, tmp_path):
    mesh = next(shared.glob("data/restarts/mpas/mesh*.nc"))
    (tmp_path / "grid.nc").symlink_to(mesh)
    write(tmp_path / "m.nc", {"theta": ("Time nCells", noise(0, 1, 162))})
    grid = opened(tmp_path, "theta", single=True, grid="grid.nc").layout.fields["theta"].grid
    assert np.array_equal(grid.faces, raw(mesh, "cellsOnVertex") - 1)
    x, y = np.random.default_rng(0).uniform([-180, -90], [180, 90], (500, 2)).T
    delaunay = sample(Mesh(grid.x, grid.y, SPHERE), noise(0, 162), x, y)
    np.testing.assert_allclose(sample(grid, noise(0, 162), x, y), delaunay, rtol=1e-9)


@pytest.mark.parametrize("lacking", [0, -1, "repeated"])
def test_icon_is_interpolated_between_the_cells_about_each_vertex(shared, tmp_path, lacking):
    """The table is made from the real file's corners, with each vertex's cells in no order."""
    real = shared / "data/grids/icon/triangular_grid_ICON.nc"
    lon, lat = (np.degrees(raw(real, f"{n}_vertices")).ravel() for n in ("clon", "clat"))
    corners = SPHERE.embed(lon, lat)
    rings = {tuple(ring) for ring in KDTree(corners).query_ball_point(corners, 1.0)}
    rings = [[corner // 3 + 1 for corner in ring] for ring in rings]
    table = [
        ring + [ring[-1] if lacking == "repeated" else lacking] * (6 - len(ring)) for ring in rings
    ]
    write(tmp_path / "grid.nc", {"cells_of_vertex": ("ne vertex", np.int32(table).T)})
    (tmp_path / "m.nc").symlink_to(real)
    grid = opened(tmp_path, "S", single=True, grid="grid.nc").layout.grid
    assert str(grid) == "mesh of 20480 points, joined by 10242 faces"
    x, y = np.random.default_rng(0).uniform([-180, -80], [180, 80], (5000, 2)).T
    assert np.diff(grid.stencil(x, y).start).min() == 3
    np.testing.assert_allclose(sample(grid, grid.y, x, y), y, atol=1e-9)


def test_levels_are_the_same_in_batches_of_any_size(monkeypatch):
    background, table = ensemble(nx=13, moving=True), observations()
    whole = run(background, table)
    monkeypatch.setattr(ghosts, "BATCH_VALUES", 10)
    batched = run(background, table)
    assert np.array_equal(batched.prior.members, whole.prior.members, equal_nan=True)
    assert np.array_equal(*(one.analysis.read(0, "t") for one in (batched, whole)), equal_nan=True)


@pytest.mark.parametrize("room, sizes", [(0, [1] * 7), (np.inf, [1, 6])])
def test_h_takes_as_many_members_at_once_as_fit(monkeypatch, room, sizes):
    background, table, seen, of = ensemble(nx=13, moving=True), observations(), [], Operator.of
    operator = Operator(table, background.layout)
    singly = [operator(partial(background.read, member)) for member in range(7)]
    monkeypatch.setattr(observe, "OBSERVING_BYTES", room)
    monkeypatch.setattr(
        Operator, "of", lambda h, members: seen.append(members.size) or of(h, members)
    )
    assert np.array_equal(run(background, table).prior.members, singly, equal_nan=True)
    assert seen == 2 * sizes  # for the background and for the analysis


@pytest.mark.parametrize("off", [0, 1, -1, 5, np.nan])
def test_a_level_is_found_from_any_guess(off):
    rng = np.random.default_rng(0)
    p = np.linspace(1000, 100, 12)[:, None] + rng.uniform(-20, 20, (12, 2))
    stencil = np.arange(0, 102, 2), np.tile([0, 1], 50), np.tile([0.25, 0.75], 50)
    z, profile = np.log(rng.uniform(5e3, 1.1e5, 50)), np.log(100 * p) @ [0.25, 0.75]
    right = np.interp(-z, -profile, np.arange(12), np.nan, np.nan)
    guess = np.clip(np.nan_to_num(right) + off, 0, 11)
    np.testing.assert_allclose(
        locate(ColumnValues.of(p), stencil, z, 100.0, guess)[0], right, atol=1e-12
    )


@pytest.fixture
def staggered(tmp_path, monkeypatch):
    """Like WRF: u lies between the columns of the pressure, and goes in eight parts."""
    monkeypatch.setattr(columns, "PART_BYTES", 100)
    monkeypatch.setattr(columns, "BLOCK_BYTES", 400)
    lon, lat = np.arange(9.0), np.arange(20.0)
    axes = {n: (n, v, AXES[n[:3]][2]) for n, v in (("lon", lon), ("lat", lat))}
    axes["lon_u"] = "lon_u", np.arange(10.0) - 0.5, AXES["lon"][2]
    p = np.array([9e4, 7e4, 5e4], "f4")[:, None, None] + 10 * noise(1, 3, 20, 9)
    fields = {"p": ("k lat lon", p, {"units": "Pa"}), "u": ("k lat lon_u", noise(0, 3, 20, 10))}
    write(tmp_path / "m.nc", axes | fields)
    padded = np.pad(p.astype(float), ((0, 0), (0, 0), (1, 1)), "edge")
    return opened(tmp_path, "u", single=True, vertical="p"), (
        padded[..., 1:] + padded[..., :-1]
    ) / 2


def test_the_levels_of_a_product_are_written_in_parts(staggered, tmp_path):
    store, pressure = staggered
    writer = ProductWriter(store, tmp_path / "mean.nc", "mean")
    writer.write("u", store.read(0, "u"))
    writer.close()
    assert np.array_equal(raw(tmp_path / "mean.nc", "pressure"), pressure.astype("f4"))


def test_check_observes_in_parts_what_it_would_whole(staggered):
    store, rng = staggered[0], np.random.default_rng(0)
    x, y, level = rng.uniform([-2, 0, 4e4], [9, 19, 9e4], (50, 3)).T
    table = ObservationTable.of("u", x=x, y=y, level=level, value=np.zeros(50), error=1.0)
    expected = Operator(table, store.layout)(partial(store.read, 0))
    checked, departure = first_guess(table, store, Quality())
    assert np.array_equal(-departure, expected, equal_nan=True)
    assert np.array_equal(checked.in_use, np.isfinite(expected))
    assert 20 < checked.in_use.sum() < 50
