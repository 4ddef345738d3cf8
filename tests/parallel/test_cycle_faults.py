"""Run by `mpirun -n 7 pytest --only-mpi`: one rank alone fails, at each stage of a cycling run."""

import shutil
import tempfile
from pathlib import Path

import pytest

from clusters import NOISY, bits
from letkf_driver.config.document import Document
from letkf_driver.cycling import run
from letkf_driver.cycling.experiment import Experiment
from letkf_driver.cycling.forecasts.in_process import InProcess, StatesWriter
from letkf_driver.cycling.settings import read_config
from letkf_driver.cycling.storage import checkpoint
from letkf_driver.cycling.storage import cycles as output
from letkf_mpi.parallel.communicator import Communicator

pytestmark = pytest.mark.mpi(min_size=2)

# What fails, and on which rank.
STAGES = {
    "claiming the folder": (run, "claimed", 0),
    "checking a checkpoint": (checkpoint, "_checksum", 1),
    "reading a checkpoint": (InProcess, "restore", 1),
    "reading observations": (Experiment, "read_observations", 1),
    "the forecast": (InProcess, "forecast", 1),
    "observing the truth": (Experiment, "observe", 0),
    "the start of the analysis": (Experiment, "analyze", 1),
    "the end of the analysis": (StatesWriter, "store", 1),
    "writing members": (InProcess, "export", 1),
    "writing the summary": (output, "write_summary", 0),
    "writing a checkpoint": (InProcess, "save", 1),
    "publishing a checkpoint": (checkpoint, "_succeed", 0),
    "tidying": (InProcess, "tidy", 0),
}


@pytest.fixture(scope="module")
def world():
    from mpi4py import MPI

    comm = Communicator(MPI.COMM_WORLD)
    folder = comm.on_root(lambda: Path(tempfile.mkdtemp()))
    comm.on_root(lambda: (folder / "letkf.toml").write_text(NOISY))
    yield comm, folder
    comm.barrier()
    comm.on_root(lambda: shutil.rmtree(folder))


def cycle(world, name, **options):
    comm, folder = world
    overrides = "cycle.count=2", "output.checkpoint_every=0.000001s", f"output.directory={name}"
    with comm.guard():
        run.run_cycles(comm, read_config(Document(folder / "letkf.toml", overrides)), **options)
    return comm.on_root(lambda: bits(folder / name))


@pytest.fixture(scope="module")
def unbroken(world):
    return cycle(world, "unbroken")


@pytest.mark.parametrize("stage", STAGES)
def test_every_rank_gets_the_error_and_the_run_resumes(world, unbroken, monkeypatch, stage):
    def fail(*_, **__):
        raise ZeroDivisionError(stage)

    owner, name, rank = STAGES[stage]
    cycle(world, stage, until=1)
    with monkeypatch.context() as patch:
        if world[0].rank == rank:
            patch.setattr(owner, name, fail)
        with pytest.raises(ZeroDivisionError, match=stage):
            cycle(world, stage)
    assert cycle(world, stage) == unbroken
