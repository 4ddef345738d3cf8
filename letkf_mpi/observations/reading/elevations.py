"""Which column gives the stations' elevations, where the settings name none."""

import logging
import re
from dataclasses import replace

import numpy as np

from letkf_mpi.observations.fills import to_number
from letkf_mpi.observations.reading.levels import ROLES, TALLEST_MAST, Levels
from letkf_mpi.observations.roles import simplify, split_heading, words_of
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.sheet import RawColumns
from letkf_mpi.observations.table import Labels
from letkf_mpi.observations.units import conversion

log = logging.getLogger("letkf")

HIGHEST_STATION = 5500.0  # m
_ANGLES = {"angle", "deg", "degree", "degrees", "rad", "radian", "radians"}
_ALT = re.compile(r"(station_|stn_)?alt(itude)?(_(k?m|ft|feet|met(er|re)s))?(_a?[mg]?s?l)?")


def elevation_role(sheet: RawColumns, settings: ObservationSet) -> str | None:
    """The role that gives stations' elevations. A `height` may be that of a mast."""
    if "elevation" in sheet.roles:
        return "elevation"
    altitude = "altitude" in sheet.heading("height").lower()
    return "height" if altitude and "elevation" not in settings.columns else None


def with_elevations(sheet: RawColumns, settings: ObservationSet) -> RawColumns:
    """Collective over the sheet's slices."""
    if "elevation" in settings.columns:
        return sheet
    return _with_alt(_as_lengths(sheet), settings)


def _as_lengths(sheet: RawColumns) -> RawColumns:
    """Nobody asked for the column, so what it holds other than lengths is passed over."""
    if not (name := sheet.roles.get("elevation")):
        return sheet
    without = replace(sheet, roles={r: n for r, n in sheet.roles.items() if r != "elevation"})
    if _ANGLES.intersection(words_of(sheet.heading("elevation"))):  # of a satellite or a beam
        return without
    advice = '`columns.elevation` names another column, or none with ""'
    if conversion(units := sheet.units_of("elevation"), "m") is None:
        cause = "%s: %s is in %s, which is no length, so it is not taken for an elevation; %s"
        log.warning(cause, sheet.source, name, units, advice)
        return without
    column = sheet.columns[name]
    if not isinstance(column, Labels):
        return sheet
    texts = [text for text in column.in_use().names if to_number(text) is None]
    if not (found := [text for some in sheet.comm.allgather(texts[:1]) for text in some]):
        return sheet
    cause = "%s: rows whose %s is text, such as %r, are taken to have no elevation; %s"
    log.warning(cause, sheet.source, name, found[0][:60], advice)
    sheet = sheet.with_column(
        name, column.rename("" if to_number(text) is None else text for text in column.names)
    )
    return sheet if sheet.anywhere([np.isfinite(sheet.numbers("elevation")).any()])[0] else without


def _with_alt(sheet: RawColumns, settings: ObservationSet) -> RawColumns:
    """`alt` is a station's elevation, unless it shows itself to be the instrument's height."""
    spare = (name for name in sheet.columns if name not in sheet.roles.values())
    name = next((n for n in spare if _ALT.fullmatch(simplify(split_heading(n)[0]))), None)
    if name is None:
        return sheet
    levels = Levels(sheet.playing("elevation", name), None)
    alt, sited = levels.elevation, "elevation" in sheet.roles
    # Beside an elevation, it may be an altimeter setting in inches of mercury or in hPa.
    no_setting = (np.abs(alt - 29.5) > 2.5) & (np.abs(alt - 1000) > 60)
    flown = no_setting if sited else alt > HIGHEST_STATION
    tall = Levels(sheet, settings.level_units).heights > TALLEST_MAST
    aloft, has_heights = sheet.anywhere([flown.any(), tall.any()])
    if aloft or levels.is_above_ground("elevation"):
        levelled = (sheet.roles.keys() | settings.columns.keys()) & set(ROLES)
        return sheet if levelled else sheet.playing("height", name)
    return sheet if sited or has_heights else _as_lengths(sheet.playing("elevation", name))
