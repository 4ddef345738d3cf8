"""The `TimeRule` of a file: which columns tell the time, and how they are to be read."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.names import words_of
from letkf_mpi.cf.time import GREGORIAN
from letkf_mpi.cf.units import seconds_in
from letkf_mpi.cf.zones import is_zone_word
from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers.columns import BLANKS, to_number
from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.schema.dates import (
    DAY,
    from_column,
    from_text,
    in_calendar,
    is_date,
    midnights,
    month_number,
    with_century,
)
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.slices import anywhere
from letkf_mpi.observations.table import TIME_GAP, Column, Labels, as_labels
from letkf_mpi.parallel.communicator import Communicator

# "mm" is the month before the hour's column, and the minute after it.
_PARTS = {
    "year": "year|yr|yyyy|yy",
    "month": "month|mon|mo|mm",
    "day": "day|dy|dd|da",
    "ordinal": "doy|yday|jday|dayofyear|julianday",
    "hour": "hour|hourending|hr|hh|hhmm|hrmn|hhmmss|hms|hourminute",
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
_DAY_ALONE = re.compile(r"\d{8}|\d+[-/.]\w+[-/.]\d+|\d+:\d+:\d{4}")
_SLASHED = re.compile(r"\s*(\d\d?)[-/:](\d\d?)[-/:]\d{4}")
_CLOCK = re.compile(r"\d\d?:\d\d.*|\d{1,6}(\.\d*)?z?", re.DOTALL | re.IGNORECASE)
_OF_THE_DAY = {"time", "hour", "hours", "hhmm", "sec", "secs", "seconds", "minutes", "sod", "tod"}


class TimeContext(NamedTuple):
    """The time of the analysis that observations are read for."""

    time: float | None = None
    """In seconds since 1970."""
    calendar: str = GREGORIAN
    windowed: bool = True
    """If not, the analysis takes rows of any time alike, so an unclear zone does no harm."""


@dataclass(frozen=True)
class TimeRule:
    """The columns that tell the time, which is the sum of whichever of them there are."""

    date: str | None = None
    """Dates, with or without the time of day: as text, or counted from an origin."""
    parts: dict[str, str] = field(default_factory=dict)
    """By the keys of _PARTS. The hour's column may hold the whole time of day."""
    offset: str | None = None
    """Durations."""
    day_first: bool | None = None
    """In dates such as 01/02/2017; None if nothing in the file tells."""
    adds_clock: bool = True
    """Whether the hour's column is added. It is not, if the dates have times of day already."""
    clock_digits: int = 0
    """Of the hour's column: up to 2 for hours, 4 for hhmm and 6 for hhmmss."""
    clock_seconds: int = 3600
    """The seconds in one unit of a clock with up to 2 digits: an hour, or a spreadsheet's day."""
    adds_offset: bool = True

    @property
    def names(self) -> list[str]:
        return [name for name in (self.date, *self.parts.values(), self.offset) if name]

    @property
    def has_date_parts(self) -> bool:
        return self.parts.keys() >= {"year", "month", "day"} or (
            self.parts.keys() >= {"year", "ordinal"}
        )

    def dates(
        self, raw: RawColumns, spelling: str | None, context: TimeContext
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The rows' dates in seconds, less clock and offset; and the rows that state their zone."""
        if self.date:
            raw = raw.with_role("time", self.date)
            return from_column(raw, spelling, context.calendar, self.day_first)
        if self.has_date_parts:
            seconds = _from_parts(raw, self.parts, context.calendar, context.time)
            return seconds, np.zeros(len(raw), bool)
        return _of_whole_file(raw, bool(self.offset), context.calendar)


def infer_time_rule(
    raw: RawColumns, settings: ObservationSet, context: TimeContext, comm: Communicator
) -> TimeRule:
    """Collective over the file's slices, which all find the same."""
    if settings.columns.get("time") == "":
        return TimeRule()
    slices = comm.allgather({name: _first_cell(column) for name, column in raw.columns.items()})
    first = {name: next(filter(None, (one[name] for one in slices)), "") for name in raw.columns}
    rule = _find_columns(raw, settings, first)
    if rule.date and not settings.time_format and not _is_count(raw, rule.date):
        cells = as_labels(raw.columns[rule.date]).in_use().names
        heading = raw.with_role("time", rule.date).heading("time")
        rule = replace(rule, day_first=_day_first(cells, heading, comm))
    spare = (
        name for name in raw.columns if name not in (*rule.names, *raw.roles.values(), TIME_GAP)
    )
    timely = [name for name in spare if _OF_THE_DAY.intersection(words_of(name))]
    if rule.offset and not _adds_offset(raw, rule, settings, first, comm):
        rule = replace(rule, adds_offset=False)
    unread = timely and context.windowed and not (rule.offset and rule.adds_offset)
    if hour := rule.parts.get("hour"):
        if rule.date and not re.search("%[HIXT]", settings.time_format or ""):
            rule = replace(rule, adds_clock=_at_midnight(raw, rule, settings, context, comm))
        elif not rule.date:
            rule = replace(rule, adds_clock=rule.has_date_parts)
        if rule.adds_clock:
            rule = _with_clock(rule, raw.with_role("time", hour), comm)
    elif unread and _at_midnight(raw, rule, settings, context, comm):
        notices.warn(
            "time_of_day_not_found",
            "{source}: no time of day was found, so all rows are at midnight; if {columns} "
            "tells it, call that column `hour`, or name it with `columns.time_offset`",
            source=raw.source,
            columns=" or ".join(timely[:3]),
        )
    return rule


def _day_first(cells: Iterable[str], heading: str, comm: Communicator) -> bool | None:
    """As the heading says, or else as a number over 12 shows."""
    if said := re.search(r"\b(dd?\W?mm?|mm?\W?dd?)\W?yy", heading.lower()):
        return said[1][0] == "d"
    pairs = [m for cell in cells if (m := _SLASHED.match(cell)) and is_date(cell)]
    day, month = anywhere(comm, [any(int(pair[i]) > 12 for pair in pairs) for i in (1, 2)])
    return None if day == month else bool(day)


def _at_midnight(
    raw: RawColumns,
    rule: TimeRule,
    settings: ObservationSet,
    context: TimeContext,
    comm: Communicator,
) -> bool:
    """Whether the file has dates, and none of them has a time of day."""
    try:
        found = rule.dates(raw, settings.time_format, context)
    except InputError:  # it is raised again when the rows are converted
        found = None
    return not anywhere(comm, found is None or (found[0][np.isfinite(found[0])] % DAY).any())


def _with_clock(rule: TimeRule, raw: RawColumns, comm: Communicator) -> TimeRule:
    """Digits are hours, hhmm or hhmmss, as the heading or the longest of them shows."""
    heading = raw.heading("time").lower()
    texts = [text.lower().removesuffix("z") for text in raw.labels("time").names]
    digits = [len(t.partition(".")[0]) for t in texts if t[:1].isdigit() and ":" not in t]
    decimals = any(float(text) % 1 for text in texts if re.fullmatch(r"\d\d?\.\d+", text))
    own = max(digits, default=0), decimals, any((to_number(text) or 0) > 1 for text in texts)
    width, fractions, over_one = np.max(comm.allgather(own), axis=0).tolist()
    width = max(width, 6 * ("hhmmss" in heading), 4 * bool(re.search("hhmm|hrmn", heading)))
    # Under a heading that names no unit, a spreadsheet's 0.5 is noon, and 11.30 may be 11:30.
    if fractions and not re.search(r"hour|\b(h|hh|hrs?)\b", heading.replace("_", " ")):
        notices.warn(
            "decimal_clock_assumed",
            "{source}: {column} is taken to count {unit}, with decimals; a heading that ends in "
            "(h) says hours",
            source=raw.source,
            column=raw.roles["time"],
            unit="hours" if over_one else "parts of a day",
        )
        rule = replace(rule, clock_seconds=3600 if over_one else DAY)
    return replace(rule, clock_digits=width)


def _adds_offset(
    raw: RawColumns,
    rule: TimeRule,
    settings: ObservationSet,
    first: dict[str, str],
    comm: Communicator,
) -> bool:
    """Beside times that differ, an offset may be in them already, or be that of a zone."""
    if rule.offset != raw.roles.get("time_offset") or "time_offset" in settings.columns:
        return True
    differ = (
        text.strip().lower() not in (first[name].lower(), *BLANKS)
        for name in rule.names[:-1]
        for text in as_labels(raw.columns[name]).in_use().names
    )
    if not anywhere(comm, any(differ)):
        return True
    notices.warn(
        "time_offset_not_added",
        '{source}: {column} is not added to the times; `columns.time_offset = "{column}"` would '
        'add it, and "" leaves it out without this warning',
        source=raw.source,
        column=rule.offset,
    )
    return False


def _find_columns(raw: RawColumns, settings: ObservationSet, cells: dict[str, str]) -> TimeRule:
    """By their names and attributes, and by `cells`: the first of each that is not blank."""
    chosen = settings.columns.get("time")
    named, offset = raw.roles.get("time"), raw.roles.get("time_offset")
    if offset and _is_count(raw, offset):  # from an origin of its own, so a time in itself
        named, offset = named if chosen else offset, None
    spare = [name for name in raw.columns if name not in raw.roles.values()]
    if any(_is_universal(name) and "date" in name.lower() for name in spare):
        spare = [name for name in spare if not _LOCAL & set(words_of(name))]
    parts = _parts(spare)
    if not named and re.fullmatch(r"(1[89]|2[01])\d{6}", cells.get(parts.get("day", ""), "")):
        named = parts.pop("day")  # a whole date, as 20210801
    if named and (_is_count(raw, named) or " since " in (settings.time_format or "").lower()):
        return TimeRule(
            named, _time_of_day(raw, spare, parts, cells) if _is_day(named) else {}, offset
        )
    dates = _dates(raw, spare, cells, _OTHER_EVENTS)
    if settings.time_zone and not (named or dates):
        dates = _dates(raw, spare, cells, _OTHER_EVENTS - _LOCAL)
    if named is None:
        named = dates[0] if dates and not TimeRule(parts=parts).has_date_parts else None
    elif not chosen and _is_day(named) and dates:
        telling = _OBSERVED & set(words_of(dates[0])) or "time" in dates[0].lower()
        named = dates[0] if telling else named
    if named is None:
        return TimeRule(None, parts | _time_of_day(raw, spare, parts, cells), offset)
    first = cells[named]
    days = [name for name in spare if _is_day(name) and name != named]
    days = days or [name for name in dates if name != named]
    dated = bool(days) or TimeRule(parts=parts).has_date_parts
    if not is_date(first) and seconds_in(raw.units.get(named, "")) and ":" not in first:
        origin = next(iter(days + dates), None)
        if origin or dated or raw.moments:
            return TimeRule(origin, {} if origin else _calendar(parts), named)
    if dated and (_CLOCK.fullmatch(first) or not first):
        return TimeRule(days[0] if days else None, _calendar(parts) | {"hour": named}, offset)
    day_only = _is_day(named) or bool(_DAY_ALONE.fullmatch(first))
    others = [name for name in spare if name != named]
    return TimeRule(named, _time_of_day(raw, others, parts, cells) if day_only else {}, offset)


def _is_universal(name: str) -> bool:
    return bool({"utc", "gmt"} & set(words_of(name)))


def _is_count(raw: RawColumns, name: str) -> bool:
    """Whether it counts from a date, as "seconds since the reference time" does not."""
    return bool(re.search(r" since .*\d", raw.units.get(name, "").lower()))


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


def _time_of_day(
    raw: RawColumns, spare: list[str], parts: dict[str, str], cells: dict[str, str]
) -> dict[str, str]:
    half = {"half": parts["half"]} if "half" in parts else {}
    if "hour" in parts:
        return {p: parts[p] for p in ("hour", "minute", "second") if p in parts} | half
    clocks = []
    for name in spare:
        timely = _bare(name) in ("time", "obstime", "clock") or name.lower() in ("utc", "gmt")
        if not timely and not isinstance(raw.columns[name], Labels):
            continue
        if _CLOCK.fullmatch(first := cells[name]):
            if timely:
                return {"hour": name} | half
            clocks += [name] * (":" in first and not _OTHER_EVENTS & set(words_of(name)))
    return {"hour": clocks[0]} | half if len(clocks) == 1 else {}


def _dates(
    raw: RawColumns, spare: list[str], cells: dict[str, str], unwanted: set[str]
) -> list[str]:
    """The column that holds the observations' dates, if one stands out from any others."""
    ranked: dict[int, list[str]] = {}
    for name in spare:
        words = set(words_of(name))
        timely = bool(re.search("time|date|dtg|yyyymmdd|ymd", name.lower()))
        if words & unwanted or not (timely or _may_be_date(raw, name)):
            continue
        first = "" if _is_count(raw, name) else cells[name]
        if _is_count(raw, name) or (is_date(first) and (timely or not first.isdigit())):
            ranked.setdefault(2 * bool(words & _OBSERVED) + timely, []).append(name)
    best = ranked[max(ranked)] if ranked else []
    return best if len(best) == 1 else []


def _may_be_date(raw: RawColumns, name: str) -> bool:
    return _is_count(raw, name) or isinstance(raw.columns[name], Labels)


def _first_cell(column: Column) -> str:
    """The first that is not blank. It is seldom far down."""
    for part in column[:100], column:
        if isinstance(part, Labels):
            codes, rows = np.unique(part.codes, return_index=True)
            cells = (part.names[code].strip() for code in codes[np.argsort(rows)])
        else:
            cells = (str(number).removesuffix(".0") for number in part[np.isfinite(part)])
        if cell := next((cell for cell in cells if cell.lower() not in BLANKS), ""):
            return cell
    return ""


def _from_parts(
    raw: RawColumns, parts: dict[str, str], calendar: str, now: float | None
) -> np.ndarray:
    year = with_century(raw.numbers_in(parts["year"]), now, calendar)
    if parts.keys() >= {"month", "day"}:
        names = raw.with_role("time", parts["month"]).labels("time")
        named = raw.with_column(parts["month"], names.rename(map(month_number, names.names)))
        month, day = named.numbers_in(parts["month"]), raw.numbers_in(parts["day"])
        return midnights(year, month, day // 1, calendar) + day % 1 * DAY
    ordinal, one = raw.numbers_in(parts["ordinal"]), np.ones(len(raw))
    days = np.where((ordinal < 1) | (ordinal >= 367), np.inf, ordinal - 1)
    return in_calendar(midnights(year, one, one, raw.calendar) + days * DAY, raw.calendar, calendar)


def _of_whole_file(
    raw: RawColumns, is_origin: bool, calendar: str
) -> tuple[np.ndarray, np.ndarray] | None:
    """The file's own time: the middle of what it covers, if that is a day at most."""
    if not raw.moments or not all(map(is_date, raw.moments)):
        return None
    moments = Labels.of(raw.moments)
    day_first = _day_first(raw.moments, "", Communicator())
    try:
        seconds, zoned = from_text(raw.with_role("time", ""), moments, None, calendar, day_first)
    except InputError:
        return None
    if not is_origin and not np.ptp(seconds) <= DAY:
        return None
    time = seconds[0] if is_origin else seconds.mean()
    return np.full(len(raw), time), np.full(len(raw), zoned[0])
