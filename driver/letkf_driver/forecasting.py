"""An ensemble forecast from a stored analysis, written at each lead."""

import json
import logging
from pathlib import Path
from typing import Any

from letkf_driver import console
from letkf_driver.cycling.experiment import Experiment, Stage
from letkf_driver.cycling.forecasts.external import InFiles
from letkf_driver.cycling.long_forecast import (
    FORMAT_VERSION,
    advance,
    forecast_folder,
    lead_name,
    stops,
    stored_stage,
)
from letkf_driver.cycling.storage.cycles import write_states
from letkf_driver.results.files import add_parameters
from letkf_driver.results.folder import staged
from letkf_mpi.analysis.parameters import read_parameters
from letkf_mpi.cf.time import to_text
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.stores.files.writing.products import ProductWriter

log = logging.getLogger("letkf")


def forecast(
    experiment: Experiment, cycle: int, length: float, every: float, overwrite: bool = False
) -> None:
    """Collective: from one cycle's analysis, into its folder under `forecasts`."""
    comm, target = experiment.comm, forecast_folder(experiment.folder, cycle)
    stage, leads = stored_stage(experiment, cycle), []
    start = experiment.schedule.time(cycle)
    with (
        staged(comm, target, overwrite) as folder,
        console.progress(comm, "Forecasting") as progress,
    ):
        for runner in experiment.runners.values():
            if isinstance(runner, InFiles):  # apart from a run that may still be going
                runner.directory = folder
        for time in stops(start, start + length, every):
            stage = advance(experiment, stage, time)
            leads.append(_write(experiment, stage, folder, time - start))
            if comm.rank == 0:
                experiment.runner.tidy(time if time < start + length else None, True)
            progress((time - start) / length)
        summary = {"format_version": FORMAT_VERSION, "cycle": cycle, "leads": leads}
        comm.on_root(
            lambda: (folder / "summary.json").write_text(json.dumps(summary, indent=1) + "\n")
        )
    log.info("%sWrote %s", _table(leads) if experiment.nature else "", target)


def _write(experiment: Experiment, stage: Stage, parent: Path, lead: float) -> dict[str, Any]:
    """Collective. Returns the lead's entry in the summary."""
    members, folder = stage.members, parent / lead_name(lead, digits=4)
    folder.mkdir(exist_ok=True)
    write_states(experiment, folder, members, stage.runs)
    _write_moments(experiment, members, folder)
    entry: dict[str, Any] = {
        "folder": folder.name,
        "seconds": lead,
        "time": to_text(members.time or 0, members.layout.calendar),
    }
    if experiment.nature:
        scores: dict[str, Any] = experiment.nature.score(stage.runs, forecast=members)
        entry |= {name.removeprefix("forecast_"): by.values for name, by in scores.items()}
    experiment.comm.barrier()
    return entry


def _write_moments(experiment: Experiment, members: EnsembleStore, folder: Path) -> None:
    comm, like = experiment.comm, experiment.runner.template.dated(members.time or 0)
    writers = [ProductWriter(like, folder / f"{kind}.nc", kind) for kind in ("mean", "spread")]
    for name in members.layout.analysed:
        state = DistributedEnsemble.evenly(comm, members, [name])
        for writer, values in zip(writers, state.moments(name)):
            whole = state.gather(name, values)
            if comm.rank == 0:
                writer.write(name, whole)
    for writer in writers:
        writer.close()
    if members.layout.parameters:
        held = read_parameters(comm, members)
        comm.on_root(lambda: add_parameters(folder, members.layout, held))


def _table(leads: list[dict[str, Any]]) -> str:
    columns = [(name, score) for name in leads[0]["rmse"] for score in ("rmse", "spread")]
    rows = [(lead["folder"], *(lead[score][name] for name, score in columns)) for lead in leads]
    return console.table([("lead", *map(" ".join, columns)), *rows]) + "\n\n"
