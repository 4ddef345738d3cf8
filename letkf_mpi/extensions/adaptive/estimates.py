"""The keys of the adaptive estimates, and `estimates.nc`, which carries them to another run."""

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path

import netCDF4
import numpy as np

from letkf_mpi.analysis.task import Estimates, Result
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.extensions.stored import mark, outline, require, stored
from letkf_mpi.stores.formats.dataset import writing

TABLES = {
    "inflation": ((), ("value", "variance")),
    "error": (("type", "variable"), ("factor", "relative_variance", "value")),
    "bias": (("type", "variable", "predictor"), ("value",)),
    "bias_information": (("type", "variable", "predictor", "other"), ("value",)),
}
"""By kind, the labels of an estimate and its numbers."""
FIELD, CORRECTION = FIELDS = "inflation_field", "correction"
"""The kinds that have a (level, column) array for each analysed variable."""


@cache
def key(kind: str, *labels: str) -> str:
    """An estimate's name among the `Estimates`. Labels are the user's text, so they are quoted."""
    return kind + json.dumps(labels)


def entries(estimates: Estimates, kind: str) -> dict[tuple[str, ...], np.ndarray]:
    """Those of one kind, by their labels."""
    ours = (name for name in estimates if name.startswith(f"{kind}["))
    return {tuple(json.loads(name.removeprefix(kind))): estimates[name] for name in ours}


def matching(name: str, patterns: Mapping[str, object] | tuple[str, ...]) -> str | None:
    """The name itself, or else the first pattern that it fits."""
    return name if name in patterns else next((p for p in patterns if fnmatchcase(name, p)), None)


def in_brief(estimates: Estimates) -> dict[str, float | dict[str, float]]:
    """For people. A type is labelled with its variable only if it has several."""
    found: dict[str, float | dict[str, float]] = {}
    if key("inflation") in estimates:
        found["inflation"] = float(estimates[key("inflation")][0])
    if fields := entries(estimates, FIELD).values():
        found["inflation"] = float(sum(f.sum() for f in fields) / sum(f.size for f in fields))
    for kind, name in ("error", "estimated_error"), ("bias", "bias_coefficient"):
        if ours := entries(estimates, kind):
            variables = Counter(type for type, _ in {labels[:2] for labels in ours})
            found[name] = {
                ": ".join([f"{type} {variable}" if variables[type] > 1 else type, *rest]): float(v)
                for (type, variable, *rest), (*_, v) in ours.items()
            }
    return found


def write_estimates(path: Path, estimates: Estimates, layout: Layout) -> None:
    with writing(path), netCDF4.Dataset(path, "w") as file:
        mark(file, "estimates")
        for kind, (labels, numbers) in TABLES.items():
            if ours := entries(estimates, kind):
                group = file.createGroup(kind)
                group.createDimension("entry", len(ours))
                for name, column in zip(labels, zip(*ours)):
                    group.createVariable(name, str, "entry")[:] = np.array(column, object)
                for name, values in zip(numbers, np.transpose(list(ours.values()))):
                    group.createVariable(name, "f8", "entry")[:] = values
        for kind in FIELDS:
            for (name,), values in entries(estimates, kind).items():
                group, axes = file.createGroup(kind), (f"{name}_level", f"{name}_column")
                dimensions = tuple(map(group.createDimension, axes, values.shape))
                variable = group.createVariable(name, "f8", dimensions)
                variable[:], variable.letkf_outline = values, outline(layout.fields[name])


def read_estimates(path: Path, layout: Layout) -> dict[str, np.ndarray]:
    found = {}
    with stored(path, "estimates") as file:
        file.set_auto_mask(False)
        for kind in (kind for kind in TABLES if kind in file.groups):
            labels, numbers = ([file[kind][name][:] for name in names] for names in TABLES[kind])
            for n, values in enumerate(np.column_stack(numbers)):
                found[key(kind, *(column[n] for column in labels))] = values
        for kind in (kind for kind in FIELDS if kind in file.groups):
            for name in layout.analysed:
                found[key(kind, name)] = require(file[kind], name, layout.fields[name], path)[:]
    return found


def around(analyze: Analyze, task: Task) -> Result:
    """Start from the file, unless there is a cycle before this one."""
    settings = task.settings
    assert settings.adaptive.resume
    if task.estimates:
        return analyze(task)
    wanted = {
        "inflation[": settings.inflation.adaptive in ("omb2", "amb-omb"),
        FIELD: settings.inflation.adaptive == "local",
        "error": settings.adaptive.errors or settings.estimated_sets(),
        "bias": settings.adaptive.bias,
        CORRECTION: settings.adaptive.correction,
    }
    found = read_estimates(settings.adaptive.resume, task.background.layout)
    kinds = tuple(filter(wanted.get, wanted))
    return analyze(replace(task, estimates={k: v for k, v in found.items() if k.startswith(kinds)}))
