"""The vobs text of HARMONIE and harp, version 4: surface stations and sondes at one hour.

stations sondes version
number of surface parameters; then each one's name and hours of accumulation
for each station: id, lat, lon, elevation, values
number of levels; number of sonde parameters; then each one's name and hours
for each sonde: id, lat, lon, elevation; then a line of values for each level
"""

import math
import re
from datetime import UTC, datetime
from pathlib import Path

from letkf_mpi.cf.time import SYNOPTIC_INTERVAL
from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers.interface import RawColumns, ReadRequest, check_size
from letkf_mpi.observations.readers.reports import NAN, Reports
from letkf_mpi.text import read_text

_MISSING = -99.0

_ALOFT = {
    "TT": ("air_temperature", 1),
    "QQ": ("specific_humidity", 1),
    "TD": ("dew_point_temperature", 1),
    "RH": ("relative_humidity", 1),
    "FI": ("geopotential_height", 1),
}
_AT_SURFACE = {name: _ALOFT[name] for name in ("TT", "QQ", "TD", "RH")} | {
    "PSS": ("surface_air_pressure", 100),
    "PS": ("air_pressure_at_mean_sea_level", 100),
}
"""Each parameter's variable, and the factor to its units."""


def recognises(path: Path, head: bytes) -> bool:
    text = re.sub(rb"[\0\x80-\xff]", b"", head)  # whatever its encoding
    return bool(
        re.match(rb"\s*\d+[ \t]+\d+[ \t]+\d[ \t]*[\r\n]\s*\d+[ \t]*[\r\n]\s*[A-Z]\w*\s+\d+\s", text)
    )


def read(path: Path, request: ReadRequest) -> RawColumns:
    check_size(path)
    lines, reports, time = _Lines(path), Reports(), _time_in_name(path)
    stations, sondes, version = lines.counts(3, "the numbers of stations and sondes, and a version")
    if version != 4:
        raise InputError(f"{path}: is vobs of version {version}, and only version 4 can be read")

    hours = lines.parameters()
    rain = {name: 3600 * n for name, n in hours.items() if re.fullmatch(r"PE\d*", name) and n}
    for _ in range(stations):
        station, (lat, lon, elevation, *numbers) = lines.station(3 + len(hours))
        values = dict(zip(hours, numbers))
        reports.site("synop", station, lon=lon, lat=lat, time=time, elevation=elevation)
        _add(reports, values, _AT_SURFACE)
        for name, period in rain.items():
            reports.add("precipitation_amount", values[name], period=period)

    if sondes or lines.remain():
        (levels,) = lines.counts(1, "the number of levels")
        names = lines.parameters()
    for _ in range(sondes):
        station, (lat, lon, _) = lines.station(3)
        ascent = [dict(zip(names, lines.numbers(len(names)))) for _ in range(levels)]
        # A sonde has no time of its own, and comes again, perhaps re-encoded, in the next files.
        content, launch = repr(ascent), -((SYNOPTIC_INTERVAL / 2 - time) // SYNOPTIC_INTERVAL)
        for values in ascent:
            pressure = 100 * values.get("PP", NAN)
            identity = (content, pressure), (launch, pressure)
            reports.site("sonde", station, identity, lon=lon, lat=lat, time=time, pressure=pressure)
            _add(reports, values, _ALOFT)
    if lines.remain():
        raise lines.refusal(f"follows the {stations} stations and {sondes} sondes of line 1", 1)
    return reports.as_columns(path, request)


def _add(reports: Reports, values: dict[str, float], known: dict[str, tuple[str, int]]) -> None:
    for name, (variable, factor) in known.items():
        reports.add(variable, factor * values.get(name, NAN))
    reports.add_wind(values.get("DD", NAN), values.get("FF", NAN))


def _time_in_name(path: Path) -> float:
    """The file does not hold its time, and is named as vobs2019021712."""
    digits = re.search(r"(?<!\d)(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)?(?:00)?(?!\d)", path.name)
    if not digits:
        return NAN
    year, month, day, hour, minute = (int(part or 0) for part in digits.groups())
    try:
        return datetime(year, month, day, hour, minute, tzinfo=UTC).timestamp()
    except ValueError:
        raise InputError(
            f"{path}: {digits[0]} in its name is no time of the form YYYYMMDDHH"
        ) from None


class _Lines:
    """The words of one line after another. Every refusal names its line."""

    def __init__(self, path: Path) -> None:
        numbered = enumerate(read_text(path).split("\n"), 1)
        self._lines = [(n, words) for n, line in numbered if (words := line.split())]
        self._path, self._taken = path, 0

    def remain(self) -> bool:
        return self._taken < len(self._lines)

    def refusal(self, cause: str, ahead: int = 0) -> InputError:
        return InputError(f"{self._path}, line {self._lines[self._taken - 1 + ahead][0]}: {cause}")

    def _words(self, count: int, what: str) -> list[str]:
        if not self.remain():
            raise InputError(f"{self._path}: ends where it should give {what}; it is cut short")
        self._taken += 1
        if len(words := self._lines[self._taken - 1][1]) != count:
            raise self.refusal(f"has {len(words)} items, and should have {count}: {what}")
        return words

    def counts(self, count: int, what: str) -> list[int]:
        return [self._natural(word) for word in self._words(count, what)]

    def parameters(self) -> dict[str, int]:
        """The hours of accumulation of each, in the order of the columns."""
        (count,), found = self.counts(1, "the number of parameters"), {}
        for _ in range(count):
            name, hours = self._words(2, "a parameter's name and hours of accumulation")
            if name in found:
                raise self.refusal(f"names the parameter {name[:20]} a second time")
            found[name] = self._natural(hours)
        return found

    def station(self, count: int) -> tuple[str, list[float]]:
        """Its WMO number, which files pad to 5 digits or to 7; and `count` numbers."""
        name, *words = self._words(1 + count, "a station")
        return name.lstrip("0").zfill(5) if name.isdigit() else name, self._floats(words)

    def numbers(self, count: int) -> list[float]:
        return self._floats(self._words(count, "a level of a sonde"))

    def _natural(self, word: str) -> int:
        if not re.fullmatch(r"[0-9]{1,9}", word):
            raise self.refusal(f"{word[:20]!r} is not a whole number")
        return int(word)

    def _floats(self, words: list[str]) -> list[float]:
        try:
            numbers = list(map(float, words))
        except ValueError as error:
            raise self.refusal(f"{str(error).partition(': ')[2][:30]} is not a number") from None
        return [x if x != _MISSING and math.isfinite(x) else NAN for x in numbers]
