from dataclasses import replace

import numpy as np
import pytest

from letkf_mpi.observations.quality.checks import check_background, screen
from letkf_mpi.observations.quality.settings import Boxes, Quality
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator
from observations.toy import AIR

pytestmark = pytest.mark.mpi(min_size=2)

COUNT = 3000


@pytest.fixture
def comm():
    from mpi4py import MPI

    return Communicator(MPI.COMM_WORLD)


def crowd(rows=slice(None)):
    """Rows with many ties; a slice of them knows only its own names, as when it reads a file."""
    rng = np.random.default_rng(0)
    columns = {
        "variable": rng.choice(["t", "u", "ps"], COUNT),
        "type": rng.choice(["a", "b"], COUNT),
        "x": rng.choice([-0.0, 0.0, -5.1, 354.9, 3, 7], COUNT),
        "y": rng.integers(80, 91, COUNT),
        "level": rng.choice([850, 700, np.nan], COUNT),
        "value": rng.integers(0, 3, COUNT) / 7,
        "error": rng.choice([0.7, 1.3], COUNT),
    }
    hx = rng.standard_normal((4, COUNT))
    return ObservationTable.of(
        **{name: column[rows] for name, column in columns.items()}, hx=hx[:, rows]
    )


def slices(comm):
    """An even cut, and one that leaves the first rank nothing."""
    for edges in np.linspace(0, COUNT, comm.size + 1), [0, *np.linspace(0, COUNT, comm.size)]:
        yield slice(int(edges[comm.rank]), int(edges[comm.rank + 1]))


@pytest.mark.parametrize(
    "quality",
    [
        Quality(duplicates=True),
        Quality(thin=Boxes(horizontal_km=500, vertical=0.5)),
        Quality(superob=Boxes(horizontal_km=500)),
    ],
)
def test_slices_are_screened_as_the_whole_is(comm, quality):
    whole = screen(crowd(), quality, AIR)
    assert 0 < whole.in_use.sum() < COUNT / 2
    for rows in slices(comm):
        part, expected = screen(crowd(rows), quality, AIR, comm), whole.take(rows)
        for name in "status", "x", "y", "level", "value", "error", "hx":
            assert getattr(part, name).tobytes() == getattr(expected, name).tobytes(), name


def test_gross_errors_are_told_once_with_whole_counts(comm, notices):
    value = np.where(np.arange(COUNT) % 5, 285.0, 12.0)
    value[[2000, 2900]] = 9999

    def warnings(rows, comm=None):
        notices.clear()
        table = replace(crowd(rows), value=value[rows])
        check_background(table, Quality(), np.full(len(table), 285.0), np.ones(len(table)), comm)
        return notices()

    whole = warnings(slice(None))
    assert len(whole) == 3
    for rows in slices(comm):
        assert warnings(rows, comm) == (whole if comm.rank == 0 else [])
