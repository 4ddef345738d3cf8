"""Weather reports as rows, for the readers of vobs, BUFR and PREPBUFR.

All three give CF standard names in SI units, and winds as eastward and northward components.
"""

import hashlib
import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from letkf_mpi.observations.readers.columns import find_roles
from letkf_mpi.observations.readers.interface import RawColumns, ReadRequest, check_count
from letkf_mpi.observations.slices import anywhere, extent
from letkf_mpi.observations.table import REPEAT_KEYS, Column, Labels

NAN = math.nan

UNITS = {
    "air_temperature": "K",
    "virtual_temperature": "K",
    "dew_point_temperature": "K",
    "specific_humidity": "kg/kg",
    "humidity_mixing_ratio": "kg/kg",
    "relative_humidity": "%",
    "eastward_wind": "m/s",
    "northward_wind": "m/s",
    "geopotential_height": "m",
    "surface_air_pressure": "Pa",
    "air_pressure_at_mean_sea_level": "Pa",
    "precipitation_amount": "kg m-2",
    "atmosphere_mass_content_of_water_vapor": "kg m-2",
    "refractivity": "1",
    "bending_angle": "rad",
}
"""Of each variable. Any other is a brightness temperature, in K."""

_ALTERNATIVES = (
    ("specific_humidity", "humidity_mixing_ratio", "dew_point_temperature", "relative_humidity"),
    ("surface_air_pressure", "air_pressure_at_mean_sea_level"),
)
"""Each group is one measurement in several forms. All but the first that is given are monitored."""
_DERIVED = ("geopotential_height", "refractivity")
"""These are monitored too, for they are integrals of the temperatures or the bending angles."""

_COLUMN_UNITS = {
    "time": "seconds since 1970-01-01 00:00:00 UTC",
    "pressure": "Pa",
    "height": "m",
    "elevation": "m",
    "period": "s",
}
_ALWAYS = ("lon", "lat", "value")


class Reports:
    """Collects sites, which are stations or levels, and the values measured at each."""

    def __init__(self) -> None:
        self._sites: list[dict[str, Any]] = []
        self._rows: list[tuple[int, str, float, float, float, float]] = []

    def site(self, type: str, station: str, identity: tuple = (), /, **place: float) -> None:
        """Begin a site. `place` has its lon, lat, time, and an elevation, a pressure or a height.

        Sites repeat one another if they agree in all of that; or else in either of the two items
        of `identity`, for a format whose times and places cannot be relied on.
        """
        where = [place.get(name) for name in ("time", "lon", "lat", "pressure", "height")]
        keys = {
            name: _digest(type, station, key) for name, key in zip(REPEAT_KEYS, identity or [where])
        }
        self._sites.append({"type": type, "station": station, **place, **keys})

    def add(
        self,
        variable: str,
        value: float,
        error: float = NAN,
        flag: float = NAN,
        period: float = NAN,
    ) -> None:
        """A value at the last site, unless it is NaN. `period` is that of a sum, in seconds."""
        if value == value:
            value = 0.0 if period > 0 and -0.2 < value < 0 else value  # -0.1 is a trace of rain
            self._rows.append((len(self._sites) - 1, variable, value, error, flag, period))

    def add_wind(self, direction: float, speed: float) -> None:
        """From where it blows, in degrees. North is 360, for 0 means calm or variable."""
        if speed == 0 or (speed > 0 and 0 < direction <= 360):
            angle = math.radians(direction) if speed else 0.0
            self.add("eastward_wind", 0.0 - speed * math.sin(angle))
            self.add("northward_wind", 0.0 - speed * math.cos(angle))

    def as_columns(self, path: Path, request: ReadRequest, **facts: Any) -> RawColumns:
        """Collective over the ranks that read the file. `facts` are more fields of the result."""
        comm, count = request.comm, len(self._rows)
        check_count(path, count)
        sites, names, *numbers = zip(*self._rows) if count else [()] * 6
        site, variable = np.array(sites, np.int64), Labels.of(names)
        found = dict(zip(("value", "error", "flag", "period"), np.array(numbers, float)))
        ours = {name for one in self._sites for name in one} - {"type", "station"}
        for name in sorted({*_ALWAYS, *REPEAT_KEYS}.union(*comm.allgather(ours)) - found.keys()):
            found[name] = np.array([one.get(name, NAN) for one in self._sites], float)[site]
        offsets = variable.lookup({name: zlib.crc32(name.encode()) for name in variable.names}, 0)
        for name in REPEAT_KEYS:
            found[name] += offsets + np.nan_to_num(found["period"])
        given = anywhere(comm, [not np.isnan(column).all() for column in found.values()])

        monitored = _redundant(site, variable, found)
        columns: dict[str, Column] = {
            "variable": variable,
            "type": Labels.of(one["type"] for one in self._sites)[site].in_use(),
            "station": Labels.of(one["station"] for one in self._sites)[site].in_use(),
            "units": variable.rename(UNITS.get(name, "K") for name in variable.names),
            "use": Labels(monitored.astype(np.int32), ("", "monitor")),
        }
        columns |= {n: found[n] for n, some in zip(found, given) if some or n in _ALWAYS}
        return RawColumns(
            str(path),
            columns,
            find_roles(columns, request.settings.columns),
            {name: units for name, units in _COLUMN_UNITS.items() if name in columns},
            notes={"height": "above sea level"},
            quantities={name: name for name in UNITS},
            first=extent(comm, count)[0],
            **facts,
        )


def _digest(*identity: object) -> float:
    """Of 48 bits, so that a float64 holds it exactly."""
    return float(int.from_bytes(hashlib.blake2b(repr(identity).encode(), digest_size=6).digest()))


def _redundant(site: np.ndarray, variable: Labels, columns: dict[str, np.ndarray]) -> np.ndarray:
    """The rows whose site gives the same measurement in a better form."""
    unsited = np.isnan(columns.get("elevation", NAN))  # a station's pressure then says nothing
    redundant = variable.lookup({"surface_air_pressure": True}, False) & unsited
    redundant |= variable.lookup(dict.fromkeys(_DERIVED, True), False)
    for group in _ALTERNATIVES:
        given = np.zeros(site.max(initial=0) + 1, bool)
        for name in group:
            rows = np.flatnonzero(variable.lookup({name: True}, False) & ~redundant)
            redundant[rows] = given[site[rows]]
            given[site[rows]] = True
    return redundant
