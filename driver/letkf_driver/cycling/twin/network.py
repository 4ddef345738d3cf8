"""Synthetic observing networks, which sample the truth and add noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from letkf_driver.cycling.random_streams import stream
from letkf_driver.cycling.settings import Network
from letkf_mpi.analysis.settings import Localization
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.model_error.nearness import within
from letkf_mpi.grid.base import Grid
from letkf_mpi.observations.operator_spec import OperatorSpec
from letkf_mpi.observations.operators.operator import Operator
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator

INWARD = 0.1
"""Where levels move, the first and last are observed this far toward their neighbours. On the
truth's very edge, a station would lie outside half of the members."""


def errors(error: float | dict[str, float], layout: Layout) -> dict[str, float]:
    return error if isinstance(error, dict) else dict.fromkeys(layout.analysed, error)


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
        for key, names, known in (
            ("error", self._errors, self.layout.fields),
            ("stated_error", self._stated, self._errors),
        ):
            if unknown := [name for name in names if name not in known]:
                raise InputError(f"{place}.{key}: {unknown[0]} is not among {', '.join(known)}")
        self._sites = {
            name: allowed_columns(self.layout.fields[name].grid, network) for name in self._errors
        }
        for name, columns in self._sites.items():
            if len(columns) < (network.count or 1):
                raise InputError(
                    f"{place}: only {len(columns)} columns of {name} can have a station. "
                    "Widen `x` and `y`, or lower `count` or `every`"
                )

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
        field, network = self.layout.fields[name], self.settings
        channels = self._channels(field)
        if channels:
            values, levels = _weighted_means(truth, field, columns, channels)
        else:
            values, levels = _profiles(truth, field, columns)
        level, station = np.nonzero(np.isfinite(values))
        noise = rng.normal(network.bias, self._errors[name], len(level))
        x, y = field.grid.x[columns[station]], field.grid.y[columns[station]]
        at = np.full(len(x), np.nan) if levels is None else levels[level, station]
        if correlation := network.error_correlation:
            z = np.nan_to_num(field.vertical.z(at) if field.vertical else at)
            place = np.column_stack([self.layout.space.embed(x, y), z])
            factor = np.linalg.cholesky(correlation.matrix(place, self.layout.space))
            noise = network.bias + factor @ (noise - network.bias)
        table = ObservationTable.of(
            np.array(list(channels))[level] if channels else name,
            x=x,
            y=y,
            level=at,
            time=truth.time if network.timed and truth.time is not None else np.nan,
            value=values[level, station] + noise,
            error=self._stated.get(name, self._errors[name]),
            type=network.type,
            monitor=network.use == "monitor",
        )
        if channels:
            table = replace(table, specs={(self.set, n): one for n, one in channels.items()})
        return replace(table, set=table.set + self.set) if self.set else table

    def _channels(self, field: Field) -> dict[str, OperatorSpec]:
        """A sounder's weighting functions, by the name of what each observes."""
        network = self.settings
        return {
            f"{field.name} channel {n}": OperatorSpec(
                "weighted", (field.name,), network.levels, weights
            )
            for n, weights in enumerate(network.weights, 1)
        }


def _weighted_means(
    truth: EnsembleStore, field: Field, columns: np.ndarray, channels: dict[str, OperatorSpec]
) -> tuple[np.ndarray, np.ndarray | None]:
    """H of the truth, and the level of each channel's peak, both (channel, station)."""
    x, y = (np.tile(axis[columns], len(channels)) for axis in (field.grid.x, field.grid.y))
    peaks = np.repeat(
        [one.levels[np.argmax(one.weights)] for one in channels.values()], len(columns)
    )
    table = ObservationTable.of(
        np.repeat(list(channels), len(columns)), x=x, y=y, value=0 * x, error=1.0
    )
    table = replace(table, level=peaks, specs={(0, n): one for n, one in channels.items()})
    values = Operator(table, truth.layout)(partial(truth.read, 0))
    return values.reshape(len(channels), -1), peaks.reshape(len(channels), -1)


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
