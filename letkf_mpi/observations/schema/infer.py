"""The `Schema` of a file: all that depends on its rows as a whole, inferred once."""

import re
from dataclasses import dataclass, replace

import numpy as np

from letkf_mpi.cf.standard_names import GROUND
from letkf_mpi.cf.time import EPOCH
from letkf_mpi.observations.physics.match import ObservedKind
from letkf_mpi.observations.readers.columns import simplify
from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.schema import selection
from letkf_mpi.observations.schema.levels import (
    LevelColumns,
    elevation_role,
    with_elevations,
    with_level_kinds,
)
from letkf_mpi.observations.schema.quantities import Need, infer_kinds, needs_of
from letkf_mpi.observations.schema.times import TimeContext, TimeRule, infer_time_rule
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.slices import anywhere
from letkf_mpi.observations.table import Column, Labels, as_labels, join
from letkf_mpi.parallel.communicator import Communicator

_UNIX = re.compile(r"(unix|posix)_?(time(stamp)?|seconds)")
_POSITIONS = "lon", "lat", "x", "y"


@dataclass(frozen=True)
class Schema:
    """How to convert a file's rows. It is the same on every rank that holds a slice of them."""

    variables: tuple[tuple[str, ObservedKind], ...]
    """Each kind of observation, with the file's name for it. `RawColumns.kinds` index these."""
    needs: tuple[Need, ...]
    """What they ask of the model."""
    time: TimeRule
    arc_parts: dict[str, dict[str, int]]
    """By role, where a position is in whole degrees: its columns of minutes and seconds, each with
    the number of them in a degree."""
    beams_from_one_place: bool
    """Whether all rows have the same position, and a range and an azimuth from it."""

    def labels(self, raw: RawColumns) -> Labels:
        """Each row's index in `variables`, with their names, which may repeat."""
        assert raw.kinds is not None
        return Labels(raw.kinds, tuple(name for name, _ in self.variables))


def infer_schema(
    raw: RawColumns, settings: ObservationSet, context: TimeContext, comm: Communicator
) -> tuple[RawColumns, Schema]:
    """Collective over the ranks that hold the file's slices.

    Also returns the rows that `select` keeps, with blanks for fill values and their roles settled.
    """
    selection.check_columns(raw, settings)
    raw = selection.selected(_with_common_codes(raw, comm), settings, comm)
    raw = with_level_kinds(selection.without_fills(raw, settings, comm), settings)
    raw = with_elevations(raw, settings, comm)
    raw = _with_unix_times(raw)
    levels = LevelColumns(raw, settings.level_units)
    names, kinds = infer_kinds(raw, settings, levels, comm)
    sited = elevation_role(raw, settings) and any(kind.supplied != "all" for kind in kinds)
    ground = (Need(kind=ObservedKind(GROUND)),) if sited else ()  # for the gap in height
    schema = Schema(
        tuple(zip(names.names, kinds)),
        needs_of(kinds, levels, settings, comm) + ground,
        infer_time_rule(raw, settings, context, comm),
        {role: _arc_parts(raw, role, comm) for role in _POSITIONS if role in raw.roles},
        _beams_from_one_place(raw, comm),
    )
    return replace(raw, kinds=names.codes), schema


def _with_common_codes(raw: RawColumns, comm: Communicator) -> RawColumns:
    """The labels that decide a row's meaning get the same codes in every slice."""
    names = list(filter(None, map(raw.roles.get, ("variable", "type", "units"))))
    columns = [raw.columns[name] for name in names]
    distinct = comm.allgather([c[:0] if isinstance(c, Labels) else np.unique(c) for c in columns])
    for name, column, known in zip(names, columns, zip(*distinct)):
        raw = raw.with_column(name, as_labels(join([*known, column]))[sum(map(len, known)) :])
    return raw


def _with_unix_times(raw: RawColumns) -> RawColumns:
    """A column such as unix_time says by its name what it counts."""
    unix = [
        name for name in raw.columns if _UNIX.fullmatch(simplify(name)) and not raw.units.get(name)
    ]
    return replace(raw, units=raw.units | dict.fromkeys(unix, f"{EPOCH} UTC")) if unix else raw


def _arc_parts(raw: RawColumns, role: str, comm: Communicator) -> dict[str, int]:
    """Columns such as lat_min and lat_sec, unless the degrees have decimals of their own."""
    pattern = rf"{role}[a-z]*_(min|sec|max)(ute|ond)?s?"
    parts = {m[1]: name for name in raw.columns if (m := re.fullmatch(pattern, simplify(name)))}
    if "min" not in parts or "max" in parts:
        return {}
    if anywhere(comm, _has_decimals(raw.columns[raw.roles[role]])):
        return {}
    return {name: {"min": 60, "sec": 3600}[part] for part, name in parts.items()}


def _has_decimals(column: Column) -> bool:
    if isinstance(column, Labels):
        return any(re.search(r"\.0*[1-9]", text) for text in column.in_use().names)
    return bool((column[np.isfinite(column)] % 1).any())


def _beams_from_one_place(raw: RawColumns, comm: Communicator) -> bool:
    if not {"range", "azimuth"} <= set(map(simplify, raw.columns)):
        return False
    axes = ("lon", "lat") if "lon" in raw.roles else ("x", "y")
    slices = comm.allgather((len(raw), [raw.labels(role).in_use().names[:2] for role in axes]))
    counts, cells = zip(*slices)
    return sum(counts) > 1 and all(len(set().union(*axis)) == 1 for axis in zip(*cells))
