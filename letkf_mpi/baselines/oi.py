"""Optimal interpolation: the Kalman filter's analysis, with a covariance that never changes."""

import numpy as np

from letkf_mpi.baselines.problem import Estimate, Problem, check_size


def optimal_interpolation(problem: Problem) -> Estimate:
    obs, B = problem.observations, problem.static.B
    check_size(len(obs), len(obs))
    HB = obs.H @ B
    K = np.linalg.solve(obs.H @ HB.T + np.diag(obs.variance), HB).T
    x = problem.background + K @ problem.departures[:, None]
    return Estimate(x, np.diag(B) - (K * HB.T).sum(axis=1), lambda v: B @ v - K @ (HB @ v))
