"""The hybrid LETKF of Kretschmer, Hunt and Ott (2015).

The m samples of B join the k members for the solve, scaled so that the k + m have the covariance
(1 - a) P + a B. The mean takes their whole increment, and the first k perturbations are kept.
"""

import contextlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from letkf_mpi.analysis import sites
from letkf_mpi.analysis.first_guess import FirstGuess
from letkf_mpi.analysis.observe import Observed, mean_of
from letkf_mpi.analysis.settings import Inflation
from letkf_mpi.analysis.task import Result
from letkf_mpi.analysis.update import BlockHook, Update
from letkf_mpi.ensemble.distributed import DistributedEnsemble, Member
from letkf_mpi.ensemble.stack import Stack
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.extensions.stored import PatternStore, stacks
from letkf_mpi.kernels.solve import MAX_MEMBERS


@dataclass(frozen=True)
class StaticPerturbations:
    """A `SolveHook` that appends the samples of the static covariance B to the members."""

    samples: DistributedEnsemble
    observed: Observed
    """What each sample adds to H of the mean."""
    members_factor: float
    samples_factor: float
    inflation: Inflation
    """Its RTPS is done here, for the solve would judge by the spread of all k + m."""

    def widen(self, members: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """All k + m, along the first axis."""
        mean, wide = mean_of(members), np.concatenate([members, samples])
        wide[: len(members)] = mean + self.members_factor * (members - mean)
        wide[len(members) :] = mean + self.samples_factor * samples
        return wide

    @contextlib.contextmanager
    def widened(self, members: np.ndarray, samples: np.ndarray) -> Iterator[np.ndarray]:
        """Inside are all k + m. What is done to them is then done to the k."""
        wide = self.widen(members, samples)
        before, mean = wide[: len(members)].copy(), mean_of(wide)
        yield wide
        # As changes, so that a point with no observation in reach keeps its bits.
        changes = wide[: len(members)] - before
        changes = (changes - mean_of(changes)) / self.members_factor
        if self.inflation.rtps:
            changes += self._relaxation(members - mean_of(members.astype(float)), changes)
        members += mean_of(wide) - mean + changes

    def _relaxation(self, background: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """What RTPS adds to these perturbations, which have had their posterior inflation."""
        analysis = background + changes
        old, new = mean_of(background**2), mean_of(analysis**2) / self.inflation.posterior**2
        ratio = np.divide(old, new, out=np.ones_like(new), where=changes.any(axis=0) & (new > 0))
        return self.inflation.rtps * (np.sqrt(ratio) - 1) * analysis

    def of_state(self, state: DistributedEnsemble) -> BlockHook:
        samples = self.samples
        if samples.subdomains is not state.subdomains:
            samples = state.beside(samples.source)
        by_grid = {stack.grid: values for stack, values in samples.values.items()}

        def within(stack: Stack, columns: slice, members: np.ndarray) -> AbstractContextManager:
            return self.widened(members, by_grid[stack.grid][:, columns])

        return within

    def of_sites(self, chosen: np.ndarray, members: np.ndarray) -> AbstractContextManager:
        return self.widened(members, self.observed.members[:, chosen])


def around(analyze: Analyze, task: Task) -> Result:
    result = analyze(replace(task, update_hooks=(*task.update_hooks, partial(_amend, task))))
    assert task.settings.hybrid
    static = next(one for one in result.update.solve_hooks if isinstance(one, StaticPerturbations))
    spread = task.settings.hybrid.scale * static.observed.spread
    spread = np.where(np.isnan(result.prior.mean), np.nan, spread)
    return replace(result, extra={**result.extra, "static_spread": spread})


def _amend(task: Task, update: Update, guess: FirstGuess) -> Update:
    settings, k = task.settings.hybrid, task.background.size
    assert settings
    library = stacks(settings.covariance, "samples", task.background.layout)
    m = library.count("sample")
    if k + m > MAX_MEMBERS:
        raise InputError(
            f"{settings.covariance}: its {m} samples and the {k} members are more than "
            f"{MAX_MEMBERS}. Keep fewer, with `letkf covariance --modes`"
        )
    samples = guess.state.beside(PatternStore(library, np.arange(m)))
    static = StaticPerturbations(
        samples,
        _observe(samples, guess, settings.scale),
        ((1 - settings.weight) * (k + m - 1) / (k - 1)) ** 0.5,
        (settings.weight * (k + m - 1) / (m - 1)) ** 0.5 * settings.scale,
        update.settings.inflation,
    )
    wide, caps = static.widen(guess.prior.members, static.observed.members), update.innovations.caps
    innovations = sites.innovations(guess.table, guess.sites, wide, guess.prior.mean, caps)
    update = update.inflated(rtps=0)
    return replace(update, innovations=innovations, solve_hooks=(*update.solve_hooks, static))


def _observe(samples: DistributedEnsemble, guess: FirstGuess, scale: float) -> Observed:
    """H(mean + sample), less its mean over the samples. B is the same throughout the window."""
    state, analysed = guess.state, samples.source.layout.analysed

    @cache
    def mean(name: str) -> np.ndarray:
        k = state.source.size
        return np.asarray(sum(state.member(m)(name).astype(float) for m in range(k))) / k

    def shifted(sample: Member, name: str) -> np.ndarray:
        return mean(name) + scale * sample(name).astype(float) if name in analysed else mean(name)

    count = samples.source.size
    seen = guess.observer(partial(shifted, samples.member(n)) for n in range(count)) / scale
    return Observed.of(np.nan_to_num(seen - mean_of(seen)))
