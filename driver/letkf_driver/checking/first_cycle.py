"""Checking a cycling config, without touching its run."""

import contextlib
import logging
import secrets
import shlex
import shutil
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from letkf_driver import console
from letkf_driver.checking.dry_run import dry_run
from letkf_driver.checking.restart import check_restart
from letkf_driver.config.analysis import Config, Output
from letkf_driver.cycling.experiment import Experiment
from letkf_driver.cycling.forecasts.external import InFiles
from letkf_driver.cycling.forecasts.template import RunTemplate
from letkf_driver.cycling.settings import CycleConfig
from letkf_mpi import notices
from letkf_mpi.analysis.window import Window
from letkf_mpi.cf.time import to_date, to_text
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.observations.table import concatenate
from letkf_mpi.parallel.communicator import Communicator

log = logging.getLogger("letkf")


@contextlib.contextmanager
def _scratch_experiment(comm: Communicator, config: CycleConfig) -> Iterator[Experiment]:
    """Collective: the experiment, with its files in a hidden folder beside the run's.

    Other nodes can see that folder. It is removed unless a forecast fails.
    """
    directory = config.output.directory.absolute()
    near = next(parent for parent in directory.parents if parent.is_dir())
    scratch = near / f".letkf-check-{comm.on_root(lambda: secrets.token_hex(4))}"
    try:
        started = comm.on_root((directory / "initial").is_dir)
        experiment = Experiment(comm, config, directory if started else scratch)
        for runner in experiment.runners.values():
            if isinstance(runner, InFiles):
                runner.directory = scratch
        yield experiment
    finally:
        if comm.rank == 0 and not any(scratch.glob("work/*/*/member001.*")):
            shutil.rmtree(scratch, ignore_errors=True)


@contextlib.contextmanager
def as_one_analysis(comm: Communicator, config: CycleConfig) -> Iterator[Config]:
    """Collective. The config of an analysis of the first members, as they are."""
    with _scratch_experiment(comm, config) as experiment:
        yield Config(
            **{name: getattr(config, name) for name in FilterSettings.__struct_fields__},
            ensemble=experiment.runner.template.survey.settings,
            observations=config.observations,
            output=Output(config.output.directory, config.output.member_increments),
        )


def check_first_cycle(
    comm: Communicator, config: CycleConfig, ranks: int, forecast: bool, restart: bool
) -> None:
    """The first cycle's observations, against the first member as it starts."""
    with _scratch_experiment(comm, config) as experiment:
        table, window = experiment.read_observations(1), Window(*experiment.schedule.window(1))
        members, end = experiment.runner.template, experiment.schedule.time(1)
        window.warn_of_untimed(table)
        if nature := experiment.nature:
            experiment.aim(members)
            truth = nature.runners["truth"].template.dated(end)
            seen = nature.observe([truth], truth)
            table = concatenate([table, seen]) if len(table) else seen
        dry_run(config, members, table, window, ranks)
        log.info("\n%s", _describe(experiment))
        _warn_of_missing_files(experiment)
        if forecast:
            log.info("\n%s", _try_forecast(experiment))
        if restart:
            check_restart(experiment)


def _describe(experiment: Experiment) -> str:
    cycle, runner = experiment.config.cycle, experiment.runner
    times = experiment.schedule.time(1), experiment.schedule.time(cycle.count)
    first, last = (to_text(one, runner.template.layout.calendar) for one in times)
    lines = [f"Cycles: {cycle.count} of {cycle.interval}, with analyses from {first} to {last}"]
    if not isinstance(runner, InFiles):
        return "\n".join([*lines, f"Model: {experiment.config.model['name']}"])
    settings, template = runner.coupler.settings, runner.coupler.template
    lines.append(
        f"Model: {settings.launcher or ''} {shlex.join(settings.command)}".replace("  ", " ")
    )
    return "\n".join(lines + (_contents(template) if template else []))


def _contents(template: RunTemplate) -> list[str]:
    kinds = {"rendered": [*template.forms], "linked": template.linked, "copied": template.copied}
    return [
        f"  {kind}: {', '.join(map(str, names[:20]))}"
        + f" and {len(names) - 20} more" * (len(names) > 20)
        for kind, names in kinds.items()
        if names
    ]


def _warn_of_missing_files(experiment: Experiment) -> None:
    """Warn of the first later cycle that lacks its observations: the run would stop there."""
    config, calendar = experiment.config, experiment.runner.template.layout.calendar
    for files in (one.file for one in config.observations if not one.optional):
        for cycle in range(2, config.cycle.count + 1) if files.named_by_time else ():
            try:
                files.at(to_date(experiment.schedule.time(cycle), calendar)).paths()
            except InputError as error:
                notices.warn(
                    "later_observations_missing",
                    "{error}, so the run would stop at cycle {cycle}",
                    error=error,
                    cycle=cycle,
                )
                break


def _try_forecast(experiment: Experiment) -> str:
    runner, began = replace(experiment.runner, mine=[0]), time.monotonic()
    start = runner.load(runner.template)
    end = runner.forecast(start, experiment.schedule.slots(1))[experiment.config.cycle.slots]
    rows: list[tuple[object, ...]] = [("", "least", "greatest", "rms change")]
    for name in start.layout.analysed:
        after = end.read(0, name)
        change = np.sqrt(np.nanmean((after - start.read(0, name)) ** 2))
        rows.append((name, *map(float, (np.nanmin(after), np.nanmax(after), change))))
    return f"Forecast: member 1 took {time.monotonic() - began:.3g} s\n{console.table(rows)}"
