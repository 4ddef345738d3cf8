"""Additive inflation (Mitchell and Houtekamer 2000): each member gets a sample of model error."""

import numpy as np

from letkf_mpi.analysis.task import Result
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.extensions.fields import means, refuse_hx, shifted
from letkf_mpi.extensions.stored import Samples, stacks


def around(analyze: Analyze, task: Task) -> Result:
    settings, background = task.settings.model_error, task.background
    assert settings.additive
    refuse_hx(task.table, "model_error.additive")
    library = stacks(settings.additive, "samples", background.layout)
    if (count := library.count("sample")) < background.size:
        raise InputError(
            f"{settings.additive}: holds {count} samples, and each of the {background.size} "
            "members needs its own. Give `letkf covariance` more states"
        )
    # Separate runs of `letkf analyze` all have cycle 0, and differ in their time.
    key = [task.settings.analysis.seed, task.cycle, round(background.time or 0) % 2**63, 1]
    drawn = Samples(library, np.random.default_rng(key).permutation(count)[: background.size])
    mean = means(task.comm, drawn)

    def shift(member: int, name: str) -> np.ndarray:
        return drawn.read(member, name) - mean[name]  # so that the ensemble's mean stays

    return analyze(shifted(task, shift, lambda _: settings.scale))
