"""Scores row by row, where a row is an observation or a point of a field."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from letkf_driver.results.ensemble_scores import crps, ranks
from letkf_driver.verification.stored import StateKey


@dataclass(frozen=True)
class RowScores:
    """One state against the rows. Each array is (row,), with NaN where it is not known."""

    error: np.ndarray
    """The ensemble mean minus the verifying value."""
    variance: np.ndarray
    crps: np.ndarray
    rank: np.ndarray
    size: int
    """The number of members."""
    members: np.ndarray | None = None
    """(member, row), if they are known."""

    @classmethod
    def of(cls, members: np.ndarray, value: np.ndarray, error: np.ndarray, time: float) -> Self:
        """From (member, row) values. A single state has no spread, and its CRPS is its error."""
        members, unknown = members.astype(float, copy=False), np.full(len(value), np.nan)
        several = len(members) > 1
        return cls(
            error=members.mean(axis=0) - value,
            variance=members.var(axis=0, ddof=1) if several else unknown,
            crps=crps(members, value),
            rank=ranks(members, value, error, time) if several else unknown,
            size=len(members),
            members=members,
        )

    @classmethod
    def of_moments(cls, mean: np.ndarray, spread: np.ndarray, value: np.ndarray) -> Self:
        unknown = np.full(len(value), np.nan)
        return cls(mean.astype(float) - value, spread.astype(float) ** 2, unknown, unknown, 0)

    def take(self, rows: np.ndarray) -> "RowScores":
        members = None if self.members is None else self.members[:, rows]
        error, variance, score, rank = (
            a[rows] for a in (self.error, self.variance, self.crps, self.rank)
        )
        return RowScores(error, variance, score, rank, self.size, members)


@dataclass(frozen=True)
class ScoredSample:
    """Rows at one time, and every state that is scored against them."""

    time: float
    rows: pd.DataFrame
    """With `variable`, `type`, `use`, `level`, `x` and `y`. A level is a label, or NaN."""
    scores: dict[StateKey, RowScores]
    values: dict[str, np.ndarray]
    """By run, the verifying values. Twins of different seeds each have their own."""
    shape: tuple[int, ...] = ()
    """That of the grid, if the rows are one level of a field."""
