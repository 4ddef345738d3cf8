"""3D-Var: minimize dx' B^-1 dx + (d - H dx)' R^-1 (d - H dx)."""

import numpy as np

from letkf_mpi.baselines.minimize import minimize
from letkf_mpi.baselines.problem import Estimate, Problem


def var3d(problem: Problem) -> Estimate:
    return with_covariance(problem, problem.static.B)


def with_covariance(problem: Problem, B: np.ndarray) -> Estimate:
    H, variance = problem.observations.H, problem.observations.variance
    Ht = H.T  # once, since a sparse transpose is not free

    def covariance(v: np.ndarray) -> np.ndarray:
        """Pa is the inverse of the Hessian."""
        return minimize(B, lambda dx: Ht @ (H @ dx / variance), v)

    x = problem.background.mean(axis=1) + covariance(Ht @ (problem.departures / variance))
    return Estimate(x[:, None], covariance=covariance)
