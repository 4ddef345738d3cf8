"""The ensemble transform Kalman filter (Bishop, Etherton and Majumdar 2001), symmetric form."""

import numpy as np

from letkf_mpi.baselines.problem import Estimate, Problem, split


def etkf(problem: Problem) -> Estimate:
    mean, Z = split(problem.joint())
    X, Y, k = Z[: problem.size], Z[problem.size :], Z.shape[1]
    C = Y.T / problem.observations.variance
    values, V = np.linalg.eigh((k - 1) * np.eye(k) + C @ Y)
    w = (V / values) @ V.T @ (C @ problem.departures)
    W = (V * np.sqrt((k - 1) / values)) @ V.T
    return Estimate(mean[: problem.size, None] + X @ (w[:, None] + W))
