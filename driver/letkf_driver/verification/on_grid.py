"""States against fields: a twin's truth, a state in a file, or another result's analyses."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from letkf_driver.learning.series import open_like, require_same_grid
from letkf_driver.report.outcome import read_json
from letkf_driver.report.products import Products, read_product
from letkf_driver.results import summary
from letkf_driver.verification.samples import RowScores, ScoredSample
from letkf_driver.verification.stored import StoredMean, StoredResult
from letkf_mpi.cf.time import Date
from letkf_mpi.ensemble.layout import Field
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.stored import outline, same_outline

Truth = Callable[[StoredResult, float], EnsembleStore | None]
"""The verifying state of a result at a time, if there is one."""


def truth_from(path: Path | None, first: StoredResult) -> Truth:
    """A twin's own; or the states in a file; or the analyses in the folder of a result."""
    if path is None:
        return lambda result, time: result.truth(time)
    if (path / "summary.json").is_file() or (path / "cycles").is_dir():
        return _analyses_in(path, first)
    files = open_like(first.template.survey.settings, [str(path)], None)
    if files.size > 1:
        raise InputError(f"--truth {path}: holds {files.size} members; give one state")
    if not files.times and len(first.times) > 1:
        raise InputError(f"--truth {path}: holds no time, and {first.name} has several")

    def truth(result: StoredResult, time: float) -> EnsembleStore | None:
        require_same_grid(files, result.template.layout)
        if not files.times or result.template.time is None:
            return files
        return files.at(time) if time in files.times else None

    return truth


def _analyses_in(directory: Path, first: StoredResult) -> Truth:
    folders, calendar = {}, first.template.layout.calendar
    for path in [*directory.glob("summary.json"), *directory.glob("cycles/[0-9]*/summary.json")]:
        date = read_json(path, summary.FORMAT_VERSION, "time")["time"]
        folders[Date.parse(date).seconds(calendar) if date else 0.0] = path.parent

    def truth(result: StoredResult, time: float) -> EnsembleStore | None:
        if time not in folders:
            return None
        theirs = Products(folders[time]).fields
        for name, field in result.template.layout.fields.items():
            alike = name in theirs and same_outline(outline(theirs[name]), field)
            if name in result.template.layout.analysed and not alike:
                raise InputError(f"--truth {directory}: has no analysis of {name} on this grid")
        return StoredMean(result.template, folders[time], time, background=False)

    return truth


def against_fields(
    results: Sequence[StoredResult], time: float, truth: Truth
) -> Iterator[ScoredSample]:
    """A sample for each level of each variable that every run analyses."""
    truths = {one.name: found for one in results if (found := truth(one, time))}
    if len(truths) < len(results):
        return
    states = {key: state for one in results for key, state in one.states(time).items()}
    layouts = [one.template.layout for one in results]
    for name in (n for n in layouts[0].analysed if all(n in one.analysed for one in layouts)):
        field = layouts[0].fields[name]
        spreads = {k: read_product(s.spread, field) for k, s in states.items() if s.spread}
        for level, label in enumerate(_level_labels(field)):
            one = slice(level, level + 1)
            values = {run: store.read(0, name, levels=one)[0] for run, store in truths.items()}
            scores = {}
            for key, state in states.items():
                store, value = state.members, values[key.run].astype(float)
                members = np.vstack([store.read(m, name, levels=one) for m in range(store.size)])
                if state.as_mean:
                    members = members.mean(axis=0, keepdims=True, dtype=float)
                scores[key] = (
                    RowScores.of_moments(members[0], spreads[key][level], value)
                    if state.spread
                    else RowScores.of(members, value, np.zeros(len(value)), time)
                )
            labels = {"variable": name, "type": "", "use": "truth", "level": label}
            rows = pd.DataFrame({"x": field.grid.x, "y": field.grid.y, **labels})
            yield ScoredSample(time, rows, scores, values, field.grid.shape)
    for store in [*truths.values(), *(state.members for state in states.values())]:
        store.close()


def _level_labels(field: Field) -> np.ndarray:
    """The levels' own values if they are the same everywhere, and otherwise their numbers."""
    if field.levels == 1:
        return np.array([np.nan])
    levels = field.vertical.levels if field.vertical and field.copies == 1 else None
    return levels if isinstance(levels, np.ndarray) else np.arange(1.0, field.levels + 1)
