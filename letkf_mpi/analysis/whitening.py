"""Correlated observation errors, removed by whitening the rows before the solve.

The rows of one station are put in order along their longest axis. With C the correlation of their
errors, P the nearest of the rows before j, and every value divided by its own error:

    beta = C_PP^-1 C_Pj      s = sqrt(1 - beta . C_Pj)      y_j <- (y_j - beta . y_P) / s

for the departure and for each member's perturbation alike (Vecchia 1988). A row keeps its position
and its error, so localization and the solve are unchanged. If P held all earlier rows, this would
be the inverse Cholesky factor of C, and exact.
"""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from letkf_mpi.analysis.observe import Observed
from letkf_mpi.analysis.sites import taken
from letkf_mpi.errors import InputError
from letkf_mpi.grid.space import Space
from letkf_mpi.observations.error_correlation import ErrorCorrelation
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.route import Route

NEIGHBOURS = 16
_BATCH = 2048
_ROW = np.dtype(
    [
        ("set", "i4"),
        ("variable", "i4"),
        ("station", "u8"),
        ("place", "f8", 4),
        ("time", "f8"),
        ("value", "f8"),
        ("error", "f8"),
    ]
)


@dataclass(frozen=True)
class Whitening:
    """The linear map that makes the errors independent. Building and applying it are collective."""

    rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    """Those of this rank's slice whose errors are correlated."""
    route: Route | None = None
    """To the rank that has all the rows of their station; None if no errors are correlated."""
    neighbours: np.ndarray = field(default_factory=lambda: np.empty((0, 0), int))
    """(row, 1 + NEIGHBOURS): each row that arrives, and those that it is conditioned on."""
    weights: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(
        cls,
        comm: Communicator,
        table: ObservationTable,
        sites: np.ndarray,
        space: Space,
        by_set: Mapping[int, ErrorCorrelation],
    ) -> Self:
        if not by_set:
            return cls()
        for number, one in by_set.items():
            if one.horizontal if space.spherical else one.horizontal_km:
                key = "horizontal_km" if space.spherical else "horizontal"
                raise InputError(f"error_correlation of set {number}: on this grid, give `{key}`")
        rows = taken(table, sites)
        rows = rows[np.isin(table.set[rows], list(by_set))]
        ours = np.empty(len(rows), _ROW)
        for name in "set", "time", "value", "error":
            ours[name] = getattr(table, name)[rows]
        ours["variable"] = table.variable.codes[rows]
        ours["station"] = np.array([_number(name) for name in table.station.names], "u8")[
            table.station.codes[rows]
        ]
        ours["place"] = np.column_stack([sites["position"][rows], np.nan_to_num(sites["z"][rows])])
        route = Route.to(comm, (ours["station"] % comm.size).astype(int))
        arrived = route.there(ours)
        neighbours = np.repeat(np.arange(len(arrived))[:, None], 1 + NEIGHBOURS, axis=1)
        weights = np.zeros(neighbours.shape)
        for number, correlation in by_set.items():
            own = np.flatnonzero(arrived["set"] == number)
            for station in _stations(arrived, own):
                earlier = _earlier_neighbours(station, arrived, correlation)
                neighbours[earlier[:, 0], : earlier.shape[1]] = earlier
            for batch in np.array_split(own, len(own) // _BATCH + 1):
                weights[batch] = _weights(neighbours[batch], arrived, correlation, space)
        return cls(rows, route, neighbours, weights)

    def __call__(self, values: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Whitened values[row, any], which are for `rows` of the slice, or else for all."""
        if self.route is None:
            return values
        at = self.rows if rows is None else rows.searchsorted(self.rows)
        arrived, whitened = self.route.there(values[at]), values.copy()
        mixed = np.zeros_like(arrived)
        for neighbour, weight in zip(self.neighbours.T, self.weights.T):
            mixed += weight[:, None] * arrived[neighbour]
        whitened[at] = self.route.back(mixed, np.empty_like(values[at]))
        return whitened

    def observed(self, prior: Observed, value: np.ndarray) -> Observed:
        """H of the members, moved so that their departures from `value` are the whitened ones."""
        if self.route is None:
            return prior
        return Observed.of(np.ascontiguousarray(value - self((value - prior.members).T).T))


def _number(name: str) -> int:
    """The same for a station on every rank. Two checksums make a clash all but impossible."""
    text = name.encode(errors="replace")
    return zlib.crc32(text[::-1] + b"station") << 32 | zlib.crc32(text)


def _stations(arrived: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """The rows of each station and variable."""
    labels = arrived[["station", "variable"]][rows]
    order = np.lexsort([labels["variable"], labels["station"]])
    starts = np.flatnonzero(labels[order][1:] != labels[order][:-1]) + 1
    return [one for one in np.split(rows[order], starts) if len(one) > 1]


def _earlier_neighbours(
    rows: np.ndarray, arrived: np.ndarray, correlation: ErrorCorrelation
) -> np.ndarray:
    """(row, 1 + neighbour): each row, its nearest earlier rows, and itself again for any it lacks.

    The order follows from the rows' own values, and so not from their file or from the ranks.
    """
    own = arrived[rows]
    place = own["place"] / correlation.lengths()
    place[:, 3] += 1e-9 * own["place"][:, 3]  # so that a profile is in order, whatever its length
    along = place.T[np.argsort(np.ptp(place, axis=0), kind="stable")]
    order = np.lexsort([own["error"], own["value"], own["time"], *along])
    rows, place, index = rows[order], place[order], np.arange(len(rows))[:, None]
    if len(rows) <= NEIGHBOURS + 1:
        near = index - 1 - np.arange(len(rows) - 1)
        return rows[np.hstack([index, np.where(near < 0, index, near)])]
    from scipy.spatial import KDTree

    place[:, 3] += 1e-12 * index[:, 0]  # and likewise repeats at one place
    near = KDTree(place).query(place, min(3 * NEIGHBOURS, len(rows)))[1]
    near = np.take_along_axis(near, np.argsort(near >= index, axis=1, kind="stable"), axis=1)
    return rows[np.hstack([index, np.minimum(near[:, :NEIGHBOURS], index)])]


def _weights(
    neighbours: np.ndarray, arrived: np.ndarray, correlation: ErrorCorrelation, space: Space
) -> np.ndarray:
    """(row, 1 + neighbour): 1 / s, and then -beta / s, for values in their own units."""
    present = neighbours != neighbours[:, :1]
    present[:, 0] = True
    C = correlation.matrix(arrived["place"][neighbours], space)
    C = np.where(present[:, :, None] & present[:, None], C, np.eye(1 + NEIGHBOURS))
    try:
        beta = np.linalg.solve(C[:, 1:, 1:], C[:, 1:, :1])[..., 0]
        variance = 1 - (beta * C[:, 1:, 0]).sum(axis=1, keepdims=True)
    except np.linalg.LinAlgError:
        variance = np.zeros(1)
    if not (variance > 1e-10).all():
        raise InputError(
            "observations.error_correlation: some rows of one station lie at one place, and would "
            "have the very same error. Give a `share` below 1"
        )
    error = arrived["error"][neighbours]
    return np.hstack([np.ones_like(variance), -beta]) / np.sqrt(variance) * error[:, :1] / error
