"""Incremental strong-constraint 4D-Var (Courtier, Thepaut and Hollingsworth 1994).

It corrects the state at the window's start, and the analysis is the forecast from there.
"""

import numpy as np

from letkf_mpi.baselines.minimize import minimize
from letkf_mpi.baselines.problem import Estimate, Problem


def var4d(problem: Problem) -> Estimate:
    first, dx = problem.previous[:, 0], np.zeros(problem.size)
    for _ in range(problem.settings.outer_loops):
        path = _Path(problem, first + dx)
        departures = [d + moved for d, moved in zip(path.departures, path.tangent(dx))]
        dx = minimize(problem.static.B, path.hessian, path.adjoint(departures))
    return Estimate(_Path(problem, first + dx).states[-1][:, None], smoothed=first + dx)


class _Path:
    """A forecast through the window, and G = H M along it."""

    def __init__(self, problem: Problem, x: np.ndarray) -> None:
        self.model, self.legs, self.states = problem.model, list(problem.legs()), [x]
        for start, end, _ in self.legs:
            self.states.append(self.model.step(self.states[-1], start, end))
        self.departures = [obs.y - obs.H @ x for (*_, obs), x in zip(self.legs, self.states[1:])]

    def tangent(self, dx: np.ndarray) -> list[np.ndarray]:
        """G dx, at each observing time."""
        seen = []
        for (start, end, obs), x in zip(self.legs, self.states):
            dx = self.model.tangent(x, start, end, dx)
            seen.append(obs.H @ dx)
        return seen

    def adjoint(self, departures: list[np.ndarray]) -> np.ndarray:
        """G' R^-1 d."""
        gradient = np.zeros_like(self.states[0])
        for (start, end, obs), x, d in reversed(list(zip(self.legs, self.states, departures))):
            gradient = self.model.adjoint(x, start, end, gradient + (d / obs.variance) @ obs.H)
        return gradient

    def hessian(self, dx: np.ndarray) -> np.ndarray:
        """G' R^-1 G dx."""
        return self.adjoint(self.tangent(dx))
