"""Settings that each work alone, together."""

from dataclasses import replace

import pytest

from cycles import members, read
from letkf_driver.cycling.experiment import Experiment
from letkf_mpi.observations.table import ObservationTable, Origin
from letkf_mpi.parallel.communicator import Communicator


def test_a_twin_keeps_the_origin_of_an_empty_file(ring):
    """Ranks that disagreed on it would not meet in `write_back`."""
    experiment = Experiment(Communicator(), ring.read(), ring.run)
    truth = experiment.forecast(experiment.first_stage().runs["truth"], 1, "truth")
    empty = replace(
        ObservationTable.empty(), origins=(Origin("obs_seq.out", 0, written_back=True),)
    )
    table = experiment.observe(empty, truth)
    assert (len(table), table.origins) == (12, empty.origins)


@pytest.mark.parametrize("method", ["running-in-place", "outer-loop"])
def test_repeated_analyses_report_the_parameter_that_the_members_hold(ring, method):
    ring.cycle(
        "model.forcing_spread=1.0",
        "twin.model.forcing_spread=0.0",
        "twin.initial_spread=1.0",
        "cycle.count=1",
        f"iteration={{method='{method}', improvement=0.0}}",
    )
    after, before = (members(f, "forcing") for f in (ring.at(1) / "members", ring.run / "initial"))
    assert ring.history["iterations"][0] > 1
    assert ring.history["parameter_mean"].item() == pytest.approx(after.mean())
    increment = read(ring.at(1) / "increment.nc", "forcing")
    assert increment == pytest.approx(after.mean() - before.mean())
