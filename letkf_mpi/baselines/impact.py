"""The impact of each observation on a forecast, by the adjoint (Langland and Baker 2004)."""

import numpy as np

from letkf_mpi.baselines.problem import Estimate, Problem, split


def impact(problem: Problem, estimate: Estimate, verifying: np.ndarray, end: float) -> np.ndarray:
    """Shares of the change in the squared error at `end`: negative where an observation helped.

    They are d * K' (Ma' ea + Mb' eb), with K' = R^-1 H Pa.
    """
    model, obs, gradient = problem.model, problem.observations, np.zeros(problem.size)
    for x in estimate.members.mean(axis=1), problem.background.mean(axis=1):
        error = model.step(x, problem.time, end) - verifying
        gradient += model.adjoint(x, problem.time, end, error)
    if estimate.covariance:
        spread = estimate.covariance(gradient)
    else:
        _, X = split(estimate.members)
        spread = X @ (X.T @ gradient) / (X.shape[1] - 1)
    return problem.departures * (obs.H @ spread) / obs.variance
