"""The serial square-root filter of Whitaker and Hamill (2002). Its equations are in the kernel."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from letkf_mpi.analysis.features import Feature
from letkf_mpi.analysis.first_guess import FirstGuess
from letkf_mpi.analysis.sites import Innovations, coupling, searchable, taken
from letkf_mpi.analysis.solvers.letkf import Letkf
from letkf_mpi.kernels import ensrf, tree
from letkf_mpi.kernels.localize import Points, scratch


class Ensrf(Letkf):
    """It shares the LETKF's threads, precisions and scratch memory, and has its own kernel."""

    provides = frozenset({Feature.ENSEMBLE_GAIN, Feature.VERTICAL_TAPER})

    def prepare(self, given: Innovations, guess: FirstGuess) -> tuple[Self, Innovations]:
        """Each observation updates those that come after it. All then lie on the first rank.

        This sweep is sequential, so unlike the LETKF it needs all of Y in one place.
        """
        comm, table, local = guess.state.comm, guess.table, self.settings.localization
        to_first = np.zeros(comm.size, np.int64)
        to_first[0] = len(given.sites)
        codes = table.variable.codes[taken(table, guess.sites)].astype(np.int64)
        sites, values, codes = (
            comm.exchange(ours, to_first) for ours in (given.sites, given.values, codes)
        )
        everywhere, layout = replace(given, sites=sites, values=values), guess.state.source.layout
        observations = searchable(everywhere, layout, local)
        sites, position = observations.sites, observations.sites["position"].copy()
        weights = np.array([coupling(name, local) for name in (*table.variable.names, "")])
        boxes = tree.build(position, np.zeros(len(sites)))
        points = Points(position, boxes, sites["z"][None].copy(), weights)
        turns, rho = np.argsort(sites["row"]), float(self.settings.inflation.multiplicative)
        variable, k = (
            codes[everywhere.sites["row"].searchsorted(sites["row"])],
            guess.state.source.size,
        )
        ensrf.sweep(observations, points, variable, turns, k, rho, scratch(observations))
        return self, replace(given, sites=sites[turns], values=observations.values[turns])

    def _kernel(self) -> Callable[..., tuple[int, int]]:
        return ensrf.update
