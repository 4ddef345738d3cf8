"""Forecasts of any length, from an analysis that a run has stored."""

import json
import math
from collections.abc import Iterator
from pathlib import Path

from letkf_driver.cycling.experiment import Experiment, Stage
from letkf_driver.cycling.forecasts.runner import Runner
from letkf_driver.cycling.storage.cycles import folder_of
from letkf_mpi.errors import InputError
from letkf_mpi.stores.files.members import FileStore

FORMAT_VERSION = 1


def forecast_folder(directory: Path, cycle: int) -> Path:
    return directory / "forecasts" / f"{cycle:06}"


def lead_name(seconds: float, digits: int = 1) -> str:
    """In the largest unit, up to hours, of which it is a whole number: "24h", or "20min"."""
    unit, size = next(
        (one for one in (("h", 3600), ("min", 60)) if seconds % one[1] == 0), ("s", 1)
    )
    return f"{seconds / size:0{digits}.10g}{unit}"


def stored_leads(directory: Path) -> Iterator[tuple[int, float, Path]]:
    """The cycle, the lead in seconds, and the folder of each state of a run's forecasts."""
    for path in sorted(directory.glob("forecasts/[0-9]*/summary.json")):
        try:
            summary = json.loads(path.read_bytes())
            if summary["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} was written by a later version of letkf-mpi; upgrade")
            leads = [(one["seconds"], path.parent / one["folder"]) for one in summary["leads"]]
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            raise InputError(f"{path} is damaged; restore it, or forecast again") from None
        yield from ((int(path.parent.name), *lead) for lead in leads)


def stored_members(runner: Runner, folder: Path, time: float) -> FileStore:
    """Those in the folder of a cycle or of a lead."""
    # Earlier versions stored members under their first names, whatever date was in them.
    dated, first = (runner.paths(folder / "members", date) for date in (time, None))
    paths = first if all(path.exists() for path in first[0]) else dated
    return runner.template.with_files(paths, time)


def stored_stage(experiment: Experiment, cycle: int) -> Stage:
    """From a cycle's folder, which must hold its members."""
    folder, time = folder_of(experiment.folder, cycle), experiment.schedule.time(cycle)
    members, runs = experiment.runner.load(stored_members(experiment.runner, folder, time)), {}
    if experiment.nature:
        truth = experiment.nature.runners["truth"]
        files = truth.group(0, folder / "truth.nc")
        runs["truth"] = truth.load(truth.template.with_files([files], time))
    return Stage(cycle, members, runs)


def advance(experiment: Experiment, stage: Stage, time: float) -> Stage:
    """With no assimilation, in steps of one slot, as in the run. Not collective."""
    cycle = experiment.config.cycle
    ensembles = {"member": stage.members, **stage.runs}
    for stop in stops(stage.members.time or 0, time, cycle.interval.seconds / cycle.slots):
        ensembles = {
            role: experiment.runners[role].forecast(ensemble, [stop])[-1]
            for role, ensemble in ensembles.items()
        }
    return Stage(stage.cycle, ensembles.pop("member"), ensembles)


def stops(start: float, end: float, step: float) -> list[float]:
    return [*(start + n * step for n in range(1, math.ceil((end - start) / step - 1e-9))), end]
