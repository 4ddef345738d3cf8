"""Quality control. A row's outcome depends neither on the table's order nor on how it is cut.

Given a comm, each function is collective, and takes and returns this rank's slice of the table.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.observations.operator_spec import Derivation
from letkf_mpi.observations.operators.rows import OTHER_LEVELS, groups, numbers
from letkf_mpi.observations.quality.boxes import followers, kind_of, leaders, meet, superob, thin
from letkf_mpi.observations.quality.gross import warn_of_gross_errors
from letkf_mpi.observations.quality.settings import Quality
from letkf_mpi.observations.table import ObservationTable, Status
from letkf_mpi.parallel.communicator import Communicator

_ALONE = Communicator()


def screen(
    table: ObservationTable,
    quality: Quality,
    layout: Layout,
    comm: Communicator | None = None,
    columns: Collection[str] = (),
) -> ObservationTable:
    """The checks that need no background. Rows that differ in the `columns` that H reads are
    neither duplicates nor merged."""
    comm = comm or _ALONE
    if quality.range:
        least = _by_label(table, {name: low for name, (low, _) in quality.range.items()})
        greatest = _by_label(table, {name: high for name, (_, high) in quality.range.items()})
        table = table.reject((table.value < least) | (table.value > greatest), Status.OUT_OF_RANGE)
    if quality.duplicates:
        table = table.reject(_duplicates(table, layout, comm, columns), Status.DUPLICATE)
    if quality.superob:
        table = superob(table, quality.superob, layout, comm, columns)
    if quality.thin:
        table = thin(table, quality.thin, layout, comm, columns)
    return table


def check_background(
    table: ObservationTable,
    quality: Quality,
    mean: np.ndarray,
    spread: np.ndarray,
    comm: Communicator | None = None,
    transformed: tuple[np.ndarray, np.ndarray] | None = None,
    units: Mapping[str, str] = {},
    inflation: np.ndarray | float = 1.0,
) -> ObservationTable:
    """The checks against the background's mean and spread at the observations.

    `transformed` are the mean and spread as the solve will see them, for the checks to judge by.
    `units` are the model's, by variable.
    The solve takes their variance to be `inflation` times as large.
    """
    centre, width = transformed or (mean, spread)
    width, spread = width * np.sqrt(inflation), spread * np.sqrt(inflation)
    departure, expected = np.abs(table.value - centre), np.hypot(table.error, width)
    checked = table
    if quality.background_check:
        limit = _by_label(table, quality.background_check)
        checked = table.reject(departure > limit * expected, Status.BACKGROUND_CHECK)
    if quality.inflate_beyond:
        limit = _by_label(table, quality.inflate_beyond)
        large = (checked.status == Status.ASSIMILATED) & (departure > limit * expected)
        error = table.error.copy()
        error[large] = np.sqrt((departure / limit)[large] ** 2 - width[large] ** 2)
        checked = replace(checked, error=error, extra={"input_error": table.error} | table.extra)
    if transformed:
        departure, expected = np.abs(table.value - mean), np.hypot(table.error, spread)
    distance = departure / np.where(table.in_use, expected, np.nan)
    warn_of_gross_errors(comm or _ALONE, table, checked, mean, distance, spread, units)
    return checked


def _by_label(table: ObservationTable, setting: float | Mapping[str, float]) -> np.ndarray:
    """Each row's setting: that of its type, or else of its variable, or else NaN."""
    if not isinstance(setting, Mapping):
        return np.full(len(table), setting)
    by_type = table.type.lookup(setting, np.nan)
    return np.where(np.isnan(by_type), table.variable.lookup(setting, np.nan), by_type)


def _duplicates(
    table: ObservationTable, layout: Layout, comm: Communicator, columns: Collection[str]
) -> np.ndarray:
    """All but the most accurate of the rows that share variable, place and time."""

    def place(table: ObservationTable) -> list[np.ndarray]:
        # Rounded, because -5.1 and 354.9 degrees differ in their last bits.
        x = np.round(table.x % 360, 9) if layout.space.spherical else table.x
        others = [numbers(table, name) for name in OTHER_LEVELS]
        return [x, table.y, table.level, table.time, *others]

    rows = np.flatnonzero(table.in_use)
    route, met = meet(comm, table, rows, [key[rows] for key in place(table)], columns=columns)
    # Channels of one instrument share all else, and differ in type.
    channel = met.type.codes.copy()
    for rows, name, spec in groups(met):
        if name in layout.fields or isinstance(spec, Derivation):
            channel[rows[~met.has_hx[rows]]] = -1
    leader, _ = leaders(met, [*kind_of(met, columns), channel, *place(met)], met.status)
    return followers(route, leader, len(table))
