"""The model's systematic error, learnt from the increments (Dee and da Silva 1998).

Every member of the background gets the correction c. Then, with d the increment of the mean:

    c = (1 - decay) c + rate d
"""

from dataclasses import dataclass, field, replace

import numpy as np

from letkf_mpi.analysis.task import Result
from letkf_mpi.ensemble.distributed import DistributedEnsemble, Product
from letkf_mpi.extensions.adaptive.estimates import CORRECTION, key
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.extensions.model_error.correction import error_fraction
from letkf_mpi.parallel.mapped import made_once


@dataclass
class KeptProduct:
    """Keeps what one rank is given of a product, and passes it on to any file."""

    file: Product | None
    parts: list[tuple[str, np.ndarray, slice]] = field(default_factory=list)

    def write(self, name: str, values: np.ndarray, rows: slice) -> None:
        self.parts.append((name, values.copy(), rows))
        if self.file:
            self.file.write(name, values, rows)


def around(analyze: Analyze, task: Task) -> Result:
    settings, layout = task.settings.adaptive.correction, task.background.layout
    assert settings
    fields = {}
    for name in layout.analysed:
        shape = layout.fields[name].levels, layout.fields[name].grid.x.size
        fields[name] = task.estimates.get(key(CORRECTION, name), np.broadcast_to(0.0, shape))

    def correct(forecast: DistributedEnsemble) -> None:
        for name in filter(fields.__contains__, forecast.names):
            ours = fields[name][:, forecast.columns(name)].T
            forecast.add(name, ours, error_fraction(task, forecast.source.time))

    increment = KeptProduct(task.products.get("increment"))
    window = replace(task.window, model_error=(*task.window.model_error, correct))
    products = {**task.products, "increment": increment}
    result = analyze(replace(task, window=window, products=products))

    parts: list[tuple[str, np.ndarray, slice]] = []
    if not 0 < task.cycle <= settings.after:
        task.comm.in_turn(increment.parts, parts.extend)

    def learn() -> dict[str, np.ndarray]:
        learnt = {name: (1 - settings.decay) * values for name, values in fields.items()}
        for name, values, rows in parts:
            columns = layout.fields[name].grid.columns(rows)
            learnt[name][:, columns] += settings.rate * np.nan_to_num(values)
        return learnt

    learnt = made_once(task.comm, learn)
    named = {key(CORRECTION, name): values for name, values in learnt.items()}
    return replace(result, estimates={**result.estimates, **named})
