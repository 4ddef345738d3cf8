"""WMO BUFR: from the elements that ecCodes unpacks to reports, as `elements.toml` directs."""

import math
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from letkf_mpi.errors import require_extra
from letkf_mpi.observations.physics import air, standard_atmosphere
from letkf_mpi.observations.readers.bufr.messages import Message
from letkf_mpi.observations.readers.reports import NAN, Reports
from letkf_mpi.stores.formats.eccodes_process import parent

Subset = list[tuple[str, Any]]

_TIME = ("year", "month", "day", "hour", "minute", "second")
_PLACE = ("latitude", "longitude", "latitudeDisplacement", "longitudeDisplacement", "timePeriod")


def add_reports(reports: Reports, messages: list[Message], words: dict[str, Any]) -> Counter[str]:
    """Returns how many messages there were of each kind that cannot be read."""
    kinds = [_Kind(entry, words) for entry in words["kinds"]]
    unread, wanted = Counter[str](), dict[int, set[str]]()
    for kind in kinds:
        for category in kind.entry["categories"]:
            wanted.setdefault(category, set()).update(kind.elements)
    known = [one for one in messages if one.category in wanted]
    unread.update(
        f"data of category {one.category}" for one in messages if one.category not in wanted
    )
    if known:
        require_extra("bufr", "eccodes", f"{known[0].path}: this is BUFR")
    for message in known:
        subsets = _unpacked(message, wanted[message.category])
        chosen = [next((k for k in kinds if k.fits(message, one)), None) for one in subsets]
        for fitting, subset in zip(chosen, subsets):
            if fitting:
                fitting.add(reports, subset)
        if not any(chosen):
            unread[f"other data of category {message.category}"] += 1
    return unread


def _unpacked(message: Message, wanted: set[str]) -> list[Subset]:
    functions = Path(__file__).with_name("in_eccodes.py")
    try:
        return parent.call(functions, "unpack", bytes(message.content), wanted)
    except parent.UndecodableError as fault:
        raise message.refusal(str(fault)) from None


def _given(value: Any) -> bool:
    return value == value and value != ""


def _any_set(where: dict[str, Any], bits: dict[str, int]) -> bool:
    """Whether any of these flag tables has its bit set."""
    return any(int(where[name]) & bit for name, bit in bits.items() if _given(where.get(name, NAN)))


class _Kind:
    """One kind of report, such as sondes."""

    def __init__(self, entry: dict[str, Any], words: dict[str, Any]) -> None:
        self.entry, self._words = entry, words
        self._measured = {
            n: m for part in entry["measured"] for n, m in words["measured"][part].items()
        }
        self._starts, self._levels = entry.get("starts", ()), entry.get("levels", {})
        self._columns = entry.get("columns", {})
        self.elements = {*_TIME, *_PLACE, *self._measured, *self._starts, *self._levels}.union(
            self._columns.values(), entry.get("needs", ()), entry.get("bad_bits", ()),
            words["elevations"], words["surface_bits"], *words["stations"],
        )  # fmt: skip

    def fits(self, message: Message, subset: Subset) -> bool:
        needs = self.entry.get("needs")
        if message.category not in self.entry["categories"]:
            return False
        return not needs or any(name in needs and _given(value) for name, value in subset)

    def add(self, reports: Reports, subset: Subset) -> None:
        """A coordinate holds until it is given again, and the first value of a level counts."""
        where: dict[str, Any] = {}
        values: dict[tuple[str, float | None], float] = {}
        for name, value in subset:
            if name in self._starts and values:
                self._add_level(reports, where, values)
                values = {}
                for level in self._levels:
                    where.pop(level, None)
            if meaning := self._measured.get(name):
                period = -where.get("timePeriod", NAN) if meaning.get("period") else None
                values.setdefault((name, period), value)
            if (
                name == "timePeriod"
                or name not in where
                or (self._starts and (_given(value) or name not in (*_TIME, *_PLACE[:2])))
            ):
                where[name] = value
        self._add_level(reports, where, values)

    def _add_level(
        self, reports: Reports, where: dict[str, Any], values: dict[tuple[str, float | None], float]
    ) -> None:
        found: dict[tuple[str, float | None], float] = {}
        for (name, period), value in values.items():
            meaning = self._measured[name]
            if value == value and (period is None or period > 0):
                span = 3600 * meaning["hours"] if "hours" in meaning else period
                found.setdefault((meaning["variable"], span), value * meaning.get("factor", 1))
        # Of an occultation's frequencies, 0 is the one that is corrected for the ionosphere.
        if not found or (("bending_angle", None) in found and where.get("meanFrequency")):
            return
        kind, station, place = self.entry["type"], self._station(where), self._place(where)
        heights = (
            where[name] for name in self._words["elevations"] if _given(where.get(name, NAN))
        )
        elevation = next(heights, 0.0 if self.entry.get("at_sea") else NAN)
        if self._levels:
            level = self._level(where)
            if _any_set(where, self._words["surface_bits"]):
                reports.site(kind, station, **place, elevation=elevation)
                reports.add("surface_air_pressure", level.get("pressure", NAN))
            if "pressure" not in level:  # the height is then the level, and no observation
                found.pop(("geopotential_height", None), None)
            reports.site(kind, station, **place, **level)
        else:
            reports.site(kind, station, **place, elevation=NAN if self._starts else elevation)

        direction, speed = (found.pop((part, None), NAN) for part in ("direction", "speed"))
        flag = float(_any_set(where, self.entry["bad_bits"])) if "bad_bits" in self.entry else NAN
        if ("eastward_wind", None) not in found:
            reports.add_wind(direction, speed)
        for (variable, span), value in found.items():
            if variable == "brightness_temperature":  # each channel has its own operator
                channels = (where[name] for name in self._starts if name in where)
                variable += f"_{next(channels, 0):.0f}"
            reports.add(variable, value, flag=flag, period=span or NAN)

    def _station(self, where: dict[str, Any]) -> str:
        for parts in self._words["stations"]:
            if all(_given(where.get(name, NAN)) for name in parts):
                texts = [str(where[n]).removesuffix(".0").zfill(w) for n, w in parts.items()]
                return ("" if any(parts.values()) else "-").join(texts)
        return ""

    def _place(self, where: dict[str, Any]) -> dict[str, float]:
        """Position and time, and the kind's further columns."""
        lat, lon, *offsets = (where.get(name, NAN) for name in _PLACE)
        north, east, later = (x if x == x and self.entry.get("offsets") else 0 for x in offsets)
        *date, minute, second = (where.get(name, NAN) for name in _TIME)
        try:
            year, month, day, hour = map(int, date)
            time = datetime(year, month, day, hour, tzinfo=UTC).timestamp()
        except (ValueError, OverflowError):
            time = NAN
        time += later + sum(x for x in (60 * minute, second) if x == x)
        columns = {column: where.get(name, NAN) for column, name in self._columns.items()}
        return {"lon": lon + east, "lat": lat + north, "time": time, **columns}

    def _level(self, where: dict[str, Any]) -> dict[str, float]:
        """As a pressure, or a geopotential height."""
        for name, meaning in self._levels.items():
            if math.isnan(value := where.get(name, NAN)):
                continue
            if meaning == "pressure altitude":
                return {"pressure": float(standard_atmosphere.pressure(value))}
            if meaning == "impact parameter":  # its height, which serves only to localize
                value -= where["earthLocalRadiusOfCurvature"] + where.get("geoidUndulation", 0)
            elif meaning == "geometric height":
                value = float(air.from_geometric_height(value, where.get("latitude", NAN)))
            elif meaning == "geopotential":
                value /= air.GRAVITY
            return {"pressure" if meaning == "pressure" else "height": value}
        return {}
