"""The singular evolutive extended Kalman filter (Pham, Verron and Roubaud 1998): P = L U L'."""

import numpy as np

from letkf_mpi.baselines.problem import Estimate, Problem


def seek(problem: Problem) -> Estimate:
    settings, memory, x = problem.settings, problem.memory, problem.previous[:, 0]
    L = memory.get("basis", problem.static.modes[:, : settings.rank])
    U = problem.inflation * memory.get("covariance", settings.scale * np.eye(L.shape[1]))
    for start, end, obs in problem.legs():
        # Left to themselves, the columns would all turn toward the fastest-growing one.
        L, change = np.linalg.qr(problem.model.tangent(x, start, end, L))
        noise = L.T @ problem.model_error(start, end)
        U = change @ U @ change.T + noise @ noise.T
        x = problem.model.step(x, start, end)

        HL = obs.H @ L
        C = HL.T / obs.variance
        U = np.linalg.solve(np.eye(len(U)) + U @ C @ HL, U)  # (U^-1 + C HL)^-1
        U = (U + U.T) / 2
        x = x + L @ (U @ (C @ (obs.y - obs.H @ x)))
    memory["basis"], memory["covariance"] = L, U
    return Estimate(x[:, None], (L @ U * L).sum(axis=1), lambda v: L @ (U @ (L.T @ v)))
