"""The Kalman filter (Kalman 1960), its extension to nonlinear models, and a fixed-lag smoother."""

from dataclasses import replace

import numpy as np

from letkf_mpi.baselines.problem import Estimate, Problem, check_size
from letkf_mpi.errors import InputError


def kalman_filter(problem: Problem) -> Estimate:
    x, span = problem.previous[:, 0], (problem.start, problem.time)
    forecast, linear = problem.background[:, 0], problem.model.tangent(x, *span, x)
    if np.linalg.norm(forecast - linear) > 1e-8 * np.linalg.norm(forecast):
        raise InputError('analysis.method: "kf" needs a linear model with no noise. Use "ekf"')
    return extended(problem)


def extended(problem: Problem) -> Estimate:
    x, P = _filter(problem, problem.previous[:, 0], _covariance(problem))
    problem.memory["covariance"] = P
    return Estimate(x[:, None], np.diag(P), P.dot)


def smoother(problem: Problem) -> Estimate:
    """The extended filter of a state that has its own last `lag` values appended."""
    n, lag, memory = problem.size, problem.settings.lag, problem.memory
    check_size((lag + 1) * n, (lag + 1) * n)
    x = np.concatenate([problem.previous[:, 0], memory.get("past", [])])
    shifted = np.r_[:n, : min(len(x), lag * n)]
    x, P = _filter(problem, x[shifted], _covariance(problem)[np.ix_(shifted, shifted)])
    memory["past"], memory["covariance"] = x[n:], P
    now = Estimate(x[:n, None], np.diag(P)[:n], P[:n, :n].dot)
    return replace(now, smoothed=x[-n:]) if len(x) > lag * n else now


def _covariance(problem: Problem) -> np.ndarray:
    if "covariance" in problem.memory:
        return problem.memory["covariance"]
    check_size(problem.size, problem.size)
    return problem.settings.scale * problem.static.modes @ problem.static.modes.T


def _filter(problem: Problem, x: np.ndarray, P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Through the window. Only the first n elements move, and are observed."""
    n, model, x, P = problem.size, problem.model, x.copy(), P.copy()
    for start, end, obs in problem.legs():
        M = model.tangent(x[:n], start, end, np.eye(n))
        if start == problem.start:
            M *= problem.inflation**0.5
        noise = problem.model_error(start, end)
        x[:n] = model.step(x[:n], start, end)
        P[:n] = M @ P[:n]
        P[:, :n] = P[:, :n] @ M.T
        P[:n, :n] += noise @ noise.T

        check_size(len(obs), len(obs))
        HP = obs.H @ P[:n]
        K = np.linalg.solve(obs.H @ HP[:, :n].T + np.diag(obs.variance), HP).T
        x += K @ (obs.y - obs.H @ x[:n])
        P -= K @ HP
        P = (P + P.T) / 2  # an unstable model would amplify the asymmetry of rounding
    return x, P
