"""Scaling the observations for a solve in single precision."""

import numpy as np

from letkf_mpi.kernels.compiler import kernel
from letkf_mpi.kernels.localize import LocalObservations
from letkf_mpi.kernels.pointers import as_scalars, dot

HUGE = 1e24
"""No row is given more precision than this, which sends any point in its reach to double."""


def to_single(obs: LocalObservations) -> LocalObservations:
    """The same problem, with each row of Y scaled to length 1 and its precision to match.

    Then no units overflow a float32, and the sum of a point's weights is the trace of Y' W Y.
    """
    sites, values = obs.sites.copy(), np.empty(obs.values.shape, np.float32)
    _scale_rows(obs.values, sites, values)
    return obs._replace(sites=sites, values=values)


@kernel
def _scale_rows(given: np.ndarray, sites: np.ndarray, values: np.ndarray) -> None:
    width = given.shape[1] - 1
    for o in range(len(sites)):
        y, precision = as_scalars(given, o * (width + 1)), sites[o].precision
        square = max(dot(y, y, width), 1e-12 / precision)  # there may be no spread
        scale = square**-0.5
        fits = precision * square < HUGE and abs(y[width]) * scale < HUGE
        sites[o].precision = 0.0 if precision == 0 else precision * square if fits else HUGE
        for i in range(width + 1):
            values[o, i] = y[i] * scale if fits else 0.0
