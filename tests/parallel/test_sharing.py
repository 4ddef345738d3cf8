import math
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.round_robin import RoundRobin
from letkf_mpi.parallel.sums import total
from letkf_mpi.parallel.tiles import Partition, balance


@given(st.integers(1, 50), st.integers(1, 70))
def test_each_member_has_one_holder(count, ranks):
    share = RoundRobin(count, ranks)
    held = [(member, rank) for rank in range(ranks) for member in share.of(rank)]
    assert sorted(held) == [(member, share.owner(member)) for member in range(count)]


@given(st.lists(st.integers(1, 99), min_size=4, max_size=9), st.integers(2, 4))
def test_balance_is_the_best_there_is(cost, ranks):
    cuts = combinations(range(1, len(cost)), ranks - 1)
    best = min(np.add.reduceat(cost, [0, *cut]).max() for cut in cuts)
    bounds = balance(np.array(cost, float), ranks)
    assert bounds[0] == 0
    assert bounds[-1] == len(cost)
    assert max(sum(cost[a:b]) for a, b in zip(bounds, bounds[1:])) <= best * 1.002  # noqa: RUF007


def test_a_heavy_tile_is_split_and_held_by_the_first_rank_that_works_on_it():
    partition = Partition.equal(np.array([1.0, 38, 1]), ranks=4, parts=[1] * 38)
    assert (partition.tile.tolist(), partition.part.tolist()) == (
        [0, 1, 1, 1, 3],
        [0, 9, 19, 29, 0],
    )
    assert partition.held.tolist() == [0, 2, 2, 2, 3]


def test_a_tile_is_split_where_its_work_is_halved():
    partition = Partition.equal(np.array([12.0]), ranks=2, parts=[1, 1, 1, 3])
    assert partition.part.tolist() == [0, 3, 0]


@given(st.lists(st.floats(-1e200, 1e200), max_size=30), st.randoms())
def test_sums_are_exact_in_any_order(terms, random):
    first = total(Communicator(), np.array(terms))
    assert first == pytest.approx([len(terms), math.fsum(terms)], rel=3e-16, abs=0)
    assert total(Communicator(), np.array(random.sample(terms, len(terms)))) == first
    assert math.isnan(total(Communicator(), np.array([*terms, math.inf]))[1])


def test_tiles_with_no_work_are_shared_out_too():
    cost = np.array([1.0] * 40 + [1000.0] * 20)
    assert np.diff(Partition.equal(cost, 6).held).max() > 40
    held = Partition.equal(cost, 6, most=20).held
    assert held.tolist() == [0, 20, 40, 45, 50, 55, 60]
