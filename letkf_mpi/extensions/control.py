"""A deterministic run that is updated by the ensemble's gain, and recentring on it.

    x_a = x_b + X A^-1 Y' W (y - H x_b)

That is the increment that the ensemble's mean would get from the control's departures. So it is
found by the filter's own solve, whichever that is, on a copy of the members.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from letkf_mpi.analysis import step
from letkf_mpi.analysis.at_observations import analyze_at_sites
from letkf_mpi.analysis.observe import Observed, Observer, mean_of
from letkf_mpi.analysis.state.column_block import ColumnBlock, rules_of
from letkf_mpi.analysis.task import FirstGuess, Result
from letkf_mpi.analysis.update import Update, Within
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.stack import Stack
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.chain import Analyze, Task, refuse_hx

ROLE = "control"


def around(analyze: Analyze, task: Task) -> Result:
    settings, made = task.settings.control, list[Control]()
    assert settings
    if not settings.analysed:
        refuse_hx(task.table, "[control]")

    def amend(update: Update, guess: FirstGuess) -> Update:
        made.append(Control.of(task, guess))
        return replace(update, solve_hooks=(made[0], *update.solve_hooks))

    result = analyze(replace(task, update_hooks=(*task.update_hooks, amend)))
    (control,), update = made, result.update
    result = replace(result, update=replace(update, solve_hooks=update.solve_hooks[1:]))
    if settings.analysed:
        return result
    extra = {"control_background": control.seen, "control_analysis": control.seen_again()}
    written = control.state.write(task.deterministic[ROLE].analysis)
    return replace(result, extra={**result.extra, **extra}, deterministic={ROLE: written})


@dataclass(frozen=True)
class Control:
    """It encloses each solve of the ensemble."""

    state: DistributedEnsemble
    guess: FirstGuess
    """The ensemble's."""
    observer: Observer
    seen: np.ndarray
    """H of its background."""
    gain: Update | None
    """The update for its departures; None if it is an analysis already."""
    task: Task

    @classmethod
    def of(cls, task: Task, guess: FirstGuess) -> "Control":
        """Collective."""
        assert task.settings.control
        run, table = task.deterministic[ROLE], guess.table
        state = guess.state.beside(run.background)
        observer = Observer(state, table, run.window)
        seen, gain = observer.background().mean, None
        if not task.settings.control.analysed:
            # Where its own levels miss an observation, it takes the ensemble's departure.
            shifted = replace(table, value=table.value + np.nan_to_num(guess.prior.mean - seen))
            gain = step.update_of(task, replace(guess, table=shifted)).unrelaxed()
        return cls(state, guess, observer, seen, gain, task)

    @property
    def recentres(self) -> bool:
        return bool(self.task.settings.control and self.task.settings.control.recentre)

    def of_state(self, ensemble: DistributedEnsemble) -> Within:
        gain, solves = self.gain, {}
        inner = [one.of_state(ensemble) for one in gain.solve_hooks] if gain else []
        for stack in ensemble.analysed if gain else ():
            assert gain
            solves[stack] = gain.solving(
                ensemble.subdomains[stack.grid], gain.plan(ensemble, stack)
            )

        @contextlib.contextmanager
        def within(stack: Stack, columns: slice, members: np.ndarray) -> Iterator[np.ndarray]:
            control, before = self.state.values[stack][:, columns], mean_of(members)
            place = partial(self.state.place, stack, columns.start)
            if len(lacking := np.argwhere(np.isnan(control) & ~np.isnan(before))):
                raise InputError(f"{place(*lacking[0])} is missing, where the members have a value")
            if gain and members.size:
                first, copy = ensemble.subdomains[stack.grid].first, members.astype(float)
                with contextlib.ExitStack() as blocks:
                    solved = copy
                    for enclose in inner:
                        solved = blocks.enter_context(enclose(stack, columns, solved))
                    solves[stack](solved, first + np.arange(columns.start, columns.stop), None)
                control += np.nan_to_num(mean_of(copy) - before)
                ColumnBlock(control, rules_of(stack, self.task.settings.variables), place).bound()
            yield members
            if self.recentres:
                members += control - mean_of(members)

        return within

    @contextlib.contextmanager
    def of_sites(self, chosen: np.ndarray, members: np.ndarray) -> Iterator[np.ndarray]:
        yield members
        if self.recentres and self.gain:
            members += np.nan_to_num(self._at_sites(chosen) - mean_of(members))

    def seen_again(self) -> np.ndarray:
        """Collective: H of its analysis; or, at other times, its own solve at the observation."""
        (values,), indirect = self.observer([self.state.member(0)]), ~self.observer.direct
        indirect &= np.isfinite(self.guess.prior.mean)
        if any(self.state.comm.allgather(indirect.any())):
            values[indirect] = self._at_sites(indirect)
        return values

    def _at_sites(self, chosen: np.ndarray) -> np.ndarray:
        guess, prior = self.guess, self.guess.prior
        assert self.gain
        solved = analyze_at_sites(
            self.gain, self.state.home, guess.table, guess.sites, prior.members, chosen
        )
        return self.seen[chosen] + Observed.of(solved).mean - prior.mean[chosen]
