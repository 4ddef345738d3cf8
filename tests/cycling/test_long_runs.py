"""The same bits however a run is cut up, and the same memory however long it is."""

import gc
import tracemalloc

import numpy as np

from cycles import Folder, members, read
from letkf_driver.config.document import Document
from letkf_driver.cycling.experiment import Experiment
from letkf_driver.cycling.run import CyclingRun
from letkf_driver.cycling.settings import read_config
from letkf_mpi.analysis.state import memory, workload
from letkf_mpi.parallel.communicator import Communicator
from program import letkf

# Everything that is random or summed, on more points than one block of the scores.
BUSY = """\
model = { name = "lorenz96", size = 4200, noise = 0.1 }
cycle = { interval = "6h", count = 5, slots = 2, window = "centred" }
localization = { horizontal = 8, time = "9h" }
inflation = { multiplicative = 1.1, rotate = true }
output = { directory = "run", every = 0 }

[twin]
members = 4
free_run = true
initial_spread = 0.3
networks = [{ error = 1.0, count = 400, moving = true, times = "scattered" }]
"""


def bits(folder):
    history, last = folder.history, folder.at(5)
    found = {name: history[name] for name in history.dimensions}
    found |= {name: read(last / f"{name}.nc", "state") for name in ("truth", "free", "spread")}
    found["members"] = members(last / "members", "state")
    found["observations"] = read(last / "observations.nc", "analysis_mean")
    found["forecast"] = read(folder.run / "forecasts/000005/0006h/spread.nc", "state")
    return {name: values.tobytes() for name, values in found.items()}


def test_the_bits_are_the_same_on_1_2_and_3_ranks_resumed_and_extended(tmp_path):
    whole, pieces = Folder(tmp_path / "whole", BUSY), Folder(tmp_path / "pieces", BUSY)
    whole.cycle().letkf("forecast", flags=["--length", "6h"])
    letkf("cycle", pieces.config, "--set", "cycle.count=2", ranks=3)
    pieces.cycle(flags=["--until", "3"])
    assert "Resuming after cycle 3" in letkf("cycle", pieces.config, ranks=2).stdout
    letkf("forecast", pieces.config, "--length", "6h", ranks=2)
    assert bits(pieces) == bits(whole)


def test_ranks_may_outnumber_members(ring):
    expected = ring.cycle("twin.members=2").history["analysis_rmse"]
    letkf("cycle", ring.config, "--set", "twin.members=2", "--overwrite", ranks=3)
    assert np.array_equal(ring.history["analysis_rmse"], expected)


def test_the_bits_are_the_same_with_the_state_in_a_file(ring, monkeypatch):
    ring.with_sections('model={name="cycles:Still"}').cycle("twin.networks.0.every=3")
    expected = [members(ring.at(3) / "members", name) for name in "ab"]
    monkeypatch.setattr(workload, "workspace_for", lambda *given: memory.Workspace(given[-1]))
    monkeypatch.setattr(memory, "RUN_BYTES", 1)
    ring.cycle("twin.networks.0.every=3", flags=["--overwrite"])
    for name, values in zip("ab", expected):
        np.testing.assert_array_equal(members(ring.at(3) / "members", name), values)


def test_memory_does_not_grow(tmp_path):
    folder = Folder(tmp_path, BUSY)
    settings = ["model.size=50000", "cycle.count=99", "output.every=5"]
    config = read_config(Document(folder.config, settings))
    run, held = CyclingRun(Experiment(Communicator(), config, folder.run)), []
    run.advance(5)
    tracemalloc.start()
    try:
        for last in 10, 25:
            run.advance(last)
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    one_member = 50000 * 8  # and more than Python's own caches can gain
    assert held[0] > 4 * one_member and held[1] - held[0] < one_member
