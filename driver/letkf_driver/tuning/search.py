"""Descent on a lattice of round numbers: along each axis in long steps, then in short ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from letkf_driver.tuning.choice import DOUBLING, Choice, SearchAxis, value_of, without
from letkf_driver.tuning.scores import Scores
from letkf_mpi.analysis.settings import CoreSettings

SLIGHT = 3e-4
"""A gain of less than this fraction is not worth a step."""
SURE = 2
"""The standard errors by which a search's result must beat the config. The best of many trials
would often gain one by chance."""


@dataclass(frozen=True)
class Search:
    scores: Scores
    settings: CoreSettings

    def best(self, axes: Sequence[SearchAxis], guess: Choice) -> Choice:
        """The first two axes are the radius and the inflation, which make a slanting valley."""
        best = self._descend(axes, guess)
        if self.scores({}) < self.scores(best):  # the user knew of a better valley
            best = self._descend(axes, {})
        return best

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
        rung = axis.rung(value_of(axis.key, self.settings, choice)) + rungs
        return {**choice, axis.key: axis.ladder[min(max(rung, 0), len(axis.ladder) - 1)]}

    def _descend(self, axes: Sequence[SearchAxis], best: Choice) -> Choice:
        for stride in DOUBLING, 1:
            last = None
            while best != last:
                last = best
                for axis in axes:
                    best = self._walk(best, axis, stride)
                for out, up in product((-stride, stride), repeat=2) if best == last else ():
                    trial = self.moved(self.moved(last, axes[0], out), axes[1], up)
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
