"""Choices by station and by report: lists, a withheld fraction, and repeats that count once."""

import hashlib
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from letkf_mpi.cf.time import SYNOPTIC_INTERVAL
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.table import REPEAT_KEYS, Labels, ObservationTable, Status, as_labels
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.route import Route


def by_station(table: ObservationTable, settings: ObservationSet) -> ObservationTable:
    """Applies `exclude_stations`, `monitor_stations` and `withhold`."""
    if settings.exclude_stations:
        table = table.reject(_listed(table.station, settings.exclude_stations), Status.EXCLUDED)
    if not (settings.monitor_stations or settings.withhold):
        return table
    monitored = _listed(table.station, settings.monitor_stations)
    if settings.withhold:
        monitored |= _draws(table, settings.withhold_seed) < settings.withhold
    use = Labels.full(len(table), "monitor").where(monitored, as_labels(table.extra["use"]))
    return replace(table.reject(monitored, Status.MONITORED), extra=table.extra | {"use": use})


def _listed(stations: Labels, listed: tuple[str | int, ...]) -> np.ndarray:
    """Text is a name or a pattern. A number is that station, with or without leading zeros."""
    exact = set(listed)
    patterns = [one for one in listed if isinstance(one, str) and set(one) & set("*?[")]

    def is_listed(name: str) -> bool:
        number = int(name) if name.isdecimal() and len(name) < 20 else None
        return name in exact or number in exact or any(fnmatchcase(name, one) for one in patterns)

    return stations.lookup({name: is_listed(name) for name in stations.names}, False)


def _draws(table: ObservationTable, seed: int) -> np.ndarray:
    """For each row a number in [0, 1) that depends only on the seed and on its station; or on its
    position, if it names none. So it is withheld in every file, cycle and set, or in none."""

    def draw(name: str) -> float:
        digest = hashlib.blake2b(f"{seed} {name}".encode(errors="replace"), digest_size=6).digest()
        return int.from_bytes(digest) / 2**48

    draws = table.station.lookup({name: draw(name) for name in table.station.names if name}, np.nan)
    rows = np.flatnonzero(np.isnan(draws))
    places, which = np.unique(table.x[rows] + 1j * table.y[rows], return_inverse=True)
    draws[rows] = np.array([draw(f"{one.real:.4f} {one.imag:.4f}") for one in places])[which]
    return draws


def without_repeats(comm: Communicator, table: ObservationTable) -> ObservationTable:
    """Collective: of the rows of a set that its readers have given the same key, one stays in use.

    That is the one nearest 00, 06, 12 or 18 UTC, and of those the first in the files.
    """
    for name in filter(table.extra.__contains__, REPEAT_KEYS):
        key = table.extra[name]
        assert isinstance(key, np.ndarray)
        keyed = table.in_use & ~np.isnan(key)
        route = Route.to(comm, np.where(keyed, key % comm.size, -1).astype(np.int64))
        half = SYNOPTIC_INTERVAL / 2
        off_hour = np.nan_to_num(np.abs((table.time + half) % SYNOPTIC_INTERVAL - half))
        came = route.there(np.column_stack([off_hour, table.status, key, table.set]))
        order = np.lexsort(came.T)
        repeated = np.zeros(len(came), bool)
        repeated[order[1:]] = ~np.diff(came[order, 2:], axis=0).any(axis=1)
        table = table.reject(route.back(repeated, np.zeros(len(table), bool)), Status.DUPLICATE)
    return replace(table, extra={n: c for n, c in table.extra.items() if n not in REPEAT_KEYS})
