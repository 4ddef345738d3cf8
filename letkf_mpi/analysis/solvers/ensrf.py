"""The serial filter's first half: each observation updates those that come after it."""

from dataclasses import replace

import numpy as np

from letkf_mpi.analysis.settings import Core
from letkf_mpi.analysis.sites import Innovations, coupling, searchable
from letkf_mpi.ensemble import Source
from letkf_mpi.kernels import ensrf, tree
from letkf_mpi.kernels.localize import Points, scratch
from letkf_mpi.observations.table import Table
from letkf_mpi.parallel.team import Team


def sweep(
    team: Team,
    given: Innovations,
    table: Table,
    taken: np.ndarray,
    background: Source,
    settings: Core,
) -> Innovations:
    """The observations with their priors at their own turns, all on the first rank.

    The sweep is sequential, so unlike the LETKF it needs all of Y in one place.
    `taken` are the rows of this rank's slice that `given` holds.
    """
    to_first = np.zeros(team.size, np.int64)
    to_first[0] = len(given.sites)
    sites, values = team.exchange(given.sites, to_first), team.exchange(given.values, to_first)
    codes = team.exchange(table.variable.codes[taken].astype(np.int64), to_first)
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
