"""Terminal output of `letkf cycle`: the opening line, progress and the closing tables."""

import logging
import zlib

import numpy as np

from letkf_driver import console
from letkf_driver.cycling.experiment import Experiment
from letkf_driver.cycling.history import History
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.guess import left_out
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.stores.files.variables import is_state

log = logging.getLogger("letkf")

_AGAINST_TRUTH = {
    "background_rmse": "background error",
    "analysis_rmse": "analysis error",
    "analysis_spread": "spread",
    "control_rmse": "control",
    "free_rmse": "free run",
}
_AGAINST_OBSERVATIONS = {
    "observation_count": "count",
    "observation_error": "error",
    "background_departure": "rms before",
    "analysis_departure": "rms after",
    "background_spread_observed": "spread before",
}


def announce_spin_up(config: CycleConfig) -> None:
    """It comes before all else, and may take minutes."""
    if config.twin and config.twin.members and not (config.output.directory / "initial").exists():
        log.info("Spinning up the truth and %d members", config.twin.members)


def opening(experiment: Experiment, reached: int) -> str:
    template, cycle, ranks = (
        experiment.runner.template,
        experiment.config.cycle,
        experiment.comm.size,
    )
    names = template.layout.analysed
    text = (
        f"{template.size} members of {', '.join(names)} ({template.layout.fields[names[0]].grid}); "
        f"{cycle.count} cycles of {cycle.interval}; {ranks} rank{'s' * (ranks > 1)}"
    )
    if reached == cycle.count:
        return f"{text}\nThe run is already finished. Raise cycle.count to extend it"
    return f"{text}\nResuming after cycle {reached}" if reached else text


def warn_of_left_out(experiment: Experiment, members: EnsembleStore) -> None:
    """Collective: warn of fields that differ between the forecasts but are not analysed."""
    with experiment.runner.template as files:
        others = left_out.unanalysed(first := files.catalog(0), files.layout)
        names = [v.name for v in others if is_state(v) or not first.profile.state]
    mine = [_digests(members, member, names) for member in experiment.runner.mine[:2]]
    digests = [one for some in experiment.comm.allgather(mine) for one in some]
    left_out.warn_of_left_out(name for name in names if len({one.get(name) for one in digests}) > 1)


def _digests(members: EnsembleStore, member: int, names: list[str]) -> dict[str, int]:
    with members:
        return {name: zlib.crc32(one.tobytes()) for name, one in members.stored(member, names)}


def progress_text(history: History) -> str:
    """The latest cycle's error or departure, for the progress bar."""
    for name, dimension, words in (
        ("analysis_rmse", "variable", "error"),
        ("background_departure", "group", "departure"),
    ):
        if name in history:
            label = history.labels[dimension][0]
            return f"cycle {len(history)}: {label} {words} {history.series(name, label, 1)[0]:.3g}"
    return f"cycle {len(history)}"


def closing_table(history: History) -> str:
    """How the error fell, and means over the second half of the run."""
    first, parts = len(history) // 2, []
    if "analysis_rmse" in history:
        cycles = np.unique(np.geomspace(1, len(history), 7).round().astype(int)).tolist()
        errors = history["analysis_rmse"]
        rows = [
            (name, *(errors[n - 1, i] for n in cycles))
            for i, name in enumerate(history.labels["variable"])
        ]
        parts.append(console.table([("error at cycle", *cycles), *rows]))
    for dimension, columns in ("variable", _AGAINST_TRUTH), ("group", _AGAINST_OBSERVATIONS):
        names = [name for name in columns if name in history]
        rows = [
            (label, *(_mean(history.series(name, label)[first:]) for name in names))
            for label in history.labels.get(dimension, [])[:40]
        ]
        title = "against the truth" if dimension == "variable" else "departures"
        header = (f"{title}, cycles {first + 1}-{len(history)}", *map(columns.get, names))
        parts += [console.table([header, *rows])] if rows else []
    return "".join(f"\n{part}\n" for part in parts).rstrip()


def _mean(values: np.ndarray) -> float | None:
    values = values[np.isfinite(values)]
    return float(values.mean()) if len(values) else None
