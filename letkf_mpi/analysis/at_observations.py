"""The analysis of observations' own background members, by a local solve where each lies.

It stands in for H of the analysis where H cannot be applied again: for `hx`, or at another time.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from letkf_mpi.analysis.sites import coupling
from letkf_mpi.analysis.solvers.getkf import GainSolver
from letkf_mpi.analysis.solvers.letkf import spread_of
from letkf_mpi.analysis.update import Update
from letkf_mpi.ensemble.subdomain import Subdomain
from letkf_mpi.kernels import arrays, tree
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
    with enclosed(update, chosen, values) as inner:
        inner[:] = solve_at_sites(update, home, table.take(chosen), sites[chosen], inner)
    if update.rotation is not None:
        arrays.mix(values, update.rotation)
    if not update.transform.parts:
        return values
    whole = np.full(members.shape, np.nan)
    whole[:, chosen] = values
    return update.transform.backward(whole)[:, chosen]


@contextlib.contextmanager
def enclosed(update: Update, chosen: np.ndarray, values: np.ndarray) -> Iterator[np.ndarray]:
    """The members that the solve itself sees, given the (member, chosen row) `values`."""
    with contextlib.ExitStack() as blocks:
        for one in update.solve_hooks:
            values = blocks.enter_context(one.of_sites(chosen, values))
        yield values


def solve_at_sites(
    update: Update, home: Subdomain, table: ObservationTable, sites: np.ndarray, members: np.ndarray
) -> np.ndarray:
    """Collective: the solve alone, for (member, row) values at every row of `table`.

    The rows go to the ranks that hold the columns about them, whose halos are then small.
    """
    comm, local, spread = (
        update.comm,
        update.settings.localization,
        spread_of(update.settings.inflation),
    )
    # Rows share their solves unless their variables are weighted differently.
    names = ["", *sorted({name for weights in local.variables.values() for name in weights})]
    rho = update.rho.at_sites(comm, table, sites["z"]) if update.rho else np.zeros(len(table))
    kind = table.variable.lookup({name: n for n, name in enumerate(names)}, 0)
    route = Route.to(comm, home.hosts(sites["position"].copy()))
    there = route.there(np.column_stack([sites["position"], sites["z"], rho, kind]))
    position, (z, rho, kind) = there[:, :3].copy(), there[:, 3:].T
    values, order = route.there(members.T), tree.bisection_order(position)

    boxes = tree.build(position[order], np.zeros(len(order)))
    near = halo_of_points(comm, boxes, update.layout.space.wrap(), update.innovations.sites)
    solver = update.solver_by(near)
    if expansion := update.expansion:
        gain = GainSolver.of(solver, expansion.members, np.zeros((expansion.modes.count, 1)))
        expanded, z = route.there(expansion.at(sites)), np.full_like(z, np.nan)
    for n, name in enumerate(names):
        if len(rows := order[kind[order] == n]):
            boxes = tree.build(position[rows], np.zeros(len(rows)))
            points = Points(position[rows], boxes, z[None, rows], np.array([coupling(name, local)]))
            state = np.ascontiguousarray(values[rows].T[:, :, None])
            own = spread._replace(rho=rho[None, rows]) if update.rho else spread
            solver = gain.at_observations(expanded[rows]) if expansion else solver
            solver.update(state, _ONE_ROW, points, own)
            values[rows] = state[:, :, 0].T
    return route.back(values, np.empty(members.T.shape)).T
