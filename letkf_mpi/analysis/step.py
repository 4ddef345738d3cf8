"""One analysis. `letkf analyze`, `letkf cycle` and the Python API all come here."""

import logging
from collections import Counter
from functools import partial

import numpy as np

from letkf_mpi.analysis import sites
from letkf_mpi.analysis.at_sites import analyze_at_sites
from letkf_mpi.analysis.observe import Observed, Observer, collect, read
from letkf_mpi.analysis.settings import Core
from letkf_mpi.analysis.solvers import ensrf as serial
from letkf_mpi.analysis.state import rotation
from letkf_mpi.analysis.task import Result, Task
from letkf_mpi.analysis.update import Update
from letkf_mpi.analysis.window import Window
from letkf_mpi.ensemble import Source
from letkf_mpi.observations.quality.checks import check_background, screen
from letkf_mpi.observations.table import Status, Table
from letkf_mpi.parallel.transpose import Share

log = logging.getLogger("letkf")


def analyze(task: Task[Core]) -> Result:
    team, background, settings, window = task.team, task.background, task.settings, task.window
    layout, k, share = background.layout, background.size, Share(background.size, team.size)

    with team.clock("observe"):
        observer = Observer(
            screen(window.screen(task.table), settings.quality, layout), background, window
        )
        prior = collect(team, share, len(task.table), partial(observer, team, share))
        table = observer.table.reject(~np.isfinite(prior.mean), observer.operator.reason)
        table = check_background(table, settings.quality, prior.mean, prior.spread)
        located = sites.locate(table, observer.operator, background, settings)
        caps, count = team.broadcast((sites.caps(table, settings.localization), len(table)))
        innovations = sites.innovations(table, located, prior, caps)
        if team.rank == 0:
            _warn(table, window, background, settings)

    if settings.analysis.method == "ensrf":
        with team.clock("solve"):
            innovations = serial.sweep(team, innovations, table, background, settings)
    mixing = None
    if settings.inflation.rotate:
        mixing = rotation(k, np.random.default_rng([settings.analysis.seed, task.cycle]))
    update = Update(team, layout, innovations, settings, count, mixing)
    for amend in task.amendments:
        update = amend(update, observer, prior)
    written = update.apply(background, task.analysis, task.products, task.progress)
    clipped = sum(team.gather(update.clipped), Counter())

    with team.clock("observe"):
        posterior = _observe_analysis(update, written, observer, prior, located["z"])
    found = written, table, prior, posterior, dict(clipped), update, located, task.estimates
    return Result(*found, background=background)


def _observe_analysis(
    update: Update, analysis: Source, observer: Observer, prior: Observed, z: np.ndarray
) -> Observed:
    team, table, share = update.team, observer.table, Share(analysis.size, update.team.size)
    indirect, solved = np.isfinite(prior.mean) & ~observer.direct, {}
    if team.broadcast(indirect.any()):
        solved = analyze_at_sites(update, table, z, prior, indirect)
    direct = observer.direct.any()

    def observe(member: int) -> np.ndarray:
        fields = partial(read, team, analysis, member)
        values = observer.operator(fields) if direct else np.full(len(table), np.nan)
        if solved:
            values[indirect] = solved[member]
        return values

    return collect(team, share, len(table), observe)


def _warn(table: Table, window: Window, background: Source, settings: Core) -> None:
    sites.warn_of_unused_names(table, settings.localization)
    if not (table.status == Status.ASSIMILATED.value).any():
        cause = window.missed(table, background.layout.calendar)
        log.warning(
            "%s, so the analysis is the background", cause or "no observation is assimilated"
        )
