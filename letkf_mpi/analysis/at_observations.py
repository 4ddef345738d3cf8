"""The analysis of observations' own background members, by a local solve where each lies.

It stands in for H of the analysis where H cannot be applied again: for `hx`, or at another time.
"""

from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from letkf_mpi.analysis.features import Feature
from letkf_mpi.analysis.sites import axis_of_rows, coupling, inflation_parameters
from letkf_mpi.analysis.state.column_block import inflating
from letkf_mpi.analysis.update import Update, nested
from letkf_mpi.ensemble.subdomain import Subdomain
from letkf_mpi.kernels import tree
from letkf_mpi.kernels.batch import LevelRows
from letkf_mpi.kernels.localize import Points
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.route import Route
from letkf_mpi.parallel.tiles import halo_of_points

_ONE_ROW = LevelRows(np.array([0, 1]), np.array([0]))


def analyze_at_sites(
    update: Update,
    home: Subdomain,
    table: ObservationTable,
    sites: np.ndarray,
    members: np.ndarray,
    chosen: np.ndarray,
) -> np.ndarray:
    """Collective: the analysis of members[:, chosen], at the chosen rows of this rank's slice."""
    values = np.ascontiguousarray(update.transform.forward(members)[:, chosen])
    factors = table.variable[chosen].lookup(update.settings.inflation.variables, 1.0)
    with (
        update.rotating(values),
        enclosed(update, chosen, values) as inner,
        inflating(inner, factors),
    ):
        inner[:] = solve_at_sites(update, home, table.take(chosen), sites[chosen], inner)
    if not update.transform.parts:
        return values
    whole = np.full(members.shape, np.nan)
    whole[:, chosen] = values
    return update.transform.backward(whole)[:, chosen]


def enclosed(
    update: Update, chosen: np.ndarray, values: np.ndarray
) -> AbstractContextManager[np.ndarray]:
    """The members that the solver sees inside its hooks, given (member, chosen row) `values`."""
    return nested((partial(hook.of_sites, chosen) for hook in update.solve_hooks), values)


def solve_at_sites(
    update: Update, home: Subdomain, table: ObservationTable, sites: np.ndarray, members: np.ndarray
) -> np.ndarray:
    """Collective: the solve alone, for (member, row) values at every row of `table`.

    The rows go to the ranks that hold the columns about them, whose halos are then small.
    """
    comm, local = update.comm, update.settings.localization
    inflation = inflation_parameters(update.settings.inflation)
    # Rows share their solves unless their variables are weighted differently.
    names = ["", *sorted({name for weights in local.variables.values() for name in weights})]
    rho = np.zeros(len(table))
    if update.rho:  # which goes by each field's own levels
        a, b = axis_of_rows(table, update.layout, update.settings)
        rho = update.rho.at_sites(comm, table, (sites["z"] - a) / b)
    kind = table.variable.lookup({name: n for n, name in enumerate(names)}, 0)
    route = Route.to(comm, home.hosts(sites["position"].copy()))
    carried = update.solver.carried(sites)
    there = route.there(np.column_stack([sites["position"], sites["z"], rho, kind, carried]))
    position, (z, rho, kind), carried = there[:, :3].copy(), there[:, 3:6].T, there[:, 6:]
    if Feature.VERTICAL_TAPER not in update.solver.provides:
        z = np.full_like(z, np.nan)
    values, order = route.there(members.T), tree.bisection_order(position)

    boxes = tree.build(position[order], np.zeros(len(order)))
    near = halo_of_points(comm, boxes, update.layout.space.wrap(), update.innovations.sites)
    observations = update.observations_by(near)
    for n, name in enumerate(names):
        if len(rows := order[kind[order] == n]):
            boxes = tree.build(position[rows], np.zeros(len(rows)))
            points = Points(position[rows], boxes, z[None, rows], np.array([coupling(name, local)]))
            state = np.ascontiguousarray(values[rows].T[:, :, None])
            own = inflation._replace(rho=rho[None, rows]) if update.rho else inflation
            solver = update.solver.for_observations(observations, carried[rows])
            solver.update(state, _ONE_ROW, points, own)
            values[rows] = state[:, :, 0].T
    return route.back(values, np.empty(members.T.shape)).T
