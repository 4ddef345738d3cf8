"""Synthetic observing networks, which sample the truth and add noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from letkf_driver.cycling.random_streams import stream
from letkf_driver.cycling.settings import Network
from letkf_driver.cycling.twin.radar import with_clear_air
from letkf_driver.cycling.twin.reports import (
    SyntheticReports,
    errors,
    grid_of,
    is_profile,
    refusals,
)
from letkf_mpi.analysis.settings import Localization
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.model_error.nearness import within
from letkf_mpi.grid.base import Grid
from letkf_mpi.observations.operators.operator import Operator
from letkf_mpi.observations.operators.rows import groups, nominal_level, vertical_of
from letkf_mpi.observations.table import Labels, ObservationTable
from letkf_mpi.parallel.communicator import Communicator

INWARD = 0.1
"""Where levels move, the first and last are observed this far toward their neighbours. On the
truth's very edge, a station would lie outside half of the members."""
_SAMPLE = 1000
"""About so many stations are tried before the run."""


def allowed_columns(grid: Grid, network: Network) -> np.ndarray:
    """Those that may have a station."""
    lattice = np.zeros(grid.shape, bool)
    lattice[(slice(None, None, network.every),) * len(grid.shape)] = True
    return np.flatnonzero(lattice.ravel() & within(grid, network.x, network.y))


@dataclass
class Stations:
    """One network."""

    settings: Network
    number: int
    """Its place among the networks."""
    set: int
    """Its place among all sets of observations."""
    seed: int
    layout: Layout

    def __post_init__(self) -> None:
        network, place = self.settings, f"twin.networks.{self.number}"
        self._errors = errors(network.error, self.layout)
        stated = network.stated_error or {}
        self._stated = stated if isinstance(stated, dict) else dict.fromkeys(self._errors, stated)
        if unknown := [name for name in self._stated if name not in self._errors]:
            known = ", ".join(self._errors)
            raise InputError(f"{place}.stated_error: {unknown[0]} is not among {known}")
        self._sites = {
            name: allowed_columns(grid_of(name, self.layout), network) for name in self._errors
        }
        self._reports: dict[tuple[str, bytes], SyntheticReports] = {}
        for name, columns in self._sites.items():
            if len(columns) < (network.count or 1):
                raise InputError(
                    f"{place}: only {len(columns)} columns of {name} can have a station. "
                    "Widen `x` and `y`, or lower `count` or `every`"
                )
            if name not in self.layout.fields and (network.targeted or network.weights):
                raise InputError(f"{place}: `targeted` and `weights` need a variable, not {name}")
            if not is_profile(network, name, self.layout):
                sample = np.random.default_rng(0).permutation(columns)[:_SAMPLE]
                with refusals(self.number):
                    SyntheticReports(network, name, self.layout, sample).check()

    def aim(self, comm: Communicator, background: EnsembleStore, local: Localization) -> None:
        """Collective: move targeted stations to where this cycle's background is least sure."""
        from letkf_mpi.extensions.diagnostics.next_sites import best_columns

        self._targets = {
            name: best_columns(comm, background, name, self.settings.count or 1, local, allowed)[0]
            for name, allowed in self._sites.items()
        }

    def observe(
        self, truths: Sequence[EnsembleStore], now: EnsembleStore
    ) -> list[ObservationTable]:
        """`truths` are the slots in the window, and `now` the one at the analysis time."""
        network, tables = self.settings, []
        noise = stream(self.seed, "noise", self.number, now.time or 0)
        truths = [now] if network.times == "analysis" else truths
        if network.moving or network.targeted:
            self._reports.clear()
        for name, columns in self._sites.items():
            if network.targeted:
                columns = self._targets[name]
            elif network.count:
                time = now.time if network.moving else 0
                rng = stream(self.seed, "stations", self.number, time or 0)
                columns = rng.choice(columns, network.count, replace=False)
            for n, truth in enumerate(truths):
                some = columns[n :: len(truths)] if network.times == "scattered" else columns
                tables.append(self.report(truth, name, some, noise))
        return tables

    def report(
        self, truth: EnsembleStore, name: str, columns: np.ndarray, rng: np.random.Generator
    ) -> ObservationTable:
        """What stations at these columns see. Land and other missing values give no rows."""
        network, true = self.settings, self._true(truth, name, columns)
        noise = rng.normal(network.bias, self._errors[name], count := len(true))
        if correlation := network.error_correlation:
            space = self.layout.space
            place = np.column_stack([space.embed(true.x, true.y), _z(true, self.layout)])
            factor = np.linalg.cholesky(correlation.matrix(place, space))
            noise = network.bias + factor @ (noise - network.bias)
        time = truth.time if network.timed and truth.time is not None else np.nan
        return replace(
            true,
            time=np.full(count, time, float),
            value=with_clear_air(true, true.value + noise),
            error=np.full(count, self._stated.get(name, self._errors[name]), float),
            type=true.type if network.type is None else Labels.full(count, network.type),
            status=np.full(count, network.use == "monitor", np.int8),
            set=true.set + self.set,
            specs={(self.set, label): spec for (_, label), spec in true.specs.items()},
        )

    def _true(self, truth: EnsembleStore, name: str, columns: np.ndarray) -> ObservationTable:
        """The rows, with the truth's values."""
        if is_profile(self.settings, name, self.layout):
            field = self.layout.fields[name]
            values, levels = _profiles(truth, field, columns)
            level, station = np.nonzero(np.isfinite(values))
            x, y = field.grid.x[columns[station]], field.grid.y[columns[station]]
            at = np.nan if levels is None else levels[level, station]
            value = values[level, station]
            table = ObservationTable.of(name, x=x, y=y, level=at, value=value, error=np.nan)
            if not truth.layout.nests:
                return table
            value = Operator(table, truth.layout)(partial(truth.read, 0))  # the finest domain's
            return replace(table, value=value).take(np.flatnonzero(np.isfinite(value)))
        if (key := (name, columns.tobytes())) not in self._reports:
            self._reports[key] = SyntheticReports(self.settings, name, self.layout, columns)
        return self._reports[key].of(partial(truth.read, 0))


def _z(table: ObservationTable, layout: Layout) -> np.ndarray:
    """The rows' vertical coordinate; 0 for those that have none."""
    z = np.zeros(len(table))
    for rows, name, spec in groups(table):
        if vertical := vertical_of(name, spec, layout):
            z[rows] = np.nan_to_num(vertical.z(nominal_level(table, rows, vertical)))
    return z


def _profiles(
    truth: EnsembleStore, field: Field, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Values and their levels, both (level, station)."""
    values, vertical = truth.read(0, field.name)[:, columns].astype(float), field.vertical
    copies = values.reshape(field.copies, field.levels // field.copies, -1)
    values = copies.sum(axis=0) if field.current is None else copies[field.current]
    if vertical is None:
        return values, None
    if not callable(vertical.levels):
        return values, np.broadcast_to(vertical.levels[:, None], values.shape)
    heights = vertical.heights(partial(truth.read, 0))
    z = np.broadcast_to(heights, (len(values), field.grid.x.size))[:, columns]
    for profile in (values, z) if len(values) > 1 else ():
        profile[[0, -1]] += INWARD * (profile[[1, -2]] - profile[[0, -1]])
    return values, z if vertical.pascals is None else np.exp(z) / vertical.pascals
