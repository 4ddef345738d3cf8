"""The hybrid LETKF of Kretschmer, Hunt and Ott (2015).

The m samples of B join the k members for the solve, scaled so that the k + m have the covariance
(1 - a) P + a B. The mean takes their whole increment, and the first k perturbations are kept.

The offsets of n variables are n + 1 more members that are uniform in space. Under the localization
they let the analysis correct an error common to a neighbourhood, which the ensemble need not span.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from letkf_mpi.analysis.first_guess import FirstGuess
from letkf_mpi.analysis.observe import Observed, mean_of
from letkf_mpi.analysis.settings import Inflation
from letkf_mpi.analysis.task import Result
from letkf_mpi.analysis.update import BlockHook, Update
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.stack import Stack
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.extensions.stored import PatternStore, stacks
from letkf_mpi.kernels.solve import MAX_MEMBERS


@dataclass(frozen=True)
class StaticPerturbations:
    """A `SolveHook` that appends the samples of the static covariance B to the members."""

    samples: DistributedEnsemble | None
    offsets: dict[str, np.ndarray]
    """By variable, its value in each of the uniform members, which follow the samples."""
    observed: np.ndarray
    """(added member, row): what each adds to H of the mean."""
    members_factor: float
    factors: np.ndarray
    """(added member,)"""
    inflation: Inflation
    """Its RTPS is done here, for the solve would judge by the spread of all k + m."""

    def widen(self, members: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """All k + m, along the first axis."""
        mean, wide = mean_of(members), np.concatenate([members, samples])
        factors = self.factors.astype(samples.dtype).reshape(-1, *[1] * mean.ndim)
        wide[: len(members)] = mean + self.members_factor * (members - mean)
        wide[len(members) :] = mean + factors * samples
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
        if samples and samples.subdomains is not state.subdomains:
            samples = state.beside(samples.source)
        by_grid = (
            {stack.grid: values for stack, values in samples.values.items()} if samples else {}
        )

        def within(stack: Stack, columns: slice, members: np.ndarray) -> AbstractContextManager:
            added = [by_grid[stack.grid][:, columns]] if samples else []
            if self.offsets:
                count = len(next(iter(self.offsets.values())))
                added.append(np.zeros((count, *members.shape[1:]), members.dtype))
                for one, span in stack.spans.items():
                    added[-1][..., span] = np.reshape(self.offsets.get(one.name, 0), (-1, 1, 1))
            return self.widened(members, np.concatenate(added))

        return within

    def of_sites(self, chosen: np.ndarray, members: np.ndarray) -> AbstractContextManager:
        return self.widened(members, self.observed[:, chosen])


def around(analyze: Analyze, task: Task) -> Result:
    result = analyze(replace(task, update_hooks=(*task.update_hooks, partial(_amend, task))))
    assert task.settings.hybrid
    static = next(one for one in result.update.solve_hooks if isinstance(one, StaticPerturbations))
    m, spreads = static.samples.size if static.samples else 0, {}
    if static.samples:
        spreads["static_spread"] = (
            task.settings.hybrid.scale * Observed.of(static.observed[:m]).spread
        )
    if static.offsets:
        spreads["offset_spread"] = np.sqrt(sum(static.observed[m:] ** 2))
    known = {
        name: np.where(np.isnan(result.prior.mean), np.nan, one) for name, one in spreads.items()
    }
    return replace(result, extra={**result.extra, **known})


def uniform_members(offsets: Mapping[str, float]) -> dict[str, np.ndarray]:
    """For n variables, n + 1 members that sum to 0, and whose squares sum to those of `offsets`.

    They are Helmert's contrasts, which leave the variables uncorrelated.
    """
    return {
        name: size * np.array([1.0] * n + [-n] + [0] * (len(offsets) - n)) / (n * (n + 1)) ** 0.5
        for n, (name, size) in enumerate(offsets.items(), 1)
    }


def _amend(task: Task, update: Update, guess: FirstGuess) -> Update:
    settings, k, inflation = task.settings.hybrid, task.background.size, update.settings.inflation
    assert settings
    library = settings.covariance if settings.share else None
    stored = library and stacks(library, "samples", task.background.layout)
    offsets = uniform_members(settings.offsets)
    m, n = stored.count("sample") if stored else 0, len(offsets) + bool(offsets)
    offsets = task.background.layout.with_nests(offsets)
    if (size := k + m + n) > MAX_MEMBERS:
        raise InputError(
            f"{library or 'hybrid.offset'}: its {m + n} samples and the {k} members are more than "
            f"{MAX_MEMBERS}. Keep fewer" + ", with `letkf covariance --modes`" * bool(m)
        )
    samples, observed, factors = None, [], []
    if stored:
        samples = guess.state.beside(PatternStore(stored, np.arange(m)))
        changes = [partial(_of_sample, samples, one) for one in range(m)]
        observed.append(_observe(changes, guess, settings.scale))
        factors += [(settings.share * (size - 1) / (m - 1)) ** 0.5 * settings.scale] * m
    if offsets:
        changes = [partial(_of_offset, offsets, one) for one in range(n)]
        observed.append(_observe(changes, guess, 1.0))
        factors += [((size - 1) / inflation.multiplicative) ** 0.5] * n  # the solve inflates all
    members_factor = ((1 - settings.share) * (size - 1) / (k - 1)) ** 0.5
    static = StaticPerturbations(
        samples, offsets, np.vstack(observed), members_factor, np.array(factors), inflation
    )
    wide = static.widen(guess.prior.members, static.observed)
    innovations = guess.innovations(wide, guess.prior.mean, update.innovations.caps)
    update = update.inflated(rtps=0)
    return replace(update, innovations=innovations, solve_hooks=(*update.solve_hooks, static))


def _of_sample(samples: DistributedEnsemble, member: int, name: str) -> np.ndarray | float:
    analysed = name in samples.source.layout.analysed
    return samples.member(member)(name).astype(float) if analysed else 0.0


def _of_offset(offsets: Mapping[str, np.ndarray], member: int, name: str) -> np.ndarray | float:
    return offsets[name][member] if name in offsets else 0.0


def _observe(changes: Sequence[Callable], guess: FirstGuess, scale: float) -> np.ndarray:
    """H(mean + change), less its mean over the changes. B is the same throughout the window."""
    state = guess.state

    @cache
    def mean(name: str) -> np.ndarray:
        k = state.source.size
        return np.asarray(sum(state.member(m)(name).astype(float) for m in range(k))) / k

    def shifted(change: Callable, name: str) -> np.ndarray:
        return mean(name) + scale * change(name)

    seen = guess.observer([partial(shifted, change) for change in changes]) / scale
    return np.nan_to_num(seen - mean_of(seen))
