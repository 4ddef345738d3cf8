"""A linear Gaussian problem, and its exact answer by conditioning the whole trajectory at once."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag

from letkf_mpi.baselines.methods import METHODS
from letkf_mpi.baselines.problem import Observations, Problem
from letkf_mpi.baselines.settings import Baseline
from letkf_mpi.baselines.static import Static

N, P = 4, 3


@dataclass
class Linear:
    """One step of the matrix for each unit of time."""

    matrix: np.ndarray

    def over(self, start, end):
        return np.linalg.matrix_power(self.matrix, round(end - start))

    def step(self, x, start, end):
        return self.over(start, end) @ x

    def tangent(self, x, start, end, dx):
        return self.over(start, end) @ dx

    def adjoint(self, x, start, end, dy):
        return self.over(start, end).T @ dy


def exact_ensemble(mean, covariance, k, rng):
    draws = rng.standard_normal((k, len(mean)))
    white = np.linalg.qr(draws - draws.mean(axis=0))[0].T * (k - 1) ** 0.5
    return mean[:, None] + np.linalg.cholesky(covariance) @ white


@dataclass
class World:
    """x(0) ~ N(mean, C); x(t + 1) = M x(t) + N(0, q C); P observations at each of t = 1, 2, ..."""

    q: float = 0.0
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def __post_init__(self):
        normal = self.rng.standard_normal
        self.model = Linear(np.linalg.qr(normal((N, N)))[0] * np.linspace(0.8, 1.15, N))
        root = np.eye(N) + 0.3 * normal((N, N))
        self.mean, self.C = normal(N), root @ root.T
        self.H, self.variance, self.y = normal((P, N)), np.array([2.0, 3.0, 5.0]), normal((12, P))

    def posterior(self, time, given):
        """The mean and covariance of x(time), given the observations up to `given`."""
        steps = range(max(time, given) + 1)
        G = np.block([[self.model.over(s, max(s, t)) * (s <= t) for s in steps] for t in steps])
        mean = G[:, :N] @ self.mean
        cov = G @ block_diag(self.C, *[self.q * self.C for _ in steps[1:]]) @ G.T
        H = np.kron(np.eye(len(steps))[1 : given + 1], self.H)
        K = cov @ H.T @ np.linalg.inv(H @ cov @ H.T + np.diag(np.tile(self.variance, given)))
        mean, cov = mean + K @ (self.y[:given].ravel() - H @ mean), cov - K @ H @ cov
        rows = slice(time * N, (time + 1) * N)
        return mean[rows], cov[rows, rows]

    def run(self, name, cycles, *, k=8, window=1, B=None, taper=1.0, rho=1.0, seed=1, **settings):
        """The last problem, and the method's estimate for it."""
        method, rng, memory = METHODS[name], np.random.default_rng(seed), {}
        settings = Baseline(**{"scale": 1.0, "rank": N, "model_error": self.q * window, **settings})
        climate = exact_ensemble(self.mean, self.C if B is None else B, 9, rng)
        static = Static(settings, N, lambda: climate, lambda: np.ones((N, N)), memory)
        E = exact_ensemble(self.mean, self.C, k, rng) if method.ensemble else self.mean[:, None]
        for start in range(0, cycles * window, window):
            times = np.arange(start, start + window) + 1.0
            y, variance = self.y[start : start + window].ravel(), np.tile(self.variance, window)
            problem = Problem(
                start=start,
                time=times[-1],
                previous=E,
                background=self.model.step(E, start, times[-1]),
                observed=np.vstack([self.H @ self.model.step(E, start, t) for t in times]),
                observations=Observations(
                    y, variance, times.repeat(P), np.tile(self.H, (window, 1))
                ),
                taper=lambda: taper * np.ones((N + P * window, P * window)),
                inflation=rho,
                settings=settings,
                model=self.model,
                static=static,
                memory=memory,
                rng=rng,
            )
            estimate = method.analyze(problem)
            static.learn(problem, estimate.members)
            E = estimate.members
        return problem, estimate
