"""background_at_observations.npz: the background in observation space, for `letkf tune`."""

import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from letkf_mpi.analysis.features import Option
from letkf_mpi.analysis.observe import Observed
from letkf_mpi.analysis.task import Result
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.grid.space import Space
from letkf_mpi.observations.table import Labels, ObservationTable, Status
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.formats.dataset import writing

FORMAT_VERSION = 1
NAME = "background_at_observations.npz"
KEPT_VALUES = 2_000_000
"""The most of Y that a cycle's folder keeps."""
PATCHES = 12


@dataclass(frozen=True)
class Background:
    """Of the observations in use, or of those in a few patches if they are too many."""

    columns: dict[str, np.ndarray]
    """By row: x, y, z, half_depth, type, variable, error, precision, departure, and

    station    a number for its name; 0 for none
    monitored  whether it is never assimilated
    inner      whether it lies well inside its patch
    Y          (row, member): H of the members, less their mean
    """
    space: Space
    analysed: tuple[str, ...]
    read_only: tuple[str, ...]
    """Variables that are observed and not analysed."""
    step: float
    """The usual distance between neighbouring columns of the grid."""
    layered: bool
    """Whether one vertical radius can serve the analysed variables."""
    inputs: tuple[Option, ...] = ()
    """Those that limit the choice of options, such as a supplied H. They are not stored."""

    @classmethod
    def of(
        cls,
        comm: Communicator,
        layout: Layout,
        table: ObservationTable,
        sites: np.ndarray,
        prior: Observed,
        most: int,
    ) -> Self:
        """Collective, from each rank's slice. `most` bounds the size of Y."""
        rows = np.flatnonzero(table.in_use & (sites["precision"] > 0))
        limit = most // max(len(prior.members), 20)
        kept, inner = _patches(comm, sites["position"][rows], limit)
        table, sites, mean = table.take(rows := rows[kept]), sites[rows], prior.mean[rows]
        stations = [zlib.crc32(name.encode(errors="replace")) for name in table.station.names]
        ours = {
            **{name: getattr(table, name) for name in ("x", "y", "error")},
            **{name: sites[name] for name in ("z", "half_depth", "precision")},
            **{name: _text(getattr(table, name)) for name in ("type", "variable")},
            "departure": table.value - mean,
            "station": np.array(stations, np.uint32)[table.station.codes],
            "monitored": table.status == Status.MONITORED.value,
            "inner": inner[kept],
            "Y": (prior.members[:, rows] - mean).T,
        }
        parts = comm.allgather(ours)
        columns = {name: np.concatenate([part[name] for part in parts]) for name in ours}
        verticals = (layout.fields[name].vertical for name in layout.analysed)
        layered = len({vertical.pascals is None for vertical in verticals if vertical}) == 1
        read_only = tuple(name for name in layout.fields if name not in layout.analysed)
        outer = tuple(dict.fromkeys(map(layout.outer, layout.analysed)))  # nests go with these
        return cls(columns, layout.space, outer, read_only, layout.grid.spacing, layered)

    def write(self, path: Path) -> None:
        about: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "spherical": self.space.spherical,
            "period": self.space.period,
            "channel": self.space.channel,
            "analysed": np.array(self.analysed, str),
            "read_only": np.array(self.read_only, str),
            "step": self.step,
            "layered": self.layered,
        }
        columns: dict[str, Any] = self.columns | {"Y": self.columns["Y"].astype(np.float32)}
        with writing(path):
            np.savez(path, **about | columns)

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            with np.load(path) as file:
                held = dict(file)
            if held.pop("format_version") > FORMAT_VERSION:
                raise InputError(
                    f"{path} was written by a later version of letkf-mpi; upgrade to read it"
                )
            period, channel = tuple(held.pop("period").tolist()), float(held.pop("channel"))
            space = Space(bool(held.pop("spherical")), period, channel)
            analysed, read_only = (tuple(held.pop(n).tolist()) for n in ("analysed", "read_only"))
            step, layered = float(held.pop("step")), bool(held.pop("layered"))
        except InputError:
            raise
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{path} is damaged; restore it, or remove it") from None
        return cls(held, space, analysed, read_only, step, layered)


def keep_background(folder: Path, result: Result) -> None:
    """Collective: for `letkf tune`, which does not serve the methods that are for comparison."""
    if not result.update:
        return
    comm, layout = result.comm, result.background.layout
    with comm.timer("write"):
        prior = result.update.whitening.observed(result.transformed().prior, result.table.value)
        kept = Background.of(comm, layout, result.table, result.sites, prior, KEPT_VALUES)
        if comm.rank == 0:
            kept.write(folder / NAME)


def _text(labels: Labels) -> np.ndarray:
    return np.array(labels.names, str)[labels.codes]


def _patches(comm: Communicator, position: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are among the `limit` nearest to a few of them; and which among a quarter of that.

    Patches keep the network's density, on which the best radius depends. Thinning would not.
    """
    if sum(comm.allgather(len(position))) <= limit:
        return np.ones(len(position), bool), np.ones(len(position), bool)
    lots = np.zeros(len(position), np.uint64)  # a number drawn from each position alone
    for bits in np.ascontiguousarray(position.T).view(np.uint64):
        lots = (lots ^ bits) * np.uint64(0x9E3779B97F4A7C15)
        lots ^= lots >> np.uint64(32)
    lowest, first = (part[:PATCHES] for part in np.unique(lots, return_index=True))
    offered = comm.allgather(dict(zip(lowest.tolist(), position[first])))
    centres = {lot: centre for some in offered for lot, centre in some.items()}
    square = np.full(len(position), np.inf)
    for lot in sorted(centres)[:PATCHES]:
        square = np.minimum(square, sum((position - centres[lot]).T ** 2))
    ring = np.searchsorted(2.0 ** np.arange(-100, 100, 1 / 16), square)
    within = comm.allreduce(np.bincount(ring, minlength=3201)).cumsum()[ring]
    return (within <= limit) | (ring == 0), (within <= limit / 4) | (ring == 0)
