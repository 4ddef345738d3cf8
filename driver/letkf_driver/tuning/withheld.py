"""The analysis at observations that it was not given.

It needs one local solve at each of them, and Y is the same for all settings: no state is touched.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from letkf_driver.report.outcome import expected_departure
from letkf_driver.report.verdict.fit import FEWEST, MISFIT
from letkf_driver.results.backgrounds import Background
from letkf_driver.tuning.choice import BEYOND, Choice, applied, offsets_of
from letkf_driver.tuning.folds import stations_of, turns
from letkf_mpi.analysis.settings import AnalysisSettings, CoreSettings, Inflation, Localization
from letkf_mpi.analysis.sites import caps, coupling, inflation_parameters, localize
from letkf_mpi.analysis.solvers.letkf import Letkf
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.model_error.hybrid import uniform_members
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.grid.space import EARTH_RADIUS_KM
from letkf_mpi.kernels import arrays, tree
from letkf_mpi.kernels.batch import LevelRows
from letkf_mpi.kernels.gram import padded
from letkf_mpi.kernels.localize import SITE, LocalObservations, Points
from letkf_mpi.kernels.taper import TAPERS
from letkf_mpi.observations.operators.rows import split
from letkf_mpi.observations.quality.gross import ABSURD
from letkf_mpi.observations.table import Labels, ObservationTable
from letkf_mpi.parallel.communicator import Communicator

MOST_SCORED = 6000
"""More would cost time, and tell settings apart little better."""
FEWEST_STATIONS = 10
ACCEPTED = MISFIT**0.85
"""Somewhat within the report's limit, for it judges the monitored rows apart."""

_ONE_ROW = LevelRows(np.array([0, 1]), np.array([0]))


class Withheld:
    """The rows of all backgrounds, one after another; those of each lie along a curve."""

    scored: np.ndarray
    """The rows by which settings are judged."""
    judged: np.ndarray
    """Whether a row is assimilated, and no gross error."""
    monitored: np.ndarray
    """Rows that no analysis is given, and that have no say in the choice."""

    def __init__(
        self,
        comm: Communicator,
        backgrounds: Sequence[Background],
        settings: FilterSettings,
        folds: int,
        block: float | None = None,
    ) -> None:
        self.comm, self.settings, self.like = comm, settings, backgrounds[-1]
        parts = [_along_curve(one) for one in backgrounds if len(one.columns["x"])]
        if not parts:
            raise InputError("no observation is in use. `letkf check` shows what becomes of them")
        self.columns = rows = {name: np.concatenate([p[name] for p in parts]) for name in parts[0]}
        self._edges = np.cumsum([0, *(len(part["x"]) for part in parts)])
        self.latest = slice(*self._edges[-2:])
        Y, departure = rows.pop("Y"), rows["departure"]
        self.members, self._values = Y.shape[1], np.zeros((len(Y), padded(Y.shape[1]) + 1))
        self._values[:, : self.members], self._values[:, -1] = Y, departure
        variable, kind = Labels.of(rows["variable"]), Labels.of(rows["type"])
        x, y, error = rows["x"], rows["y"], rows["error"]
        self.table = ObservationTable.of(
            variable, type=kind, x=x, y=y, value=departure, error=error
        )
        self.position = self.like.space.embed(rows["x"], rows["y"])

        self._spread = spread = Y.std(axis=1, ddof=1)
        if (spread <= 1e-9 * error).all():
            raise InputError(
                "the members are alike at every observation, so no setting would change the "
                "analysis. Check `ensemble.files`, or make an ensemble with `letkf perturb`"
            )
        # A gross error would be the whole of the score; a variable that is only read never changes.
        sound = np.abs(departure) < ABSURD * np.hypot(error, spread)
        eligible = rows["inner"] & sound & ~np.isin(rows["variable"], self.like.read_only)
        given = ~rows["monitored"]
        self.judged = sound & given
        self.station = stations_of(self.position, rows["station"], block)
        if (count := len(np.unique(self.station[eligible & given]))) < FEWEST_STATIONS:
            raise InputError(
                f"{count} {'blocks' if block else 'stations'} have observations of the analysed "
                f"variables that are assimilated and near the background, and cross-validation "
                f"needs {FEWEST_STATIONS}. `letkf check` shows what becomes of the rows"
            )
        turn = turns(self.station, settings.analysis.seed)
        self.fold = np.where(given, (folds * turn).astype(int), -1)
        self.scored, self.monitored = (_first(eligible & use, turn) for use in (given, ~given))

    def before(self, rows: np.ndarray) -> np.ndarray:
        """The departures from the background."""
        return self.columns["departure"][rows]

    def after(self, choice: Choice, rows: np.ndarray) -> np.ndarray:
        """Collective: the departures from analyses without these rows' folds; inf if one fails.

        A solve depends on its own point alone, so it does not matter which rank takes it.
        """
        local, rho = applied(self.settings, choice)
        names = ["", *sorted({name for weights in local.variables.values() for name in weights})]
        kind = self.table.variable.lookup({name: n for n, name in enumerate(names)}, 0)[rows]
        background = np.searchsorted(self._edges, rows, "right") - 1
        order = np.lexsort([kind, self.fold[rows], background])
        mine = np.array_split(order, self.comm.size)[self.comm.rank]
        increments, sites = np.zeros(len(mine)), self._sites
        localize(sites, self.table, local)
        offsets = offsets_of(self.settings, choice)
        members, values = self._with_offsets(offsets, rho)
        sites["precision"] = self._precision(choice, rho)
        for number, these in split(background[mine]):
            own = slice(*self._edges[number : number + 2])
            sources = self._sources(sites[own], values[own], local)
            for fold, part in split(self.fold[rows[mine[these]]] + 1):
                kept = sources.sites.copy()
                kept["precision"][self.fold[own] == fold - 1] = 0
                solver = Letkf(self._core(local), sources._replace(sites=kept))
                for n, alike in split(kind[mine[these[part]]]):
                    at = these[part][alike]
                    state = values[rows[mine[at]], :members]
                    increments[at] = self._solve(solver, rows[mine[at]], state, names[n], rho)
        result = self.before(rows)
        result[order] -= np.concatenate(self.comm.allgather(increments))
        return result

    def misfit(self, choice: Choice) -> float:
        """How far the departures' scatter lies outside what `letkf report` accepts for the spread.

        It is a logarithm, averaged over the rows. A group whose errors alone are too large counts
        for nothing, since no spread could mend it.
        """
        rho, offsets = applied(self.settings, choice)[1], offsets_of(self.settings, choice)
        total = 0.0
        for variable, count, scatter, spread, error in self._groups:
            offset = offsets.get(variable, 0)
            ratio = scatter / expected_departure(scatter, rho**0.5 * spread, offset, error)
            if scatter * ACCEPTED > error:
                total += count * max(0, abs(math.log(ratio)) - math.log(ACCEPTED))
        return total / np.count_nonzero(self.judged)

    @cached_property
    def _groups(self) -> list[tuple[str, int, float, float, float]]:
        """By type and variable: the count, the departures' scatter, the spread and the error."""
        table, found = self.table, []
        group = table.type.codes * len(table.variable.names) + table.variable.codes
        for _, rows in split(np.where(self.judged, group + 1, 0)):
            if len(rows) >= FEWEST and self.judged[rows[0]]:
                rms = (np.sqrt(np.mean(one[rows] ** 2)) for one in (self._spread, table.error))
                name = str(self.columns["variable"][rows[0]])
                found.append((name, len(rows), self.before(rows).std(), next(rms), next(rms)))
        return found

    def _with_offsets(self, offsets: dict[str, float], rho: float) -> tuple[int, np.ndarray]:
        """The number of members and the rows [Y d], with the hybrid's uniform members added."""
        if not offsets:
            return self.members, self._values
        k, size = self.members, self.members + len(offsets) + 1
        values = np.zeros((len(self._values), padded(size) + 1))
        values[:, :k] = ((size - 1) / (k - 1)) ** 0.5 * self._values[:, :k]
        values[:, -1] = self._values[:, -1]
        for name, uniform in uniform_members(offsets).items():
            rows = self.table.variable.lookup({name: True}, False)
            values[rows, k:size] = ((size - 1) / rho) ** 0.5 * uniform
        return size, values

    def _precision(self, choice: Choice, rho: float) -> np.ndarray:
        """Of each row, after any `inflate_beyond` of the choice's."""
        rows = self.columns
        precision = rows["precision"] * ~rows["monitored"]
        if BEYOND not in choice:
            return precision
        variance = (rows["departure"] / choice[BEYOND]) ** 2 - rho * self._spread**2
        return precision / np.maximum(variance / rows["error"] ** 2, 1)

    def _solve(
        self, solver: Letkf, rows: np.ndarray, state: np.ndarray, variable: str, rho: float
    ) -> np.ndarray:
        position, weights = self.position[rows], coupling(variable, solver.settings.localization)
        boxes = tree.build(position, np.zeros(len(rows)))
        points = Points(position, boxes, self.columns["z"][None, rows], np.array([weights]))
        state = np.ascontiguousarray(state.T)
        try:
            solver.update(state[:, :, None], _ONE_ROW, points, inflation_parameters(Inflation(rho)))
        except InputError:  # the inflation has made some problem too ill-conditioned
            return np.full(len(rows), np.inf)
        mean, spread = np.empty((2, len(rows)))
        arrays.moments(state, mean, spread)
        return mean

    def _core(self, local: Localization) -> CoreSettings:
        exact = replace(local, vertical_weights="exact")
        return CoreSettings(AnalysisSettings(threads=self.settings.analysis.threads), exact)

    @cached_property
    def _sites(self) -> np.ndarray:
        """Each choice gives them their radii anew."""
        sites, rows = np.zeros(len(self.table), SITE), self.columns
        sites["position"] = self.position
        sites["z"], sites["half_depth"] = rows["z"], rows["half_depth"]
        return sites

    def _sources(
        self, sites: np.ndarray, values: np.ndarray, local: Localization
    ) -> LocalObservations:
        space, boxes = self.like.space, tree.build(sites["position"].copy(), sites["radius"].copy())
        most, sphere = caps(Communicator(), self.table, local), EARTH_RADIUS_KM * space.spherical
        return LocalObservations(
            sites, values, boxes, most, TAPERS.index(local.taper), space.wrap(), sphere
        )


def _along_curve(background: Background) -> dict[str, np.ndarray]:
    position = background.space.embed(background.columns["x"], background.columns["y"])
    low = position.min(axis=0)
    keys = arrays.curve_keys(position, low, float((position - low).max() or 1.0))
    order = np.argsort(keys, kind="stable")
    return {name: column[order] for name, column in background.columns.items()}


def _first(eligible: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Whole stations, in their turn, until there are enough rows."""
    last = np.sort(turn[eligible])[:MOST_SCORED].max(initial=0)
    return np.flatnonzero(eligible & (turn <= last))
