"""A file's vertical columns: their kinds, units and datums, and which gives station elevations."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.names import simplify, words_of
from letkf_mpi.cf.units import conversion, is_pressure, metres, pascals, standard
from letkf_mpi.errors import InputError
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.physics.sea import sea_depth
from letkf_mpi.observations.readers.columns import split_heading, to_number
from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.slices import anywhere
from letkf_mpi.observations.table import Labels, ObservationTable
from letkf_mpi.parallel.communicator import Communicator

ROLES = ("level", "pressure", "height", "depth")

_POSITIVE = re.compile(r"positive[ _=:]*(up|down)|(up|down)(?:wards?)?[ _]positive")
_ABOVE_GROUND = re.compile(r"(?<![a-z])m?a\.?g\.?l\b|above[ _](the )?(ground|surface|terrain)")
_ABOVE_SEA = re.compile(r"(?<![a-z])(m?a\.?|a?m)s\.?l\b|sea[ _-]level")
TALLEST_MAST = 20.0  # m
_MOST_PRESSURE = 110_000.0  # Pa


class LevelColumns:
    """A file's vertical positions. `level` is taken as it is; the others where they fit."""

    def __init__(self, raw: RawColumns, units: str | None) -> None:
        self._raw, self._units = raw, units
        self._numbers: dict[str, np.ndarray] = {}

    @cached_property
    def given(self) -> np.ndarray:
        """The rows that give a level of any kind."""
        return self._any(*ROLES)

    @cached_property
    def layers(self) -> np.ndarray:
        return self._any(*self._raw.layer_edges)

    @property
    def elevation(self) -> np.ndarray:
        """In m; NaN where it is not given, or is no length."""
        return self._in("elevation", "m")

    @property
    def heights(self) -> np.ndarray:
        """Likewise, from wherever they are counted."""
        return self._in(self._height_role, "m")

    @property
    def depths(self) -> np.ndarray:
        """In m, from a depth or a level that is a length; or from a sea pressure, at 1 m a dbar."""
        role = next(filter(self._is_numeric, ("depth", "level", "pressure")), "depth")
        return np.abs(self._in(role, "dbar" if standard(self._units_of(role)) == "dbar" else "m"))

    @cached_property
    def on_masts(self) -> np.ndarray:
        """The rows whose height is that of an instrument over its station, as 2 m is."""
        role, height = self._height_role, self.heights
        # Far under the station, it is no altitude; unless it is that of a sonde's 1000 hPa.
        under = (height < self.elevation - TALLEST_MAST) & (height > 0) & ~self._any("pressure")
        return (height >= 0) & (height <= TALLEST_MAST) & (under | self.is_above_ground(role))

    @property
    def near_ground(self) -> np.ndarray:
        """Those, and the rows whose altitude is about their elevation."""
        return self.on_masts | (np.abs(self._altitudes("height") - self.elevation) <= TALLEST_MAST)

    def is_above_ground(self, role: str) -> bool:
        said = f"{self._raw.heading(role)} {self._units_of(role)}".lower()
        return bool(_ABOVE_GROUND.search(said)) and not _ABOVE_SEA.search(said)

    def in_metres(self, role: str) -> np.ndarray:
        units = self._units_of(role)
        if (factors := conversion(units, "m")) is None:
            raise InputError(
                f"{self._raw.source}: {self._raw.roles[role]} is in {units}, which is no "
                f'length; choose another column with `columns.{role}`, or none with ""'
            )
        return factors[0] * self._column(role)

    def on(self, vertical: Vertical | None, rows: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        if vertical is None or "level" in self._raw.roles:
            return self.converted("level", vertical, rows, latitude)
        if vertical.pascals:
            return self.converted("pressure", vertical, rows, latitude)
        level = np.full(len(rows), np.nan)
        if vertical.metres_up:
            roles = ["depth", "height"] if vertical.down else ["height", "depth"]
            for role in roles + ["pressure"] * self._is_sea_pressure("pressure", vertical):
                if np.isnan(level).any():
                    found = self.converted(role, vertical, rows, latitude)
                    level = np.where(np.isnan(level), found, level)
        return level

    def converted(
        self, role: str, vertical: Vertical | None, rows: np.ndarray, latitude: np.ndarray
    ) -> np.ndarray:
        values, units = self._column(role)[rows], self._units_of(role)
        if vertical is None or role not in self._raw.roles:
            return values
        if self._is_sea_pressure(role, vertical):
            depth = sea_depth(values * (conversion(units, "dbar") or (1,))[0], latitude[rows])
            values, units = depth if vertical.down else -depth, "m"
        elif vertical.metres_up and self._grows_down(role) not in (None, vertical.down):
            values = -values
        if (factors := conversion(units, vertical.units)) is None:
            raise InputError(
                f"{self._raw.source}: {self._raw.roles[role]} is in {units}, which cannot be "
                f"converted to the {vertical.units} of the model's {vertical.name}; "
                "set `level_units`, or choose another column with `columns.level`"
            )
        values = factors[0] * values
        if self.is_above_ground(role) and (scale := _of_altitudes(vertical)):
            values += np.nan_to_num(self.elevation[rows]) / scale
        return values

    def warn_of_assumptions(self, vertical: Vertical, rows: np.ndarray, observed: str) -> None:
        """Where these rows' levels may not be counted as the model's are."""
        about = {"source": self._raw.source, "observed": observed, "vertical": vertical.name}
        if role := self._in_unlikely_units(vertical, rows):
            notices.warn(
                "level_units_assumed",
                "{source}: of the observations of {observed}: {column} states no units, so it is "
                "taken to be in the {units} of the model's {vertical}; `level_units` says what it "
                "is in",
                column=self._raw.roles[role],
                units=vertical.units,
                **about,
            )
            return
        role = "level" if "level" in self._raw.roles else "height"
        heights = vertical.metres_up and not vertical.down
        if not (heights and self.is_above_ground(role)) or self.on_masts[rows].all():
            return
        if _of_altitudes(vertical):
            if np.isnan(self.elevation[rows]).any():
                notices.warn(
                    "height_without_elevation",
                    "{source}: of the observations of {observed}: heights above the ground that "
                    "have no `elevation` are counted from the sea",
                    **about,
                )
        elif np.nan_to_num(self.elevation[rows]).any():
            notices.warn(
                "height_datum_assumed",
                "{source}: of the observations of {observed}: they are heights above the ground, "
                "and so the model's {vertical} must be",
                **about,
            )

    def other(self, pressures: bool) -> str | None:
        """The role that gives heights, if the model has `pressures`; or the reverse.

        A pressure with no units may be in Pa or hPa.
        """
        kind = "height" if pressures else "pressure"
        for role in "level", kind:
            units = self._units_of(role)
            fits = _kind(units) == kind or (role == "height" and not units)
            if self._is_numeric(role) and fits:
                return role
        return None

    def in_other(self, pressures: bool) -> np.ndarray:
        """That column, in m above sea level or in Pa."""
        role = self.other(pressures) or ""
        return self._altitudes(role) if pressures else self._in(role, "Pa")

    def cross(self, pressures: bool) -> bool:
        """Whether some rows would have to be placed by that column."""
        if (role := self.other(pressures)) is None:
            return False
        own: tuple[str, ...] = ("pressure",) if pressures else ("height", "depth")
        own = () if role == "level" else ("level", *own)
        return bool((self._any(role) & ~self._any(*own)).any())

    def form_profiles(self, table: ObservationTable, rows: np.ndarray) -> bool:
        """Whether most of these rows follow one at the same place and time, on another level."""
        for role in filter(self._is_numeric, ROLES):
            place = np.nan_to_num([table.x[rows], table.y[rows], table.time[rows]])
            level = np.nan_to_num(self._column(role)[rows])
            if np.sum(~np.diff(place).any(axis=0) & (np.diff(level) != 0)) > len(rows) / 2:
                return True
        return False

    def _in_unlikely_units(self, vertical: Vertical, rows: np.ndarray) -> str | None:
        """The role that states no units, where its values are hardly in the model's."""
        roles = ["pressure"] if vertical.pascals else ["depth", "height"]
        for role in filter(self._is_numeric, ["level"] if "level" in self._raw.roles else roles):
            values = self._column(role)[rows]
            if self._units_of(role) or not len(values := values[~np.isnan(values)]):
                continue
            if vertical.pascals:
                if _are_unlikely_pressures(values, vertical):
                    return role
            elif role != "level" and abs(vertical.metres_up or 1) != 1 and values.any():
                return role
        return None

    @property
    def _height_role(self) -> str:
        return "level" if self.is_above_ground("level") else "height"

    def _altitudes(self, role: str) -> np.ndarray:
        """In m above sea level; NaN for a height above the ground that has no elevation."""
        heights = self._in(role, "m") * (-1 if self._grows_down(role) else 1)
        raised = self.on_masts | self.is_above_ground(role)
        return np.where(raised, heights + self.elevation, heights)

    def _grows_down(self, role: str) -> bool | None:
        """As its heading says, or else its role; None if it counts as the model does."""
        if said := _POSITIVE.search(self._raw.heading(role).lower()):
            return "down" in said[0]
        return {"depth": True, "height": False}.get(role)

    def _column(self, role: str) -> np.ndarray:
        if role not in self._numbers:
            self._numbers[role] = self._raw.numbers(role)
        return self._numbers[role]

    def _in(self, role: str, units: str) -> np.ndarray:
        factors = conversion(self._units_of(role), units) if self._is_numeric(role) else None
        return factors[0] * self._column(role) if factors else np.full(len(self._raw), np.nan)

    def _any(self, *roles: str) -> np.ndarray:
        found = np.zeros(len(self._raw), bool)
        for role in filter(self._is_numeric, roles):
            found |= ~np.isnan(self._column(role))
        return found

    def _is_numeric(self, role: str) -> bool:
        """A column of text that happens to have a role's name is not held against the file."""
        if role not in self._raw.roles:
            return False
        try:
            self._column(role)
        except InputError:
            return False
        return True

    def _units_of(self, role: str) -> str:
        """Of a file with both pressures and heights, `level_units` is for those that it suits."""
        if role in ("elevation", "mean_topography"):
            return self._raw.units_of(role)
        both = {"pressure", "height"} <= self._raw.roles.keys() and role in ("pressure", "height")
        suits = not both or _kind(self._units or "") in (role, None)
        return (suits and self._units) or self._raw.units_of(role)

    def _is_sea_pressure(self, role: str, vertical: Vertical) -> bool:
        units = standard(self._units_of(role))
        named = "sea_water_pressure" in self._raw.heading(role) and is_pressure(units)
        return (units == "dbar" or named) and not vertical.pascals


def _kind(units: str) -> str | None:
    return "pressure" if pascals(units) else "height" if metres(units) else None


def _are_unlikely_pressures(values: np.ndarray, vertical: Vertical) -> bool:
    """Whether they look like hPa against the model's Pa, or the reverse. Sea pressures do not."""
    scale = vertical.pascals or 1.0
    bottom = _MOST_PRESSURE if callable(vertical.levels) else scale * vertical.levels.max()
    if scale == 1:
        return bool(values.max() <= _MOST_PRESSURE / 100 < bottom / 10)
    return bool(scale <= 1000 and scale * np.median(values) > 2 * max(bottom, _MOST_PRESSURE))


def _of_altitudes(vertical: Vertical) -> float | None:
    """The metres in one unit, if the levels are known to be counted from sea level."""
    said = f"{vertical.name} {vertical.units}".lower()
    known = callable(vertical.levels) or "alt" in said or _ABOVE_SEA.search(said)
    return (
        vertical.metres_up if known and not (vertical.down or _ABOVE_GROUND.search(said)) else None
    )


HIGHEST_STATION = 5500.0  # m
_ANGLES = {"angle", "deg", "degree", "degrees", "rad", "radian", "radians"}
_ALT = re.compile(r"(station_|stn_)?alt(itude)?(_(k?m|ft|feet|met(er|re)s))?(_a?[mg]?s?l)?")


def elevation_role(raw: RawColumns, settings: ObservationSet) -> str | None:
    """The role that gives stations' elevations. A `height` may be that of a mast."""
    if "elevation" in raw.roles:
        return "elevation"
    altitude = "altitude" in raw.heading("height").lower()
    return "height" if altitude and "elevation" not in settings.columns else None


def with_elevations(raw: RawColumns, settings: ObservationSet, comm: Communicator) -> RawColumns:
    """Collective: with the role `elevation` settled, where the settings name no column for it."""
    if "elevation" in settings.columns:
        return raw
    return _with_alt(_as_lengths(raw, comm), settings, comm)


def _as_lengths(raw: RawColumns, comm: Communicator) -> RawColumns:
    """Nobody asked for the column, so what it holds other than lengths is passed over."""
    if not (name := raw.roles.get("elevation")):
        return raw
    without = replace(raw, roles={r: n for r, n in raw.roles.items() if r != "elevation"})
    if _ANGLES.intersection(words_of(raw.heading("elevation"))):  # of a satellite or a beam
        return without
    if conversion(units := raw.units_of("elevation"), "m") is None:
        notices.warn(
            "elevation_is_no_length",
            "{source}: {column} is in {units}, which is no length, so it is not taken for an "
            'elevation; `columns.elevation` names another column, or none with ""',
            source=raw.source,
            column=name,
            units=units,
        )
        return without
    column = raw.columns[name]
    if not isinstance(column, Labels):
        return raw
    texts = [text for text in column.in_use().names if to_number(text) is None]
    if not (found := [text for some in comm.allgather(texts[:1]) for text in some]):
        return raw
    notices.warn(
        "elevation_is_text",
        "{source}: rows whose {column} is text, such as {cell!r}, are taken to have no elevation; "
        '`columns.elevation` names another column, or none with ""',
        source=raw.source,
        column=name,
        cell=found[0][:60],
    )
    raw = raw.with_column(
        name, column.rename("" if to_number(text) is None else text for text in column.names)
    )
    return raw if anywhere(comm, [np.isfinite(raw.numbers("elevation")).any()])[0] else without


def _with_alt(raw: RawColumns, settings: ObservationSet, comm: Communicator) -> RawColumns:
    """`alt` is a station's elevation, unless it shows itself to be the instrument's height."""
    spare = (name for name in raw.columns if name not in raw.roles.values())
    name = next((n for n in spare if _ALT.fullmatch(simplify(split_heading(n)[0]))), None)
    if name is None:
        return raw
    levels = LevelColumns(raw.with_role("elevation", name), None)
    alt, sited = levels.elevation, "elevation" in raw.roles
    # Beside an elevation, it may be an altimeter setting in inches of mercury or in hPa.
    no_setting = (np.abs(alt - 29.5) > 2.5) & (np.abs(alt - 1000) > 60)
    flown = no_setting if sited else alt > HIGHEST_STATION
    tall = LevelColumns(raw, settings.level_units).heights > TALLEST_MAST
    aloft, has_heights = anywhere(comm, [flown.any(), tall.any()])
    if aloft or levels.is_above_ground("elevation"):
        levelled = (raw.roles.keys() | settings.columns.keys()) & set(ROLES)
        return raw if levelled else raw.with_role("height", name)
    return raw if sited or has_heights else _as_lengths(raw.with_role("elevation", name), comm)
