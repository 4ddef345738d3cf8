"""One analysis of member files, from a config to a folder of results."""

import logging
import shlex
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from letkf_driver import console
from letkf_driver.config.analysis import Config
from letkf_driver.results import files as results
from letkf_driver.results.control import beside_files
from letkf_driver.results.folder import check_target, staged
from letkf_driver.results.summary import closing_table, summarize, write_summary
from letkf_mpi.analysis.consistency import check_settings
from letkf_mpi.analysis.span import check_window, times_matter, window_of
from letkf_mpi.analysis.window import Window
from letkf_mpi.ensemble import Layout
from letkf_mpi.extensions.chain import analyze
from letkf_mpi.netcdf.members import FileEnsemble, open_ensemble
from letkf_mpi.netcdf.writing.members import MemberWriter
from letkf_mpi.observations.reading.sets import read_observations
from letkf_mpi.observations.slices import extent
from letkf_mpi.observations.table import Table
from letkf_mpi.parallel.team import Team

log = logging.getLogger("letkf")


def analyze_files(
    team: Team,
    config: Config,
    overwrite: bool,
    inputs: tuple[FileEnsemble, Table, Window] | None = None,
) -> None:
    target = config.output.directory
    with team.clock("read"):
        team.once(lambda: check_target(target, overwrite, "summary.json", _inputs(config)))
        background, table, window = inputs or read_inputs(team, config)
    log.info("%s", describe(background, extent(team, len(table))[1], team.size))

    with staged(team, target) as folder:
        members, products = (
            MemberWriter(background, folder / "members"),
            results.product_writers(background, folder),
        )
        with console.progress(team, "Analysing") as progress:
            result = analyze(
                team,
                background,
                table,
                members,
                config,
                window=window,
                products=products,
                progress=progress,
                scratch=folder,
                beside=beside_files(config.control, background, window, folder),
            )
        results.finish(team, folder, result, products)
        results.write_extensions(team, folder, background, result, config)
        if config.output.member_increments:
            results.write_increments(team, folder / "increments", background, background, result)
        result = replace(result, clipped=sum(team.gather(members.clipped), Counter(result.clipped)))
        summary = summarize(team, result, config, team.clock.lap())
        team.once(lambda: write_summary(folder, summary))
    report = shlex.join(["letkf", "report", str(target)])
    log.info("%s\n\nWrote %s. To see it: %s", closing_table(summary), target, report)


def read_inputs(team: Team, config: Config) -> tuple[FileEnsemble, Table, Window]:
    """Collective: the ensemble, this rank's slice of the observations, and the window."""
    background = open_ensemble(config.ensemble)
    check_settings(config, background.layout, background.size)

    def layout_with(observed: Collection[str]) -> Layout:
        nonlocal background
        if not set(observed) <= background.layout.fields.keys():
            background = open_ensemble(config.ensemble, also=observed)
        return background.layout

    calendar, size, times = background.layout.calendar, background.size, background.times
    table = read_observations(
        config.observations,
        layout_with,
        background.time,
        range(size),
        size,
        calendar,
        team=team,
        windowed=times_matter(times, config.window, config.localization),
    )
    window = window_of(background, times, config.window)
    check_window(team, window, table, calendar)
    return background, table, window


def describe(background: FileEnsemble, observations: int, ranks: int) -> str:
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
