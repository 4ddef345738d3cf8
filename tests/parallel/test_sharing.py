from itertools import combinations

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from letkf_mpi.parallel.tiles import balance
from letkf_mpi.parallel.transpose import Share


@given(st.integers(1, 50), st.integers(1, 70), st.integers(0, 99))
def test_each_member_and_row_has_one_holder(count, ranks, rows):
    share = Share(count, ranks)
    held = [(member, rank) for rank in range(ranks) for member in share.of(rank)]
    assert sorted(held) == [(member, share.owner(member)) for member in range(count)]
    assert share.blocks(rows).sum() == rows
    assert all(share.of(rank) for rank in np.flatnonzero(share.blocks(rows)))


@given(st.lists(st.integers(1, 99), min_size=4, max_size=9), st.integers(2, 4))
def test_balance_is_the_best_there_is(cost, ranks):
    cuts = combinations(range(1, len(cost)), ranks - 1)
    best = min(np.add.reduceat(cost, [0, *cut]).max() for cut in cuts)
    bounds = balance(np.array(cost, float), ranks)
    assert bounds[0] == 0
    assert bounds[-1] == len(cost)
    assert max(sum(cost[a:b]) for a, b in zip(bounds, bounds[1:])) <= best * 1.002  # noqa: RUF007


def test_balance_keeps_to_the_most_tiles():
    assert np.diff(balance(np.r_[1000.0, np.ones(99)], 4, most=30)).max() == 30
