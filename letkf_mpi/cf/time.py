"""Times are seconds since 1970-01-01 UTC, counted in the model's calendar."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timezone, tzinfo
from typing import Self

import cftime
import numpy as np

from letkf_mpi.cf.units import seconds_in
from letkf_mpi.cf.zones import zone_in
from letkf_mpi.errors import InputError

EPOCH = "seconds since 1970-01-01 00:00:00"
GREGORIAN = "proleptic_gregorian"
DAY = 86400
SYNOPTIC_INTERVAL = 6 * 3600
"""Between the main synoptic hours, which are 0, 6, 12 and 18 UTC."""

_DATE = re.compile(r"(\d{1,4})-(\d\d?)-(\d\d?)(?:[T _](\d\d?)(?::(\d\d)(?::(\d\d))?)?)?Z?")
_SINCE = re.compile(
    r"(\w+) +since +\(?(-?\d+-\d\d?-\d\d?|\d{4}/\d\d?/\d\d?)"
    r"(?:[t _]+(\d\d?)(?::(\d\d?)(?::([\d.]+))?)?(?!\d))?\)? *(.*)",
    re.IGNORECASE,
)
_CALENDARS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap", "": "standard"}


def calendar_named(attribute: str) -> str:
    """One name for each calendar. With no attribute, CF means the standard one."""
    return _CALENDARS.get(attribute.lower(), attribute.lower())


def to_date(seconds: float, calendar: str) -> cftime.datetime:
    return cftime.num2date(round(seconds), EPOCH, calendar)


def to_text(seconds: float, calendar: str) -> str:
    return to_date(seconds, calendar).isoformat()


@dataclass(frozen=True)
class TimeUnits:
    """CF's units of time, such as "hours since 2020-01-01 06:00 UTC-6"."""

    step: float
    """The seconds in one unit."""
    origin: float
    """The time at which the count is 0."""
    zoned: bool
    """Whether the units state their zone. If they do not, it is UTC."""

    @classmethod
    def parse(cls, units: str, calendar: str) -> Self:
        """Raises ValueError, TypeError or OverflowError if they cannot be read."""
        plain, zone = _without_zone(units)
        unit, _, since = plain.partition(" ")
        step = seconds_in(unit)  # cftime knows no nanoseconds, and we know no months
        zero, one = cftime.num2date([0, 1], f"seconds {since}" if step else plain, calendar)
        origin = to_utc(np.array([cftime.date2num(zero, EPOCH)], float), zone or UTC, calendar)
        return cls(step or (one - zero).total_seconds(), float(origin[0]), zone is not None)

    def seconds(self, numbers: np.ndarray) -> np.ndarray:
        """To the millisecond, so that a fraction of a day lands on the edge of its window."""
        return np.round(np.asarray(numbers, float) * self.step + self.origin, 3)

    def number(self, seconds: float) -> float:
        return (seconds - self.origin) / self.step


def _without_zone(units: str) -> tuple[str, tzinfo | None]:
    """cftime passes over what it does not know after the origin's date, its zone included."""
    if not (match := _SINCE.fullmatch(units.strip())):
        return units, None
    unit, day, hour, minute, second, rest = (part or "" for part in match.groups())
    zone = UTC if re.fullmatch(r"0?0(:?00)?", rest) else zone_in(f"({rest})")
    if rest and not zone and not rest.startswith(("(", ",")):
        raise ValueError(f"{rest} is not a time zone")
    return f"{unit} since {day.replace('/', '-')} {hour or 0}:{minute or 0}:{second or 0}", zone


def to_utc(seconds: np.ndarray, zone: tzinfo, calendar: str) -> np.ndarray:
    """From a clock in this zone. Infinity for a time that it skips or shows twice."""
    if isinstance(zone, timezone):
        return seconds - zone.utcoffset(None).total_seconds()
    known = np.isfinite(seconds)
    quarters, which = np.unique(seconds[known] // 900, return_inverse=True)
    result = seconds.copy()
    result[known] += np.array([_to_utc(900 * q, zone, calendar) for q in quarters])[which]
    return result


def _to_utc(seconds: float, zone: tzinfo, calendar: str) -> float:
    try:
        local = datetime(*to_date(seconds, calendar).timetuple()[:6])
    except ValueError:
        return np.inf
    first, second = (local.replace(tzinfo=zone, fold=fold).utcoffset() for fold in (0, 1))
    return -first.total_seconds() if first is not None and first == second else np.inf


@dataclass(frozen=True)
class Date:
    """A date as the user wrote it. It has no calendar yet, so it may be 30 February."""

    parts: tuple[int, ...]

    @classmethod
    def parse(cls, value: object) -> Self:
        if isinstance(value, datetime) and value.tzinfo:
            value = value.astimezone(UTC)
        if isinstance(value, date):
            return cls(tuple(value.timetuple()[:6]))
        if match := _DATE.fullmatch(str(value).strip()):
            return cls(tuple(int(part or 0) for part in match.groups()))
        raise ValueError(f"{value!r} is not a date; write it as 2017-01-31T12:00:00")

    def seconds(self, calendar: str) -> float:
        try:
            return float(cftime.date2num(cftime.datetime(*self.parts, calendar=calendar), EPOCH))
        except ValueError:
            raise InputError(f"the {calendar} calendar has no date {self}") from None

    def __str__(self) -> str:
        return "{:04}-{:02}-{:02}T{:02}:{:02}:{:02}".format(*self.parts)


@dataclass(frozen=True)
class Duration:
    seconds: float

    @classmethod
    def parse(cls, value: object) -> Self:
        match = re.fullmatch(r"(\d+\.?\d*) *(s|min|h|d)", str(value).strip().lower())
        if not match or float(match[1]) == 0:
            raise ValueError(f'{value!r} is not a duration; write "30s", "10min", "6h" or "2d"')
        return cls(float(match[1]) * (seconds_in(match[2]) or 0))

    def __str__(self) -> str:
        counts = {unit: self.seconds / (seconds_in(unit) or 1) for unit in ("d", "h", "min", "s")}
        unit = next((unit for unit, count in counts.items() if count % 1 == 0), "s")
        return f"{counts[unit]:.12g}{unit}"
