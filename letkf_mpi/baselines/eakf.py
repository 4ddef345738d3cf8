"""The serial ensemble adjustment Kalman filter (Anderson 2001, 2003)."""

import numpy as np

from letkf_mpi.baselines.problem import Estimate, Problem, split


def eakf(problem: Problem) -> Estimate:
    """For each observation: shift and contract its ensemble, then regress that onto all else."""
    mean, Z = split(problem.joint())
    obs, k = problem.observations, Z.shape[1]
    for row, (y, r, taper) in enumerate(zip(obs.y, obs.variance, problem.taper().T), problem.size):
        prior = Z[row].copy()
        if variance := prior @ prior / (k - 1):
            regression = taper * (Z @ prior) / ((k - 1) * variance)
            mean += regression * (variance / (variance + r) * (y - mean[row]))
            Z += np.outer(regression, ((r / (variance + r)) ** 0.5 - 1) * prior)
    return Estimate((mean[:, None] + Z)[: problem.size])
