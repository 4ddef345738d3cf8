"""The lengths of time that means and sums span, in seconds."""

import re

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.units import seconds_in
from letkf_mpi.errors import InputError
from letkf_mpi.observations.operators.periods import PERIOD
from letkf_mpi.observations.readers.columns import to_number
from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.table import Column, Labels

_ISO = re.compile(r"(?i)P(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)S)?)?")
_SHORTEST = 60.0
"""A shorter period with no units is more likely in hours, or that of a wave."""


def with_periods(extra: dict[str, Column], raw: RawColumns, settings: ObservationSet) -> dict:
    """The table's further columns, in which `period` is in seconds, or else is not there."""
    extra = dict(extra)
    own = extra.pop(PERIOD, None)
    seconds = _read(raw, settings) if "period" in raw.roles else None
    if own is not None and (seconds is None or raw.roles.get("period") != PERIOD):
        extra[f"input_{PERIOD}"] = own
    if settings.period:
        given = np.full(len(raw), np.nan) if seconds is None else seconds
        seconds = np.where(np.isnan(given), settings.period.seconds, given)
    return extra if seconds is None else extra | {PERIOD: seconds}


def _read(raw: RawColumns, settings: ObservationSet) -> np.ndarray | None:
    """None for a column that happens to have this name, and holds no lengths of time."""
    name, units = raw.roles["period"], raw.units_of("period")
    chosen, step = "period" in settings.columns, seconds_in(units) if units else 1.0
    if step is None and not chosen:
        return None
    if step is None:
        raise InputError(f"{raw.source}: {name} is in {units}, which is no length of time")
    if isinstance(column := raw.columns[name], Labels):
        column = column.in_use()
        lengths = [_length(text, step) for text in column.names]
        if None in lengths and chosen:
            cause = 'is no length of time; write "6h", "PT6H" or 21600'
            raise raw.refusal("period", column, lengths.index(None), cause)
        if None in lengths:
            return None
        seconds = np.array(lengths, float)[column.codes]
        bare = np.array([to_number(text) is not None for text in column.names], bool)[column.codes]
    else:
        seconds, bare = step * raw.numbers("period"), np.ones(len(raw), bool)
    seconds = np.abs(seconds)  # BUFR counts a period back from its end
    if not (units or chosen) and (bare & (seconds > 0) & (seconds < _SHORTEST)).any():
        notices.warn(
            "assumed_period_units",
            "{source}: {column} is taken for the seconds that a mean or a sum spans; write its "
            'units in the heading, as in "period (h)", or say with `columns.period = ""` that it '
            "is something else",
            source=raw.source,
            column=name,
            settings={"observations.columns": {"period": name}},
        )
    return seconds


def _length(text: str, step: float) -> float | None:
    """Of "6h", "PT6H", or a number of steps; NaN for a blank."""
    if (number := to_number(text)) is not None:
        return step * number
    if (match := _ISO.fullmatch(text.strip())) and any(match.groups()):
        return sum(int(n or 0) * size for n, size in zip(match.groups(), (86400, 3600, 60, 1)))
    match = re.fullmatch(r"(\d+\.?\d*) *([a-zA-Z]+)", text.strip())
    size = seconds_in(match[2]) if match else None
    return float(match[1]) * size if match and size else None
