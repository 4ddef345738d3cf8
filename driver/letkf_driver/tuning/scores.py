"""How good a choice is, and how surely it is better than another."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from letkf_driver.tuning.choice import Choice

KNEE = 2.5
"""Beyond so many errors a departure counts by its size, and not by its square (Huber's loss)."""
SPREAD_WEIGHT, MOST_FOR_SPREAD = 0.3, 0.03
"""Departures that are a twentieth beyond what the spread allows cost as much as 1.5% more error.
No more than 3% of the mean's accuracy is given up for the spread."""


class Score(NamedTuple):
    value: float
    error: float
    """A standard error."""


class Scores:
    """The RMS of withheld departures, each in units of its observation's error.

    Large departures count for less, or one faulty or lonely station would choose for all.
    Stations are taken to be independent, and the rows of one station not to be. A choice
    whose spread does not fit the departures has its score raised by that `misfit`.
    """

    def __init__(
        self,
        departures: Callable[[Choice], np.ndarray],
        error: np.ndarray,
        station: np.ndarray,
        misfit: Callable[[Choice], float] = lambda choice: 0.0,
    ) -> None:
        self._misfit = misfit
        self._departures, self._error = departures, error
        self._station = np.unique(station, return_inverse=True)[1]
        self._counts = np.bincount(self._station)
        self._known: dict[frozenset, np.ndarray] = {}

    @property
    def stations(self) -> int:
        return len(self._counts)

    @property
    def tried(self) -> list[Choice]:
        return [dict(choice) for choice in self._known]

    def departures(self, choice: Choice) -> np.ndarray:
        if (key := frozenset(choice.items())) not in self._known:
            self._known[key] = self._departures(choice)
        return self._known[key]

    def __call__(self, choice: Choice) -> float:
        return float(np.sqrt(np.mean(self._losses(self.departures(choice))))) * self.penalty(choice)

    def penalty(self, choice: Choice) -> float:
        return 1 + min(SPREAD_WEIGHT * self._misfit(choice), MOST_FOR_SPREAD)

    def of(self, departures: np.ndarray) -> Score:
        rms, shares = self._linearized(departures)
        return Score(rms, self._standard_error(shares) * rms)

    def change(self, old: Choice, new: Choice) -> Score:
        """Of the score, as a fraction. Both meet the same stations, so much chance cancels."""
        (before, theirs), (after, ours) = (self._linearized(self.departures(c)) for c in (old, new))
        before, after = before * self.penalty(old), after * self.penalty(new)
        if not (0 < before < np.inf and after < np.inf):
            return Score(0.0 if before == after else np.inf if after > before else -1.0, 0.0)
        return Score(after / before - 1, self._standard_error(ours - theirs) * after / before)

    def _losses(self, departures: np.ndarray) -> np.ndarray:
        size = np.abs(departures) / self._error
        near = np.minimum(size, KNEE)
        return near * (2 * size - near)

    def _linearized(self, departures: np.ndarray) -> tuple[float, np.ndarray]:
        """The RMS, and what each station adds to its logarithm."""
        sums = np.bincount(self._station, self._losses(departures))
        total, rows = sums.sum(), len(self._station)
        if not 0 < total < np.inf:
            return float(total), np.zeros(len(sums))
        return float(np.sqrt(total / rows)), (sums / total - self._counts / rows) / 2

    def _standard_error(self, shares: np.ndarray) -> float:
        return float(np.sqrt(np.sum(shares**2) * len(shares) / max(len(shares) - 1, 1)))
