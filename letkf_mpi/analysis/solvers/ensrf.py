"""The serial filter's first half: each observation updates those that come after it."""

from dataclasses import replace

import numpy as np

from letkf_mpi.analysis.settings import CoreSettings
from letkf_mpi.analysis.sites import Innovations, coupling, searchable
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.kernels import ensrf, tree
from letkf_mpi.kernels.localize import Points, scratch
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator


def sweep(
    comm: Communicator,
    given: Innovations,
    table: ObservationTable,
    taken: np.ndarray,
    background: EnsembleStore,
    settings: CoreSettings,
) -> Innovations:
    """The observations with their priors at their own turns, all on the first rank.

    The sweep is sequential, so unlike the LETKF it needs all of Y in one place.
    `taken` are the rows of this rank's slice that `given` holds.
    """
    to_first = np.zeros(comm.size, np.int64)
    to_first[0] = len(given.sites)
    sites, values = comm.exchange(given.sites, to_first), comm.exchange(given.values, to_first)
    codes = comm.exchange(table.variable.codes[taken].astype(np.int64), to_first)
    rows, local = sites["row"], settings.localization
    sources = searchable(replace(given, sites=sites, values=values), background.layout, local)
    sites, position = sources.sites, sources.sites["position"].copy()
    weights = np.array([coupling(name, local) for name in (*table.variable.names, "")])
    boxes = tree.build(position, np.zeros(len(sites)))
    points = Points(position, boxes, sites["z"][None].copy(), weights)
    turns, rho = np.argsort(sites["row"]), float(settings.inflation.multiplicative)
    variable = codes[rows.searchsorted(sites["row"])]
    ensrf.sweep(sources, points, variable, turns, background.size, rho, scratch(sources))
    return replace(given, sites=sites[turns], values=sources.values[turns])
