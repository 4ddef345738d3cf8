"""Thinning and superobservations, in boxes that are fixed to the earth."""

import zlib
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.grid.space import EARTH_RADIUS_KM
from letkf_mpi.observations.operator_spec import Derivation
from letkf_mpi.observations.operators.rows import (
    DERIVATION,
    OTHER_LEVELS,
    groups,
    nominal_level,
    numbers,
    vertical_of,
)
from letkf_mpi.observations.quality.settings import Boxes
from letkf_mpi.observations.slices import carry
from letkf_mpi.observations.table import ELEVATION, Labels, ObservationTable, Status
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.route import Route


def thin(
    table: ObservationTable,
    boxes: Boxes,
    layout: Layout,
    comm: Communicator,
    columns: Collection[str],
) -> ObservationTable:
    """Collective. Keep the observation nearest the centre of each box."""
    route, _, leader, _ = _gather(table, boxes, layout, comm, columns, hx=False)
    return table.reject(followers(route, leader, len(table)), Status.THINNED)


def superob(
    table: ObservationTable,
    boxes: Boxes,
    layout: Layout,
    comm: Communicator,
    columns: Collection[str],
) -> ObservationTable:
    """Collective. Put each box's mean, weighted by 1 / error^2, in the row nearest its centre.

    The errors within a box are taken to be correlated, so the mean is no more accurate than they.
    """
    route, met, leader, rows = _gather(table, boxes, layout, comm, columns, hx=True)
    merged = followers(route, leader, len(table))
    leader = leader[rows]  # sums in an order of their own
    heads, box = np.unique(leader, return_inverse=True)
    weight = (met.error[leader] / met.error[rows]) ** 2

    def mean(theirs: np.ndarray, ours: np.ndarray, turns: np.ndarray | bool = False) -> np.ndarray:
        """A column of ours, (row, ...), with the means of the same column of the rows that met."""
        offset = theirs[rows] - theirs[leader]
        if np.any(turns):
            offset = np.where(turns, (offset + 180) % 360 - 180, offset)
        total = np.zeros((len(heads), *theirs.shape[1:]))
        np.add.at(total, box, (weight * offset.T).T)
        result = theirs.astype(float)
        result[heads] += (total.T / np.bincount(box, weight)).T
        return route.back(result, ours.astype(float))

    turns = {"x": layout.space.spherical, "value": _directions(met)[rows]}
    means = {
        name: mean(getattr(met, name), getattr(table, name), turns.get(name, False))
        for name in ("x", "y", "level", "time", "value", "error")
    }
    extra = {f"input_{name}": getattr(table, name) for name in ("x", "y", "value", "error")}
    for name in (*_AVERAGED, *_SECTORS):
        if isinstance(met.extra.get(name), np.ndarray):
            extra[name] = mean(numbers(met, name), numbers(table, name), name == "azimuth")
    hx = None
    if met.hx is not None:
        ours = np.full((len(met.hx), len(table)), np.nan) if table.hx is None else table.hx
        hx = np.ascontiguousarray(mean(met.hx.T, ours.T).T)
    table = replace(table, **means, hx=hx, extra=table.extra | extra)  # type: ignore[arg-type]
    return table.reject(merged, Status.SUPEROBBED)


def _directions(table: ObservationTable) -> np.ndarray:
    """The rows whose values are degrees of the compass."""
    found = np.zeros(len(table), bool)
    for rows, _, spec in groups(table):
        found[rows] = isinstance(spec, Derivation) and spec.quantity.endswith("_direction")
    return found


def _gather(
    table: ObservationTable,
    boxes: Boxes,
    layout: Layout,
    comm: Communicator,
    columns: Collection[str],
    hx: bool,
) -> tuple[Route, ObservationTable, np.ndarray, np.ndarray]:
    """Bring each box's rows to one rank: their route, those that came, and their `leaders`."""
    chosen = table.status == Status.ASSIMILATED
    if boxes.types is not None:
        wanted = dict.fromkeys(boxes.types, True)
        chosen &= table.type.lookup(wanted, False) | table.variable.lookup(wanted, False)
    rows = np.flatnonzero(chosen)
    box = _boxes(table.take(rows), boxes, layout)[0] if comm.size > 1 else []
    route, met = meet(comm, table, rows, box, hx, columns)
    box, off_centre = _boxes(met, boxes, layout)
    keys = [*kind_of(met, columns), met.type.codes, met.has_hx, np.isnan(met.time), *box]
    keys += [np.isnan(numbers(met, name)) for name in (*_AVERAGED, *_SECTORS) if name in met.extra]
    return route, met, *leaders(met, keys, off_centre)


def _boxes(
    table: ObservationTable, boxes: Boxes, layout: Layout
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each row's box, as an index along each axis; and its squared distance from the centre."""
    position, z = _horizontal(table, boxes, layout), _z(table, layout)
    if boxes.vertical:
        position.append(z / boxes.vertical)
    off_centre = np.nansum([(axis % 1 - 0.5) ** 2 for axis in position], axis=0)
    return [*map(np.floor, position), *([] if boxes.vertical else [z])], off_centre


def _horizontal(table: ObservationTable, boxes: Boxes, layout: Layout) -> list[np.ndarray]:
    """Positions in units of a box. On the sphere, each band of latitude holds whole boxes."""
    side = boxes.horizontal_km if layout.space.spherical else boxes.horizontal
    if side is None:
        key = "horizontal_km" if layout.space.spherical else "horizontal"
        raise InputError(f"[quality]: on this grid the side of a box is given as `{key}`")
    if not layout.space.spherical:
        periods = zip((table.x, table.y), layout.space.period)
        return [(axis % period if period else axis) / side for axis, period in periods]
    bands = max(1, round(np.pi * EARTH_RADIUS_KM / side))
    y = np.minimum((table.y + 90) / 180 * bands, np.nextafter(bands, 0))
    around = np.maximum(1, np.round(2 * bands * np.sin(np.pi * (np.floor(y) + 0.5) / bands)))
    return [table.x % 360 / 360 * around, y]


def _z(table: ObservationTable, layout: Layout) -> np.ndarray:
    z = np.full(len(table), np.nan)
    for rows, name, spec in groups(table):
        if vertical := vertical_of(name, spec, layout):
            z[rows] = vertical.z(nominal_level(table, rows, vertical))
    return z


_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio
_AVERAGED = ("elevation", ELEVATION, "mean_topography", *OTHER_LEVELS)
"""H changes smoothly with these, as with position."""
_SECTORS = {"azimuth": 10.0, "beam_elevation": 2.0}
"""The degrees within which beams are averaged. A radial wind is then out by under 0.4%."""
_NEEDED = ("top", "bottom", "period", DERIVATION, *_AVERAGED, *_SECTORS)


def meet(
    comm: Communicator,
    table: ObservationTable,
    rows: np.ndarray,
    keys: Sequence[np.ndarray],
    hx: bool = False,
    columns: Collection[str] = (),
) -> tuple[Route, ObservationTable]:
    """Collective: send these rows to a rank that their variable and `keys` choose.

    Returns the route, and the rows that came: in input order, with just the columns that matter.
    """
    rank = np.full(len(table), -1)
    rank[rows] = _hash(table.variable[rows], keys) % np.uint64(comm.size) if comm.size > 1 else 0
    route = Route.to(comm, rank)
    extra = {
        name: table.extra[name] for name in (*_NEEDED, *sorted(columns)) if name in table.extra
    }
    return route, carry(route, replace(table, extra=extra, hx=table.hx if hx else None))


def _hash(variable: Labels, keys: Sequence[np.ndarray]) -> np.ndarray:
    checksums = [zlib.crc32(name.encode(errors="replace")) for name in variable.names]
    mixed = np.array(checksums, np.uint64)[variable.codes]
    for key in keys:
        bits = (np.nan_to_num(key, nan=np.inf) + 0.0).view(np.uint64)  # -0 is 0, and NaNs are one
        mixed = (mixed ^ bits) * _MIXER
        mixed ^= mixed >> np.uint64(32)
    return mixed


def kind_of(table: ObservationTable, columns: Collection[str] = ()) -> list[np.ndarray]:
    """Keys that are equal for rows whose operator is the same, but for their place and time.

    `columns` are those of the table's other columns that H reads.
    """
    specs, operator = list[object](), np.zeros(len(table))
    for rows, _, spec in groups(table):
        same = str(spec) if isinstance(spec, Derivation) else spec  # each file has its own copy
        specs += [same] * (same not in specs)
        operator[rows] = specs.index(same)
    keys = [table.variable.codes, operator, *[table.station.codes] * ("station" in columns)]
    keys += [
        np.round(numbers(table, name) % 360 / size) % (360 / size)
        for name, size in _SECTORS.items()
    ]
    for name in sorted({"top", "bottom", "period", *columns} - {*_AVERAGED, *_SECTORS}):
        if (column := table.extra.get(name)) is not None:
            keys.append(column.codes if isinstance(column, Labels) else column)
    return keys


def leaders(
    table: ObservationTable, keys: list[np.ndarray], preference: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the most preferred of the rows with its keys; and the rows, sorted by both.

    Ties are settled by what the rows hold, never by where they stand.
    """
    keys = [np.nan_to_num(key, nan=np.inf) for key in keys if not np.isnan(key).all()]
    content = [table.error, table.value, table.x, table.y, table.level, table.time]
    content += [numbers(table, name) for name in OTHER_LEVELS if name in table.extra]
    labels = [table.type.ranks(), table.station.ranks()]
    order = np.lexsort([*keys, preference, *content, *labels][::-1])
    first = np.arange(len(order)) == 0
    for key in keys:
        first[1:] |= key[order[1:]] != key[order[:-1]]
    leader = np.empty_like(order)
    leader[order] = order[first][np.cumsum(first) - 1]
    return leader, order


def followers(route: Route, leader: np.ndarray, count: int) -> np.ndarray:
    """Collective: which of this rank's `count` rows have another for their leader."""
    return route.back(leader != np.arange(len(leader)), np.zeros(count, bool))
