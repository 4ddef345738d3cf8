"""The times of observations, from whichever columns tell them."""

import logging
import re
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.observations.fills import BLANKS, to_number
from letkf_mpi.observations.reading.times import dates
from letkf_mpi.observations.reading.times.clocks import Clocks, find_clocks
from letkf_mpi.observations.reading.times.zones import to_utc, zone_in
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.sheet import Sheet
from letkf_mpi.observations.table import Labels, as_labels
from letkf_mpi.observations.units import seconds_in

log = logging.getLogger("letkf")


class Times(NamedTuple):
    seconds: np.ndarray
    """In the model's calendar. NaN where a row has none; infinity where there is no such time."""
    lost: np.ndarray
    """The rows whose time is a fill value."""
    found: bool
    """Whether the sheet tells the time at all."""


def read_times(sheet: Sheet, settings: ObservationSet, calendar: str) -> Times:
    """Collective over the sheet's slices."""
    clocks = find_clocks(sheet, settings)
    ignored = settings.columns.get("time") == ""
    found = None if ignored else _dated(sheet, clocks, settings, calendar)
    if found is None:
        return Times(np.full(len(sheet), np.nan), np.zeros(len(sheet), bool), False)
    seconds, zoned = found
    if clocks.offset and _is_added(sheet, clocks.offset, seconds, settings):
        seconds = np.round(seconds + _durations(sheet, clocks.offset, settings), 3)
    if (local := np.isfinite(seconds) & ~zoned).any() and (zone := _zone(sheet, clocks, settings)):
        seconds[local] = to_utc(seconds[local], zone, calendar)
    lost = np.isnan(seconds) & (not sheet.blank_time_is_now)
    if lost.any() and clocks.date and sheet.lines is not None:  # a cell that was left empty
        lost &= ~sheet.playing("time", clocks.date).labels("time").lookup({"": True}, False)
    return Times(seconds, lost, True)


def _dated(
    sheet: Sheet, clocks: Clocks, settings: ObservationSet, calendar: str
) -> tuple[np.ndarray, np.ndarray] | None:
    """All but the offset; and the rows that state their own zone."""
    spelling, hour = settings.time_format, clocks.parts.get("hour")
    if clocks.date:
        sheet = sheet.playing("time", clocks.date)
        if hour and spelling and re.search("%[HIXT]", spelling):
            both = _pairs(sheet.labels("time"), as_labels(sheet.columns[hour]))
            return dates.from_text(sheet, both, spelling, calendar)
        seconds, zoned = dates.from_column(sheet, spelling, calendar)
        if not hour or sheet.anywhere([(seconds[np.isfinite(seconds)] % dates.DAY).any()])[0]:
            return seconds, zoned
    elif clocks.has_date_parts:
        seconds, zoned = _from_parts(sheet, clocks.parts, calendar), np.zeros(len(sheet), bool)
    else:
        return _single(sheet, bool(clocks.offset), calendar)
    if hour:
        clock, own_zone = _time_of_day(sheet.playing("time", hour))
        seconds, zoned = seconds + clock, zoned | own_zone
        for part, size in ("minute", 60), ("second", 1):
            if part in clocks.parts:
                count = _numbers(sheet, clocks.parts[part])
                seconds += np.where((count < 0) | (count >= 61), np.inf, size * count)
    return seconds, zoned


def _pairs(days: Labels, clocks: Labels) -> Labels:
    pairs = zip(days.strings(), clocks.strings())
    return Labels.of(f"{day} {clock.strip()}".strip() for day, clock in pairs)


def _numbers(sheet: Sheet, name: str) -> np.ndarray:
    return sheet.playing("time", name).numbers("time")


def _from_parts(sheet: Sheet, parts: dict[str, str], calendar: str) -> np.ndarray:
    year = _numbers(sheet, parts["year"])
    if parts["year"].lower() == "yy":
        year += np.where(year < 69, 2000, np.where(year < 100, 1900, 0))
    if parts.keys() >= {"month", "day"}:
        names = sheet.playing("time", parts["month"]).labels("time")
        named = sheet.with_column(
            parts["month"], names.rename(map(dates.month_number, names.names))
        )
        month, day = _numbers(named, parts["month"]), _numbers(sheet, parts["day"])
        return dates.midnights(year, month, day // 1, calendar) + day % 1 * dates.DAY
    ordinal, one = _numbers(sheet, parts["ordinal"]), np.ones(len(sheet))
    days = np.where((ordinal < 1) | (ordinal >= 367), np.inf, ordinal - 1)
    return dates.in_calendar(
        dates.midnights(year, one, one, sheet.calendar) + days * dates.DAY, sheet.calendar, calendar
    )


def _time_of_day(sheet: Sheet) -> tuple[np.ndarray, np.ndarray]:
    """From 12:30, or from digits that are hours, hhmm or hhmmss, as the longest of them shows."""
    labels, heading = sheet.labels("time"), sheet.heading("time").lower()
    texts = [text.lower().removesuffix("z") for text in labels.names]
    digits = [
        len(text.partition(".")[0]) for text in texts if text[:1].isdigit() and ":" not in text
    ]
    width = max(sheet.team.gather(max(digits, default=0)))
    width = max(width, 6 * ("hhmmss" in heading), 4 * bool(re.search("hhmm|hrmn", heading)))
    found = []
    for code, (text, spelt) in enumerate(zip(texts, labels.names)):
        if text in BLANKS:
            found.append((np.nan, False))
        elif width <= 2 and (hours := to_number(text)) is not None:
            found.append((3600 * hours if 0 <= hours <= 24 else np.inf, text != spelt.lower()))
        else:
            if text.isdigit():
                text = ":".join(re.findall("..", text.zfill(width + width % 2)))
                spelt = text + "z" * spelt.lower().endswith("z")
            if (clock := dates.time_of_day(spelt)) is None:
                raise sheet.refusal("time", labels, code, "is not a time of day, such as 12:30")
            found.append(clock)
    seconds, zoned = np.array(found, float).reshape(-1, 2)[labels.codes].T
    return seconds, zoned > 0


def _single(sheet: Sheet, is_origin: bool, calendar: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The file's own time: the middle of what it covers, if that is a day at most."""
    if not sheet.moments or not all(map(dates.is_date, sheet.moments)):
        return None
    moments = Labels.of(sheet.moments)
    try:
        seconds, zoned = dates.from_text(sheet.playing("time", ""), moments, None, calendar)
    except InputError:
        return None
    if not is_origin and not np.ptp(seconds) <= dates.DAY:
        return None
    time = seconds[0] if is_origin else seconds.mean()
    return np.full(len(sheet), time), np.full(len(sheet), zoned[0])


def _is_added(sheet: Sheet, name: str, base: np.ndarray, settings: ObservationSet) -> bool:
    """Beside times that differ, an offset may be in them already, or be that of a zone."""
    if name != sheet.roles.get("time_offset") or "time_offset" in settings.columns:
        return True
    known = base[np.isfinite(base)]
    ends = sheet.team.gather({known.min(), known.max()} if len(known) else set())
    if len(set().union(*ends)) > 1:
        log.warning(
            '%s: %s is not added to the times; `columns.time_offset = "%s"` would add it, '
            'and "" leaves it out without this warning',
            *(sheet.source, name, name),
        )
        return False
    return True


def _durations(sheet: Sheet, name: str, settings: ObservationSet) -> np.ndarray | float:
    if size := seconds_in(sheet.playing("time", name).units_of("time")):
        return size * _numbers(sheet, name)
    cause = f'{name} has no units of time, as the heading "{name} (s)" would give it'
    if "time_offset" in settings.columns:
        raise InputError(f"{sheet.source}: {cause}")
    log.warning(
        '%s: %s, so it is not added; `columns.time_offset = ""` says so', sheet.source, cause
    )
    return 0.0


def _zone(sheet: Sheet, clocks: Clocks, settings: ObservationSet) -> tzinfo | None:
    if settings.time_zone:
        try:
            if zone := zone_in(settings.time_zone):
                return zone
        except ValueError:
            pass
        raise InputError(f"time_zone: {settings.time_zone!r} is not known; {_ZONES}")
    for name in reversed(clocks.names):
        units = sheet.units.get(name, "")
        units = "" if " since " in units.lower() else units
        notes = re.findall(r"zone: (.*)", sheet.notes.get(name, ""))
        try:
            zone = zone_in(" ".join([name, *(f"({text})" for text in (units, *notes))]))
            if notes and not zone:
                raise ValueError(notes[0])
        except ValueError as error:
            raise InputError(
                f"{sheet.source}: {name} is in the time zone {str(error).upper()!r}, which may "
                f"mean several; say which with `time_zone`: {_ZONES}"
            ) from None
        if zone:
            return zone
    return None


_ZONES = 'write "UTC", an offset such as "UTC-6", or a region such as "America/Chicago"'
