"""The interface to a local solver, and a base class for one in plain NumPy.

`analysis.method` names a solver in `settings.SOLVERS`, to which another package can add with an
entry point in the group `letkf.solvers`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence, Set
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from letkf_mpi.analysis.features import OF_SOLVERS, Feature
from letkf_mpi.analysis.first_guess import FirstGuess
from letkf_mpi.analysis.settings import CoreSettings
from letkf_mpi.analysis.sites import Innovations
from letkf_mpi.errors import LetkfError
from letkf_mpi.kernels import tree, weighted_sums
from letkf_mpi.kernels.apply_weights import Matrices
from letkf_mpi.kernels.batch import InflationParameters, LevelRows
from letkf_mpi.kernels.localize import LocalObservations, Points, scratch


@dataclass(frozen=True)
class LocalSolver(ABC):
    """Updates the members at some points from the observations in their reach.

    One analysis calls `prepare` once. It then gives the solver a rank's observations, with
    `for_fields` or `for_observations`, and calls `update` for one block of columns after another.
    """

    provides: ClassVar[Set[Feature]]
    """Which of `features.OF_SOLVERS` it has. An option that needs another is refused."""

    settings: CoreSettings
    observations: LocalObservations = None  # type: ignore[assignment]

    def prepare(self, given: Innovations, guess: FirstGuess) -> tuple[Self, Innovations]:
        """Collective: any work that comes before the observations go to the ranks that use them."""
        return self, given

    def for_fields(self, observations: LocalObservations, names: Sequence[str]) -> Self:
        """For a state whose rows are the levels of these fields, one field after another."""
        return replace(self, observations=observations)

    def carried(self, sites: np.ndarray) -> np.ndarray:
        """(site, any): what a solve at these observations needs besides their members."""
        return np.empty((len(sites), 0))

    def for_observations(self, observations: LocalObservations, carried: np.ndarray) -> Self:
        """For a state of one row, whose columns are observations that have `carried` this."""
        return replace(self, observations=observations)

    def background_variance(self) -> np.ndarray | None:
        """The diagonal of H P H' in this rank's slice, if P is not the members' own covariance."""
        return None

    @abstractmethod
    def update(
        self, state: np.ndarray, rows: LevelRows, points: Points, inflation: InflationParameters
    ) -> None:
        """Analyse state[member, column, row], in place. NaN marks land, and stays.

        A point's result must depend on that point alone, or it would differ with the ranks.
        """

    def form_weights(
        self, points: Points, inflation: InflationParameters, matrices: Matrices, slots: np.ndarray
    ) -> None:
        """Put each column's k by k weights into its slot: they are the analysis of the identity."""
        _, levels, k, _ = matrices.values.shape
        identity = np.tile(np.eye(k)[:, None], (1, len(slots), levels))
        rows = LevelRows(np.arange(levels + 1) * k, np.arange(levels * k))
        self.update(identity, rows, points, inflation)
        matrices.store(slots, identity.reshape(k, len(slots), levels, k))


class PointSolver(LocalSolver):
    """A solver that is written for one point, in NumPy.

    A subclass gives `solve`. Localization, inflation, relaxation and land are handled here.
    """

    provides = OF_SOLVERS - {Feature.WEIGHTS, Feature.LOCAL_COVARIANCE, Feature.ENSEMBLE_GAIN}

    @abstractmethod
    def solve(
        self, X: np.ndarray, Y: np.ndarray, d: np.ndarray, precision: np.ndarray
    ) -> np.ndarray:
        """The analysis members at one point, less the background mean: (member, variable).

        X           (member, variable): the background perturbations, inflated
        Y           (member, observation): those of H, inflated
        d           (observation,): the observations less the mean of H
        precision   (observation,): the localization weight over the error variance
        """

    def update(
        self, state: np.ndarray, rows: LevelRows, points: Points, inflation: InflationParameters
    ) -> None:
        (k, columns, _), observations = state.shape, self.observations
        z, rho = (np.broadcast_to(a, (len(points.z), columns)) for a in (points.z, inflation.rho))
        search, one = scratch(observations), np.ones((1, 1))
        for column, level in np.ndindex(columns, len(z)):
            index = rows.rows[rows.start[level] : rows.start[level + 1]]
            if not len(index := index[~np.isnan(state[0, column, index])]):
                continue
            position, precision = points.position[[column]], np.zeros(len(observations.sites))
            boxes, height = tree.build(position, np.zeros(1)), np.full((1, 1), z[level, column])
            point = Points(position, boxes, height, points.coupling[[level]])
            weighted_sums.at_sites(point, observations, one, precision, search)
            if not (len(near := np.flatnonzero(precision)) or inflation.unobserved):
                continue
            background, values = state[:, column, index].astype(float), observations.values[near]
            X, factor = background - (mean := background.mean(axis=0)), rho[level, column] ** 0.5
            Y = factor * values[:, :k].T
            Xa = self.solve(factor * X, Y, values[:, -1], precision[near])
            if np.shape(Xa) != X.shape or not np.isfinite(Xa).all():
                raise LetkfError(
                    f"{type(self).__name__}.solve must return finite values of the shape {X.shape}"
                )
            if inflation.fade:  # as `kernels.batch.faded`
                most = (1 + 2 * np.sum(Y**2 * precision[near]) / (k - 1)) ** 0.25
                Xa = Xa + (np.clip(factor, 1 / most, most) / factor - 1) * (Xa - Xa.mean(axis=0))
            state[:, column, index] = mean + _relaxed(Xa, X, inflation)


def _relaxed(analysis: np.ndarray, X: np.ndarray, inflation: InflationParameters) -> np.ndarray:
    """RTPP, RTPS and posterior inflation, as in `kernels.batch.relax`."""
    increment = analysis.mean(axis=0)
    Xa = (1 - inflation.rtpp) * (analysis - increment) + inflation.rtpp * X
    before, after = X.std(axis=0), Xa.std(axis=0)
    ratio = np.divide(before, after, out=np.ones_like(after), where=after > 0)
    return increment + inflation.posterior * (1 + inflation.rtps * (ratio - 1)) * Xa
