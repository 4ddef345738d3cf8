"""Draws for the members: noise of a given size, or the states of a series.

A draw is one member's field, (level, column). Only its departure from the draws' mean counts.
"""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from letkf_driver.perturbing.states import SourceState
from letkf_mpi import notices

Draw = Callable[[int], np.ndarray]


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

    def on(self, values: np.ndarray) -> np.ndarray:
        """For each level of (level, column) values, as (level, 1)."""
        if not self.relative:
            return np.full((len(values), 1), self.number)
        known = np.ma.masked_invalid(values)
        rounding = 1e-11 * np.abs(known).filled(0).max()
        deviation = known.std(axis=1, keepdims=True).filled(0)
        if deviation.max() <= rounding and known.count():  # a fluid at rest varies with depth alone
            deviation[:] = known.std()
        return self.number * np.where(deviation > rounding, deviation, 0)


def of_noise(
    noise: Callable[[np.random.Generator], np.ndarray], size: np.ndarray, name: str, seed: int
) -> Draw:
    """The name and the seed choose the pattern, whichever other fields are perturbed."""
    label = zlib.crc32(name.encode())
    return lambda member: size * noise(np.random.default_rng([seed, label, member]))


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


def of_series(name: str, states: Sequence[SourceState], weights: np.ndarray) -> Draw:
    def draw(member: int) -> np.ndarray:
        """The weights sum to 1. In this form, what all states agree on stays exact."""
        first, *others = weights[member].nonzero()[0]
        origin = states[first].read(name)
        return origin + sum(weights[member, n] * (states[n].read(name) - origin) for n in others)

    return draw
