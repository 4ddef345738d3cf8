"""The times of observations, however they are spelt, as seconds in the model's calendar."""

import re
from datetime import datetime
from functools import cache
from typing import NamedTuple

import cftime
import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.observations.sheet import BLANKS, Sheet, simplify
from letkf_mpi.observations.table import Labels, as_labels
from letkf_mpi.times import EPOCH

_DAY = 86400
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NAME = rf"(?P<month>{_MONTHS})[a-z]*\.?"
_CLOCK = (
    r"(?:(?:t|_|,? +(?:at )?)(?P<h>\d\d?)(?::(?P<m>\d\d?)(?::(?P<s>\d\d?(?:[.,]\d+)?))?)?"
    r" ?(?P<half>[ap]m)?)?"
)
_ZONE = r" ?(?:z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?"
_SPELLINGS = (
    rf"(?P<year>\d{{4}}|\d{{1,3}}(?=-\d\d-\d\dt))[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_CLOCK}",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"
    r"(?:[t _]?(?P<h>\d\d)(?::?(?P<m>\d\d)(?::?(?P<s>\d\d))?)?)?",
    rf"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{{4}}){_CLOCK}",
    rf"(?P<first>\d\d?)[-/](?P<second>\d\d?)[-/](?P<year>\d{{4}}){_CLOCK}",
    rf"(?:[a-z]+,? )?(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[- ]?{_NAME}[- ,]*(?P<year>\d{{4}}){_CLOCK}",
    rf"(?:[a-z]+,? )?{_NAME} (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{{4}}){_CLOCK}",
)
_ADVICE = "write it as 2017-01-31T12:00:00, or set `time_format`, as in "


class _Moment(NamedTuple):
    year: int
    month: int
    day: int
    seconds: float


def read_times(sheet: Sheet, spelling: str | None, calendar: str) -> np.ndarray:
    """NaN where a row has no time, and infinity where the calendar has no such day."""
    if "time" not in sheet.roles:
        return np.full(len(sheet), np.nan)
    units = spelling or sheet.units_of("time")
    if " since " in units.lower():
        own_calendar = calendar if spelling else sheet.calendar
        return _from_numbers(sheet, units, own_calendar, calendar)

    @cache
    def midnight(year: int, month: int, day: int) -> float:
        return _midnight(year, month, day, calendar)

    labels = _text(sheet)
    moments = _parse(sheet, labels, spelling)
    seconds = [midnight(*m[:3]) + m.seconds if m else np.nan for m in moments]
    return np.array(seconds, float)[labels.codes]


def _midnight(year: int, month: int, day: int, calendar: str) -> float:
    if year < 1 and calendar in ("standard", "gregorian", "julian"):
        return np.inf
    try:
        return float(cftime.date2num(cftime.datetime(year, month, day, calendar=calendar), EPOCH))
    except ValueError:
        return np.inf


def _from_numbers(sheet: Sheet, units: str, own_calendar: str, calendar: str) -> np.ndarray:
    try:
        origin, step = cftime.num2date([0, 1], units, own_calendar)
        seconds = sheet.numbers("time") * (step - origin).total_seconds()
        # To the millisecond, so that a fraction of a day lands on the edge of its window.
        seconds = np.round(seconds + cftime.date2num(origin, EPOCH), 3)
    except InputError:
        raise
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"{sheet.source}: cannot read times in {units!r} ({error}); "
            'set `time_format`, as in "hours since 2000-01-01"'
        ) from None
    seconds[np.abs(seconds) > 1e12] = np.inf
    if own_calendar != calendar:
        known = np.isfinite(seconds)
        days, day = np.unique(seconds[known] // _DAY, return_inverse=True)
        dates = cftime.num2date(days * _DAY, EPOCH, own_calendar) if len(days) else []
        shift = [_midnight(d.year, d.month, d.day, calendar) for d in dates] - days * _DAY
        seconds[known] += shift[day]
    return seconds


def _text(sheet: Sheet) -> Labels:
    """The time column, after the date if that has a column to itself."""
    labels = sheet.labels("time")
    dates = [name for name in sheet.columns if simplify(name) == "date"]
    clock = re.compile(r"\d\d?:\d\d.*|\d{4}|", re.DOTALL)
    if dates and dates[0] != sheet.roles["time"] and all(map(clock.fullmatch, labels.names)):
        pairs = zip(as_labels(sheet.columns[dates[0]]).strings(), labels.strings())
        return Labels.of(f"{date} {time}".strip() for date, time in pairs)
    return labels


def _parse(sheet: Sheet, labels: Labels, spelling: str | None) -> list[_Moment | None]:
    found = {
        code: _by_format(text, spelling) if spelling else _by_custom(text)
        for code, text in enumerate(labels.names)
        if text.lower() not in BLANKS
    }
    pairs = {c: (int(f["first"]), int(f["second"])) for c, f in found.items() if "first" in f}
    day_first = any(first > 12 for first, _ in pairs.values())
    month_first = any(second > 12 for _, second in pairs.values())
    for code, (first, second) in pairs.items():
        if day_first == month_first and first != second:
            cause = f'may have the day or the month first; {_ADVICE}"%d/%m/%Y %H:%M"'
            raise sheet.refusal("time", labels, code, cause)
        day, month = (first, second) if day_first else (second, first)
        found[code] |= {"day": str(day), "month": str(month)}
    moments: list[_Moment | None] = [None] * len(labels.names)
    for code, parts in found.items():
        moments[code] = _moment(parts)
        if moments[code] is None:
            cause = f'is not a date; {_ADVICE}"%d/%m/%y %H:%M" or "seconds since 1970-01-01"'
            cause += '; `columns.time = ""` ignores the column'
            raise sheet.refusal("time", labels, code, f"is not {spelling}" if spelling else cause)
    return moments


def _by_format(text: str, spelling: str) -> dict[str, str]:
    try:
        date = datetime.strptime(text, spelling)
        return _by_custom(datetime(*date.utctimetuple()[:6], date.microsecond).isoformat())
    except (ValueError, OverflowError, re.error):
        return {}


def _by_custom(text: str) -> dict[str, str]:
    text = " ".join(text.lower().split())
    matches = (re.fullmatch(spelling + _ZONE, text) for spelling in _SPELLINGS)
    match = next(filter(None, matches), None)
    return {key: part for key, part in match.groupdict().items() if part} if match else {}


def _moment(parts: dict[str, str]) -> _Moment | None:
    if not parts:
        return None
    name = parts["month"]
    month = int(name) if name.isdigit() else _MONTHS.split("|").index(name) + 1
    day, hour, minute = (int(parts.get(key, 0)) for key in ("day", "h", "m"))
    second = float(parts.get("s", "0").replace(",", "."))
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    if not (1 <= month <= 12 and 1 <= day <= 31 and hour <= 24 and minute < 60 and second < 61):
        return None
    zone = 3600 * int(parts.get("zh", 0)) + 60 * int(parts.get("zm", 0))
    zone *= -1 if parts.get("sign") == "-" else 1
    return _Moment(int(parts["year"]), month, day, 3600 * hour + 60 * minute + second - zone)
