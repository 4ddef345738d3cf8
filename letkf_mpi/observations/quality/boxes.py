"""Thinning and superobservations, in boxes that are fixed to the earth."""

from dataclasses import replace

import numpy as np

from letkf_mpi.ensemble import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.grid.space import EARTH_RADIUS_KM
from letkf_mpi.observations.operators.operator import groups, vertical_of
from letkf_mpi.observations.quality.settings import Boxes
from letkf_mpi.observations.table import Status, Table


def thin(table: Table, boxes: Boxes, layout: Layout) -> Table:
    """Keep the observation nearest the centre of each box."""
    rows, leader, _ = _gather(table, boxes, layout)
    return _keep_leaders(table, rows, rows[leader], Status.THINNED)


def superob(table: Table, boxes: Boxes, layout: Layout) -> Table:
    """Put each box's mean, weighted by 1 / error^2, in the row nearest its centre.

    The errors within a box are taken to be correlated, so the mean is no more accurate than they.
    """
    rows, leader, order = _gather(table, boxes, layout)
    rows, leader = rows[order], rows[leader[order]]  # sums in an order of their own
    heads, box = np.unique(leader, return_inverse=True)
    weight = (table.error[leader] / table.error[rows]) ** 2

    def mean(column: np.ndarray, period: float = 0) -> np.ndarray:
        offset = column[..., rows] - column[..., leader]
        if period:
            offset = (offset + period / 2) % period - period / 2
        total = np.zeros((*column.shape[:-1], len(heads)))
        np.add.at(total.T, box, (weight * offset).T)
        result = column.copy()
        result[..., heads] += total / np.bincount(box, weight)
        return result

    means = {name: mean(getattr(table, name)) for name in ("y", "level", "time", "value", "error")}
    means["x"] = mean(table.x, 360 if layout.space.spherical else 0)
    inputs = {f"input_{name}": getattr(table, name) for name in ("x", "y", "value", "error")}
    hx = None if table.hx is None else mean(table.hx)
    table = replace(table, **means, hx=hx, extra=table.extra | inputs)  # type: ignore[arg-type]
    return _keep_leaders(table, rows, leader, Status.SUPEROBBED)


def leaders(
    table: Table, keys: list[np.ndarray], preference: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the most preferred of the rows with its keys; and the rows, sorted by both.

    Ties are settled by what the rows hold, never by where they stand.
    """
    keys = [np.nan_to_num(key, nan=np.inf) for key in keys]
    content = [table.error, table.value, table.x, table.y, table.level, table.time]
    labels = [table.type.ranks(), table.station.ranks()]
    order = np.lexsort([*keys, preference, *content, *labels][::-1])
    first = np.arange(len(order)) == 0
    for key in keys:
        first[1:] |= key[order[1:]] != key[order[:-1]]
    leader = np.empty_like(order)
    leader[order] = order[first][np.cumsum(first) - 1]
    return leader, order


def _keep_leaders(table: Table, rows: np.ndarray, leader: np.ndarray, status: Status) -> Table:
    others = np.zeros(len(table), bool)
    others[rows] = leader != rows
    return table.reject(others, status)


def _gather(
    table: Table, boxes: Boxes, layout: Layout
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that the boxes apply to, with their `leaders`."""
    chosen = table.status == Status.ASSIMILATED
    if boxes.types is not None:
        wanted = dict.fromkeys(boxes.types, True)
        chosen &= table.type.lookup(wanted, False) | table.variable.lookup(wanted, False)
    rows = np.flatnonzero(chosen)
    part = table.take(rows)
    position = _horizontal(part, boxes, layout)
    z = _z(part, layout)
    if boxes.vertical:
        position.append(z / boxes.vertical)
    off_centre = np.nansum([(axis % 1 - 0.5) ** 2 for axis in position], axis=0)
    layer = [np.asarray(part.extra[edge]) for edge in ("top", "bottom") if edge in part.extra]
    keys = [part.variable.codes, part.type.codes, part.has_hx, np.isnan(part.time), *layer]
    keys += [*map(np.floor, position), *([] if boxes.vertical else [z])]
    return rows, *leaders(part, keys, off_centre)


def _horizontal(table: Table, boxes: Boxes, layout: Layout) -> list[np.ndarray]:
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


def _z(table: Table, layout: Layout) -> np.ndarray:
    z = np.full(len(table), np.nan)
    for rows, name, recipe in groups(table):
        if vertical := vertical_of(recipe.of if recipe else (name,), layout):
            z[rows] = vertical.z(table.level[rows])
    return z
