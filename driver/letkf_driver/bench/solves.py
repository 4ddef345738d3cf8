"""The parts of the benchmark that time the local solve alone."""

import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from typing import Literal

import numba
import numpy as np

import letkf_mpi
from letkf_driver.bench import petsc
from letkf_driver.bench.blas import blas_of
from letkf_driver.bench.harness import Bench, Row, output
from letkf_mpi.analysis.settings import AnalysisSettings, CoreSettings
from letkf_mpi.analysis.sites import inflation_parameters
from letkf_mpi.analysis.solvers.letkf import Letkf
from letkf_mpi.kernels import tree
from letkf_mpi.kernels.arrays import taper_of
from letkf_mpi.kernels.batch import LevelRows
from letkf_mpi.kernels.gram import padded
from letkf_mpi.kernels.localize import SITE, LocalObservations, Points
from letkf_mpi.kernels.taper import GASPARI_COHN

SIZES = [(20, 100), (40, 30), (40, 300), (64, 300), (100, 300), (128, 300), (100, 1000), (256, 60)]
VARIABLES = 5
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class SolveProblem:
    """Points on a line. Every observation reaches them all, each with a weight of its own."""

    def __init__(self, members: int, observations: int, points: int) -> None:
        rng = np.random.default_rng(0)
        self.state = rng.normal(size=(members, points, VARIABLES))
        self.y = rng.normal(size=(observations, members))
        self.y -= self.y.mean(axis=1, keepdims=True)
        self.departures = rng.normal(size=observations)
        self.here, self.there = np.linspace(0, 0.2, points), rng.uniform(-0.7, 0.9, observations)
        self.weights = np.array([taper_of(GASPARI_COHN, abs(self.there - x)) for x in self.here])

    def ours(self, precision: Literal["double", "single"] = "double") -> np.ndarray:
        """This alone has to find the observations and work out their weights."""
        (count, k), state = self.y.shape, self.state.copy()
        values, sites = np.zeros((count, padded(k) + 1)), np.zeros(count, SITE)
        values[:, :k], values[:, -1] = self.y, self.departures
        sites["position"][:, 0], sites["vertical_radius"] = self.there, np.inf
        sites["radius"] = sites["precision"] = 1
        boxes = tree.build(sites["position"].copy(), sites["radius"].copy())
        sources = LocalObservations(
            sites, values, boxes, np.empty(0), GASPARI_COHN, np.zeros(3), 0.0
        )
        position = np.outer(self.here, [1, 0, 0])
        boxes = tree.build(position, 0 * self.here)
        points = Points(position, boxes, np.zeros((1, 1)), np.ones((1, 1)))
        rows = LevelRows(np.array([0, VARIABLES]), np.arange(VARIABLES))
        plain = CoreSettings(AnalysisSettings(precision=precision))
        Letkf(plain, sources).update(state, rows, points, inflation_parameters(plain.inflation))
        return state

    def eigen(self) -> np.ndarray:
        mean = self.state.mean(axis=0)
        x = (self.state - mean).transpose(1, 2, 0).copy()
        _eigen_form(x, self.y, self.departures, self.weights)
        return mean + x.transpose(2, 0, 1)

    def nedas(self) -> np.ndarray:
        """Its faster solver. It multiplies Y by the taper, which is so given as a square root."""
        from NEDAS.assim_tools.assimilators.ETKF.core import ensemble_transform_weights

        hx, errors, no_rotation = self.y.T.copy(), np.ones(len(self.y)), np.eye(len(self.state))
        state = self.state.copy()
        for point, taper in enumerate(np.sqrt(self.weights)):
            w = ensemble_transform_weights(self.departures, errors, hx, taper, no_rotation, True)
            state[:, point] = w.T @ state[:, point]
        return state


@numba.njit(nogil=True, fastmath=True)
def _eigen_form(x: np.ndarray, y: np.ndarray, d: np.ndarray, weights: np.ndarray) -> None:
    """The usual way: BLAS products, and one LAPACK eigendecomposition a point."""
    k = y.shape[1]
    for point in range(len(x)):
        c = y.T * weights[point]
        eigenvalues, q = np.linalg.eigh(c @ y + (k - 1) * np.eye(k))
        shift = x[point] @ (q @ (q.T @ (c @ d) / eigenvalues))
        x[point] = ((x[point] @ q) * np.sqrt((k - 1) / eigenvalues)) @ q.T + shift[:, None]


def kernel(bench: Bench) -> list[Row]:
    """Microseconds for one grid point of five variables, on one core."""
    from scipy.linalg import cython_lapack  # which Numba calls, for the eigen form and NEDAS

    rows, blas = [], blas_of(cython_lapack.__file__)
    for members, observations in SIZES:
        points = 8 * max(1, round(bench.scale * 5000 / members))
        problem = SolveProblem(members, observations, points)
        solvers: dict[str, Callable[[], np.ndarray]]
        solvers = {"ours": problem.ours, "single": partial(problem.ours, "single")}
        solvers |= {"eigen": problem.eigen}
        solvers |= {"nedas": problem.nedas} if find_spec("NEDAS") else {}
        ours, single, *others = (solve() for solve in solvers.values())
        best = bench.fastest({name: partial(_timed, solve) for name, solve in solvers.items()})
        times = {f"{name}_us": 1e6 * row["seconds"] / points for name, row in best.items()}
        rows.append(
            {"members": members, "observations": observations, **times}
            | {"speed_up": times["eigen_us"] / times["ours_us"]}
            | {"single_speed_up": times["eigen_us"] / times["single_us"]}
            | {"difference": max(float(abs(ours - other).max()) for other in others)}
            | {"single_difference": float(abs(single - others[0]).max()), "blas": blas}
        )
    return rows


def cores(bench: Bench) -> list[Row]:
    """Independent solves at once, on this node: no parallel run can speed up by more than these."""
    problem = SolveProblem(40, 300, 8 * max(1, round(bench.scale * 250)))
    solvers = {"ours": problem.ours, "eigen": problem.eigen}
    counts = sorted({1, *(min(ranks, os.cpu_count() or 1) for ranks in bench.ranks)})
    for solve in solvers.values():
        solve()
    jobs = {(name, n): partial(_timed, solvers[name], n) for name in solvers for n in counts}
    best = {key: row["seconds"] for key, row in bench.fastest(jobs).items()}
    return [
        {"solver": name, "at_once": n, "us_a_point": 1e6 * seconds / n / len(problem.here)}
        | {"speed_up": n * best[name, 1] / seconds}
        for (name, n), seconds in best.items()
    ]


def in_memory(bench: Bench) -> list[Row]:
    """One call from Python on 128 by 64 columns, on one core, beside PETSc's LETKF if given."""
    import xarray as xr

    given, states = petsc.problem(bench.scale), {}
    names, x, y = [f"v{n}" for n in range(given["state"].shape[-1])], given["x"], given["y"]
    fields = {n: (("member", "y", "x"), given["state"][..., i]) for i, n in enumerate(names)}
    background = xr.Dataset(fields, {"y": y[:, 0], "x": x[0]})
    table = {name: given[name].ravel() for name in ("x", "y", "value")}
    table |= {"variable": np.full(x.size, names[0]), "error": np.full(x.size, petsc.ERROR)}

    def ours(precision: str) -> Row:
        start, local = time.perf_counter(), {"horizontal": petsc.RADIUS}
        result = letkf_mpi.analyze(
            background, table, localization=local, analysis={"precision": precision}
        )
        seconds = time.perf_counter() - start
        states[f"letkf, {precision}"] = np.stack([result.ensemble[n] for n in names], axis=-1)
        return {"seconds": seconds}

    def theirs() -> Row:
        program = [sys.executable, "-m", petsc.__name__, str(bench.petsc), str(bench.scale)]
        # Its own C++ and OpenSSL libraries must be loaded before Python brings older ones.
        output(
            [*program, "petsc.npz"], bench.scratch, ONE_THREAD | {"LD_PRELOAD": str(bench.petsc)}
        )
        with np.load(bench.scratch / "petsc.npz") as file:
            states["PETSc"] = file["state"]
            return {"seconds": float(file["seconds"]), "blas": blas_of(str(bench.petsc))}

    jobs: dict[str, Callable[[], Row]]
    jobs = {f"letkf, {precision}": partial(ours, precision) for precision in ("double", "single")}
    for job in jobs.values():
        job()
    best, first = bench.fastest(jobs | ({"PETSc": theirs} if bench.petsc else {})), next(iter(jobs))
    return [
        {"program": name, **row, "over_ours": row["seconds"] / best[first]["seconds"]}
        | {"difference": float(abs(states[name] - states[first]).max())}
        for name, row in best.items()
    ]


def _timed(solve: Callable[[], object], copies: int = 1) -> Row:
    with ThreadPoolExecutor(copies) as pool:
        start = time.perf_counter()
        for future in [pool.submit(solve) for _ in range(copies)]:
            future.result()
        return {"seconds": time.perf_counter() - start}
