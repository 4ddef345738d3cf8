"""NCEP's PREPBUFR: reports whose values are stacks of events, the newest first."""

from collections import Counter
from datetime import UTC, datetime
from typing import Any

from letkf_mpi.observations.physics import air
from letkf_mpi.observations.readers.bufr.messages import TABLES, Message
from letkf_mpi.observations.readers.bufr.ncep import EmbeddedTables, Subset
from letkf_mpi.observations.readers.reports import NAN, Reports

GOOD_MARKS = (0, 1, 2, 3)
"""Quality marks from 4 to 15 are of values that NCEP's own analysis does not use."""

_PLACE = ("SID", "XOB", "YOB", "DHR", "ELV", "TYP", "T29", "CAT", "XDR", "YDR", "HRDR")


def add_reports(
    reports: Reports, messages: list[Message], mine: list[Message], words: dict[str, Any]
) -> Counter[str]:
    """Those of `mine`, among all a file's `messages`. Returns the kinds that could not be read."""
    wanted = {*_PLACE, "TPC", *words["measured"]}
    wanted |= {one.get(key) for one in words["measured"].values() for key in ("mark", "error")}
    tables, unread, numbers = EmbeddedTables(), Counter[str](), {one.number for one in mine}
    for message in messages:
        if message.category == TABLES and message.subsets:
            tables.learn(message)
        if message.number not in numbers:
            continue
        name = tables.name_of(message)
        if name not in words["surface"] and name not in words["aloft"]:
            if not tables.is_blank(message):
                unread[f"NCEP's {name}" + " (a dump, not PREPBUFR)" * name.startswith("NC")] += 1
            continue
        steps = {mnemonic: code for code, (mnemonic, _) in tables.sequences.items()}
        virtmp = int(steps.get("VIRTMP", "363008")[3:])
        try:
            time = datetime(*message.date[:4], message.date[4], tzinfo=UTC).timestamp()  # type: ignore[misc,arg-type]
        except ValueError:
            raise message.refusal(f"is garbled: {message.date} is no date") from None
        for subset in tables.subsets(message, wanted):
            if any(isinstance(value, str) != (key == "SID") for key, value in subset):
                raise message.refusal("its tables are garbled: they give text for a number")
            for level in _levels(subset, virtmp):
                _add_level(reports, level, name, time, words)
    return unread


class _Level(dict[str, Any]):
    def __missing__(self, mnemonic: str) -> float:
        return NAN


def _levels(subset: Subset, virtmp: int) -> list[_Level]:
    """Each with the report's header, the newest event of each value, and whether T is virtual."""
    parts = [_Level()]
    for mnemonic, value in subset:
        if mnemonic == "CAT":
            parts.append(_Level())
        elif mnemonic == "TPC" and value == virtmp:  # that step of NCEP's has made it so
            parts[-1]["virtual"] = True
        parts[-1].setdefault(mnemonic, value)
    return [_Level(parts[0] | level) for level in parts[1:] or parts]


def _add_level(
    reports: Reports, level: _Level, name: str, time: float, words: dict[str, Any]
) -> None:
    def drifted(own: str, launch: str) -> float:
        return level[own] if level[own] == level[own] else level[launch]

    aloft, mass = name in words["aloft"], level["TYP"] < 200
    kind = (
        "buoy" if level["T29"] in words["buoys"] else words["aloft" if aloft else "surface"][name]
    )
    place = {
        "lon": drifted("XDR", "XOB"),
        "lat": drifted("YDR", "YOB"),
        "time": time + 3600 * drifted("HRDR", "DHR"),
        "report_type": level["TYP"],
    }
    station, measured = level.get("SID", ""), dict(words["measured"])
    if level.get("virtual") or level["TYP"] in words["virtual"]:
        measured["TOB"] = measured["TOB"] | {"variable": "virtual_temperature"}
    pressure = measured.pop("POB")  # an observation only at the ground, and in reports of mass
    height = measured.pop("ZOB")  # an observation only in a sonde; else it is the level
    if not aloft or level["CAT"] == 0:
        reports.site(kind, station, **place, elevation=level["ELV"])
        if mass and (not aloft or kind == "sonde"):
            _add_value(reports, level, "POB", pressure, NAN)
    worst = NAN
    if aloft and level["TYP"] in words["by_height"] and level["ZOB"] == level["ZOB"]:
        reports.site(kind, station, **place, height=level["ZOB"])
    elif aloft:
        reports.site(kind, station, **place, pressure=100 * level["POB"])
        worst = level["PQM"]  # a value at a bad pressure is of no use
        measured |= {"ZOB": height} if kind == "sonde" and mass else {}
    for mnemonic in filter(level.__contains__, measured):
        _add_value(reports, level, mnemonic, measured[mnemonic], worst)


def _add_value(
    reports: Reports, level: _Level, mnemonic: str, meaning: dict[str, Any], pressure_mark: float
) -> None:
    if (value := level[mnemonic]) != value:
        return
    factor, mark = meaning.get("factor", 1), level[meaning.get("mark", "")]
    error = factor * level[meaning.get("error", "")]
    if mnemonic == "QOB":  # whose error is in tenths of saturation
        error = level["QOE"] / 10 * _saturation(level)
    if pressure_mark > GOOD_MARKS[-1] and not mark > pressure_mark:
        mark = pressure_mark
    value, period = factor * value + meaning.get("offset", 0), 3600 * meaning.get("hours", NAN)
    reports.add(meaning["variable"], value, error, mark, period)


def _saturation(level: _Level) -> float:
    """The specific humidity of saturated air at this level."""
    T, p, q = level["TOB"] + air.ZERO_CELSIUS, 100 * level["POB"], 1e-6 * level["QOB"]
    if not (100 < T < 400 and 0 <= q < 1):
        return NAN
    T = air.from_virtual(T, air.mixing_ratio(q)) if level.get("virtual") else T
    e = air.saturation_pressure(T)
    return float(air.specific_humidity(air.mixing_ratio_of_vapour(e, p))) if e < p else NAN
