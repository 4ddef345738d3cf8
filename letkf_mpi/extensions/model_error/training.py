"""The statistics of a series of states: samples of B, and the terms of a model's error.

Every pattern is a combination of the states. The combinations are found from the states' inner
products, so one field of the series is in memory at a time, and no grid x grid matrix ever is.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import helmert

from letkf_mpi.cf.time import DAY
from letkf_mpi.errors import InputError

Series = Callable[[str], np.ndarray]
"""Gives one field of all the states, as (state, level, column)."""


@dataclass(frozen=True)
class Trained:
    fields: Callable[[str], tuple[np.ndarray, dict[str, np.ndarray]]]
    """For a name: the field that describes the file, and the stacks of patterns."""
    numbers: dict[str, tuple[tuple[str, ...], np.ndarray]] = field(default_factory=dict)
    """Other variables, with their dimensions."""


def samples(states: Series, names: Iterable[str], modes: int | None = None) -> Trained:
    """The states less their mean; or modes + 1 samples with the covariance of the leading EOFs."""
    mixing = None
    if modes:
        products = _products(states, names)
        vectors = _leading(products, modes, "--modes")[0]
        mixing = helmert(modes + 1).T @ vectors.T * (modes / (len(products) - 1)) ** 0.5

    def fields(name: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        found = _anomalies(states(name))
        found = found if mixing is None else np.tensordot(mixing, found, 1)
        return found.std(axis=0, ddof=1), {"sample": found}

    return Trained(fields)


def correction(
    forecasts: Series,
    errors: Series,
    names: tuple[str, ...],
    times: np.ndarray,
    diurnal_modes: int = 0,
    state_modes: int = 0,
) -> Trained:
    """Danforth, Kalnay and Miyoshi (2007). `errors` are forecasts less references, at `times`."""
    products, combinations = _products(errors, names), {}
    numbers: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    left = np.eye(len(times))  # the part of the errors that is not yet explained
    if diurnal_modes:
        hours, which = np.unique(np.round(times) % DAY, return_inverse=True)
        composite = (which == np.arange(len(hours))[:, None]) / np.bincount(which)[:, None]
        vectors, size = _leading(
            composite @ products @ composite.T, diurnal_modes, "--diurnal-modes"
        )
        combinations["diurnal"], amplitudes = (vectors / size).T @ composite, vectors * size
        left = left - amplitudes[which] @ combinations["diurnal"]
        numbers["time_of_day"] = ("time_of_day",), hours
        numbers["diurnal_amplitude"] = ("diurnal", "time_of_day"), amplitudes.T
    if state_modes:
        signal, response = _coupled(
            _products(forecasts, names), left @ products @ left.T, state_modes
        )
        combinations["response"] = response @ left

    def fields(name: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        error = errors(name)
        stacks = {k: np.tensordot(c, _anomalies(error), 1) for k, c in combinations.items()}
        if state_modes:
            anomalies = _anomalies(states := forecasts(name))
            stacks["climate"] = states.mean(axis=0)[None]
            stacks["signal"] = np.tensordot(signal, anomalies, 1) * _weights(anomalies) ** 2
        return error.mean(axis=0), stacks

    return Trained(fields, numbers)


def _coupled(states: np.ndarray, errors: np.ndarray, modes: int) -> tuple[np.ndarray, np.ndarray]:
    """The SVD of the covariance of errors with states, from the inner products of each.

    Returns the combinations that make the states' patterns, and the errors' regression on them.
    """
    (f, f_size), (e, e_size) = _leading(states), _leading(errors)
    p, coupling, qt = np.linalg.svd((e * e_size).T @ (f * f_size), full_matrices=False)
    _require(modes, int((coupling > 1e-9 * coupling[:1]).sum()), "--state-modes")
    p, q = p[:, :modes], qt[:modes].T
    slopes = np.linalg.lstsq(f * f_size @ q, e * e_size @ p)[0]
    return (f / f_size @ q).T, slopes @ (e / e_size @ p).T


def _anomalies(states: np.ndarray) -> np.ndarray:
    return states - states.mean(axis=0)


def _weights(anomalies: np.ndarray) -> np.ndarray:
    """One over the RMS on each level, so that every level of every variable counts alike."""
    wet = np.isfinite(anomalies).sum(axis=(0, 2))
    squares = np.nansum(anomalies**2, axis=(0, 2))
    return np.sqrt(np.divide(wet, squares, out=np.zeros(len(wet)), where=squares > 0))[:, None]


def _products(series: Series, names: Iterable[str]) -> np.ndarray:
    """(state, state): the inner products of the weighted anomalies."""
    total = np.zeros(())
    for name in names:
        anomalies = _anomalies(series(name))
        flat = np.nan_to_num(anomalies * _weights(anomalies)).reshape(len(anomalies), -1)
        total = total + flat @ flat.T
    return total


def _leading(
    products: np.ndarray, modes: int | None = None, flag: str = ""
) -> tuple[np.ndarray, np.ndarray]:
    """The left singular vectors and the singular values of the states, largest first."""
    values, vectors = np.linalg.eigh(products)
    kept = np.flatnonzero(values > 1e-10 * max(values[-1], 1))[::-1]
    _require(modes or 0, len(kept), flag)
    return vectors[:, kept[:modes]], np.sqrt(values[kept[:modes]])


def _require(modes: int, there: int, flag: str) -> None:
    if modes > there:
        more = "times of day" if "diurnal" in flag else "states"
        raise InputError(f"{flag} {modes}: these files have {there}. Lower it, or give more {more}")
