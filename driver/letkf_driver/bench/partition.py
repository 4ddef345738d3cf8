"""Runs too large to launch: the real partitioner and halos, for ranks that are only counted."""

import time
from dataclasses import replace
from functools import cached_property, partial
from math import ceil

import numpy as np

from letkf_driver.bench.cases import CASES, Case
from letkf_driver.bench.harness import Bench, Row
from letkf_mpi.analysis import part
from letkf_mpi.analysis.memory import estimate_mb
from letkf_mpi.analysis.settings import Localization
from letkf_mpi.analysis.sites import Innovations, searchable
from letkf_mpi.ensemble import Field, Layout
from letkf_mpi.extensions.settings import Filter
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.kernels import tree
from letkf_mpi.kernels.compiler import kernel
from letkf_mpi.kernels.gram import padded
from letkf_mpi.kernels.localize import (
    SITE,
    Nearby,
    Points,
    Sources,
    candidates,
    measure,
    scratch,
    weigh,
)
from letkf_mpi.kernels.vector import LANES, lanes
from letkf_mpi.parallel.tiles import Tiles, balance
from letkf_mpi.parallel.transpose import Share

RANKS = (16, 256, 4096)
MOST_SITES = 1_000_000
"""Beyond this, each simulated observation stands for several."""
PRODUCTION = Case(3600, 1500, 51, ("temp", "salt", "u", "v"), 96, 14_000_000, 150, None)


class Simulation:
    def __init__(self, case: Case) -> None:
        self.case, axes = case, case.axes
        grid = Rectilinear(axes["lon"], axes["lat"], Space(True))
        fields = {name: Field(name, grid, None, case.nz, np.dtype("f4")) for name in case.variables}
        self.layout, self.depth = Layout(fields, case.variables), case.nz * len(fields)
        self.z = np.log(axes["level"]) if case.vertical else np.array([np.nan])

        start = time.perf_counter()
        self.position = grid.space.embed(grid.x, grid.y)
        self.tiles = Tiles.of(self.position, np.zeros(3))
        self.tiling_seconds = time.perf_counter() - start

        self.sites = np.zeros(min(case.observations, MOST_SITES), SITE)
        places = case.network(np.random.default_rng(0), len(self.sites))
        self.sites["position"] = grid.space.embed(places["lon"], places["lat"])
        self.sites["z"] = np.log(places["level"]) if case.vertical else np.nan
        self.sites["radius"] = case.horizontal_km
        self.sites["vertical_radius"] = case.vertical or np.inf
        self.each = case.observations / len(self.sites)

    @cached_property
    def estimated_work(self) -> np.ndarray:
        """For each tile, as an analysis would guess it."""
        heights = self.z.tolist() if self.case.vertical else [None]
        solves = [part.Level(None, 0, z, (), "", i) for i, z in enumerate(heights)]
        near = self.tiles.reached(self.sites, part.vertical_share(solves, self.sites))
        return self._work(near / Tiles.WHOLE)

    @cached_property
    def counted_work(self) -> np.ndarray:
        """For each tile, from the observations that the kernel's own search gives each solve."""
        given = Innovations(self.sites, np.empty((len(self.sites), 0)), np.empty(0))
        sources = searchable(given, self.layout, Localization())
        position, z = self.position[self.tiles.order], self.z[:, None].copy()
        points = Points(position, self.tiles.tree, z, np.ones_like(z))
        return self._work(_count(points, sources, scratch(sources)) / len(z))

    def _work(self, near: np.ndarray) -> np.ndarray:
        points, values = np.array(len(self.z)), np.array(self.depth)
        return part.cost(points, values, near * self.each, self.case.members)

    def worst_rank(self, ranks: int) -> Row:
        """Each figure is the largest over the ranks."""
        case, k = self.case, self.case.members
        bounds, share = balance(self.estimated_work, ranks), Share(k, ranks)
        work = np.diff(np.concatenate([[0], np.cumsum(self.counted_work)])[bounds])
        columns = np.diff(self.tiles.columns(bounds))
        part_mb = 4e-6 * k * self.depth * columns
        halo = self.each * self.tiles.routes(bounds, self.sites)[1]
        halo_mb = 1e-6 * halo * (SITE.itemsize + 8 * (padded(k) + 1))
        held = np.array([len(share.of(rank)) for rank in range(ranks)])
        sent_mb = held * case.member_mb + (held > 0) * halo_mb.sum() / share.holders
        even_mb = estimate_mb(self.layout, k, case.observations, ranks, Filter())
        return {
            "ranks": ranks,
            "imbalance": float(work.max() / work.mean()),
            "work": float(work.max()),
            "halo_observations": int(halo.max()),
            "sent_mb": float((sent_mb + part_mb).max()),
            "received_mb": float((held * case.member_mb + part_mb + halo_mb).max()),
            # Its members' parts out, its part of each member back, and two arrays for each halo.
            "messages": int(held.max() * ranks + k + 2 * ranks),
            "memory_mb": float(even_mb + (part_mb - part_mb.mean() + 2 * halo_mb).max()),
        }


@kernel
def _count(points: Points, sources: Sources, nearby: Nearby) -> np.ndarray:
    counts = np.zeros(-(-len(points.position) // tree.LEAF))
    for first in range(0, len(points.position), LANES):
        near = measure(points, first, sources, nearby, candidates(points, first, sources, nearby))
        for level in range(len(points.z)):
            count = weigh(points, first, level, sources, nearby, near, lanes(1.0))
            counts[first // tree.LEAF] += count * LANES / tree.LEAF
    return counts


def partition(bench: Bench) -> list[Row]:
    """The worst of many simulated ranks: on a case as it is, and grown with the ranks."""
    rows = []
    for name, case in bench.cases("clustered").items():
        fixed = Simulation(case)
        rows += [{"case": name, "times": 1, **fixed.worst_rank(ranks)} for ranks in RANKS]
        for ranks in RANKS[1:]:
            grown = Simulation(case.scaled(times := ranks // RANKS[0]))
            rows.append({"case": name, "times": times, **grown.worst_rank(ranks)})
    return rows


def projection(bench: Bench) -> list[Row]:
    """Not measured: seconds from counted work and bytes, at the rates of one rank here."""
    bench.warm_up()
    ranks, known = bench.ranks[-1], CASES["atmosphere"].scaled(bench.scale)
    table = replace(known.finer(0.1), members=max(2, ranks), horizontal_km=1.0)
    table = replace(table, observations=10 * known.observations)
    runs = bench.fastest({case: partial(bench.analyze, case, ranks) for case in (known, table)})
    run, rows = runs[known], []
    per_work = run["solve"] / Simulation(known).worst_rank(ranks)["work"]
    per_mb = (run["read"] + run["exchange"] + run["write"]) / _held_mb(known, ranks)
    per_observation = (runs[table]["seconds"] - runs[table]["start_up"]) / table.observations
    for name, case in {"jma": CASES["jma"], "production": PRODUCTION}.items():
        simulation = Simulation(case := case.scaled(bench.scale))
        for worst in map(simulation.worst_rank, RANKS):
            seconds = {
                "start_up": run["start_up"] + simulation.tiling_seconds,
                "observations": per_observation * case.observations,
                "members": per_mb * _held_mb(case, worst["ranks"]),
                "solve": per_work * worst["work"],
            }
            rows.append({"case": name, **worst, "projected": sum(seconds.values()), **seconds})
    return rows


def _held_mb(case: Case, ranks: int) -> float:
    return case.member_mb * ceil(case.members / ranks)
