"""Which of a sheet's columns tell the time."""

import re
from dataclasses import dataclass, field

import numpy as np

from letkf_mpi.cf.names import words_of
from letkf_mpi.cf.units import seconds_in
from letkf_mpi.cf.zones import is_zone_word
from letkf_mpi.observations.readers.columns import BLANKS
from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.schema.dates import is_date
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.table import Labels

# "mm" is the month before the hour's column, and the minute after it.
_PARTS = {
    "year": "year|yr|yyyy|yy",
    "month": "month|mon|mo|mm",
    "day": "day|dy|dd|da",
    "ordinal": "doy|yday|jday|dayofyear|julianday",
    "hour": "hour|hourending|hr|hh|hhmm|hrmn|hhmmss|hourminute",
    "minute": "minute|min|mn|mi|mm",
    "second": "second|sec|ss",
    "half": "ampm|meridiem",
}
_OBSERVED = {"obs", "observation", "observed", "valid", "measurement", "juld", "syn"}
_OTHER_EVENTS = {
    "nominal", "received", "receipt", "created", "creation", "update", "updated", "modified",
    "processed", "processing", "issue", "issued", "init", "forecast", "analysis", "cycle", "qc",
    "location", "installed", "opened", "closed", "begin", "start", "end", "stop", "first", "last",
    "calibration", "deployment", "download", "local", "input", "min", "max",
}  # fmt: skip
_LOCAL = {"local", "lst", "ldt"}
_DAY_ALONE = re.compile(r"\d{8}|\d+[-/.]\w+[-/.]\d+")
_CLOCK = re.compile(r"\d\d?:\d\d.*|\d{1,6}(\.\d*)?z?", re.DOTALL | re.IGNORECASE)


@dataclass(frozen=True)
class Clocks:
    """The names of columns. A time is the sum of whichever of these there are."""

    date: str | None = None
    """Dates, with or without the time of day: as text, or counted from an origin."""
    parts: dict[str, str] = field(default_factory=dict)
    """By the keys of _PARTS. The hour's column may hold the whole time of day."""
    offset: str | None = None
    """Durations."""

    @property
    def names(self) -> list[str]:
        return [name for name in (self.date, *self.parts.values(), self.offset) if name]

    @property
    def has_date_parts(self) -> bool:
        return self.parts.keys() >= {"year", "month", "day"} or (
            self.parts.keys() >= {"year", "ordinal"}
        )


def find_clocks(sheet: RawColumns, settings: ObservationSet) -> Clocks:
    """Collective over the sheet's slices, which all find the same."""
    chosen = settings.columns.get("time")
    if chosen == "":
        return Clocks()
    named, offset = sheet.roles.get("time"), sheet.roles.get("time_offset")
    if offset and _is_count(sheet, offset):  # from an origin of its own, so a time in itself
        named, offset = named if chosen else offset, None
    spare = [name for name in sheet.columns if name not in sheet.roles.values()]
    if any(_is_universal(name) and "date" in name.lower() for name in spare):
        spare = [name for name in spare if not _LOCAL & set(words_of(name))]
    parts = _parts(spare)
    if named and (_is_count(sheet, named) or " since " in (settings.time_format or "").lower()):
        return Clocks(named, _time_of_day(sheet, spare, parts) if _is_day(named) else {}, offset)
    dates = _dates(sheet, spare, _OTHER_EVENTS)
    if settings.time_zone and not (named or dates):
        dates = _dates(sheet, spare, _OTHER_EVENTS - _LOCAL)
    if named is None:
        named = dates[0] if dates and not Clocks(parts=parts).has_date_parts else None
    elif not chosen and _is_day(named) and dates:
        telling = _OBSERVED & set(words_of(dates[0])) or "time" in dates[0].lower()
        named = dates[0] if telling else named
    if named is None:
        return Clocks(None, parts | _time_of_day(sheet, spare, parts), offset)
    first = _first_cell(sheet, named)
    days = [name for name in spare if _is_day(name) and name != named]
    days = days or [name for name in dates if name != named]
    dated = bool(days) or Clocks(parts=parts).has_date_parts
    if not is_date(first) and seconds_in(sheet.units.get(named, "")) and ":" not in first:
        origin = next(iter(days + dates), None)
        if origin or dated or sheet.moments:
            return Clocks(origin, {} if origin else _calendar(parts), named)
    if dated and (_CLOCK.fullmatch(first) or not first):
        return Clocks(days[0] if days else None, _calendar(parts) | {"hour": named}, offset)
    day_only = _is_day(named) or bool(_DAY_ALONE.fullmatch(first))
    others = [name for name in spare if name != named]
    return Clocks(named, _time_of_day(sheet, others, parts) if day_only else {}, offset)


def _is_universal(name: str) -> bool:
    return bool({"utc", "gmt"} & set(words_of(name)))


def _is_count(sheet: RawColumns, name: str) -> bool:
    """Whether it counts from a date, as "seconds since the reference time" does not."""
    return bool(re.search(r" since .*\d", sheet.units.get(name, "").lower()))


def _is_day(name: str) -> bool:
    words = set(words_of(name))
    return bool(words & {"date", "yyyymmdd", "ymd"}) and not words & ({"time"} | _OTHER_EVENTS)


def _bare(name: str) -> str:
    """Without the words that only qualify it: "obs_hour_UTC" is the hour."""
    words = words_of(name)
    return "".join(w for w in words if w not in _OBSERVED | {"local"} and not is_zone_word(w))


def _parts(names: list[str]) -> dict[str, str]:
    parts: dict[str, str] = {}
    extremes = "max" in map(str.lower, names)  # beside which "min" is no minute
    for name in (name for name in names if not (extremes and name.lower() == "min")):
        fits = [part for part, spelt in _PARTS.items() if re.fullmatch(spelt, _bare(name))]
        fits = [part for part in fits[:: -1 if "hour" in parts else 1] if part not in parts]
        if fits:
            parts[fits[0]] = name
    return parts


def _calendar(parts: dict[str, str]) -> dict[str, str]:
    return {part: name for part, name in parts.items() if part not in ("hour", "minute", "second")}


def _time_of_day(sheet: RawColumns, spare: list[str], parts: dict[str, str]) -> dict[str, str]:
    half = {"half": parts["half"]} if "half" in parts else {}
    if "hour" in parts:
        return {p: parts[p] for p in ("hour", "minute", "second") if p in parts} | half
    clocks = []
    for name in spare:
        timely = _bare(name) in ("time", "obstime", "clock") or name.lower() in ("utc", "gmt")
        if not timely and not isinstance(sheet.columns[name], Labels):
            continue
        if _CLOCK.fullmatch(first := _first_cell(sheet, name)):
            if timely:
                return {"hour": name} | half
            clocks += [name] * (":" in first and not _OTHER_EVENTS & set(words_of(name)))
    return {"hour": clocks[0]} | half if len(clocks) == 1 else {}


def _dates(sheet: RawColumns, spare: list[str], unwanted: set[str]) -> list[str]:
    """The column that holds the observations' dates, if one stands out from any others."""
    ranked: dict[int, list[str]] = {}
    for name in spare:
        words = set(words_of(name))
        timely = bool(re.search("time|date|dtg|yyyymmdd|ymd", name.lower()))
        if words & unwanted or not (timely or _may_be_date(sheet, name)):
            continue
        first = "" if _is_count(sheet, name) else _first_cell(sheet, name)
        if _is_count(sheet, name) or (is_date(first) and (timely or not first.isdigit())):
            ranked.setdefault(2 * bool(words & _OBSERVED) + timely, []).append(name)
    best = ranked[max(ranked)] if ranked else []
    return best if len(best) == 1 else []


def _may_be_date(sheet: RawColumns, name: str) -> bool:
    return _is_count(sheet, name) or isinstance(sheet.columns[name], Labels)


def _first_cell(sheet: RawColumns, name: str) -> str:
    """The first that is not blank, in the whole file."""
    column = sheet.columns[name]
    if isinstance(column, Labels):
        full = np.array([text.strip().lower() not in BLANKS for text in column.names], bool)
        cells = [column.names[code].strip() for code in column.codes[full[column.codes]][:1]]
    else:
        cells = [str(number).removesuffix(".0") for number in column[np.isfinite(column)][:1]]
    return next((cell for some in sheet.comm.allgather(cells) for cell in some), "")
