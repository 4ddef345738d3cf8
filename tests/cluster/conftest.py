import pytest

from clusters import Case, compile_step


@pytest.fixture(scope="session")
def step(tmp_path_factory):
    return compile_step(tmp_path_factory.mktemp("serial"), "cc")


@pytest.fixture(scope="session")
def mpi_step(tmp_path_factory):
    return compile_step(tmp_path_factory.mktemp("mpi"), "mpicc", "-DWITH_MPI")


@pytest.fixture
def case(tmp_path, step):
    return Case(tmp_path / "case", step)


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory, step):
    """The bits of `case`, when nothing goes wrong."""
    return Case(tmp_path_factory.mktemp("unbroken") / "case", step).run().bits()
