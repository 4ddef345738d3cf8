"""The singular evolutive interpolated Kalman filter (Pham 2001): P = L U L', from k members."""

import numpy as np

from letkf_mpi.baselines.problem import Estimate, Problem


def seik(problem: Problem) -> Estimate:
    E = problem.joint()
    k = E.shape[1]
    T = np.eye(k, k - 1) - 1 / k
    L, HL = np.vsplit(E @ T, [problem.size])
    C = HL.T / problem.observations.variance
    U = np.linalg.inv((k - 1) * T.T @ T + C @ HL)
    mean = E[: problem.size].mean(axis=1) + L @ (U @ (C @ problem.departures))
    draws = (k - 1) ** 0.5 * L @ np.linalg.cholesky(U) @ _omega(T, problem.rng).T
    return Estimate(mean[:, None] + draws)


def _omega(T: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Random orthonormal columns that each sum to 0: the draws have mean and covariance exactly."""
    q, r = np.linalg.qr(rng.standard_normal((T.shape[1],) * 2))
    return np.linalg.qr(T)[0] @ (q * np.sign(np.diag(r)))
