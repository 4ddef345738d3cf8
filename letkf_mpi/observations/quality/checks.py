"""Quality control. The outcome for an observation does not depend on the order of the table."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from letkf_mpi.ensemble import Layout
from letkf_mpi.observations.operators.operator import split
from letkf_mpi.observations.quality.boxes import leaders, superob, thin
from letkf_mpi.observations.quality.settings import Quality
from letkf_mpi.observations.table import Status, Table

log = logging.getLogger("letkf.quality")

# A median departure of this many standard deviations is no forecast error.
_SUSPECT_DEPARTURE = 10
_ZERO_CELSIUS = 273.15


def screen(table: Table, quality: Quality, layout: Layout) -> Table:
    """The checks that need no background."""
    if quality.range:
        least = _by_label(table, {name: low for name, (low, _) in quality.range.items()})
        greatest = _by_label(table, {name: high for name, (_, high) in quality.range.items()})
        table = table.reject((table.value < least) | (table.value > greatest), Status.OUT_OF_RANGE)
    if quality.duplicates:
        table = table.reject(_duplicates(table, layout), Status.DUPLICATE)
    if quality.superob:
        table = superob(table, quality.superob, layout)
    if quality.thin:
        table = thin(table, quality.thin, layout)
    return table


def check_background(table: Table, quality: Quality, mean: np.ndarray, spread: np.ndarray) -> Table:
    """The checks against the background's mean and spread at the observations."""
    departure = np.abs(table.value - mean)
    expected = np.hypot(table.error, spread)
    _warn_of_wrong_units(table, mean, table.in_use & (departure > _SUSPECT_DEPARTURE * expected))
    if quality.background_check:
        limit = _by_label(table, quality.background_check)
        table = table.reject(departure > limit * expected, Status.BACKGROUND_CHECK)
    if quality.inflate_beyond:
        limit = _by_label(table, quality.inflate_beyond)
        large = (table.status == Status.ASSIMILATED) & (departure > limit * expected)
        error = table.error.copy()
        error[large] = np.sqrt((departure / limit)[large] ** 2 - spread[large] ** 2)
        table = replace(table, error=error, extra={"input_error": table.error} | table.extra)
    return table


def _by_label(table: Table, setting: float | Mapping[str, float]) -> np.ndarray:
    """Each row's setting: that of its type, or else of its variable, or else NaN."""
    if not isinstance(setting, Mapping):
        return np.full(len(table), setting)
    by_type = table.type.lookup(setting, np.nan)
    return np.where(np.isnan(by_type), table.variable.lookup(setting, np.nan), by_type)


def _duplicates(table: Table, layout: Layout) -> np.ndarray:
    """All but the most accurate of the rows that share variable, place and time."""
    rows = np.flatnonzero(table.in_use)
    part = table.take(rows)
    # Rounded, because -5.1 and 354.9 degrees differ in their last bits.
    x = np.round(part.x % 360, 9) if layout.space.spherical else part.x
    layer = [np.asarray(part.extra[edge]) for edge in ("top", "bottom") if edge in part.extra]
    # Channels of one instrument share all else, and differ in type.
    direct = part.variable.lookup(dict.fromkeys(layout.fields, True), False) & ~part.has_hx
    channel = np.where(direct, -1, part.type.codes)
    keys = [part.variable.codes, channel, x, part.y, part.level, part.time, *layer]
    duplicate = np.zeros(len(table), bool)
    duplicate[rows] = leaders(part, keys, part.status)[0] != np.arange(len(rows))
    return duplicate


def _warn_of_wrong_units(table: Table, mean: np.ndarray, far: np.ndarray) -> None:
    if not far.any():
        return
    rows = np.flatnonzero(table.in_use & np.isfinite(mean))
    names = table.variable.names
    for key, part in split(table.set[rows] * len(names) + table.variable.codes[rows]):
        group = rows[part]
        if far[group].mean() > 0.5:
            offset = np.median(table.value[group] - mean[group])
            celsius = abs(abs(offset) - _ZERO_CELSIUS) < 30
            log.warning(
                "observations of %s are offset from the background by %+.5g (their median is %.5g "
                "and its is %.5g)%s; if their units are not the model's, set `units` for them",
                names[key % len(names)],
                offset,
                np.median(table.value[group]),
                np.median(mean[group]),
                ", much as Celsius and kelvin are by 273.15" if celsius else "",
            )
