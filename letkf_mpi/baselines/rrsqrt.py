"""The reduced-rank square-root filter (Verlaan and Heemink 1997): P = S S'."""

import numpy as np

from letkf_mpi.baselines.problem import Estimate, Problem
from letkf_mpi.baselines.static import principal


def rrsqrt(problem: Problem) -> Estimate:
    settings, x = problem.settings, problem.previous[:, 0]
    first = settings.scale**0.5 * problem.static.modes[:, : settings.rank]
    S = problem.inflation**0.5 * problem.memory.get("root", first)
    units = np.linalg.norm(problem.static.modes, axis=1)
    for start, end, obs in problem.legs():
        S = np.hstack([problem.model.tangent(x, start, end, S), problem.model_error(start, end)])
        S = principal(S, units)[:, : settings.rank]
        x = problem.model.step(x, start, end)

        HS = obs.H @ S
        values, V = np.linalg.eigh(np.eye(S.shape[1]) + HS.T / obs.variance @ HS)
        S = S @ (V / np.sqrt(values)) @ V.T
        x = x + S @ ((obs.H @ S).T @ ((obs.y - obs.H @ x) / obs.variance))
    problem.memory["root"] = S
    return Estimate(x[:, None], (S**2).sum(axis=1), lambda v: S @ (S.T @ v))
