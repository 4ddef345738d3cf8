"""Ensemble Kalman-Bucy filters: the analysis as a flow through pseudo-time, from s = 0 to 1.

BGR09 (Bergemann, Gottwald and Reich 2009) moves the perturbations, and BR10 (Bergemann and Reich
2010) the whole ensemble. The transform forms are those of Amezcua, Kalnay and Ide.
"""

from collections.abc import Callable

import numpy as np

from letkf_mpi.baselines.problem import Estimate, Problem, split


def bgr09(problem: Problem) -> Estimate:
    n, gain = problem.size, _gain(problem)
    mean, Z = split(problem.joint())
    Z = _euler(problem, Z, lambda Z: -gain(Z) @ Z[n:] / 2)
    mean += gain(Z) @ problem.departures
    return Estimate((mean[:, None] + Z)[:n])


def br10(problem: Problem) -> Estimate:
    n, gain, y = problem.size, _gain(problem), problem.observations.y

    def rate(E: np.ndarray) -> np.ndarray:
        mean, Z = split(E)
        return -gain(Z) @ (Z[n:] / 2 + (mean[n:] - y)[:, None])

    return Estimate(_euler(problem, problem.joint(), rate)[:n])


def bgr09_transform(problem: Problem) -> Estimate:
    mean, X, A, b = _in_ensemble_space(problem)
    W = _euler(problem, np.eye(len(A)), lambda W: -W @ W.T @ A @ W / 2)
    return Estimate(mean + X @ (W + W @ W.T @ b))


def br10_transform(problem: Problem) -> Estimate:
    mean, X, A, b = _in_ensemble_space(problem)

    def rate(both: np.ndarray) -> np.ndarray:
        W, w = np.hsplit(both, [len(A)])
        return -W @ W.T @ np.hstack([A @ W / 2, A @ w - b])

    W, w = np.hsplit(_euler(problem, np.eye(len(A), len(A) + 1), rate), [len(A)])
    return Estimate(mean + X @ (W + w))


def _gain(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """P H' R^-1, localized, as a function of the perturbations."""
    weights = problem.taper() / problem.observations.variance
    return lambda Z: weights * (Z @ Z[problem.size :].T) / (Z.shape[1] - 1)


def _in_ensemble_space(problem: Problem) -> tuple[np.ndarray, ...]:
    """The mean, X, Y' R^-1 Y / (k - 1) and Y' R^-1 d / (k - 1); vectors are columns."""
    mean, Z = split(problem.joint())
    X, Y = np.vsplit(Z, [problem.size])
    C = Y.T / problem.observations.variance / (Z.shape[1] - 1)
    return mean[: problem.size, None], X, C @ Y, C @ problem.departures[:, None]


def _euler(problem: Problem, x: np.ndarray, rate: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    for _ in range(problem.settings.steps):
        x = x + rate(x) / problem.settings.steps
    return x
