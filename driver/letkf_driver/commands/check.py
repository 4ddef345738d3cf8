"""`letkf check`: what an analysis would find and need, from the first member alone."""

import argparse
import logging
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from letkf_driver import console
from letkf_driver.config.analysis import Config, add_config_arguments
from letkf_driver.config.document import Document
from letkf_driver.single_analysis import read_inputs
from letkf_mpi.analysis.memory import estimate_mb
from letkf_mpi.ensemble import Field, Layout
from letkf_mpi.errors import InputError
from letkf_mpi.grid.base import Grid
from letkf_mpi.netcdf.members import FileEnsemble
from letkf_mpi.observations.operators.operator import Operator, split
from letkf_mpi.observations.quality.checks import screen
from letkf_mpi.observations.table import Status, Table
from letkf_mpi.parallel import launch
from letkf_mpi.parallel.team import Team
from letkf_mpi.times import to_text

log = logging.getLogger("letkf")

_MOST_LINES = 40
_MAP_SHAPE = 16, 64


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser, overwrite=False)
    parser.add_argument(
        "--ranks", type=int, metavar="N", help="estimate the memory for this many ranks"
    )


def run(args: argparse.Namespace, team: Team) -> None:
    ranks = launch.launched()[1] if args.ranks is None else args.ranks
    if ranks < 1:
        raise InputError(f"--ranks must be at least 1, not {ranks}")
    config = Document(args.config, args.set).parse(Config)
    background, table, window = read_inputs(team, config)
    layout = background.layout
    for member in range(background.size):
        background.catalog(member)  # refuses one that is unlike the first
    table, departure = _first_guess(
        screen(window.screen(table), config.quality, layout), background
    )
    memory = estimate_mb(layout, background.size, len(table), ranks, config)
    sections = [
        _ensemble(background),
        _observations(table, departure, layout),
        _map(table, background) if len(table) else "",
        f"Memory: about {memory:.0f} MB a rank on {ranks} rank{'s' * (ranks > 1)}",
    ]
    log.info("%s", "\n\n".join(filter(None, sections)))
    if not (table.status == Status.ASSIMILATED).any():
        log.warning("no observation would be assimilated")


def _first_guess(table: Table, background: FileEnsemble) -> tuple[Table, np.ndarray]:
    """The table with the rows rejected that the first member cannot reach, and the departures."""
    operator = Operator(table, background.layout)
    hx = operator(partial(background.read, 0))
    if table.hx is not None:
        hx = np.where(table.has_hx, table.hx[0], hx)
    table = replace(table, status=operator.status).reject(np.isnan(hx), operator.reason)
    return table, table.value - hx


def _ensemble(background: FileEnsemble) -> str:
    layout = background.layout
    first, last = background.paths(0)[0], background.paths(background.size - 1)[0]
    lines = [f"Ensemble: {background.size} members in {first}" + f" to {last}" * (first != last)]
    if background.time is not None:
        lines.append(f"  time: {to_text(background.time, layout.calendar)} ({layout.calendar})")
    for grid in dict.fromkeys(field.grid for field in layout.fields.values()):
        lines.append(f"  {grid}; {_extent(grid.x, grid.y, layout)}")
        fields = (field for field in layout.fields.values() if field.grid is grid)
        lines += [f"    {_field(field, background)}" for field in fields]
    return "\n".join(lines)


def _field(field: Field, background: FileEnsemble) -> str:
    values = background.read(0, field.name)
    facts = [f"{_span(values)} {field.units}".strip()]
    if vertical := field.vertical:
        levels = vertical.levels
        levels = levels(partial(background.read, 0)) if callable(levels) else levels
        facts.append(f"{field.levels} levels of {vertical.name}, {_span(levels)} {vertical.units}")
    if masked := np.isnan(values).mean():
        facts.append(f"{masked:.0%} masked")
    if field.name not in background.layout.analysed:
        facts.append("not analysed")
    return f"{field.name}: {'; '.join(fact.strip() for fact in facts)}"


def _observations(table: Table, departure: np.ndarray, layout: Layout) -> str:
    lines = [
        f"Observations: {len(table)} read, {np.sum(table.status == Status.ASSIMILATED)} to "
        f"assimilate, {np.sum(table.status == Status.MONITORED)} to monitor, "
        f"{np.sum(~table.in_use)} rejected",
        *_some([f"  {origin.count} in {origin.source}" for origin in table.origins]),
    ]
    if not len(table):
        return "\n".join(lines)
    lines.append(f"  {_extent(table.x, table.y, layout)}")
    if len(times := table.time[~np.isnan(table.time)]):
        first, last = (to_text(time, layout.calendar) for time in (times.min(), times.max()))
        lines.append(f"  time {first} to {last}")
    key = table.type.codes.astype(np.int64) * len(table.variable.names) + table.variable.codes
    groups = [rows for _, rows in split(np.unique(key, return_inverse=True)[1])]
    rows = [_group(table.take(rows), departure[rows]) for rows in groups[:_MOST_LINES]]
    header = "", "read", "in use", "levels", "error", "median departure", "rejected"
    lines += ["", console.table([header, *rows])]
    lines += [f"and {len(groups) - _MOST_LINES} more"] * (len(groups) > _MOST_LINES)
    return "\n".join(lines)


def _group(table: Table, departure: np.ndarray) -> tuple[object, ...]:
    kind, variable = (labels.names[labels.codes[0]] for labels in (table.type, table.variable))
    used = table.in_use
    medians = [float(np.median(c[used])) if used.any() else None for c in (table.error, departure)]
    reasons = Counter(table.status[~used].tolist()).most_common()
    return (
        kind if kind == variable else f"{kind} as {variable}",
        len(table),
        used.sum(),
        _span(table.level),
        *medians,
        ", ".join(f"{n} {Status(s).name.lower().replace('_', ' ')}" for s, n in reasons) or None,
    )


def _map(table: Table, background: FileEnsemble) -> str:
    """The first analysed field's domain, in characters, with the observations on it."""
    field = background.layout.fields[background.layout.analysed[0]]
    grid = field.grid
    wet = ~np.isnan(background.read(0, field.name)).all(axis=0) & ~np.isnan(grid.x + grid.y)
    if not wet.any():
        return ""
    west = _western_edge(grid.x[wet]) if grid.space.spherical else None
    x, obs_x = (v if west is None else (v - west) % 360 for v in (grid.x[wet], table.x))
    y = grid.y[wet]
    shape = np.minimum(_MAP_SHAPE, _size(grid))
    box = [(y.min(), y.max()), (x.min(), x.max())]

    def occupied(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.histogram2d(y, x, bins=shape, range=box)[0] > 0

    layers = [occupied(obs_x[rows], table.y[rows]) for rows in (table.in_use, ~table.in_use)]
    picture = np.select([*layers, occupied(x, y)], ["o", "x", "."], " ")
    legend = f"Where they fall on {field.name}: o in use, x only rejected, . none"
    return "\n".join([legend, *("  " + "".join(row) for row in picture[::-1])])


def _size(grid: Grid) -> tuple[int, int]:
    """Roughly, the points from south to north and from west to east."""
    if len(grid.shape) == 2:
        return grid.shape[0], grid.shape[1]
    return (int(grid.x.size**0.5),) * 2 if grid.y.any() else (1, grid.x.size)


def _western_edge(longitudes: np.ndarray) -> float:
    """The first longitude after the widest gap."""
    ordered = np.unique(longitudes % 360)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    return float(ordered[np.argmax(gaps.round(3))])


def _extent(x: np.ndarray, y: np.ndarray, layout: Layout) -> str:
    names = ("longitude", "latitude") if layout.space.spherical else ("x", "y")
    return f"{names[0]} {_span(x)}, {names[1]} {_span(y)}"


def _span(values: np.ndarray) -> str:
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if np.isnan(low):
        return "-"
    return f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"


def _some(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_LINES
    return lines[:_MOST_LINES] + [f"  and {more} more files"] * (more > 0)
