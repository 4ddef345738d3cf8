"""The impact of each observation on a forecast, by the adjoint (Langland and Baker 2004)."""

import numpy as np

from letkf_mpi.baselines.problem import Estimate, Problem, split


def impact(
    problem: Problem, estimate: Estimate, verifying: np.ndarray, end: float
) -> tuple[np.ndarray, float]:
    """Shares of the change in the squared error at `end`: negative where an observation helped.

    They are d * K' (Ma' ea + Mb' eb), with K' = R^-1 H Pa. The change itself comes with them.
    """
    model, obs, span = problem.model, problem.observations, (problem.time, end)
    xa, xb = estimate.members.mean(axis=1), problem.background.mean(axis=1)
    ea, eb = model.step(xa, *span) - verifying, model.step(xb, *span) - verifying
    gradient = model.adjoint(xa, *span, ea) + model.adjoint(xb, *span, eb)
    if estimate.covariance:
        spread = estimate.covariance(gradient)
    else:
        _, X = split(estimate.members)
        spread = X @ (X.T @ gradient) / (X.shape[1] - 1)
    return problem.departures * (obs.H @ spread) / obs.variance, ea @ ea - eb @ eb
