"""Dates, however they are spelt or counted, as seconds in the model's calendar."""

import re
from datetime import datetime
from typing import NamedTuple

import cftime
import numpy as np

from letkf_mpi.cf.time import DAY, EPOCH, TimeUnits, to_date
from letkf_mpi.cf.zones import HOURS
from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers.columns import BLANKS
from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.table import Labels

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NAME = rf"(?P<month>{_MONTHS})[a-z]*\.?"
_CLOCK = (
    r"(?:(?:t|_|,? +(?:at )?)(?P<h>\d\d?)(?::(?P<m>\d\d?)(?::(?P<s>\d\d?(?:[.,]\d+)?))?)?"
    r" ?(?P<half>[ap]m)?)?"
)
_ZONE = r" ?(?P<name>(?![ap]m)[a-z]{1,4})? ?(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?"
_SPELLINGS = (
    rf"(?P<year>\d{{4}}|\d{{1,3}}(?=-\d\d-\d\dt))[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_CLOCK}",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"
    r"(?:[t _]?(?P<h>\d\d)(?::?(?P<m>\d\d)(?::?(?P<s>\d\d))?)?)?",
    rf"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{{4}}){_CLOCK}",
    rf"(?P<first>\d\d?)[-/:](?P<second>\d\d?)[-/:](?P<year>\d{{4}}){_CLOCK}",
    rf"(?:[a-z]+,? )?(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[- ]?{_NAME}[- ,]*(?P<year>\d{{4}}){_CLOCK}",
    rf"(?:[a-z]+,? )?{_NAME} (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{{4}}){_CLOCK}",
)
_ADVICE = "write it as 2017-01-31T12:00:00, or set `time_format`, as in "


class _Moment(NamedTuple):
    year: int
    month: int
    day: int
    seconds: float
    zoned: bool


def from_column(
    raw: RawColumns, spelling: str | None, calendar: str, day_first: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """The file's times, and which rows state their zone.

    NaN where a row has no time, and infinity where the calendar has no such day.
    """
    units = spelling or raw.units_of("time")
    if " since " not in units.lower():
        return from_text(raw, raw.labels("time").in_use(), spelling, calendar, day_first)
    own = calendar if spelling else raw.calendars.get(raw.roles["time"]) or raw.calendar
    seconds, zoned = _from_numbers(raw, units, own)
    return in_calendar(seconds, own, calendar), np.full(len(raw), zoned)


def from_text(
    raw: RawColumns, labels: Labels, spelling: str | None, calendar: str, day_first: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """As `from_column`, for dates in words or figures."""
    blank = (np.nan,) * 4 + (False,)
    moments = np.array(
        [m or blank for m in _parse(raw, labels, spelling, day_first)], float
    ).reshape(-1, 5)
    year, month, day, seconds, zoned = moments.T
    return (midnights(year, month, day, calendar) + seconds)[labels.codes], zoned[labels.codes] > 0


def is_date(text: str) -> bool:
    parts = _by_custom(text)
    return "first" in parts or _moment(parts) is not None


def time_of_day(text: str) -> tuple[float, bool] | None:
    """Seconds from midnight, and whether the text states its zone."""
    moment = _moment(_by_custom(f"2000-01-01 {text}"))
    return None if moment is None else (moment.seconds, moment.zoned)


def month_number(text: str) -> str:
    names = _MONTHS.split("|")
    return str(names.index(text[:3].lower()) + 1) if text[:3].lower() in names else text


def with_century(year: np.ndarray, now: float | None, calendar: str) -> np.ndarray:
    """Years of two digits become the nearest to `now`, unless the model counts its own from 1."""
    present = 2018.5 if now is None else to_date(now, calendar).year  # from 1969 to 2068
    short = (year >= 0) & (year < 100) & (present >= 1000)
    return np.where(short, year + 100 * np.round((present - year) / 100), year)


def midnights(year: np.ndarray, month: np.ndarray, day: np.ndarray, calendar: str) -> np.ndarray:
    sound = (abs(year) < 1e5) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    keys, which = np.unique(
        (10000 * year + 100 * month + day)[sound].astype(int), return_inverse=True
    )
    found = [
        _midnight(key // 10000, key // 100 % 100, key % 100, calendar) for key in keys.tolist()
    ]
    seconds = np.where(np.isnan(year + month + day), np.nan, np.inf)
    seconds[sound] = np.array(found, float)[which]
    return seconds


def in_calendar(seconds: np.ndarray, own: str, calendar: str) -> np.ndarray:
    """Each time keeps its date."""
    if own != calendar:
        known = np.isfinite(seconds)
        days, day = np.unique(seconds[known] // DAY, return_inverse=True)
        dates = cftime.num2date(days * DAY, EPOCH, own) if len(days) else []
        shift = [_midnight(d.year, d.month, d.day, calendar) for d in dates] - days * DAY
        seconds[known] += shift[day]
    return seconds


def _midnight(year: int, month: int, day: int, calendar: str) -> float:
    if year < 1 and calendar in ("standard", "gregorian", "julian"):
        return np.inf
    try:
        return float(cftime.date2num(cftime.datetime(year, month, day, calendar=calendar), EPOCH))
    except ValueError:
        return np.inf


def _from_numbers(raw: RawColumns, units: str, calendar: str) -> tuple[np.ndarray, bool]:
    try:
        counted = TimeUnits.parse(units, calendar)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"{raw.source}: cannot read times in {units!r} ({error}); "
            'set `time_format`, as in "hours since 2000-01-01 00:00 UTC-6"'
        ) from None
    seconds = counted.seconds(raw.numbers("time"))
    seconds[np.abs(seconds) > 1e12] = np.inf
    return seconds, counted.zoned


def _parse(
    raw: RawColumns, labels: Labels, spelling: str | None, day_first: bool | None
) -> list[_Moment | None]:
    found = {
        code: _by_format(text, spelling) if spelling else _by_custom(text)
        for code, text in enumerate(labels.names)
        if text.lower() not in BLANKS
    }
    pairs = {c: (int(f["first"]), int(f["second"])) for c, f in found.items() if "first" in f}
    for code, (first, second) in pairs.items():
        if day_first is None and first != second:
            cause = f'may have the day or the month first; {_ADVICE}"%d/%m/%Y %H:%M"'
            raise raw.refusal("time", labels, code, cause)
        day, month = (first, second) if day_first else (second, first)
        found[code] |= {"day": str(day), "month": str(month)}
    moments: list[_Moment | None] = [None] * len(labels.names)
    for code, parts in found.items():
        moments[code] = _moment(parts)
        if moments[code] is None:
            cause = f'is not a date; {_ADVICE}"%d/%m/%y %H:%M" or "seconds since 1970-01-01"'
            cause += '; `columns.time = ""` ignores the column'
            raise raw.refusal("time", labels, code, f"is not {spelling}" if spelling else cause)
    return moments


def _by_format(text: str, spelling: str) -> dict[str, str]:
    try:
        date = datetime.strptime(text, spelling)
        plain = datetime(*date.utctimetuple()[:6], date.microsecond).isoformat()
        return _by_custom(plain + "Z" * bool(date.tzinfo or re.search("[^%]Z|UTC|GMT", spelling)))
    except (ValueError, OverflowError, re.error):
        return {}


def _by_custom(text: str) -> dict[str, str]:
    text = " ".join(text.lower().split())
    matches = (re.fullmatch(spelling + _ZONE, text) for spelling in _SPELLINGS)
    match = next(filter(None, matches), None)
    parts = {key: part for key, part in match.groupdict().items() if part} if match else {}
    ahead = HOURS.get(parts.get("name", "utc"))
    return {} if ahead is None or (ahead and "sign" in parts) else parts


def _moment(parts: dict[str, str]) -> _Moment | None:
    if not parts:
        return None
    month = int(month_number(parts["month"]))
    day, hour, minute = (int(parts.get(key, 0)) for key in ("day", "h", "m"))
    second = float(parts.get("s", "0").replace(",", "."))
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    if not (1 <= month <= 12 and 1 <= day <= 31 and hour <= 24 and minute < 60 and second < 61):
        return None
    zone = 3600 * int(parts.get("zh", 0)) + 60 * int(parts.get("zm", 0))
    zone *= -1 if parts.get("sign") == "-" else 1
    seconds = 3600 * (hour - HOURS[parts.get("name", "utc")]) + 60 * minute + second - zone
    return _Moment(int(parts["year"]), month, day, seconds, "name" in parts or "sign" in parts)
