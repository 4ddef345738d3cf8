"""Which observations are withheld together, and when."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

LARGEST = 0.2
"""A name that covers more than this share of the rows is an instrument's, not a station's."""


def stations_of(position: np.ndarray, name: np.ndarray, block: float | None = None) -> np.ndarray:
    """For each row, the number of its station: the rows that share its position or its name.

    Their errors are not independent, so one that stayed behind would give away the others.
    `name` is 0 for none. With `block`, positions in one box of that side count as the same.
    """
    place = _numbered(np.floor(position / block) if block else position)
    named, places = np.flatnonzero(name), place.max() + 1
    links = np.ones(len(named)), (place[named], places + _numbered(name[named, None]))
    size = places + len(named)
    station = connected_components(coo_array(links, shape=(size, size)), directed=False)[1][place]
    sprawls = np.bincount(station)[station] > LARGEST * len(station)
    return np.unique(np.where(sprawls, size + place, station), return_inverse=True)[1]


def turns(station: np.ndarray, seed: int) -> np.ndarray:
    """For each row, its station's place in a random order, from 0 up to 1.

    With n folds, a row is withheld in fold floor(n * turn).
    """
    known, index = np.unique(station, return_inverse=True)
    return (np.random.default_rng(seed).permutation(len(known))[index] + 0.5) / len(known)


def _numbered(rows: np.ndarray) -> np.ndarray:
    """The same number for rows that are the same."""
    order = np.lexsort(rows.T)
    number = np.zeros(len(rows), np.int64)
    number[order[1:]] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1).cumsum()
    return number
