"""One analysis. `letkf analyze`, `letkf cycle` and the Python API all come here.

members ──pieces──> subdomains ──> H ──> checks ──> halos ──> solves ──pieces──> members
slices of the table ──rows──────────┘      └──> statistics, by slice <── H again ──┘
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from letkf_mpi.analysis import parameters, sites
from letkf_mpi.analysis.at_observations import analyze_at_sites
from letkf_mpi.analysis.audit import audit
from letkf_mpi.analysis.checks import remarks
from letkf_mpi.analysis.checks.screening import screen_against, unlimited_gaps
from letkf_mpi.analysis.first_guess import FirstGuess
from letkf_mpi.analysis.observation_transform import ObservationTransform
from letkf_mpi.analysis.observe import Observed, Observer
from letkf_mpi.analysis.settings import SOLVERS, CoreSettings
from letkf_mpi.analysis.solvers.interface import LocalSolver
from letkf_mpi.analysis.solvers.lattice import Lattice
from letkf_mpi.analysis.state.column_block import rotation
from letkf_mpi.analysis.state.workload import distribute
from letkf_mpi.analysis.task import Result, Task
from letkf_mpi.analysis.update import Update
from letkf_mpi.analysis.whitening import Whitening
from letkf_mpi.cf.standard_names import UNITS
from letkf_mpi.observations.quality import radar
from letkf_mpi.observations.quality.checks import check_background, screen
from letkf_mpi.observations.quality.gaps import warn_of_gaps, with_time_gap
from letkf_mpi.observations.slices import extent
from letkf_mpi.observations.table import DISTANCE_GAP, ELEVATION, Status


def analyze(task: Task[CoreSettings]) -> Result:
    comm = task.comm
    guess = first_guess(task)
    update = update_of(task, guess)
    with comm.timer("solve"):
        estimated = parameters.estimate(update, guess.state)
    audits = update(guess.state, task.products, task.progress)
    with comm.timer("solve"):
        summaries = audit(guess.state, audits, task.settings)
    with comm.timer("observe"):
        posterior = _observe_analysis(update, guess)
    analysis = guess.state.write(task.analysis, {n: one.analysis for n, one in estimated.items()})
    remarks.on_analysis(task, guess.table, summaries)
    remarks.on_overshoot(task, guess, posterior)
    return Result(
        comm=comm,
        background=task.background,
        window=task.window,
        analysis=analysis,
        table=guess.table,
        sites=guess.sites,
        prior=guess.prior,
        posterior=posterior,
        update=update,
        home=guess.state.home,
        clipped=dict(sum(comm.allgather(update.clipped), Counter())),
        estimates=task.estimates,
        parameters=estimated,
    )


def first_guess(task: Task[CoreSettings]) -> FirstGuess:
    """Collective: read the background, apply H, and check the observations against it."""
    comm, background, settings, window = task.comm, task.background, task.settings, task.window
    with comm.timer("observe"):
        layout, quality, timely = background.layout, settings.quality, window.screen(task.table)
        table = screen(timely, quality, layout, comm)  # enough to share out the work
        located = sites.locate(table, extent(comm, len(table))[0], background, settings)
        used = located[table.status == Status.ASSIMILATED.value]
        held = background.size * (2 if window.slots else 1)
        state = distribute(comm, background, settings, used, task.scratch, held=held)
        del used
        state = window.with_model_error(state)
        if quality.thin or quality.superob or quality.duplicates or ELEVATION in table.extra:
            table = screen_against(state, timely, quality, window)
            located = sites.locate(table, extent(comm, len(table))[0], background, settings)
        observer = Observer(state, table, window)
        distances = observer.distances() if task.table.origins else None  # made-up rows have none
        prior = observer.background()
        table = observer.table.reject(~np.isfinite(prior.mean), observer.reason)
        table = radar.against_background(table, prior.mean, prior.spread)
        transform = ObservationTransform.of(
            table, prior.members, background.layout, settings.variables
        )
        seen = transform(prior)
        units = UNITS | {name: one.units for name, one in layout.fields.items()}
        table = check_background(
            table,
            settings.quality,
            prior.mean,
            prior.spread,
            comm,
            (seen.mean, seen.spread),
            units,
            task.inflation_at(table, observer.z),
        )
        if distances is not None:
            times = [one.time for one in (background, *window.slots) if one.time is not None]
            table = with_time_gap(
                replace(table, extra=table.extra | {DISTANCE_GAP: distances}), times
            )
            warn_of_gaps(comm, table, layout, **unlimited_gaps(window, settings))
        sites.settle(located, table, observer.z, observer.half_depth, background, settings)
        space, correlations = background.layout.space, settings.error_correlations()
        whitening = Whitening.of(comm, table, located, space, correlations)
        if settings.localization.depth_m:
            sites.join_depths(located, table, layout, settings)
    return FirstGuess(state, observer, table, located, prior, transform, whitening)


def update_of(task: Task[CoreSettings], guess: FirstGuess) -> Update:
    """Collective: the innovations and the solver, with the task's hooks applied."""
    comm, settings, table, k = task.comm, task.settings, guess.table, task.background.size
    with comm.timer("observe"):
        caps = sites.caps(comm, table, settings.localization)
        seen = guess.transform(guess.prior)
        innovations = guess.innovations(seen.members, seen.mean, caps)
    with comm.timer("solve"):
        solver: LocalSolver = SOLVERS[settings.analysis.method](settings)
        solver, innovations = solver.prepare(innovations, guess)
        lattice = Lattice.of(guess.state, settings)
    mixing = None
    if settings.inflation.rotate:
        mixing = rotation(k, np.random.default_rng([settings.analysis.seed, task.cycle]))
    update = Update(
        comm,
        task.background.layout,
        innovations,
        settings,
        solver,
        task.scratch,
        mixing,
        transform=guess.transform,
        rho=task.rho,
        lattice=lattice,
        whitening=guess.whitening,
    )
    for hook in task.update_hooks:
        update = hook(update, guess)
    return update


def _observe_analysis(update: Update, guess: FirstGuess) -> Observed:
    state, observer, prior = guess.state, guess.observer, guess.prior
    indirect = np.isfinite(prior.mean) & ~observer.direct
    answers = update.comm.allgather((np.count_nonzero(observer.direct), np.count_nonzero(indirect)))
    any_direct, any_indirect = map(any, zip(*answers))
    members = observer(state) if any_direct else np.full_like(prior.members, np.nan)
    if any_indirect:
        members[:, indirect] = analyze_at_sites(
            update, state.home, guess.table, guess.sites, prior.members, indirect
        )
    return Observed.of(members)
