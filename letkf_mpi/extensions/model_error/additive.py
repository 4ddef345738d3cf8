"""Additive inflation (Mitchell and Houtekamer 2000): each member gets a sample of model error."""

from dataclasses import replace

import numpy as np

from letkf_mpi.analysis.task import Result
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.extensions.stored import PatternStore, stacks


def around(analyze: Analyze, task: Task) -> Result:
    settings, background = task.settings.model_error, task.background
    assert settings.additive
    library = stacks(settings.additive, "samples", background.layout)
    if (count := library.count("sample")) < background.size:
        raise InputError(
            f"{settings.additive}: holds {count} samples, and each of the {background.size} "
            "members needs its own. Give `letkf covariance` more states"
        )
    # Separate runs of `letkf analyze` all have cycle 0, and differ in their time.
    key = [task.settings.analysis.seed, task.cycle, round(background.time or 0) % 2**63, 1]
    drawn = PatternStore(library, np.random.default_rng(key).permutation(count)[: background.size])

    def inflate(forecast: DistributedEnsemble) -> None:
        for name in forecast.names:
            if name in forecast.layout.analysed:
                samples = forecast.beside(drawn, [name])
                # Less their mean, so that the ensemble's mean stays.
                forecast.add(name, samples.field(name) - samples.mean(name), settings.scale)

    window = replace(task.window, model_error=(*task.window.model_error, inflate))
    return analyze(replace(task, window=window))
