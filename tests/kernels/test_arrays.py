import numpy as np
import pytest

import literal
from letkf_mpi.grid.space import Space
from letkf_mpi.kernels import arrays, transpose, tree
from letkf_mpi.kernels.taper import TAPERS


@pytest.mark.parametrize("name", TAPERS)
def test_tapers(name):
    r = np.arange(1300) / 1000
    assert np.abs(arrays.taper_of(TAPERS.index(name), r) - literal.TAPERS[name](r)).max() < 1e-14


def test_moments_keep_their_digits_beside_a_large_mean():
    members = 1e8 + np.random.default_rng(0).normal(size=(9, 2500))
    mean, spread = np.empty((2, 2500))
    arrays.moments(members, mean, spread)
    np.testing.assert_allclose(mean, members.mean(0), rtol=1e-15)
    np.testing.assert_allclose(spread, (members - 1e8).std(0, ddof=1), rtol=1e-13)


@pytest.mark.parametrize("real", ["f4", "f8"])
def test_a_values_summary_does_not_depend_on_its_place(real):
    members = np.random.default_rng(0).normal(size=(5, 77)).astype(real)
    members[0, 3] = members[2, 70] = members[:, 75] = np.nan
    wide, found = members.astype(float), arrays.summary(members)
    np.testing.assert_allclose(found[:2], [wide.mean(0), wide.std(0, ddof=1)], atol=1e-14)
    assert np.array_equal(found[2], np.fmin.reduce(wide, initial=np.inf))
    assert np.array_equal(found[3], np.fmax.reduce(wide, initial=-np.inf))
    for some in slice(1), slice(5, 44):
        np.testing.assert_array_equal(arrays.summary(members[:, some].copy()), found[:, some])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("levels", [1, 3, 8, 13, 16])
def test_columns_are_packed_copied_and_unpacked(levels, dtype):
    rng = np.random.default_rng(1)
    field, these = rng.normal(size=(levels, 60)).astype(dtype), np.r_[0:19, 21, 24:31, 44:60]
    packed, at = np.zeros((50, levels + 3), dtype), rng.permutation(50)[: len(these)]
    expected, runs = packed.copy(), np.int32([[0, 19], [21, 22], [24, 31], [44, 60]])
    expected[at, 2:-1] = field[:, these].T
    transpose.pack(arrays.frozen(field, dtype), runs, packed, at, 2)
    assert np.array_equal(packed, expected)
    run, again = np.zeros((len(these), levels), dtype), 0 * packed
    transpose.copy_columns(run, packed, at, 2, False)
    transpose.copy_columns(run, again, at, 2, True)
    assert np.array_equal(run, field[:, these].T) and np.array_equal(again, expected)
    transpose.unpack(back := 0 * field, runs, packed, at, 2)
    assert np.array_equal(back, np.where(np.isin(np.arange(60), these), field, 0))


def test_mix():
    rng = np.random.default_rng(2)
    members, matrix = rng.normal(size=(4, 1500)), rng.dirichlet(np.ones(4), 4)
    expected = matrix @ members
    arrays.mix(members, matrix)
    np.testing.assert_allclose(members, expected, atol=1e-14)


def test_staggered_grids_on_a_globe_are_split_alike():
    """Its widths along x and y are equal, so rounding or half a step could choose between them."""
    lon, lat = (axis.ravel() for axis in np.meshgrid(np.arange(0.0, 360, 4), np.arange(-62, 64, 4)))
    halves = [
        set(tree.bisection_order(Space(True).embed(lon + east, lat))[:2048]) for east in (0, 2)
    ]
    assert len(halves[0] & halves[1]) > 0.95 * 2048


@pytest.mark.parametrize("count", [1, 8, 9, 1000])
def test_the_tree_finds_every_leaf_in_reach_and_few_others(count):
    rng, period = np.random.default_rng(3), np.array([1.0, 0, 0])
    position = rng.uniform(size=(count, 3)) * [1, 1, 0]
    order = tree.bisection_order(position)
    assert sorted(order) == list(range(count))
    boxes = tree.build(position[order], np.zeros(count))
    for centre in rng.uniform(size=(20, 3)) * [1, 1, 0]:
        apart = np.abs(position[order] - centre)
        apart[:, 0] = np.minimum(apart[:, 0], 1 - apart[:, 0])
        needed = set(np.flatnonzero(np.linalg.norm(apart, axis=1) <= 0.2) // tree.LEAF)
        box = np.array([[*centre, 0, 0, 0, 0.2]])
        found = set(np.flatnonzero(tree.count_within(boxes, box, np.ones(1, int), period)))
        assert needed <= found
        assert len(found) <= 1.3 * len(needed) + 2
