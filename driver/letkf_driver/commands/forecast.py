"""`letkf forecast`: an ensemble forecast of any length, from an analysis that a run has stored."""

import argparse
import json
import logging
from pathlib import Path
from typing import Any

from letkf_driver import console
from letkf_driver.config.analysis import add_config_arguments, seconds_of
from letkf_driver.config.document import Document
from letkf_driver.cycling.experiment import Experiment, Stage
from letkf_driver.cycling.forecasts.external import InFiles
from letkf_driver.cycling.long_forecast import advance, stops, stored_stage
from letkf_driver.cycling.settings import read_config
from letkf_driver.cycling.storage.cycles import write_states
from letkf_driver.cycling.storage.directory import require_same
from letkf_driver.results.files import add_parameters
from letkf_driver.results.folder import check_target, staged
from letkf_mpi.analysis.parameters import read_parameters
from letkf_mpi.cf.time import to_text
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.files.writing.products import ProductWriter

log = logging.getLogger("letkf")


FORMAT_VERSION = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser)
    parser.add_argument("--length", required=True, metavar="DURATION", help="such as 5d")
    parser.add_argument("--every", metavar="DURATION", help="between outputs; default: one cycle")
    parser.add_argument("--cycle", type=int, help="to start from; default: the last with members")


def run(args: argparse.Namespace, comm: Communicator) -> None:
    config = read_config(Document(args.config, args.set))
    length = seconds_of("--length", args.length)
    every = seconds_of("--every", args.every) if args.every else config.cycle.interval.seconds
    directory = config.output.directory
    require_same(config)
    cycle = comm.on_root(lambda: _choose(directory, args.cycle))
    target = directory / "forecasts" / f"{cycle:06}"
    comm.on_root(lambda: check_target(target, args.overwrite, "summary.json"))

    experiment = Experiment(comm, config, directory)
    stage, leads = stored_stage(experiment, cycle), []
    start = experiment.schedule.time(cycle)
    with (
        staged(comm, target, args.overwrite) as folder,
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
    members, folder = stage.members, parent / f"{lead / 3600:04.10g}h"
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


def _choose(directory: Path, cycle: int | None) -> int:
    kept = sorted(int(path.parent.name) for path in directory.glob("cycles/[0-9]*/members"))
    if kept and (cycle is None or cycle in kept):
        return cycle or kept[-1]
    which = f"the latest that have are {', '.join(map(str, kept[-5:]))}" if kept else "none has"
    raise InputError(
        f"{directory}: a forecast starts from a cycle that has kept its members, and {which}. "
        "Set output.members_every to keep more"
    )


def _table(leads: list[dict[str, Any]]) -> str:
    columns = [(name, score) for name in leads[0]["rmse"] for score in ("rmse", "spread")]
    rows = [(lead["folder"], *(lead[score][name] for name, score in columns)) for lead in leads]
    return console.table([("lead", *map(" ".join, columns)), *rows]) + "\n\n"
