"""Each row's time, in UTC and the model's calendar, by the file's `TimeRule`."""

import re
from collections.abc import Iterator
from datetime import timedelta, tzinfo
from typing import NamedTuple

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.names import simplify
from letkf_mpi.cf.time import to_utc
from letkf_mpi.cf.units import seconds_in
from letkf_mpi.cf.zones import zone_in, zone_said
from letkf_mpi.errors import InputError
from letkf_mpi.observations.operators.rows import split
from letkf_mpi.observations.readers.columns import BLANKS, to_number
from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.schema import dates
from letkf_mpi.observations.schema.times import TimeContext, TimeRule
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.table import Labels, as_labels


class RowTimes(NamedTuple):
    seconds: np.ndarray
    """In the model's calendar. NaN where a row has none; infinity where there is no such time."""
    lost: np.ndarray
    """The rows whose time is a fill value."""
    found: bool
    """Whether the file tells the time at all."""


def read_times(
    raw: RawColumns, rule: TimeRule, settings: ObservationSet, context: TimeContext
) -> RowTimes:
    ignored = settings.columns.get("time") == ""
    try:
        found = None if ignored else _local_times(raw, rule, settings, context)
    except InputError as error:
        # Nobody asked for these times, and nothing needs them. A text is whole on one rank.
        if context.windowed or "time" in raw.roles or settings.time_format or raw.lines is None:
            raise
        notices.warn(
            "times_left_out",
            "{cause}. The times are left out, for no window needs them",
            source=raw.source,
            cause=error,
        )
        found = None
    if found is None:
        return RowTimes(np.full(len(raw), np.nan), np.zeros(len(raw), bool), False)
    seconds, zoned = found
    if rule.offset and rule.adds_offset:
        seconds = np.round(seconds + _durations(raw, rule.offset, settings), 3)
    local = np.flatnonzero(np.isfinite(seconds) & ~zoned)
    for rows, zone in _zones(raw, rule, settings, local, context.windowed):
        seconds[rows] = to_utc(seconds[rows], zone, context.calendar)
    lost = np.isnan(seconds) & (not raw.blank_time_is_now)
    if lost.any() and rule.date and raw.lines is not None:  # a cell that was left empty
        lost &= ~raw.with_role("time", rule.date).labels("time").lookup({"": True}, False)
    return RowTimes(seconds, lost, True)


def _local_times(
    raw: RawColumns, rule: TimeRule, settings: ObservationSet, context: TimeContext
) -> tuple[np.ndarray, np.ndarray] | None:
    """The date plus the time of day; and the rows that state their own zone."""
    spelling, hour = settings.time_format, rule.parts.get("hour")
    if rule.date and hour and spelling and re.search("%[HIXT]", spelling):
        raw = raw.with_role("time", rule.date)
        both = _pairs(raw.labels("time"), as_labels(raw.columns[hour]))
        return dates.from_text(raw, both, spelling, context.calendar, None)
    found = rule.dates(raw, spelling, context)
    if found is None or not (hour and rule.adds_clock):
        return found
    clock, own_zone = _time_of_day(raw.with_role("time", hour), rule)
    if "half" in rule.parts:
        halves = raw.with_role("time", rule.parts["half"]).labels("time")
        half = halves.rename(n[:1].lower() for n in halves.names).lookup({"a": 0, "p": 1}, -1)
        noon = dates.DAY // 2
        turned = (half >= 0) & np.isfinite(clock)
        clock[turned] = clock[turned] % noon + noon * half[turned]
    seconds = found[0] + clock
    for part, size in ("minute", 60), ("second", 1):
        if part in rule.parts:
            count = raw.numbers_in(rule.parts[part])
            seconds += np.where((count < 0) | (count >= 61), np.inf, size * count)
    return seconds, found[1] | own_zone


def _pairs(days: Labels, clocks: Labels) -> Labels:
    pairs = zip(days.strings(), clocks.strings())
    return Labels.of(f"{day} {clock.strip()}".strip() for day, clock in pairs)


def _time_of_day(raw: RawColumns, rule: TimeRule) -> tuple[np.ndarray, np.ndarray]:
    """Seconds from midnight, from 12:30 or from digits; and the rows that state their zone."""
    labels, width, unit = raw.labels("time"), rule.clock_digits, rule.clock_seconds
    texts = [text.lower().removesuffix("z") for text in labels.names]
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
                raise raw.refusal("time", labels, code, "is not a time of day, such as 12:30")
            found.append(clock)
    seconds, zoned = np.array(found, float).reshape(-1, 2)[labels.codes].T
    return seconds, zoned > 0


def _durations(raw: RawColumns, name: str, settings: ObservationSet) -> np.ndarray | float:
    if size := seconds_in(raw.with_role("time", name).units_of("time")):
        return size * raw.numbers_in(name)
    cause = f'{name} has no units of time, as the heading "{name} (s)" would give it'
    if "time_offset" in settings.columns:
        raise InputError(f"{raw.source}: {cause}")
    notices.warn(
        "time_offset_has_no_units",
        '{source}: {cause}, so it is not added; `columns.time_offset = ""` says so',
        source=raw.source,
        cause=cause,
    )
    return 0.0


def _zones(
    raw: RawColumns, rule: TimeRule, settings: ObservationSet, rows: np.ndarray, windowed: bool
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
    column = next((n for n in raw.columns if re.fullmatch(_ZONE_COLUMN, simplify(n))), None)
    column = None if column == rule.offset else column
    own = as_labels(raw.columns[column]) if column else Labels.full(len(raw))
    own = own.rename(raw.zone if n.strip().lower() in BLANKS else n.strip() for n in own.names)
    if _counts_from_1970(raw, rule, settings):
        if not all(re.fullmatch(_UNIVERSAL, name) for name in own[rows].in_use().names):
            notices.warn(
                "time_zone_not_applied",
                "{source}: its times count from 1970, as is done in UTC, so {zone} is not applied; "
                '`time_zone` says which zone they are in, such as "UTC"',
                source=raw.source,
                zone=column or f"its zone {raw.zone}",
            )
        own = Labels.full(len(raw))
    for code, part in split(own.codes[rows]):
        try:
            zone = _zone(raw, rule, settings, own.names[code])
        except ValueError as error:
            cause = (
                f"{raw.source}: {rule.names[-1] if rule.names else 'the time'} is in the "
                f"time zone {str(error).upper()!r}, which may mean several"
            )
            if windowed:
                raise InputError(f"{cause}; say which with `time_zone`: {_ZONES}") from None
            notices.warn(
                "time_zone_unclear",
                "{cause}, so it is written out as it stands; `time_zone` says which",
                source=raw.source,
                cause=cause,
            )
            continue
        if zone:
            yield rows[part], zone


def _counts_from_1970(raw: RawColumns, rule: TimeRule, settings: ObservationSet) -> bool:
    units = [raw.units.get(name, "") for name in rule.names if name not in raw.timestamps]
    return any(" since 1970" in said.lower() for said in [*units, settings.time_format or ""])


def _zone(raw: RawColumns, rule: TimeRule, settings: ObservationSet, stated: str) -> tzinfo | None:
    """`stated` is what a column of zones says, or the file. ValueError if the zone is not clear."""
    spelling = re.sub("%.", " ", settings.time_format or "")
    if " since " not in spelling and (said := zone_said(spelling)):
        return zone_in(said)
    if re.fullmatch(r"[-+]?\d{3}", stated):  # minutes, or hours and minutes
        raise ValueError(stated)
    stated = re.sub(r"^(?=\d)", "+", stated)  # a number of hours
    for name in reversed(rule.names):
        units = raw.units.get(name, "")
        notes = raw.notes.get(name, "")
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
        notices.warn(
            "time_zone_applied",
            "{source}: its times are taken to be in the zone that it names; if they are in UTC, "
            'set `time_zone = "UTC"`',
            source=raw.source,
        )
    return zone


_ZONE_COLUMN = r"tz(_cd|_code|_offset)?|time_?zone|(utc|gmt)_?offset"
_UNIVERSAL = r"(?i)(etc/)?(utc?|gmt|z|zulu)? ?[-+]?[0:.]*"
_ZONES = 'write "UTC", an offset such as "UTC-6", or a region such as "America/Chicago"'
