"""Times are seconds since 1970-01-01 UTC, counted in the model's calendar."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Self

import cftime

from letkf_mpi.errors import InputError

EPOCH = "seconds since 1970-01-01 00:00:00"
GREGORIAN = "proleptic_gregorian"

_DATE = re.compile(r"(\d{1,4})-(\d\d?)-(\d\d?)(?:[T _](\d\d?)(?::(\d\d)(?::(\d\d))?)?)?Z?")
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}


def to_date(seconds: float, calendar: str) -> cftime.datetime:
    return cftime.num2date(round(seconds), EPOCH, calendar)


def to_text(seconds: float, calendar: str) -> str:
    return to_date(seconds, calendar).isoformat()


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
        return cls(float(match[1]) * _SECONDS[match[2]])

    def __str__(self) -> str:
        whole = (unit for unit in reversed(_SECONDS) if self.seconds % _SECONDS[unit] == 0)
        unit = next(whole, "s")
        return f"{self.seconds / _SECONDS[unit]:.12g}{unit}"
