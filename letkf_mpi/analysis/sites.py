"""Observations as the kernels take them: where each lies, how far it reaches, and its row of Y."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from letkf_mpi.analysis.depths import on_one_axis
from letkf_mpi.analysis.settings import CoreSettings, Inflation, Localization, Reach
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.grid.base import Grid
from letkf_mpi.grid.space import EARTH_RADIUS_KM
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.kernels import tree
from letkf_mpi.kernels.arrays import curve_keys, perturbation_rows, taper_of
from letkf_mpi.kernels.batch import InflationParameters
from letkf_mpi.kernels.gram import padded
from letkf_mpi.kernels.localize import SITE, LocalObservations
from letkf_mpi.kernels.taper import TAPERS
from letkf_mpi.observations.operators.rows import groups, vertical_of
from letkf_mpi.observations.table import ObservationTable, Status
from letkf_mpi.parallel.communicator import Communicator


@dataclass(frozen=True)
class Innovations:
    """This rank's share of the assimilated observations, in input order."""

    sites: np.ndarray
    values: np.ndarray
    """(observation, padded members + 1): rows of [Y d]."""
    caps: np.ndarray
    """By type, `max_observations`; empty if there is no limit."""


def locate(
    table: ObservationTable, first: int, background: EnsembleStore, settings: CoreSettings
) -> np.ndarray:
    """A SITE for every row of a slice that starts at row `first`, as far as the table can tell.

    That is enough to share out the work. `settle` adds what follows from H and the checks.
    """
    layout = background.layout
    sites, vertical = np.zeros(len(table), SITE), _first_vertical(layout)
    sites["position"] = layout.space.embed(table.x, table.y)
    sites["z"] = vertical.z(table.level) if vertical else np.nan
    sites["row"] = np.arange(first, first + len(table))
    localize(sites, table, settings.localization)
    return sites


def localize(sites: np.ndarray, table: ObservationTable, local: Localization) -> None:
    """Set the sites' radii, and their indices of `localization.variables` and of the caps."""
    reach = _Reaches(table, local)
    sites["radius"] = reach.of(lambda r: r.horizontal_km or r.horizontal)
    if local.by_latitude:
        sites["radius"] *= np.interp(table.y, *np.transpose(local.by_latitude))
    sites["vertical_radius"] = reach.of(lambda r: r.vertical)
    sites["variable"] = table.variable.lookup({n: i for i, n in enumerate(local.variables, 1)}, 0)
    sites["cap"] = table.type.codes


def settle(
    sites: np.ndarray,
    table: ObservationTable,
    z: np.ndarray,
    half_depth: np.ndarray,
    background: EnsembleStore,
    of: CoreSettings,
) -> None:
    """Set the sites' heights, which H has found, and their precisions."""
    local, reach = of.localization, _Reaches(table, of.localization)
    sites["z"], sites["half_depth"] = z, half_depth
    for name, level in flat_levels(of, background.layout).items():
        sites["z"][table.variable.lookup({name: True}, False)] = level
    with np.errstate(divide="ignore", over="ignore"):  # rejected rows may have any error
        sites["precision"] = table.error**-2.0
    if background.time is not None and any(r.time for r in reach.all):
        apart = np.abs(table.time - background.time) / reach.of(_seconds)
        sites["precision"] *= taper_of(TAPERS.index(local.taper), np.nan_to_num(apart))


def axis_of_rows(table: ObservationTable, layout: Layout, settings: CoreSettings) -> np.ndarray:
    """(a or b, row): `on_one_axis` for the levels of each row."""
    found, flat = np.tile([[0.0], [1.0]], len(table)), flat_levels(settings, layout)
    for rows, name, spec in groups(table):
        vertical = _first_vertical(layout) if name in flat else vertical_of(name, spec, layout)
        found[0, rows], found[1, rows] = on_one_axis(vertical, layout, settings.localization)
    return found


def join_depths(
    sites: np.ndarray, table: ObservationTable, layout: Layout, settings: CoreSettings
) -> None:
    """Move the sites that lie at a depth onto the air's axis. A type's own radius is given in the
    units of its levels, and so is scaled as they are."""
    local, (a, b) = settings.localization, axis_of_rows(table, layout, settings)
    sites["z"], sites["half_depth"] = a + b * sites["z"], np.abs(b) * sites["half_depth"]
    own = _Reaches(table, local).of(lambda r: None if r is local else r.vertical)
    scaled = np.isfinite(np.broadcast_to(own, len(table)))
    sites["vertical_radius"][scaled] *= np.abs(b[scaled])


def caps(comm: Communicator, table: ObservationTable, local: Localization) -> np.ndarray:
    """Collective: the most that a point takes of each type; empty if there is no limit."""
    reach = _Reaches(table, local)
    if not any(r.max_observations for r in reach.all):
        return np.empty(0)
    by_type = np.full(len(table.type.names), math.inf)
    np.minimum.at(by_type, table.type.codes, reach.of(lambda r: r.max_observations))
    return np.min(comm.allgather(by_type), axis=0)


def innovations(
    table: ObservationTable,
    sites: np.ndarray,
    members: np.ndarray,
    mean: np.ndarray,
    caps: np.ndarray,
) -> Innovations:
    """From H of the members, as (member, row of the slice), and their mean."""
    rows = taken(table, sites)
    values = np.zeros((len(rows), padded(len(members)) + 1))
    perturbation_rows(members, rows, mean[rows], values)
    values[:, -1] = table.value[rows] - mean[rows]
    return Innovations(sites[rows], values, caps)


def taken(table: ObservationTable, sites: np.ndarray) -> np.ndarray:
    """The rows of the slice that its `Innovations` hold."""
    return np.flatnonzero((table.status == Status.ASSIMILATED.value) & (sites["precision"] > 0))


def searchable(given: Innovations, layout: Layout, local: Localization) -> LocalObservations:
    """Order observations along a curve through the domain, and put a tree over them.

    The order depends on each observation alone, so any rank sums those it has in the same order.
    """
    keys = curve_keys(
        given.sites["position"].copy(), *_cube(layout.fields[layout.analysed[0]].grid)
    )
    order = np.argsort(keys, kind="stable")
    sites = given.sites[order]
    boxes = tree.build(sites["position"].copy(), sites["radius"].copy())
    sphere = EARTH_RADIUS_KM if layout.space.spherical else 0.0
    taper = TAPERS.index(local.taper)
    return LocalObservations(
        sites, given.values[order], boxes, given.caps, taper, layout.space.wrap(), sphere
    )


def inflation_parameters(inflation: Inflation) -> InflationParameters:
    """The settings of `[inflation]`, as the solvers take them."""
    rho = np.full((1, 1), float(inflation.multiplicative))
    rtpp, rtps, posterior = map(float, (inflation.rtpp, inflation.rtps, inflation.posterior))
    fade = inflation.fade and not inflation.unobserved
    return InflationParameters(rho, inflation.unobserved, rtpp, rtps, posterior, fade)


def coupling(name: str, local: Localization) -> tuple[float, ...]:
    """The weight on one variable of each SITE["variable"]."""
    return (1.0, *(weights.get(name, 1.0) for weights in local.variables.values()))


def flat_levels(settings: CoreSettings, layout: Layout) -> dict[str, float]:
    """z of the variables that have no levels but were given a place among them."""
    vertical = _first_vertical(layout)
    return {
        name: float(vertical.z(np.array(rules.level)))
        for name, rules in settings.variables.items()
        if vertical and rules.level is not None
    }


def flat_heights(settings: CoreSettings, layout: Layout) -> dict[str, float]:
    """`flat_levels`, on the axis along which the solves are localized."""
    a, b = on_one_axis(_first_vertical(layout), layout, settings.localization)
    return {name: a + b * z for name, z in flat_levels(settings, layout).items()}


def _first_vertical(layout: Layout) -> Vertical | None:
    return next(filter(None, (layout.fields[name].vertical for name in layout.analysed)), None)


def _seconds(reach: Reach) -> float | None:
    return reach.time.seconds if reach.time else None


@lru_cache(maxsize=8)  # for the next cycle
def _cube(grid: Grid) -> tuple[np.ndarray, float]:
    """The corner and size of a cube round the domain."""
    if grid.space.spherical:
        return np.full(3, -EARTH_RADIUS_KM), 2 * EARTH_RADIUS_KM
    (west, east), (south, north) = grid.bounds
    return np.array([west, south, 0.0]), max(east - west, north - south) or 1.0


class _Reaches:
    """Each observation's setting: that of its type, or its variable, or the default, or inf."""

    def __init__(self, table: ObservationTable, local: Localization) -> None:
        self.table, self.local, self.all = table, local, [local, *local.types.values()]

    def of(self, setting: Callable[[Reach], float | None]) -> np.ndarray | float:
        default = setting(self.local) or math.inf
        given = {name: setting(r) for name, r in self.local.types.items() if setting(r)}
        if not given:
            return default
        by_type = self.table.type.lookup(given, np.nan)
        return np.where(np.isnan(by_type), self.table.variable.lookup(given, default), by_type)
