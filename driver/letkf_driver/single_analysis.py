"""One analysis of member files, from a config to a folder of results."""

import logging
import shlex
from collections import Counter
from dataclasses import replace
from pathlib import Path

from letkf_driver import console
from letkf_driver.config.analysis import Config
from letkf_driver.results import files as results
from letkf_driver.results.control import beside_files
from letkf_driver.results.folder import check_target, staged
from letkf_driver.results.summary import closing_table, summarize, write_summary
from letkf_driver.wrf_nests import warn_of_nests
from letkf_mpi import notices
from letkf_mpi.analysis.checks.consistency import check_settings
from letkf_mpi.analysis.window import Window, check_window, times_matter, window_of
from letkf_mpi.extensions.chain import analyze
from letkf_mpi.observations.read import ObservationFiles
from letkf_mpi.observations.schema.times import TimeContext
from letkf_mpi.observations.slices import extent
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.files.members import FileStore, open_ensemble

log = logging.getLogger("letkf")


@notices.journal()
def analyze_files(
    comm: Communicator,
    config: Config,
    overwrite: bool,
    inputs: tuple[FileStore, ObservationTable, Window] | None = None,
) -> None:
    target = config.output.directory
    with comm.timer("read"):
        comm.on_root(lambda: check_target(target, overwrite, "summary.json", _inputs(config)))
        background, table, window = inputs or read_inputs(comm, config)
    log.info("%s", describe(background, extent(comm, len(table))[1], comm.size))

    with staged(comm, target, overwrite) as folder:
        members, products = (
            background.writer(folder / "members"),
            results.product_writers(background, folder),
        )
        with console.progress(comm, "Analysing") as progress:
            result = analyze(
                comm,
                background,
                table,
                members,
                config,
                window=window,
                products=products,
                progress=progress,
                scratch=folder,
                deterministic=beside_files(config.control, background, window, folder),
            )
        results.finish(comm, folder, result, products)
        results.write_extensions(comm, folder, background, result, config)
        if config.output.member_increments:
            results.write_increments(comm, folder / "increments", background, background, result)
        result = replace(
            result, clipped=sum(comm.allgather(members.clipped), Counter(result.clipped))
        )
        summary = summarize(comm, result, config, comm.timer.lap())
        comm.on_root(lambda: write_summary(folder, summary))
    report = shlex.join(["letkf", "report", str(target)])
    log.info("%s\n\nWrote %s. To see it: %s", closing_table(summary), target, report)


def read_inputs(comm: Communicator, config: Config) -> tuple[FileStore, ObservationTable, Window]:
    """Collective: the ensemble, this rank's slice of the observations, and the window."""
    with notices.strict(config.analysis.strict):
        background = open_ensemble(config.ensemble, comm=comm)
        check_settings(config, background.layout, background.size)
        warn_of_nests(background)
        calendar, size, times = background.layout.calendar, background.size, background.times
        windowed = times_matter(times, config.window, config.localization)
        context = TimeContext(background.time, calendar, windowed)
        files = ObservationFiles(config.observations, context, range(size), size, comm=comm)
        while names := files.fields.missing(background.layout):
            background = open_ensemble(config.ensemble, also=names, comm=comm)
        table = files.to_table(background.layout)
        window = window_of(background, times, config.window)
        check_window(comm, window, table, calendar)
        window.check_periods(comm, background, table)
    return background, table, window


def describe(background: FileStore, observations: int, ranks: int) -> str:
    layout = background.layout
    grid = layout.fields[layout.analysed[0]].grid
    return (
        f"{background.size} members of {', '.join(layout.analysed)} ({grid}); "
        f"{observations} observations; {ranks} rank{'s' * (ranks > 1)}"
    )


def _inputs(config: Config) -> list[Path]:
    sets = (one.file.paths(missing_ok=True) for one in config.observations)
    return [
        *config.ensemble.files.paths(),
        *config.inputs(),
        *(
            config.control.file.paths(missing_ok=True)
            if config.control and config.control.file
            else ()
        ),
        *(path for paths in sets for path in paths),
    ]
