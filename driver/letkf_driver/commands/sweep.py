"""`letkf sweep`."""

import argparse
import difflib
import json
import logging
import shlex
from collections.abc import Collection
from functools import partial
from pathlib import Path

import numpy as np

from letkf_driver import console
from letkf_driver.config.analysis import add_config_arguments
from letkf_driver.config.document import Document, as_data
from letkf_driver.cycling.settings import CycleConfig, read_config
from letkf_driver.results.folder import check_target, staged
from letkf_driver.sweep import runs
from letkf_driver.sweep.grid import SettingsGrid
from letkf_driver.sweep.runs import Runs, Series
from letkf_mpi import notices
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.text import write_csv

log = logging.getLogger("letkf")

FORMAT_VERSION = 1
MARK = "sweep.json"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser)
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="SECTION.KEY=A,B,...",
        help="the values to try; with several, every combination is run",
    )
    parser.add_argument("--seeds", type=int, default=3, help="runs of each setting; default: 3")
    parser.add_argument(
        "--score",
        metavar="NAME[.LABEL]",
        help="the record of history.nc to make least; default: analysis_rmse, or with no truth "
        "background_departure",
    )
    parser.add_argument(
        "--spin-up",
        type=float,
        default=runs.SPIN_UP,
        metavar="SHARE",
        help=f"the share of the cycles that is not scored; default: {runs.SPIN_UP}",
    )
    parser.add_argument("--directory", type=Path, default=Path("sweep"), help="default: sweep")


def run(args: argparse.Namespace, comm: Communicator) -> None:
    if args.seeds < 1 or not 0 <= args.spin_up < 1:
        raise InputError("--seeds must be at least 1, and --spin-up from 0 to below 1")
    grid, variants = SettingsGrid.parse(args.vary), {}
    for overrides in map(grid.overrides, grid.points):
        name = " ".join(f"--set {shlex.quote(override)}" for override in overrides)
        variants[name] = read_config(Document(args.config, [*args.set, *overrides]))
    first = next(iter(variants.values()))
    wanted = args.score or ("analysis_rmse" if first.twin else "background_departure")
    comm.on_root(lambda: check_target(args.directory, args.overwrite, MARK, [args.config]))
    log.info("%d settings x %d seeds, of %d cycles", len(variants), args.seeds, first.cycle.count)
    with staged(comm, args.directory, args.overwrite) as folder:
        measure = partial(_means, wanted, args.spin_up)
        results = runs.run_all(comm, variants, args.seeds, "Sweeping", measure)
        if comm.rank == 0:
            _write_runs(folder, args, grid, results)
            _show(folder, grid, results, _choose(wanted, _names(results)))
    log.info("Wrote %s and sweep.png", args.directory / "sweep.csv")


def _means(wanted: str, spin_up: float, config: CycleConfig) -> Series:
    series = runs.measure(config)
    _choose(wanted, series)
    del series["time"]
    return {name: np.array(runs.time_mean(values, spin_up)) for name, values in series.items()}


def _choose(wanted: str, names: Collection[str]) -> str:
    """A record that has several labels stands for its first."""
    for name in wanted, *(name for name in names if name.startswith(f"{wanted}.")):
        if name in names:
            return name
    nearest = difflib.get_close_matches(wanted, names, n=1, cutoff=0)[0]
    raise InputError(f"--score {wanted}: the run records no such thing. Did you mean {nearest}?")


def _names(results: dict[str, Runs]) -> list[str]:
    return list({name: 0 for one in results.values() for run in one.finished for name in run})


def _write_runs(
    folder: Path, args: argparse.Namespace, grid: SettingsGrid, results: dict[str, Runs]
) -> None:
    names = _names(results)
    names = [name for name in names if not any(n.startswith(f"{name}.") for n in names)]
    rows: list[list[object]] = [[*grid.axes, "seed", *names, "failure"]]
    for point, one in zip(grid.points, results.values()):
        for seed, outcome in enumerate(one.outcomes, one.config.cycle.seed):
            means, failure = (outcome, "") if isinstance(outcome, dict) else ({}, outcome)
            rows.append([*point, seed, *(means.get(name, "") for name in names), failure])
    write_csv(folder / "sweep.csv", rows)
    about = {
        "format_version": FORMAT_VERSION,
        "varied": grid.axes,
        "spin_up": args.spin_up,
        "first_settings": as_data(next(iter(results.values())).config),
    }
    (folder / MARK).write_text(json.dumps(about, indent=1) + "\n")


def _show(folder: Path, grid: SettingsGrid, results: dict[str, Runs], score: str) -> None:
    from letkf_driver.sweep import heat_map

    scores = np.array([one.scores(score, 0) for one in results.values()])
    means = scores.mean(axis=1)
    heat_map.draw(folder / "sweep.png", grid, means, score)
    for failure in runs.failures(results):
        notices.warn("sweep_run_failed", "{failure}", failure=failure)
    rows = [(*point, runs.in_words(row)) for point, row in zip(grid.points, scores)]
    log.info("\n%s\n", console.table([(*grid.axes, score), *rows]))
    if np.isfinite(means).any():
        best = int(np.nanargmin(means))
        log.info("Best: %s", list(results)[best])
        for (key, values), value in zip(grid.axes.items(), grid.points[best]):
            if len(values) > 2 and value in (values[0], values[-1]) and value[-1].isdigit():
                log.info("%s is at the end of its range: a better value may lie beyond", key)
