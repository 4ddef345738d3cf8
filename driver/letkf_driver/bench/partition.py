"""Runs too large to launch: the real partitioner and halos, for ranks that are only counted."""

import time
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from letkf_driver.bench.cases import CASES, BenchCase
from letkf_driver.bench.harness import Bench, Row
from letkf_mpi.analysis.settings import Localization
from letkf_mpi.analysis.sites import Innovations, searchable
from letkf_mpi.analysis.state.memory import STATISTICS, estimate_mb
from letkf_mpi.analysis.state.solves import Level
from letkf_mpi.analysis.state.workload import BATCHES, cost, entering, vertical_share
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.ensemble.redistribute import WRITER_BYTES
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.kernels.compiler import kernel
from letkf_mpi.kernels.gram import padded
from letkf_mpi.kernels.localize import (
    SITE,
    LocalObservations,
    Points,
    SearchScratch,
    candidates,
    measure,
    scratch,
    weigh,
)
from letkf_mpi.kernels.simd import LANES, lanes
from letkf_mpi.parallel.tiles import Partition, Tiles

RANKS = (16, 256, 4096)
MOST_SITES = 1_000_000
"""Beyond this, each simulated observation stands for several."""
FILE_SYSTEM_MB_S = 100_000
"""Assumed, for all ranks together. The ensemble is read once and written once."""
PRODUCTION = BenchCase(3600, 1500, 51, ("temp", "salt", "u", "v"), 96, 14_000_000, 150, None)


class Simulation:
    def __init__(self, case: BenchCase) -> None:
        self.case, axes = case, case.axes
        grid = Rectilinear(axes["lon"], axes["lat"], Space(True))
        fields = {name: Field(name, grid, None, case.nz, np.dtype("f4")) for name in case.variables}
        self.layout, self.depth = Layout(fields, case.variables), case.nz * len(fields)
        self.z = np.log(axes["level"]) if case.vertical else np.array([np.nan])
        heights = self.z.tolist() if case.vertical else [None]
        self.solves = [Level(None, 0, z, (), "", i) for i, z in enumerate(heights)]

        start = time.perf_counter()
        self.position = grid.space.embed(grid.x, grid.y)
        self.tiles = Tiles.of(self.position, grid.space.wrap())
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
        near = self.tiles.reached(self.sites, vertical_share(self.solves, self.sites)) / Tiles.WHOLE
        return cost(
            np.array(len(self.z)), np.array(self.depth), near * self.each, self.case.members
        )

    @cached_property
    def counted_work(self) -> np.ndarray:
        """For each batch and solve in turn, from the observations that the kernel finds for it."""
        given = Innovations(self.sites, np.empty((len(self.sites), 0)), np.empty(0))
        sources = searchable(given, self.layout, Localization())
        position, z = self.position[self.tiles.order], self.z[:, None].copy()
        near = np.zeros((len(self.tiles) * BATCHES, len(z)))
        _count(
            Points(position, self.tiles.tree, z, np.ones_like(z)), sources, scratch(sources), near
        )
        rows = np.array(self.depth / len(z))
        return cost(np.array(1), rows, near.ravel() * self.each, self.case.members) / BATCHES

    def worst_rank(self, ranks: int) -> Row:
        """Each figure is the largest over the ranks."""
        case, k = self.case, self.case.members
        parts = BATCHES * (1 + entering(self.solves, self.sites)).tolist()
        shares = Partition.equal(self.estimated_work, ranks, parts)
        spent = np.concatenate([[0], np.cumsum(self.counted_work)])
        work = np.diff(spent[shares.tile * len(parts) + shares.part])
        part_mb = 4e-6 * k * self.depth * np.diff(self.tiles.columns(shares.held))
        halo = self.each * self.tiles.routes(shares, self.sites)[1]
        halo_mb = 1e-6 * halo * (SITE.itemsize + 8 * (padded(k) + 1))
        pieces_mb = k * case.member_mb / ranks
        # Where ranks outnumber the files, one of them is sent most of a member to write.
        writer_mb = case.member_mb * max(0, 1 - k / ranks)
        even_mb = estimate_mb(self.layout, k, case.observations, ranks, FilterSettings())
        uneven_mb = (part_mb - part_mb.mean()) * (1 + (STATISTICS + 1) / k) + 2 * halo_mb
        return {
            "ranks": ranks,
            "imbalance": float(work.max() / work.mean()),
            "work": float(work.max()),
            "halo_observations": int(halo.max()),
            "sent_mb": float(pieces_mb * (1 + (ranks > k)) + part_mb.max() + halo_mb.mean()),
            "received_mb": float(pieces_mb + writer_mb + (part_mb + halo_mb).max()),
            "memory_mb": float(even_mb + uneven_mb.max() + 3 * min(writer_mb, WRITER_BYTES / 1e6)),
        }


@kernel
def _count(
    points: Points, sources: LocalObservations, nearby: SearchScratch, counts: np.ndarray
) -> None:
    for first in range(0, len(points.position), LANES):
        near = measure(points, first, sources, nearby, candidates(points, first, sources, nearby))
        for level in range(len(points.z)):
            found = weigh(points, first, level, sources, nearby, near, lanes(1.0))
            counts[first // LANES, level] = found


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
    run, rows, share_mb = runs[known], [], known.members * known.member_mb / ranks
    per_work = run["solve"] / Simulation(known).worst_rank(ranks)["work"]
    moved, written = (run["read"] + run["exchange"]) / share_mb, run["write"] / share_mb
    # One rank writes observations.nc, and all else about the table is shared out.
    streamed = runs[table]["write"] / table.observations
    shared = (runs[table]["seconds"] - runs[table]["start_up"]) / table.observations - streamed
    for name, case in {"jma": CASES["jma"], "production": PRODUCTION}.items():
        simulation = Simulation(case := case.scaled(bench.scale))
        whole_mb = case.members * case.member_mb
        for worst in map(simulation.worst_rank, RANKS):
            ours = moved * whole_mb / worst["ranks"] + written * max(
                whole_mb / worst["ranks"], case.member_mb
            )
            seconds = {
                "start_up": run["start_up"] + simulation.tiling_seconds,
                "observations": (streamed + shared * ranks / worst["ranks"]) * case.observations,
                "members": max(ours, 2 * whole_mb / FILE_SYSTEM_MB_S),
                "solve": per_work * worst["work"],
            }
            total = {"file_system_mb_s": FILE_SYSTEM_MB_S, "projected": sum(seconds.values())}
            rows.append({"case": name, **worst, **total, **seconds})
    return rows
