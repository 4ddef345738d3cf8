"""The ensemble Kalman filter with perturbed observations (Burgers et al. 1998)."""

import numpy as np

from letkf_mpi.baselines.problem import Estimate, Problem, split
from letkf_mpi.errors import InputError


def enkf(problem: Problem) -> Estimate:
    E = problem.joint()
    increments = _gain_times(problem, E, problem.taper(), _perturbed_departures(problem, E))
    return Estimate(E[: problem.size] + increments)


def leave_one_out(problem: Problem) -> Estimate:
    """Each member's gain comes from the others alone (Hamill and Snyder 2000)."""
    E, taper = problem.joint(), problem.taper()
    if E.shape[1] < 3:
        raise InputError('analysis.method: "enkf-leave-one-out" needs at least 3 members')
    increments = [
        _gain_times(problem, np.delete(E, member, axis=1), taper, d)
        for member, d in enumerate(_perturbed_departures(problem, E).T)
    ]
    return Estimate(E[: problem.size] + np.transpose(increments))


def _perturbed_departures(problem: Problem, E: np.ndarray) -> np.ndarray:
    """The perturbations have no mean, so that they leave the mean's analysis alone."""
    obs = problem.observations
    _, noise = split(problem.rng.standard_normal(problem.observed.shape))
    return obs.y[:, None] + np.sqrt(obs.variance)[:, None] * noise - E[problem.size :]


def _gain_times(problem: Problem, E: np.ndarray, taper: np.ndarray, d: np.ndarray) -> np.ndarray:
    _, Z = split(E)
    covariance = taper * (Z @ Z[problem.size :].T) / (Z.shape[1] - 1)
    PHt, HPHt = np.vsplit(covariance, [problem.size])
    return PHt @ np.linalg.solve(HPHt + np.diag(problem.observations.variance), d)
