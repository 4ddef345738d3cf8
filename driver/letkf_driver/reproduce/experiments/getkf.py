"""The history of a run, and what one of its analyses costs."""

import time

import numpy as np

from letkf_driver.cycling.experiment import Experiment, Stage
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.reproduce.experiments.states import again, watched
from letkf_driver.sweep.runs import Series

EVERY = 10
"""One cycle in so many is analysed again, to time it."""


def measure(config: CycleConfig) -> Series:
    return watched(config, _cost)


def _cost(experiment: Experiment, before: Stage, after: Stage) -> Series:
    if after.cycle % EVERY:
        return {"milliseconds": np.array(np.nan)}
    analyze, start = again(experiment, before), time.process_time()
    analyze()
    return {"milliseconds": np.array(1e3 * (time.process_time() - start))}
