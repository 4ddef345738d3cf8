"""Columns on a line, given straight to the solver, and what the literal equations make of them."""

from dataclasses import dataclass, replace

import numpy as np

import literal
from letkf_mpi.analysis.settings import (
    SOLVERS,
    AnalysisSettings,
    CoreSettings,
    Inflation,
    Localization,
)
from letkf_mpi.analysis.sites import inflation_parameters
from letkf_mpi.kernels import ensrf, tree
from letkf_mpi.kernels.batch import LevelRows
from letkf_mpi.kernels.gram import padded
from letkf_mpi.kernels.localize import SITE, LocalObservations, Points, scratch
from letkf_mpi.kernels.taper import TAPERS


@dataclass(frozen=True)
class Line:
    state: np.ndarray
    """(member, column, level, variable)"""
    x: np.ndarray
    z: np.ndarray
    """(level, column)"""
    coupling: np.ndarray
    hx: np.ndarray
    value: np.ndarray
    sites: np.ndarray
    taper: str = "gaspari-cohn"
    cap: int | None = None

    @classmethod
    def drawn(cls, k, count, columns=5, levels=1, variables=2, error=1.0, seed=0, length=0.2):
        """With the default length, every observation reaches every column."""
        rng = np.random.default_rng(seed)
        sites = np.zeros(count, SITE)
        sites["position"][:, 0] = np.sort(rng.uniform(-0.7, length + 0.7, count))
        sites["z"], sites["row"] = rng.uniform(0, levels - 1, count), np.arange(count)
        sites["radius"], sites["vertical_radius"] = 1, 2.5
        sites["precision"] = rng.uniform(0.5, 2, count) / error**2
        state, hx = rng.normal(size=(k, columns, levels, variables)), rng.normal(size=(k, count))
        x, z = np.linspace(0, length, columns), np.tile(np.arange(levels)[:, None], columns) + 0.0
        return cls(state, x, z, np.ones((levels, 2)), hx, rng.normal(size=count), sites)

    def columns(self, some):
        return replace(self, state=self.state[:, some], x=self.x[some], z=self.z[:, some])

    def observations(self, some):
        return replace(
            self, hx=self.hx[:, some].copy("C"), value=self.value[some], sites=self.sites[some]
        )

    def solver(self, precision="double", vertical="exact", method="letkf", threads=1, **inflation):
        settings = CoreSettings(
            AnalysisSettings(method, precision=precision, threads=threads),
            Localization(vertical=2.5, vertical_weights=vertical),
            Inflation(**inflation),
        )
        (k, count), mean, sites = self.hx.shape, self.hx.mean(0), self.sites.copy()
        values = np.zeros((count, padded(k) + 1))
        values[:, :k], values[:, -1] = (self.hx - mean).T, self.value - mean
        position, caps = sites["position"].copy(), np.array([self.cap] if self.cap else [], float)
        boxes, taper = tree.build(position, sites["radius"].copy()), TAPERS.index(self.taper)
        sources = LocalObservations(sites, values, boxes, caps, taper, np.zeros(3), 0.0)
        if method == "ensrf":
            boxes, z = tree.build(position, np.zeros(count)), sites["z"][None].copy()
            there, turns = Points(position, boxes, z, np.ones((1, 2))), np.arange(count)
            rho = float(settings.inflation.multiplicative)
            ensrf.sweep(sources, there, 0 * turns, turns, k, rho, scratch(sources))
        return SOLVERS[method](settings, sources)

    def points(self):
        position = np.outer(self.x, [1, 0, 0])
        boxes = tree.build(position, np.zeros(len(self.x)))
        return Points(position, boxes, self.z.copy(), self.coupling)

    def solved(self, solver=None, only=None, **options):
        """The product's analysis, of all levels or `only` some."""
        solver, (k, columns, levels, variables) = solver or self.solver(**options), self.state.shape
        points, state = self.points(), self.state.copy()
        taken = np.isin(np.arange(levels), range(levels) if only is None else only)
        index = np.arange(levels * variables).reshape(levels, -1)[taken].ravel()
        rows = LevelRows(np.append(0, np.cumsum(taken * variables)), index)
        spread = inflation_parameters(solver.settings.inflation)
        solver.update(state.reshape(k, columns, -1), rows, points, spread)
        return state

    def weights(self, column, level, vertical="exact"):
        sites, taper, z = self.sites, literal.TAPERS[self.taper], self.z[level, column]
        across = np.abs(sites["position"][:, 0] - self.x[column]) / sites["radius"]
        up = np.fmax(np.abs(z - sites["z"]) - sites["half_depth"], 0) / sites["vertical_radius"]
        down, heights = taper(up), np.unique(self.z[np.isfinite(self.z[:, column]), column])
        for o, site in enumerate(sites if vertical == "interpolated" and len(heights) else ()):
            if heights[0] <= site["z"] <= heights[-1] and not site["half_depth"] and z == z:
                at_levels = taper((z - heights) / site["vertical_radius"])
                down[o] = np.interp(site["z"], heights, at_levels)
        weights = (
            taper(across) * down * sites["precision"] * self.coupling[level, sites["variable"]]
        )
        if self.cap:
            radii = np.where(weights > 0, np.hypot(across, np.minimum(up, 1)), np.inf)
            weights[np.argsort(radii)[self.cap :]] = 0
        return weights

    def expected(self, vertical="exact", rho=1.0):
        """By the eigen form."""
        state = self.state.copy()
        for level, column in np.ndindex(self.z.shape):
            weights = self.weights(column, level, vertical)
            x = self.state[:, column, level]
            state[:, column, level] = literal.letkf(x, self.hx, self.value, weights, rho)
        return state
