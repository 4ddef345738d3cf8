"""The history of a run, and how often its analyses leave the bounds."""

import numpy as np

from letkf_driver.cycling.experiment import Experiment, Stage
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.reproduce.experiments.states import again, members, watched
from letkf_driver.sweep.runs import Series

EVERY = 4
"""One cycle in so many is analysed again, to count."""


def measure(config: CycleConfig) -> Series:
    return watched(config, _clipped)


def _clipped(experiment: Experiment, before: Stage, after: Stage) -> Series:
    if after.cycle % EVERY:
        return {"clipped": np.array(np.nan)}
    count = again(experiment, before)().clipped.get("cover", 0)
    return {"clipped": np.array(100 * count / members(after.members, "cover").size)}
