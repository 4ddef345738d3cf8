"""Running a cycling config by whichever method it names. Cycling itself knows only the filter."""

import tempfile
from pathlib import Path

from letkf_driver.cycling.experiment import Experiment
from letkf_driver.cycling.history import History
from letkf_driver.cycling.loop import Watch, run_in_memory
from letkf_driver.cycling.settings import CycleConfig
from letkf_mpi.parallel.communicator import Communicator


def kind_of(config: CycleConfig) -> type[Experiment]:
    if not config.analysis.is_comparison:
        return Experiment
    from letkf_driver.comparison.experiment import Comparison

    return Comparison


def history_of(config: CycleConfig, watch: Watch | None = None) -> History:
    """A whole run in this process alone, which leaves nothing on disk."""
    with tempfile.TemporaryDirectory(prefix="letkf-") as scratch:
        return run_in_memory(kind_of(config)(Communicator(), config, Path(scratch)), watch)
