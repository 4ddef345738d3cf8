import pytest

from letkf_mpi.parallel.communicator import Communicator


@pytest.fixture(params=[2, 3, 7])
def comm(request):
    from mpi4py import MPI

    communicator = MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank // request.param)
    yield Communicator(communicator)
    communicator.Free()
