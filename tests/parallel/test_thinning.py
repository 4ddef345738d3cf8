import numpy as np
import pytest

from letkf_mpi.observations.table import Status
from letkf_mpi.parallel.communicator import Communicator
from scenes import ensemble, observations, run

pytestmark = pytest.mark.mpi(min_size=2)


def test_the_same_rows_are_kept_on_any_ranks_and_in_any_order():
    from mpi4py import MPI

    table, order = observations(300), np.random.default_rng(0).permutation(300)
    quality = {"thin": {"horizontal_km": 4000, "vertical": 2}}
    alone = run(ensemble(), table, quality=quality).table.status
    together = run(
        ensemble(), table.take(order), Communicator(MPI.COMM_WORLD), quality=quality
    ).table.status
    assert 50 < np.sum(alone == Status.THINNED) < 250
    assert np.array_equal(np.concatenate(MPI.COMM_WORLD.allgather(together)), alone[order])
