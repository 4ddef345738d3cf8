"""A file's vertical columns: their kinds, units and datums, and which gives station elevations."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.levels import Level
from letkf_mpi.cf.names import simplify, words_of
from letkf_mpi.cf.units import conversion, is_pressure, metres, pascals, standard
from letkf_mpi.errors import InputError
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.operators.rows import NUMBER, PRESSURE
from letkf_mpi.observations.physics import standard_atmosphere
from letkf_mpi.observations.physics.sea import sea_depth
from letkf_mpi.observations.readers.columns import split_heading, to_number
from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.slices import anywhere
from letkf_mpi.observations.table import Labels, ObservationTable
from letkf_mpi.parallel.communicator import Communicator

ROLES = ("level", "pressure", "height", "depth")

TALLEST_MAST = 20.0  # m
_MOST_PRESSURE = 110_000.0  # Pa


class LevelColumns:
    """A file's vertical positions. `level` is taken as it is; the others where they fit."""

    def __init__(self, raw: RawColumns, units: str | None) -> None:
        self._raw, self._units = raw, units
        self._numbers: dict[str, np.ndarray] = {}
        self._levels: dict[str, Level] = {}

    @cached_property
    def given(self) -> np.ndarray:
        """The rows that give a level of any kind."""
        return self.has_any(*ROLES, NUMBER)

    @property
    def numbers(self) -> np.ndarray:
        """The number of each row's level in the model, from 1; NaN where none is given."""
        return self._column(NUMBER)

    def level(self, role: str) -> Level:
        """What the column in this role is."""
        if role not in self._levels:
            stated = self._raw.levels.get(self._raw.roles.get(role, ""))
            heading = self._raw.heading(role)
            self._levels[role] = stated or Level.described(role, self._said_units(role), heading)
        return self._levels[role]

    @cached_property
    def layers(self) -> np.ndarray:
        return self.has_any(*self._raw.layer_edges)

    @property
    def elevation(self) -> np.ndarray:
        """In m; NaN where it is not given, or is no length."""
        return self.in_units("elevation", "m")

    @property
    def heights(self) -> np.ndarray:
        """Likewise, from wherever they are counted."""
        return self.in_units(self._height_role, "m")

    @property
    def depths(self) -> np.ndarray:
        """In m, from a depth or a level that is a length; or from a sea pressure, at 1 m a dbar."""
        role = next(filter(self.is_numeric, ("depth", "level", "pressure")), "depth")
        return np.abs(
            self.in_units(role, "dbar" if standard(self._units_of(role)) == "dbar" else "m")
        )

    @cached_property
    def on_masts(self) -> np.ndarray:
        """The rows whose height is that of an instrument over its station, as 2 m is."""
        role, height = self._height_role, self.heights
        # Far under the station, it is no altitude; unless it is that of a sonde's 1000 hPa.
        under = (height < self.elevation - TALLEST_MAST) & (height > 0) & ~self.has_any("pressure")
        return (height >= 0) & (height <= TALLEST_MAST) & (under | self.is_above_ground(role))

    @property
    def near_ground(self) -> np.ndarray:
        """Those, and the rows whose altitude is about their elevation."""
        return self.on_masts | (np.abs(self._altitudes("height") - self.elevation) <= TALLEST_MAST)

    def is_above_ground(self, role: str) -> bool:
        return self.level(role).datum == "ground"

    def _is_altitude(self, role: str) -> bool:
        """Whether it is stated to be counted from sea level."""
        return self.level(role).datum == "sea level" and "datum" not in self.level(role).assumed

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
        elif vertical.metres_up and self.level(role).down not in (None, vertical.down):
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
        elif self._is_altitude(role) and vertical.datum == "ground" and vertical.metres_up:
            values -= np.nan_to_num(self.elevation[rows]) / vertical.metres_up
        return values

    def warn_of_assumptions(self, vertical: Vertical, rows: np.ndarray, observed: str) -> None:
        """Where these rows' levels may not be counted as the model's are."""
        about = {"source": self._raw.source, "observed": observed, "vertical": vertical.name}
        if role := self._in_unlikely_units(vertical, rows):
            likely = {None: "m", 1.0: "hPa"}.get(vertical.pascals, "Pa")
            notices.warn(
                "assumed_level_units",
                "{source}: of the observations of {observed}: {column} states no units, so it is "
                "taken to be in the {units} of the model's {vertical}, though {likely} is "
                "likelier; `level_units` says what it is in",
                likely=likely,
                column=self._raw.roles[role],
                units=vertical.units,
                settings={"observations.level_units": likely},
                **about,
            )
            return
        for role in filter(self.is_numeric, ROLES):
            self._check_column(role, rows[~np.isnan(self._column(role)[rows])], vertical)
        role = "level" if "level" in self._raw.roles else "height"
        heights = vertical.metres_up and not vertical.down
        if vertical.datum == "ground":
            return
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
        elif (
            np.nan_to_num(self.elevation[rows]).any()
            and self._raw.roles[role] not in self._raw.levels
        ):
            notices.warn(
                "assumed_datum",
                "{source}: of the observations of {observed}: they are heights above the ground, "
                "and so the model's {vertical} must be; `level_kind` confirms it",
                settings={"observations.level_kind": "height_above_ground"},
                **about,
            )

    def _check_column(self, role: str, rows: np.ndarray, vertical: Vertical) -> None:
        """Say what was assumed of a column, if these rows may be placed by it."""
        level, values = (
            self.level(role),
            {"source": self._raw.source, "column": self._raw.roles[role]},
        )
        if role == "height" and vertical.pascals:
            rows = rows[~self.has_any("level", "pressure")[rows]]
        if not len(rows):
            return
        if level.unclear or level.datum == "bed":
            by_units = (
                "pressure" if pascals(level.units) else "depth" if vertical.down else "height"
            )
            notices.warn(
                "assumed_level_kind",
                "{source}: {column} is described as {words!r}, which H cannot allow for, so it is "
                "taken for a plain {kind}; `level_kind` says what it is",
                words=level.unclear or "above the bed",
                kind=level.kind or by_units,
                settings={"observations.level_kind": level.kind or by_units},
                **values,
            )
        elif vertical.datum == "ground" and level.datum == "sea level":
            unknown, sited = (
                np.isnan(self.elevation[rows]),
                np.nan_to_num(self.elevation[rows]) != 0,
            )
            if (unknown if self._is_altitude(role) else sited).any():
                notices.warn(
                    "assumed_datum",
                    "{source}: the model's {vertical} is above the ground, and {column} is taken "
                    'to be so too; `level_kind = "height_above_ground"` confirms it, and "height" '
                    "takes each row's `elevation` off it",
                    vertical=vertical.name,
                    settings={"observations.level_kind": "height_above_ground"},
                    **values,
                )
        elif "datum" in level.assumed and (count := self._buried(rows)):
            notices.warn(
                "assumed_datum",
                "{source}: {column} is counted from sea level, which puts {count} observations far "
                "under their stations; if it is counted from those, set `level_kind = "
                '"height_above_ground"`',
                count=notices.Count(count),
                settings={"observations.level_kind": "height"},
                **values,
            )
        elif level.assumed:
            guesses = {"datum": "counted from sea level", "units": "in the model's units"}
            if role == "height" and vertical.pascals:
                guesses["units"] = "in m"
            notices.note(
                "assumed_level",
                "{source}: {column} is taken to be {guess}",
                guess=" and ".join(guesses[facet] for facet in sorted(level.assumed)),
                **values,
            )

    def _buried(self, rows: np.ndarray) -> int:
        """How many of these rows lie well under their station, and are on no mast."""
        height = self.in_units("height", "m")[rows]
        under = (height > TALLEST_MAST) & (height < self.elevation[rows] - 5 * TALLEST_MAST)
        return int(np.count_nonzero(under & ~self.has_any("pressure")[rows]))

    def other(self, pressures: bool) -> str | None:
        """The role that gives heights, if the model has `pressures`; or the reverse.

        A pressure with no units may be in Pa or hPa.
        """
        kind = "height" if pressures else "pressure"
        for role in "level", kind:
            units = self._units_of(role)
            fits = _kind(units) == kind or (role == "height" and not units)
            if self.is_numeric(role) and fits:
                return role
        return None

    def in_other(self, pressures: bool) -> np.ndarray:
        """That column, in m above sea level or in Pa."""
        role = self.other(pressures) or ""
        return self._altitudes(role) if pressures else self.in_units(role, "Pa")

    def cross(self, pressures: bool) -> bool:
        """Whether some rows would have to be placed by that column."""
        if (role := self.other(pressures)) is None:
            return False
        own: tuple[str, ...] = ("pressure",) if pressures else ("height", "depth")
        own = () if role == "level" else ("level", *own)
        return bool((self.has_any(role) & ~self.has_any(*own)).any())

    def form_profiles(self, table: ObservationTable, rows: np.ndarray) -> bool:
        """Whether most of these rows follow one at the same place and time, on another level."""
        for role in filter(self.is_numeric, ROLES):
            place = np.nan_to_num([table.x[rows], table.y[rows], table.time[rows]])
            level = np.nan_to_num(self._column(role)[rows])
            if np.sum(~np.diff(place).any(axis=0) & (np.diff(level) != 0)) > len(rows) / 2:
                return True
        return False

    def _in_unlikely_units(self, vertical: Vertical, rows: np.ndarray) -> str | None:
        """The role that states no units, where its values are hardly in the model's."""
        roles = ["pressure"] if vertical.pascals else ["depth", "height"]
        for role in filter(self.is_numeric, ["level"] if "level" in self._raw.roles else roles):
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
        heights = self.in_units(role, "m") * (-1 if self.level(role).down else 1)
        raised = self.on_masts | self.is_above_ground(role)
        return np.where(raised, heights + self.elevation, heights)

    def _column(self, role: str) -> np.ndarray:
        if role not in self._numbers:
            self._numbers[role] = self._raw.numbers(role)
        return self._numbers[role]

    def in_units(self, role: str, units: str) -> np.ndarray:
        factors = conversion(self._units_of(role), units) if self.is_numeric(role) else None
        return factors[0] * self._column(role) if factors else np.full(len(self._raw), np.nan)

    def has_any(self, *roles: str) -> np.ndarray:
        found = np.zeros(len(self._raw), bool)
        for role in filter(self.is_numeric, roles):
            found |= ~np.isnan(self._column(role))
        return found

    def is_numeric(self, role: str) -> bool:
        """A column of text that happens to have a role's name is not held against the file."""
        if role not in self._raw.roles:
            return False
        try:
            self._column(role)
        except InputError:
            return False
        return True

    def _units_of(self, role: str) -> str:
        return self.level(role).units

    def _said_units(self, role: str) -> str:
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
    datum = vertical.datum or Level.described("", vertical.units, vertical.name).datum
    known = callable(vertical.levels) or "alt" in vertical.name.lower() or datum == "sea level"
    return vertical.metres_up if known and not (vertical.down or datum == "ground") else None


def with_level_kinds(raw: RawColumns, settings: ObservationSet) -> RawColumns:
    """With pressure altitudes as pressures, and with level numbers in a role of their own."""
    raw = _with_unusual_levels(raw, settings)
    levels = LevelColumns(raw, settings.level_units)
    roles = [role for role in ("level", "height", "depth", "pressure") if levels.is_numeric(role)]
    if settings.level_kind and not roles and len(raw):
        raise InputError(
            f"{raw.source}: `level_kind` is set, but no column of numbers gives levels; name one "
            f"of {raw.listing()} with `columns.level`"
        )
    kind = settings.level_kind
    stated = next((role for role in roles if role == kind), roles[0] if roles and kind else None)
    for role in roles:
        level = levels.level(role).stated(kind) if kind and role == stated else levels.level(role)
        name, values = raw.roles[role], raw.numbers(role)
        others = {key: column for key, column in raw.roles.items() if key != role}
        if level.kind == "pressure_altitude":
            raw = _with_pressures(replace(raw, roles=others), name, values, level, settings)
        elif level.kind == "number" or _has_numbers_above(raw, role, level):
            raw = _with_numbers(raw, role, values, level, stated=role == stated)
        elif role == stated:
            raw = replace(
                raw, roles=others | {level.kind: name}, levels={**raw.levels, name: level}
            )
    return raw


def _with_unusual_levels(raw: RawColumns, settings: ObservationSet) -> RawColumns:
    """With a role for the columns that say they are level numbers or pressure altitudes."""
    unwanted = any(role in ROLES and not name for role, name in settings.columns.items())
    for name, column in raw.columns.items():
        taken = name in raw.roles.values() and name != raw.roles.get("elevation")
        if taken or unwanted or isinstance(column, Labels):
            continue
        if name == NUMBER:
            raw = raw.with_role(NUMBER, name)
        elif not raw.roles.keys() & set(ROLES):
            trial = raw.with_role("height", name)
            if LevelColumns(trial, None).level("height").kind == "pressure_altitude":
                roles = {role: one for role, one in raw.roles.items() if one != name}
                raw = replace(raw, roles=roles | {"height": name})
    return raw


def _with_pressures(
    raw: RawColumns, name: str, altitudes: np.ndarray, level: Level, settings: ObservationSet
) -> RawColumns:
    """By the standard atmosphere, which defines a pressure altitude. Given pressures stay."""
    if (size := metres(level.units or "m")) is None:
        raise InputError(
            f"{raw.source}: {name} is a pressure altitude, but {level.units} is no length; set "
            "`level_units`"
        )
    if not level.units:
        notices.warn(
            "assumed_level_units",
            "{source}: {column} is a pressure altitude with no units, so it is taken to be in m; "
            'set `level_units`, as to "ft"',
            source=raw.source,
            column=name,
            settings={"observations.level_units": "m"},
        )
    pressures = standard_atmosphere.pressure(size * altitudes)
    if "pressure" in raw.roles:
        own = LevelColumns(
            raw, settings.level_units if pascals(settings.level_units or "") else None
        )
        if not pascals(own.level("pressure").units):
            return raw
        pressures = np.where(own.has_any("pressure"), own.in_units("pressure", "Pa"), pressures)
    raw = raw.with_column(PRESSURE, pressures).with_role("pressure", PRESSURE)
    return replace(raw, levels={**raw.levels, PRESSURE: Level("pressure", units="Pa")})


def _has_numbers_above(raw: RawColumns, role: str, level: Level) -> bool:
    """ROMS's observations are so: a negative number is a height, and a positive one a level's."""
    return level.down is False and "negative down" in raw.heading(role) and role != "height"


def _with_numbers(
    raw: RawColumns, role: str, values: np.ndarray, level: Level, stated: bool
) -> RawColumns:
    name, counted = raw.roles[role], values > 0
    if level.kind != "number" and counted.any() and not stated:
        notices.warn(
            "assumed_level_kind",
            "{source}: {column} is negative downwards, so its {count} positive values are taken "
            "for the numbers of the model's levels, as ROMS has them; `level_kind` says what it is",
            source=raw.source,
            column=name,
            count=notices.Count(np.count_nonzero(counted)),
            settings={"observations.level_kind": "number"},
        )
    if not _has_numbers_above(raw, role, level):
        roles = {key: column for key, column in raw.roles.items() if key != role}
        return replace(raw.with_column(NUMBER, values), roles=roles | {NUMBER: NUMBER})
    raw = raw.with_column(name, np.where(counted, np.nan, values))
    return raw.with_column(NUMBER, np.where(counted, values, np.nan)).with_role(NUMBER, NUMBER)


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
    if levels.level("elevation").kind == "pressure_altitude":
        return raw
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
