"""The times of observations, from whichever columns tell them."""

import logging
import re
from collections.abc import Iterator
from datetime import timedelta, tzinfo
from typing import NamedTuple

import numpy as np

from letkf_mpi.cf.names import simplify, words_of
from letkf_mpi.cf.time import to_utc
from letkf_mpi.cf.units import seconds_in
from letkf_mpi.cf.zones import zone_in, zone_said
from letkf_mpi.errors import InputError
from letkf_mpi.observations.operators.rows import split
from letkf_mpi.observations.readers.columns import BLANKS, to_number
from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.schema import dates
from letkf_mpi.observations.schema.times import Clocks, find_clocks
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.table import Labels, as_labels

log = logging.getLogger("letkf")

_OF_THE_DAY = {"time", "hour", "hours", "hhmm", "sec", "secs", "seconds", "minutes", "sod", "tod"}


class Times(NamedTuple):
    seconds: np.ndarray
    """In the model's calendar. NaN where a row has none; infinity where there is no such time."""
    lost: np.ndarray
    """The rows whose time is a fill value."""
    found: bool
    """Whether the sheet tells the time at all."""


class Occasion(NamedTuple):
    """The analysis that the observations are read for."""

    time: float | None
    windowed: bool
    """If not, it takes rows of any time alike."""


def read_times(
    sheet: RawColumns, settings: ObservationSet, calendar: str, occasion: Occasion
) -> Times:
    """Collective over the sheet's slices."""
    now, windowed = occasion
    clocks = find_clocks(sheet, settings)
    ignored = settings.columns.get("time") == ""
    try:
        found = None if ignored else _dated(sheet, clocks, settings, calendar, now)
    except InputError as error:
        # Nobody asked for these times, and nothing needs them. A text is whole on one rank.
        if windowed or "time" in sheet.roles or settings.time_format or sheet.lines is None:
            raise
        log.warning("%s. The times are left out, for no window needs them", error)
        found = None
    if found is None:
        return Times(np.full(len(sheet), np.nan), np.zeros(len(sheet), bool), False)
    seconds, zoned = found
    if clocks.offset and _is_added(sheet, clocks.offset, seconds, settings):
        seconds = np.round(seconds + _durations(sheet, clocks.offset, settings), 3)
    if windowed:
        _warn_of_bare_days(sheet, clocks, seconds)
    local = np.flatnonzero(np.isfinite(seconds) & ~zoned)
    for rows, zone in _zones(sheet, clocks, settings, local, windowed):
        seconds[rows] = to_utc(seconds[rows], zone, calendar)
    lost = np.isnan(seconds) & (not sheet.blank_time_is_now)
    if lost.any() and clocks.date and sheet.lines is not None:  # a cell that was left empty
        lost &= ~sheet.playing("time", clocks.date).labels("time").lookup({"": True}, False)
    return Times(seconds, lost, True)


def _warn_of_bare_days(sheet: RawColumns, clocks: Clocks, seconds: np.ndarray) -> None:
    """Where the time of day seems to be in a column that was not understood."""
    spare = (name for name in sheet.columns if name not in (*clocks.names, *sheet.roles.values()))
    timely = [name for name in spare if _OF_THE_DAY.intersection(words_of(name))]
    if not timely or "hour" in clocks.parts or _has_hours(sheet, seconds):
        return
    log.warning(
        "%s: no time of day was found, so all rows are at midnight; if %s tells it, call that "
        "column `hour`, or name it with `columns.time_offset`",
        *(sheet.source, " or ".join(timely[:3])),
    )


def _has_hours(sheet: RawColumns, seconds: np.ndarray) -> bool:
    """Collective: whether any time in the file is not a midnight."""
    return bool(sheet.anywhere([(seconds[np.isfinite(seconds)] % dates.DAY).any()])[0])


def _dated(
    sheet: RawColumns, clocks: Clocks, settings: ObservationSet, calendar: str, now: float | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """All but the offset; and the rows that state their own zone."""
    spelling, hour = settings.time_format, clocks.parts.get("hour")
    if clocks.date:
        sheet = sheet.playing("time", clocks.date)
        if hour and spelling and re.search("%[HIXT]", spelling):
            both = _pairs(sheet.labels("time"), as_labels(sheet.columns[hour]))
            return dates.from_text(sheet, both, spelling, calendar)
        seconds, zoned = dates.from_column(sheet, spelling, calendar)
        if not hour or _has_hours(sheet, seconds):
            return seconds, zoned
    elif clocks.has_date_parts:
        seconds, zoned = _from_parts(sheet, clocks.parts, calendar, now), np.zeros(len(sheet), bool)
    else:
        return _single(sheet, bool(clocks.offset), calendar)
    if hour:
        clock, own_zone = _time_of_day(sheet.playing("time", hour))
        if "half" in clocks.parts:
            halves = sheet.playing("time", clocks.parts["half"]).labels("time")
            half = halves.rename(n[:1].lower() for n in halves.names).lookup({"a": 0, "p": 1}, -1)
            noon = dates.DAY // 2
            turned = (half >= 0) & np.isfinite(clock)
            clock[turned] = clock[turned] % noon + noon * half[turned]
        seconds, zoned = seconds + clock, zoned | own_zone
        for part, size in ("minute", 60), ("second", 1):
            if part in clocks.parts:
                count = _numbers(sheet, clocks.parts[part])
                seconds += np.where((count < 0) | (count >= 61), np.inf, size * count)
    return seconds, zoned


def _pairs(days: Labels, clocks: Labels) -> Labels:
    pairs = zip(days.strings(), clocks.strings())
    return Labels.of(f"{day} {clock.strip()}".strip() for day, clock in pairs)


def _numbers(sheet: RawColumns, name: str) -> np.ndarray:
    return sheet.playing("time", name).numbers("time")


def _from_parts(
    sheet: RawColumns, parts: dict[str, str], calendar: str, now: float | None
) -> np.ndarray:
    year = dates.with_century(_numbers(sheet, parts["year"]), now, calendar)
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


def _time_of_day(sheet: RawColumns) -> tuple[np.ndarray, np.ndarray]:
    """From 12:30, or from digits that are hours, hhmm or hhmmss, as the longest of them shows."""
    labels, heading = sheet.labels("time"), sheet.heading("time").lower()
    texts = [text.lower().removesuffix("z") for text in labels.names]
    digits = [
        len(text.partition(".")[0]) for text in texts if text[:1].isdigit() and ":" not in text
    ]
    width = max(sheet.comm.allgather(max(digits, default=0)))
    width = max(width, 6 * ("hhmmss" in heading), 4 * bool(re.search("hhmm|hrmn", heading)))
    # Under a heading that names no unit, a spreadsheet's 0.5 is noon, and 11.30 may be 11:30.
    decimal = [float(text) for text in texts if re.fullmatch(r"\d\d?\.\d+", text)]
    unsaid = not re.search(r"hour|\b(h|hh|hrs?)\b", heading.replace("_", " "))
    over_one = any((to_number(text) or 0) > 1 for text in texts)
    fractions, hours_given = sheet.anywhere([any(d % 1 for d in decimal), over_one])
    unit = dates.DAY if unsaid and fractions and not hours_given else 3600
    if unsaid and fractions:
        log.warning(
            "%s: %s is taken to count %s, with decimals; a heading that ends in (h) says hours",
            *(sheet.source, sheet.roles["time"], "hours" if hours_given else "parts of a day"),
        )
    found = []
    for code, (text, spelt) in enumerate(zip(texts, labels.names)):
        if text in BLANKS:
            found.append((np.nan, False))
        elif width <= 2 and (hours := to_number(text)) is not None:
            found.append(
                (np.round(unit * hours, 3) if 0 <= hours <= 24 else np.inf, text != spelt.lower())
            )
        else:
            if text.isdigit():
                text = ":".join(re.findall("..", text.zfill(width + width % 2)))
                spelt = text + "z" * spelt.lower().endswith("z")
            if (clock := dates.time_of_day(spelt)) is None:
                raise sheet.refusal("time", labels, code, "is not a time of day, such as 12:30")
            found.append(clock)
    seconds, zoned = np.array(found, float).reshape(-1, 2)[labels.codes].T
    return seconds, zoned > 0


def _single(
    sheet: RawColumns, is_origin: bool, calendar: str
) -> tuple[np.ndarray, np.ndarray] | None:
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


def _is_added(sheet: RawColumns, name: str, base: np.ndarray, settings: ObservationSet) -> bool:
    """Beside times that differ, an offset may be in them already, or be that of a zone."""
    if name != sheet.roles.get("time_offset") or "time_offset" in settings.columns:
        return True
    known = base[np.isfinite(base)]
    ends = sheet.comm.allgather({known.min(), known.max()} if len(known) else set())
    if len(set().union(*ends)) > 1:
        log.warning(
            '%s: %s is not added to the times; `columns.time_offset = "%s"` would add it, '
            'and "" leaves it out without this warning',
            *(sheet.source, name, name),
        )
        return False
    return True


def _durations(sheet: RawColumns, name: str, settings: ObservationSet) -> np.ndarray | float:
    if size := seconds_in(sheet.playing("time", name).units_of("time")):
        return size * _numbers(sheet, name)
    cause = f'{name} has no units of time, as the heading "{name} (s)" would give it'
    if "time_offset" in settings.columns:
        raise InputError(f"{sheet.source}: {cause}")
    log.warning(
        '%s: %s, so it is not added; `columns.time_offset = ""` says so', sheet.source, cause
    )
    return 0.0


def _zones(
    sheet: RawColumns, clocks: Clocks, settings: ObservationSet, rows: np.ndarray, windowed: bool
) -> Iterator[tuple[np.ndarray, tzinfo]]:
    """Some of these rows at a time, with the zone that the key, a column or a heading gives."""
    if settings.time_zone:
        try:
            zone = zone_in(settings.time_zone)
        except ValueError:
            zone = None
        if zone is None:
            raise InputError(f"time_zone: {settings.time_zone!r} is not known; {_ZONES}")
        yield rows, zone
        return
    column = next((n for n in sheet.columns if re.fullmatch(_ZONE_COLUMN, simplify(n))), None)
    column = None if column == clocks.offset else column
    own = as_labels(sheet.columns[column]) if column else Labels.full(len(sheet))
    own = own.rename(sheet.zone if n.strip().lower() in BLANKS else n.strip() for n in own.names)
    if _counts_from_1970(sheet, clocks, settings):
        if not all(re.fullmatch(_UNIVERSAL, name) for name in own[rows].in_use().names):
            log.warning(
                "%s: its times count from 1970, as is done in UTC, so %s is not applied; "
                '`time_zone` says which zone they are in, such as "UTC"',
                *(sheet.source, column or f"its zone {sheet.zone}"),
            )
        own = Labels.full(len(sheet))
    for code, part in split(own.codes[rows]):
        try:
            zone = _zone(sheet, clocks, settings, own.names[code])
        except ValueError as error:
            cause = (
                f"{sheet.source}: {clocks.names[-1] if clocks.names else 'the time'} is in the "
                f"time zone {str(error).upper()!r}, which may mean several"
            )
            if windowed:
                raise InputError(f"{cause}; say which with `time_zone`: {_ZONES}") from None
            log.warning("%s, so it is written out as it stands; `time_zone` says which", cause)
            continue
        if zone:
            yield rows[part], zone


def _counts_from_1970(sheet: RawColumns, clocks: Clocks, settings: ObservationSet) -> bool:
    units = [sheet.units.get(name, "") for name in clocks.names if name not in sheet.timestamps]
    return any(" since 1970" in said.lower() for said in [*units, settings.time_format or ""])


def _zone(
    sheet: RawColumns, clocks: Clocks, settings: ObservationSet, stated: str
) -> tzinfo | None:
    """`stated` is what a column of zones says, or the file. ValueError if the zone is not clear."""
    spelling = re.sub("%.", " ", settings.time_format or "")
    if " since " not in spelling and (said := zone_said(spelling)):
        return zone_in(said)
    if re.fullmatch(r"[-+]?\d{3}", stated):  # minutes, or hours and minutes
        raise ValueError(stated)
    stated = re.sub(r"^(?=\d)", "+", stated)  # a number of hours
    for name in reversed(clocks.names):
        units = sheet.units.get(name, "")
        notes = sheet.notes.get(name, "")
        named = re.findall(r"zone: (.*)", notes)
        texts = ["" if " since " in units.lower() else units, *(named or [zone_said(notes)])]
        try:
            if zone := zone_in(" ".join([name, *(f"({text})" for text in texts)])):
                return zone
            if named:
                raise ValueError(named[0])
        except ValueError:
            if not stated:  # which may say what "local" is
                raise
    if not stated:
        return None
    if (zone := zone_in(f"({stated})")) is None:
        raise ValueError(stated)
    if zone.utcoffset(None) != timedelta(0):
        log.warning(
            "%s: its times are taken to be in the zone that it names; if they are in UTC, set "
            '`time_zone = "UTC"`',
            sheet.source,
        )
    return zone


_ZONE_COLUMN = r"tz(_cd|_code|_offset)?|time_?zone|(utc|gmt)_?offset"
_UNIVERSAL = r"(?i)(etc/)?(utc?|gmt|z|zulu)? ?[-+]?[0:.]*"
_ZONES = 'write "UTC", an offset such as "UTC-6", or a region such as "America/Chicago"'
