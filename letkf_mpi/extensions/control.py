"""A deterministic run that is updated by the ensemble's gain, and recentring on it.

    x_a = x_b + X A^-1 Y' W (y - H x_b)

That is the increment that the ensemble's mean would get from the control's departures. So it is
found by the filter's own solve, whichever that is, on a copy of the members. For a transformed
variable, x and H x are those of the members' transform.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from letkf_mpi import notices
from letkf_mpi.analysis import step
from letkf_mpi.analysis.at_observations import analyze_at_sites
from letkf_mpi.analysis.first_guess import FirstGuess
from letkf_mpi.analysis.observation_transform import ObservationTransform
from letkf_mpi.analysis.observe import Observed, Observer, mean_of
from letkf_mpi.analysis.state.column_block import ColumnBlock, rules_of
from letkf_mpi.analysis.task import Result
from letkf_mpi.analysis.update import BlockHook, Update, nested
from letkf_mpi.analysis.window import Window
from letkf_mpi.ensemble.constraints import Constraints
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.stack import Stack
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.observations.operators.rows import numbers
from letkf_mpi.observations.table import Status

ROLE = "control"
SUPPLIED = "hx_control"
"""The column of the table that may give H of the control, beside the members' `hx`."""


def around(analyze: Analyze, task: Task) -> Result:
    settings, made = task.settings.control, list[Control]()
    assert settings

    def add_control(update: Update, guess: FirstGuess) -> Update:
        made.append(Control.of(task, guess))
        return replace(update, solve_hooks=(made[0], *update.solve_hooks))

    result = analyze(replace(task, update_hooks=(*task.update_hooks, add_control)))
    (control,), update = made, result.update
    result = replace(result, update=replace(update, solve_hooks=update.solve_hooks[1:]))
    if settings.analysed:
        return result
    extra = {"control_background": control.hx, "control_analysis": control.observe_analysis()}
    written = control.state.write(task.deterministic[ROLE].analysis)
    return replace(result, extra={**result.extra, **extra}, deterministic={ROLE: written})


@dataclass(frozen=True)
class Control:
    """A `SolveHook` that updates the control before each solve of the ensemble."""

    state: DistributedEnsemble
    guess: FirstGuess
    """The ensemble's."""
    observer: Observer
    hx: np.ndarray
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
        observer = Observer(state, replace(table, hx=None), run.window)
        hx = observer.background().mean
        if task.settings.control.analysed:
            return cls(state, guess, observer, hx, None, task)
        supplied = table.has_hx & table.in_use
        if any(task.comm.allgather(supplied.any())):
            hx[supplied] = _at_supplied(guess, task.window, state, run.window)[supplied]
        # Where its own levels miss an observation, it takes the ensemble's departure.
        shift = guess.transform(guess.prior).mean - _transformed(guess, hx)
        shifted = replace(table, value=table.value + np.where(np.isfinite(shift), shift, 0))
        gain = step.update_of(task, replace(guess, table=shifted)).unrelaxed()
        return cls(state, guess, observer, hx, gain, task)

    @property
    def recentres(self) -> bool:
        return bool(self.task.settings.control and self.task.settings.control.recentre)

    def of_state(self, ensemble: DistributedEnsemble) -> BlockHook:
        gain = self.gain
        hooks, solves = [], {}
        if gain:
            hooks = [one.of_state(ensemble) for one in gain.solve_hooks]
            plans = [
                (ensemble.subdomains[one.stack.grid], one)
                for one in gain.plans(ensemble, ensemble.analysed)
            ]
            solves = dict(zip(ensemble.analysed, gain.solving_together(plans)))

        constraints = Constraints.of(ensemble.layout, self.task.settings.variables).on(self.state)

        def increment(stack: Stack, columns: slice, members: np.ndarray) -> np.ndarray:
            places = ensemble.subdomains[stack.grid].first + np.arange(columns.start, columns.stop)
            copy = members.astype(float)
            with nested((partial(hook, stack, columns) for hook in hooks), copy) as solved:
                solves[stack](solved, places, None)
            return np.nan_to_num(mean_of(copy) - mean_of(members))

        @contextlib.contextmanager
        def hook(stack: Stack, columns: slice, members: np.ndarray) -> Iterator[np.ndarray]:
            values, background = (one.values[stack][:, columns] for one in (self.state, ensemble))
            place = partial(self.state.place, stack, columns.start)
            if len(lacking := np.argwhere(np.isnan(values) & ~np.isnan(members[0]))):
                raise InputError(f"{place(*lacking[0])} is missing, where the members have a value")
            control = ColumnBlock.of(values, rules_of(stack, self.task.settings.variables), place)
            if gain and members.size:
                kept = constraints.kept(stack.split(control.values), columns)
                with kept, control.transformed(like=background):
                    control.values[:] += increment(stack, columns, members)
                np.copyto(values, control.values, where=~np.isnan(control.values))
            yield members
            if self.recentres:
                with control.transformed(like=background):
                    members += control.values - mean_of(members)

        return hook

    @contextlib.contextmanager
    def of_sites(self, chosen: np.ndarray, members: np.ndarray) -> Iterator[np.ndarray]:
        yield members
        if self.recentres and self.gain:
            members += np.nan_to_num(self._at_sites(chosen)[chosen] - mean_of(members))

    def observe_analysis(self) -> np.ndarray:
        """Collective: H of its analysis; or, if H cannot be applied, a solve at the observation."""
        (values,), indirect = self.observer([self.state.member(0)]), ~self.observer.direct
        indirect &= np.isfinite(self.guess.prior.mean)
        if any(self.state.comm.allgather(indirect.any())):
            solved = self.guess.transform.backward(self._at_sites(indirect)[None])[0]
            values[indirect] = solved[indirect]
        return values

    def _at_sites(self, chosen: np.ndarray) -> np.ndarray:
        """Collective: H of it, transformed; at the chosen rows, after a solve at each."""
        assert self.gain
        guess, plain = self.guess, replace(self.gain, transform=ObservationTransform())
        prior, values = guess.transform(guess.prior), _transformed(guess, self.hx).copy()
        solved = analyze_at_sites(
            plain, self.state.home, guess.table, guess.sites, prior.members, chosen
        )
        values[chosen] = values[chosen] + Observed.of(solved).mean - prior.mean[chosen]
        return values


def _transformed(guess: FirstGuess, hx: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):  # the update names a value with no log
        return guess.transform.forward(hx[None])[0]


def _at_supplied(
    guess: FirstGuess, window: Window, control: DistributedEnsemble, own_window: Window
) -> np.ndarray:
    """Collective: H of the control, for the rows whose H of the members came with their file.

    It is the column `hx_control`. Without that, it differs from the mean of `hx` by as much as our
    own H of the control differs from the mean of our H of the members; or, else, not at all.
    """
    table, mean = guess.table, guess.prior.mean
    supplied = table.has_hx & table.in_use
    given = np.where(supplied, numbers(table, SUPPLIED), np.nan)
    if not any(control.comm.allgather((wanted := supplied & np.isnan(given)).any())):
        return given
    ours = replace(table.reject(~wanted, Status.MISSING_VALUE), hx=None, has_hx=wanted & False)
    difference = Observer(control, ours, own_window).background().mean
    difference -= Observer(guess.state, ours, window).background().mean
    lacking = wanted & np.isnan(difference) & (table.status == Status.ASSIMILATED.value)
    if (count := sum(control.comm.allgather(int(lacking.sum())))) and control.comm.rank == 0:
        notices.warn(
            "control_without_hx",
            "{count} observations bring H of the members, but not of the control, and no "
            "operator here makes them from the model. The control takes the departures of the "
            "ensemble's mean there. Give its own values in a column `hx_control`",
            count=count,
        )
    return np.where(wanted, mean + np.nan_to_num(difference), given)
