"""Draws for the members: noise of a given size, or the states of a series.

Only a draw's departure from the mean of all draws counts.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from letkf_mpi import notices
from letkf_mpi.extensions.model_error.noise import BLOCK, Draws
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.sums import Sums


def level_sums(comm: Communicator, values: np.ndarray) -> np.ndarray:
    """Collective: for each level of (column, level) values, the count and the sum of the known."""
    sums, known = Sums(1, 2 * values.shape[1]), np.isfinite(values)
    for first in range(0, len(values), 16 * BLOCK):
        some = slice(first, first + 16 * BLOCK)
        terms = np.hstack([known[some], np.where(known[some], values[some], 0)])
        sums.add(terms.T, np.zeros(len(terms), int))
    return sums.total(comm).reshape(2, -1)


@dataclass(frozen=True)
class Size:
    """A standard deviation: in a field's own units, or as a share of the field's own."""

    number: float
    relative: bool

    @classmethod
    def parse(cls, text: str) -> Self:
        number = float(text.removesuffix("%"))
        if not 0 <= number < math.inf:
            raise ValueError(text)
        return cls(number / 100, True) if text.endswith("%") else cls(number, False)

    def on(self, comm: Communicator, values: np.ndarray) -> np.ndarray:
        """Collective: for each level of a field's (column, level) values."""
        if not self.relative:
            return np.full(values.shape[1], self.number)
        count, total = level_sums(comm, values)
        mean = total / np.maximum(count, 1)
        squares = level_sums(comm, (values - mean) ** 2)[1]
        deviation, rounding = np.sqrt(squares / np.maximum(count, 1)), 1e-11 * np.abs(mean).max()
        if deviation.max() <= rounding and count.any():  # a fluid at rest varies with depth alone
            deviation[:] = np.sqrt(np.cov(mean, aweights=count, bias=True)) if len(mean) > 1 else 0
        return self.number * np.where(deviation > rounding, deviation, 0)


def on_levels(draws: Draws, theirs: int, ours: int) -> Draws:
    """For a nest with another number of levels: each takes that at the same share of the column."""
    nearest = np.linspace(0, theirs - 1, ours).round().astype(int)
    return draws if theirs == ours else lambda columns: draws(columns)[..., nearest]


def series_weights(states: int, members: int, seed: int) -> np.ndarray:
    """(member, state): states evenly spaced, up to the last; or mixtures, if they are too few.

    The mixtures have just the states' mean and covariance (Pham 2001).
    """
    if members <= states:
        chosen = np.linspace(0, states - 1, members).round().astype(int)
        return (chosen[:, None] == np.arange(states)).astype(float)
    notices.warn(
        "members_mixed_from_few_states",
        "{members} members are mixed from {states} states, so their covariance has rank {rank}. "
        "Give more states, or take one with --time and let noise make the members",
        members=members,
        states=states,
        rank=states - 1,
    )
    random = np.random.default_rng(seed).normal(size=(members, states))
    basis = np.linalg.qr(random - random.mean(axis=0))[0]
    basis -= basis.mean(axis=1, keepdims=True)
    return 1 / states + np.sqrt((members - 1) / (states - 1)) * basis


def of_series(states: np.ndarray, weights: np.ndarray) -> Draws:
    """From a field's (state, column, level) values, and weights that sum to 1 for each member."""

    def draw(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """In this form, what all states agree on stays exact."""
        first, *others = weight.nonzero()[0]
        return values[first] + sum(weight[n] * (values[n] - values[first]) for n in others)

    def draws(columns: slice) -> np.ndarray:
        values = states[:, columns].astype(float)
        return np.array([draw(values, weight) for weight in weights])

    return draws
