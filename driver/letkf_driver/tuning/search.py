"""Descent on a lattice of round numbers: along each axis in long steps, then in short ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from letkf_driver.tuning.choice import (
    DOUBLING,
    VERTICAL,
    Choice,
    SearchAxis,
    joint_axis,
    value_of,
    without,
)
from letkf_driver.tuning.scores import Scores
from letkf_mpi.extensions.settings import FilterSettings

SLIGHT = 3e-4
"""A gain of less than this fraction is not worth a step."""
SURE = 2
"""The standard errors by which a search's result must beat the config. The best of many trials
would often gain one by chance."""
VALLEYS = {"localization", "inflation"}, {"inflation", "hybrid"}
"""Sections whose settings make up for each other, so that the score falls along a slant."""


@dataclass(frozen=True)
class Search:
    scores: Scores
    settings: FilterSettings

    def best(
        self,
        axes: Sequence[SearchAxis],
        guess: Choice,
        offsets: Sequence[SearchAxis] = (),
        sizes: Choice | None = None,
    ) -> Choice:
        """The first two axes are the radius and the inflation. They begin at `guess`, and the
        `offsets` at `sizes`."""
        best = self._descend(axes, guess, DOUBLING)
        if self.scores({}) < self.scores(best):  # the user knew of a better valley
            best = self._descend(axes, {}, DOUBLING)
        if sizes and (trial := self._with_offsets(best, axes[1], sizes)):
            axes = [*axes, joint_axis(offsets)]
            best = self._descend(axes, trial, DOUBLING)
        return self._descend(axes, best, 1)

    def _with_offsets(self, plain: Choice, inflation: SearchAxis, sizes: Choice) -> Choice | None:
        """An offset takes the place of some inflation, so they are tried together."""
        trials = (self.moved({**plain, **sizes}, inflation, -n * DOUBLING) for n in range(3))
        trial = min(trials, key=self.scores)
        change = self.scores.change(plain, trial)
        return trial if change.value < -change.error else None

    def warranted(self, best: Choice) -> Choice:
        """Those of its changes that the scores bear out: none, unless it is surely better.

        The user's own values come back for as long as that loses less than a standard error.
        """
        if not self._surely_better(best):
            return {}
        kept = best
        for key in best:
            fewer = without(kept, key)
            loss = self.scores.change(best, fewer)
            if loss.value <= loss.error and self._surely_better(fewer):
                kept = fewer
        return kept

    def refined(self, best: Choice, axes: Sequence[SearchAxis]) -> Choice:
        """With the changes along further axes that gain more than their standard error.

        Among many such axes, some would seem to gain by chance.
        """
        for axis in axes:
            trial = self._walk(best, axis, 2 if len(axis.ladder) > 3 else 1)
            change = self.scores.change(best, trial)
            if change.value < -change.error:
                best = trial
        return best

    def moved(self, choice: Choice, axis: SearchAxis, rungs: int) -> Choice:
        for one in axis, *axis.in_step:
            rung = one.rung(value_of(one.key, self.settings, choice)) + rungs
            choice = {**choice, one.key: one.ladder[min(max(rung, 0), len(one.ladder) - 1)]}
        return choice

    def _descend(self, axes: Sequence[SearchAxis], best: Choice, stride: int) -> Choice:
        last = None
        while best != last:
            last = best
            for axis in axes:
                best = self._walk(best, axis, stride)
            slants = product(axes[:2], axes[1:], (-stride, stride), (-stride, stride))
            for first, second, out, up in slants if best == last else ():
                if {first.key[0], second.key[0]} not in VALLEYS or second.key == VERTICAL:
                    continue
                trial = self.moved(self.moved(last, first, out), second, up)
                best = trial if self._gains(best, trial) else best
        return best

    def _walk(self, start: Choice, axis: SearchAxis, stride: int) -> Choice:
        """Down the ladder, or else up, for as long as it gains. Level ground is crossed."""
        for step in -stride, stride:
            best = here = start
            while (there := self.moved(here, axis, step)) != here:
                if self._gains(best, there):
                    best = there
                elif self.scores(there) != self.scores(here):
                    break
                here = there
            if best != start:
                break
        return best

    def _surely_better(self, choice: Choice) -> bool:
        change = self.scores.change({}, choice)
        return change.value < -SURE * change.error

    def _gains(self, old: Choice, new: Choice) -> bool:
        return self.scores(new) < (1 - SLIGHT) * self.scores(old)
