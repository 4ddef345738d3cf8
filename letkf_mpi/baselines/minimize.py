"""The inner loop of the variational methods."""

from collections.abc import Callable

import numpy as np

from letkf_mpi import notices
from letkf_mpi.errors import InputError

REDUCTION = 1e-3
"""Of the gradient's norm. What is left to gain is then far below the analysis error."""
ITERATIONS = 500


def minimize(B: np.ndarray, A: Callable[[np.ndarray], np.ndarray], b: np.ndarray) -> np.ndarray:
    """The x that minimizes x' (B^-1 + A) x / 2 - b' x, by conjugate gradients.

    The steps are those of minimizing over v in x = B^(1/2) v. Carrying B^-1 p beside each
    direction p needs neither the root nor the inverse of B (Derber and Rosati 1989).
    """
    x, residual = np.zeros_like(b), b
    p, inverse_p = B @ b, b
    first = size = residual @ p
    for _ in range(ITERATIONS):
        if abs(size) <= REDUCTION**2 * abs(first):
            return x
        if size < 0:
            raise InputError(
                "localization: the tapered covariance is not positive, so the cost has no minimum. "
                'Use taper = "gaspari-cohn", and on a periodic axis a radius under half its length'
            )
        curvature = inverse_p + A(p)
        step = size / (p @ curvature)
        x, residual = x + step * p, residual - step * curvature
        z, before = B @ residual, size
        size = residual @ z
        p, inverse_p = z + size / before * p, residual + size / before * inverse_p
    notices.warn(
        "minimization_not_converged",
        "a minimization stopped short of convergence, after {iterations} iterations",
        iterations=ITERATIONS,
    )
    return x
