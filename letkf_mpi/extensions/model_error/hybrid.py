"""The hybrid LETKF of Kretschmer, Hunt and Ott (2015).

The m samples of B join the k members for the solve, scaled so that the k + m have the covariance
(1 - a) P + a B. The mean takes their whole increment, and the first k perturbations are kept.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from letkf_mpi.analysis import sites
from letkf_mpi.analysis.observe import Observed, Observer, collect
from letkf_mpi.analysis.state import State
from letkf_mpi.analysis.task import Result
from letkf_mpi.analysis.update import Update
from letkf_mpi.ensemble import Layout, Source
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.extensions.fields import Shifted, moments, refuse_hx
from letkf_mpi.extensions.stored import Samples, stacks
from letkf_mpi.in_memory import InMemory
from letkf_mpi.kernels import arrays
from letkf_mpi.kernels.solve import MAX_MEMBERS
from letkf_mpi.parallel.team import Team
from letkf_mpi.parallel.transpose import Share, join_blocks, to_parts


@dataclass(frozen=True)
class Static:
    samples: Source
    observed: Observed
    """What each sample adds to H of the mean."""
    members_factor: float
    samples_factor: float

    def held(self, members: int) -> int:
        """How many members' worth of memory the solve takes."""
        return 3 * members + 2 * self.samples.size

    def widen(self, members: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """All k + m, along the first axis."""
        mean, wide = _mean(members), np.concatenate([members, samples])
        wide[: len(members)] = mean + self.members_factor * (members - mean)
        wide[len(members) :] = mean + self.samples_factor * samples
        return wide

    def widen_observed(self, prior: Observed) -> Observed:
        return replace(prior, members=self.widen(prior.members, self.observed.members))

    def join(
        self, team: Team, state: State, edges: np.ndarray, solve: Callable[[np.ndarray], None]
    ) -> None:
        """Collective: analyse the state, in place, with the samples beside it."""
        slab, members = state.slab, state.values
        packed = np.empty((edges[-1], slab.depth), slab.dtype)
        samples = np.empty((self.samples.size, *members.shape[1:]), slab.dtype)
        read = partial(slab.pack, self.samples, packed=packed)
        to_parts(team, Share(len(samples), team.size), np.diff(edges), read, samples)
        wide = self.widen(members, samples)
        before, mean = wide[: len(members)].copy(), _mean(wide)
        solve(wide)
        # As changes, so that a point with no observation in reach keeps its bits.
        changes = wide[: len(members)] - before
        members += _mean(wide) - mean + (changes - _mean(changes)) / self.members_factor

    def at_sites(self, team: Team, layout: Layout, chosen: np.ndarray) -> "Static":
        (name,), rows = layout.analysed, self.observed.by_member(team, chosen)
        samples = {sample: {name: row[None]} for sample, row in rows.items()}
        return replace(self, samples=InMemory(layout, self.samples.size, samples))


def around(analyze: Analyze, task: Task) -> Result:
    refuse_hx(task.table, "[hybrid]")
    result = analyze(replace(task, amendments=(*task.amendments, partial(_amend, task))))
    assert result.update.static and task.settings.hybrid
    spread = task.settings.hybrid.scale * result.update.static.observed.spread
    spread = np.where(np.isnan(result.prior.mean), np.nan, spread)
    return replace(result, extra={**result.extra, "static_spread": spread})


def _amend(task: Task, update: Update, observer: Observer, prior: Observed) -> Update:
    settings, k = task.settings.hybrid, task.background.size
    assert settings
    library = stacks(settings.covariance, "samples", task.background.layout)
    m = library.count("sample")
    if k + m > MAX_MEMBERS:
        raise InputError(
            f"{settings.covariance}: its {m} samples and the {k} members are more than "
            f"{MAX_MEMBERS}. Keep fewer, with `letkf covariance --modes`"
        )
    samples = Samples(library, np.arange(m))
    static = Static(
        samples,
        _observe(task, samples, observer, prior),
        ((1 - settings.weight) * (k + m - 1) / (k - 1)) ** 0.5,
        (settings.weight * (k + m - 1) / (m - 1)) ** 0.5 * settings.scale,
    )
    plain, wide = update.innovations, static.widen_observed(prior)
    rows = plain.sites["row"] - prior.rows.start
    values = sites.rows_of_y(wide, rows, plain.values[:, -1])
    return replace(update, innovations=replace(plain, values=values), static=static)


def _observe(task: Task, samples: Source, observer: Observer, prior: Observed) -> Observed:
    """H(mean + sample), less its mean over the samples. B is the same throughout the window."""
    assert task.settings.hybrid
    team, background, scale = task.team, task.background, task.settings.hybrid.scale
    share, names = Share(background.size, team.size), team.broadcast(list(background.layout.fields))
    mean = {name: moments(team, background, name)[0] for name in names}

    def observe(first: int, member: int) -> np.ndarray:
        sample = min(first + member, samples.size - 1)
        state = Shifted(InMemory(background.layout, 1, {sample: mean}), samples.read, scale)
        return observer.operator(partial(state.read, sample))

    # Only the members' holders have H, so the samples pass through them, k at a time.
    firsts, rows = range(0, samples.size, background.size), len(task.table)
    batches = [collect(team, share, rows, partial(observe, first)).members for first in firsts]
    seen = np.concatenate(batches)[: samples.size] / scale
    seen = np.nan_to_num(seen - _mean(seen))
    spread = _moments(seen)[1]
    spread = join_blocks(team, share, spread) if team.size > 1 else spread
    return Observed(np.zeros_like(spread), spread, prior.rows, seen)


def _moments(members: np.ndarray) -> np.ndarray:
    found = np.empty((2, members[0].size))
    arrays.moments(members.reshape(len(members), -1), found[0], found[1])
    return found.reshape(2, *members.shape[1:])


def _mean(members: np.ndarray) -> np.ndarray:
    return _moments(members)[0]
