"""The errors that a set's `error` gives to rows that have none: by variable, type and level."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.observations.operators.rows import split
from letkf_mpi.observations.physics import standard_atmosphere
from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.schema.levels import LevelColumns
from letkf_mpi.observations.schema.selection import by_name
from letkf_mpi.observations.settings import ErrorProfile, ObservationSet


def stated_errors(
    raw: RawColumns, rows: np.ndarray, names: tuple[str, ...], settings: ObservationSet
) -> np.ndarray:
    """For these rows of the variable with these `names`; NaN where `error` gives none."""
    errors = np.full(len(rows), np.nan)
    for part, entry in _entries(raw, rows, names, settings):
        if isinstance(entry, ErrorProfile):
            errors[part] = _interpolated(entry, raw, rows[part], settings)
        elif entry:
            errors[part] = entry
    return np.sqrt(errors) if settings.error_is == "variance" else errors


def _entries(
    raw: RawColumns, rows: np.ndarray, names: tuple[str, ...], settings: ObservationSet
) -> Iterator[tuple[np.ndarray | slice, float | ErrorProfile | None]]:
    """An entry "type:variable" comes before one for the variable alone."""
    plain: Any = by_name(settings.error, *names)
    entries = settings.error if isinstance(settings.error, Mapping) else {}
    typed: dict[str, Any] = {key: entry for key, entry in entries.items() if ":" in key}
    if not typed:
        yield slice(None), plain
        return
    types = raw.labels("type")
    for code, part in split(types.codes[rows]):
        own: Any = by_name(typed, *(f"{types.names[code]}:{name}" for name in names))
        yield part, own or plain


def _interpolated(
    profile: ErrorProfile, raw: RawColumns, rows: np.ndarray, settings: ObservationSet
) -> np.ndarray:
    """Linear in ln(p), height or depth, and constant beyond the ends."""
    levels = LevelColumns(raw, settings.level_units)
    if profile.depth_m:
        knots, at = np.array(profile.depth_m), levels.depths[rows]
    else:
        # The standard atmosphere places the rows that are given in the other coordinate.
        pressure, height = levels.in_other(False)[rows], levels.in_other(True)[rows]
        if profile.pressure_hpa:
            pressure = np.where(np.isnan(pressure), standard_atmosphere.pressure(height), pressure)
            knots = np.log(profile.pressure_hpa)
            at = np.log(np.where(pressure > 0, pressure / 100, np.nan))
        else:
            knots = np.array(profile.height_m)
            at = np.where(np.isnan(height), standard_atmosphere.height(pressure), height)
    if np.isnan(at[levels.given[rows]]).all() and levels.given[rows].any():
        raise InputError(
            f"{raw.source}: `error` varies with the level, and these levels cannot be converted "
            "to its own; say what they are in with `level_units`"
        )
    order = np.argsort(knots)
    return np.interp(at, knots[order], np.array(profile.values)[order])
